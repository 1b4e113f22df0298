"""Emission, background and direction, from the waveforms of one interval.

The source behind the impedance is e = v + R·i + X·d, with d = (di/dt)/ω. Its flicker is the
background, and what v fluctuates by beyond that is the load's emission.

The meter is linear from its squarer up to block 4, and e² is a sum of the six `PRODUCTS`. So the
weighted products are kept, and only combined when the interval closes. That uses the best
impedance known by then, lets a change of impedance be applied from when it happened and not from
when it was found, and means that a moving estimate can never read as flicker.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from flickerd._base.blocks import Floats
from flickerd.measure.attribution.impedance.base import MOST_VOLTAGE_PER_CURRENT, Change
from flickerd.measure.dsp.iir import LowPass
from flickerd.measure.flicker import lamp
from flickerd.measure.flicker.severity import pst_of
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.measure.settings import MeterSettings
from flickerd.records import Direction

PRODUCTS = ("vv", "ii", "vi", "vd", "id", "dd")

_NEGLIGIBLE_PST = 0.1
# By the cubic summation law, a source of half the other's size is a ninth of the total;
# one a little smaller than that is minor.
_MINOR = 0.45
# Cycle rms follows up to 13.5 Hz. A single step has less than a tenth of its weight above this.
_FAST_HZ = 14.25
_FAST_SHARE = 1 / 3
_RINGING_S = 0.5
_LEAD_S = 3.0


@dataclass(frozen=True, slots=True)
class Shares:
    emission: float | None
    background: float | None
    direction: Direction | None
    fast: bool


class WeightedProducts:
    """Block 3's output for each product and phase, and the slow mean that it is relative to."""

    def __init__(
        self, settings: MeterSettings, products: int, spike_lag: int, rate_hz: float
    ) -> None:
        phases, lamp_v, self._spike_lag = settings.phases, settings.lamp_v, spike_lag
        # Only settling, or a clock stepped backward, lasts longer; the ledger then starts over.
        capacity = math.ceil(1.02 * INTERVAL_S * rate_hz)
        self._values = np.empty((2, products * phases, capacity), dtype=np.float32)
        self._times_s = np.empty(capacity)
        self._phases, self._rate_hz, self._scale = phases, rate_hz, lamp.pinst_scale(lamp_v)
        # The first `_lead` columns come before the interval, and only run block 4's filter in.
        self._count = self._lead = self._unbroken = 0

    def restart(self) -> None:
        self._unbroken = 0
        if self._count == self._lead:
            self.clear()

    def clear(self) -> None:
        lead = min(self._unbroken, round(_LEAD_S * self._rate_hz))
        last = slice(self._count - lead, self._count)
        self._values[..., :lead], self._times_s[:lead] = (
            self._values[..., last],
            self._times_s[last],
        )
        self._count = self._lead = self._unbroken = lead

    def add(self, weighted: Floats, slow_mean: Floats, start_s: float) -> None:
        if self._count + weighted.shape[1] > len(self._times_s):
            self.clear()
        count = weighted.shape[1]
        self._unbroken += count
        span = slice(self._count, self._count + count)
        self._values[0, :, span], self._values[1, :, span] = weighted, slow_mean
        self._times_s[span] = start_s + np.arange(count) / self._rate_hz
        self._count += count

    def shares(
        self, phase: int, pst: float, z_ohm: complex | None, measured: bool, changes: list[Change]
    ) -> Shares:
        """`measured` is false while `z_ohm` is only the first guess."""
        weighted, level = self._values[:, phase :: self._phases, : self._count].astype(float)
        total = weighted[0] / level[0]
        fast = pst >= _NEGLIGIBLE_PST and self._is_fast(total)
        if len(weighted) == 1:
            return Shares(None, None, None, fast)

        direction = _by_flicker_power(total, weighted[1] / level[1])
        emission = background = None
        if z_ohm is not None:
            others = np.empty_like(total)
            for span, z in self._spans(z_ohm, changes):
                r, x = z.real, z.imag
                terms = np.array([1, r * r, 2 * r, 2 * x, 2 * r * x, x * x])
                others[span] = (terms @ weighted[:6, span]) / (terms @ level[:6, span])
            if lag := self._spike_lag:
                others[:-lag] -= _explained_by(weighted[-1, lag:] / level[0, :-lag], others[:-lag])
            own = total - others
            emission, background = self._pst(own), self._pst(others)
            fast |= emission >= max(_NEGLIGIBLE_PST, pst / 10) and self._is_fast(own)
            if measured:
                direction = _by_size(emission, background)
        return Shares(emission, background, "none" if pst < _NEGLIGIBLE_PST else direction, fast)

    def _spans(self, z_ohm: complex, changes: Sequence[Change]) -> list[tuple[slice, complex]]:
        """Where a change's moment is in doubt, the customer gets the smaller impedance."""
        spans, end = [], self._count
        for change in reversed(changes):
            fell = abs(change.after_ohm) < abs(change.before_ohm)
            moment_s = change.from_s if fell else change.to_s + _RINGING_S
            start = int(np.searchsorted(self._times_s[:end], moment_s))
            spans.append((slice(start, end), z_ohm))
            z_ohm, end = change.before_ohm, start
        return [*spans, (slice(0, end), z_ohm)]

    def _pst(self, weighted: Floats) -> float:
        """Blocks 4 and 5."""
        power = self._scale * weighted**2 + 1e-30
        opening = power[: math.ceil(lamp.SMOOTHING_S * self._rate_hz)].mean(keepdims=True)
        pinst = LowPass(lamp.SMOOTHING_S, self._rate_hz, opening).push(power[None])
        return pst_of(pinst[0, self._lead :])

    def _is_fast(self, weighted: Floats) -> bool:
        # One length for every interval: the transform keeps a plan for each length that it meets.
        length = fft.next_fast_len(len(self._times_s), real=True)
        power = np.abs(fft.rfft(weighted, length)) ** 2
        return bool(
            power[round(_FAST_HZ / self._rate_hz * length) :].sum() > _FAST_SHARE * power.sum()
        )


def _explained_by(spikes: Floats, background: Floats) -> Floats:
    """The spikes, scaled down as far as the background does not show them.

    An interharmonic or an even harmonic passes for spikes, and must not add flicker.
    """
    power = spikes @ spikes
    return spikes * (min(max(float(spikes @ background / power), 0), 1.1) if power else 0)


def _by_size(emission: float, background: float) -> Direction:
    if background < _MINOR * emission:
        return "downstream"
    return "upstream" if emission < _MINOR * background else "both"


def _by_flicker_power(voltage: Floats, current: Floats) -> Direction:
    """Needs no impedance: when the load is the source, its voltage falls as its current rises."""
    voltage_power, current_power = voltage @ voltage, current @ current
    if voltage_power >= MOST_VOLTAGE_PER_CURRENT**2 * current_power or not voltage_power:
        return "upstream"
    correlation = float(voltage @ current) / math.sqrt(voltage_power * current_power)
    # Its square is the share of the voltage's fluctuation that goes with the current's.
    own = max(-correlation, 0.0)
    return _by_size(own, math.sqrt(max(1 - own**2, 0)))
