"""What each second of phasors says about the impedance.

The model is ΔV = −R·ΔI − X·ΔD + ΔE, with D = (di/dt)/ω and E the source. The load's own change,
u = V·Δ(I/V), is the instrument: it does not depend on ΔE, so multiplying by conj(u) and summing
leaves one complex equation, v + R·i + X·d = 0, for the two real unknowns.
"""

from dataclasses import dataclass, fields

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.impedance.base import LEAST_VOLTAGE, MOST_VOLTAGE_PER_CURRENT
from flickerd.measure.attribution.impedance.neighbours import (
    drop_steps,
    left_over,
    weigh_frequencies,
)

# A second counts if the load's largest change in it is this share of the current.
_LEAST_CHANGE = 0.005
_LEAST_SHARE_OF_LARGEST = 0.25
_STEADY_SHARE_OF_LARGEST = 0.1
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
    # The bias if the load's answer to its neighbours were wrong by its whole admittance.
    exposure_ohm: Floats

    @classmethod
    def none(cls) -> "Evidence":
        real, imaginary = np.empty(0), np.empty(0, dtype=complex)
        return cls(real, imaginary, imaginary, imaginary, imaginary, real, real, real)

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


def gather(
    seconds: Complexes, end_s: Floats, nominal_v: float, likely_ohm: complex | None
) -> Evidence:
    """`seconds` holds v, i and d for each second; each shares its last phasor with the next."""
    size = np.abs(seconds[:2])
    level_v, level_i = size.max(axis=2)
    healthy = size[0].min(axis=1) > np.maximum(LEAST_VOLTAGE * nominal_v, _DEEPEST_SAG * level_v)
    if not healthy.all():
        seconds, end_s = seconds[:, healthy], end_s[healthy]
        level_v, level_i = level_v[healthy], level_i[healthy]

    changes = _changes(seconds)
    count = changes.shape[2]
    own_size = np.abs(changes[3])
    largest = own_size.max(axis=1)
    large = own_size > _LEAST_SHARE_OF_LARGEST * largest[:, None]
    # Between a stepping load's steps, u holds only its answer to other people's flicker.
    stepping = (own_size > _STEADY_SHARE_OF_LARGEST * largest[:, None]).sum(axis=1) < count / 2
    counted = large | ~stepping[:, None]
    changes[3] *= counted

    excitation = np.vecdot(own_size * large, own_size)
    moved = changes[0] - changes[0].mean(axis=1, keepdims=True)
    caused_here = (largest > _LEAST_CHANGE * level_i) & (
        np.vecdot(moved * large, moved).real * level_i**2
        < excitation * (MOST_VOLTAGE_PER_CURRENT * level_v) ** 2
    )
    if not caused_here.any():
        return Evidence.none()
    changes, floor = changes[:, caused_here], (_NOISE_FLOOR * level_v[caused_here]) ** 2
    stepping, own_steps = stepping[caused_here], (large & stepping[:, None])[caused_here]

    with np.errstate(divide="ignore", invalid="ignore"):
        if likely_ohm is None:
            centred = changes[:3] - changes[:3].mean(axis=2, keepdims=True)
            likely_ohm = complex(solve(*np.vecdot(changes[3], centred).sum(axis=1)))
        disturbed = drop_steps(changes, own_steps, likely_ohm)
        spectra, weights = weigh_frequencies(changes, stepping, likely_ohm, floor)
        # Weighting frequencies spreads each cycle in time, onto what blanking has left of a step.
        weights = np.where(disturbed[:, None], 1, weights)
        *sums, strength = np.vecdot(spectra[3] * weights, spectra)
        v, i, d = np.array(sums) / strength.real
        z_ohm = solve(v, i, d)
        noise = (np.abs(left_over(spectra, z_ohm[:, None])) ** 2 * weights).mean(axis=1)
        variance = (noise + floor) / strength.real
    exposure = variance * (counted.sum(axis=1) * level_i / level_v)[caused_here]
    found = Evidence(
        end_s[caused_here], v, i, d, z_ohm, variance, excitation[caused_here], exposure
    )
    return found if np.isfinite(variance).all() else found[np.isfinite(variance)]


def _changes(seconds: Complexes) -> Complexes:
    """ΔV, ΔI, ΔD and u, with each second turned at its own mean frequency.

    A time base that tracked the voltage would take part of each step's angle with it, and bias X.
    """
    turn = np.angle(np.vecdot(seconds[0, :, :-1], seconds[0, :, 1:]))
    seconds = seconds * np.exp(-1j * turn[:, None] * np.arange(seconds.shape[2]))
    v, i = seconds[:2]
    own = np.diff(i / v) * (v[:, 1:] + v[:, :-1]) / 2
    return np.concatenate([np.diff(seconds), own[None]])
