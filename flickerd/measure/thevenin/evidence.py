"""What each second of phasors says about the impedance.

The model is ΔV = −R·ΔI − X·ΔD + ΔE, with D = (di/dt)/ω and E the source. The load's own change,
u = V·Δ(I/V), is the instrument: it does not depend on ΔE, so multiplying by conj(u) and summing
leaves one complex equation, v + R·i + X·d = 0, for the two real unknowns.
"""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from flickerd.measure.block import Complexes, Floats
from flickerd.measure.thevenin.base import LEAST_VOLTAGE, MOST_VOLTAGE_PER_CURRENT

# A change counts if it is this share of the current, and of the largest change in its second.
_LEAST_CHANGE = 0.005
_LEAST_SHARE_OF_LARGEST = 0.25
# A second whose voltage falls further than this holds a fault.
_DEEPEST_SAG = 0.8
_NOISE_FLOOR = 1e-6  # of the voltage: keeps a noiseless signal's weights finite


@dataclass(frozen=True, slots=True)
class Evidence:
    """One entry for each second that the load itself changed in. Sums are divided by Σ|u|²."""

    end_s: Floats
    v: Complexes
    i: Complexes
    d: Complexes
    # The solution of that second alone, and its variance from everything else on the bus.
    z_ohm: Complexes
    variance: Floats
    excitation: Floats

    @classmethod
    def none(cls) -> "Evidence":
        real, imaginary = np.empty(0), np.empty(0, dtype=complex)
        return cls(real, imaginary, imaginary, imaginary, imaginary, real, real)

    def __len__(self) -> int:
        return len(self.end_s)

    def __getitem__(self, index: slice | np.typing.NDArray[np.bool_]) -> "Evidence":
        return Evidence(*(getattr(self, name)[index] for name in _COLUMNS))

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(*(np.concatenate([getattr(self, n), getattr(later, n)]) for n in _COLUMNS))

    def residual(self, z_ohm: complex) -> Complexes:
        return self.v + z_ohm.real * self.i + z_ohm.imag * self.d


_COLUMNS = [column.name for column in fields(Evidence)]


def solve(v: Complexes, i: Complexes, d: Complexes) -> Complexes:
    """R + jX for which v + R·i + X·d = 0."""
    return np.asarray(((d * v.conj()).imag + 1j * (v * i.conj()).imag) / (i * d.conj()).imag)


@cache
def _without_trend(count: int) -> Complexes:
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 3))[0]
    return (np.eye(count) - trend @ trend.T).astype(complex)


def gather(seconds: Complexes, end_s: Floats, nominal_v: float) -> Evidence:
    """`seconds` holds v, i and d for each second; each shares its last phasor with the next."""
    size = np.abs(seconds[:2])
    level_v, level_i = size.max(axis=2)
    lowest_v = size[0].min(axis=1)
    healthy = (lowest_v > np.maximum(LEAST_VOLTAGE * nominal_v, _DEEPEST_SAG * level_v)) & (
        level_i > 0
    )
    if not healthy.all():
        seconds, end_s = seconds[:, healthy], end_s[healthy]
        level_v, level_i = level_v[healthy], level_i[healthy]

    # Turn each second at its own mean frequency. What is left of a drifting frequency is a slow
    # trend in the differences, which is projected out. A time base that tracked the voltage would
    # take part of each step's angle with it, and bias X.
    count = seconds.shape[2] - 1
    turn = np.angle((seconds[0, :, 1:] * seconds[0, :, :-1].conj()).sum(axis=1))
    seconds = seconds * np.exp(-1j * turn[:, None] * np.arange(count + 1))
    v, i = seconds[:2]
    own = np.diff(i / v) * (v[:, 1:] + v[:, :-1]) / 2
    own_size = np.abs(own)
    least = np.maximum(_LEAST_CHANGE * level_i, _LEAST_SHARE_OF_LARGEST * own_size.max(axis=1))
    counted = own_size > least[:, None]
    changes = np.diff(seconds) @ _without_trend(count)

    excitation = (own_size**2 * counted).sum(axis=1)
    voltage_moved = (np.abs(changes[0]) ** 2 * counted).sum(axis=1)
    caused_here = (
        voltage_moved * level_i**2 < excitation * (MOST_VOLTAGE_PER_CURRENT * level_v) ** 2
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = np.einsum("qsc,sc->qs", changes, (own * counted).conj()) / excitation
        z_ohm = solve(*sums)
        left = changes[0] + z_ohm.real[:, None] * changes[1] + z_ohm.imag[:, None] * changes[2]
        noise = (np.abs(left) ** 2).mean(axis=1) + (_NOISE_FLOOR * level_v) ** 2
        found = Evidence(end_s, sums[0], sums[1], sums[2], z_ohm, noise / excitation, excitation)
    return found[caused_here & np.isfinite(z_ohm)]
