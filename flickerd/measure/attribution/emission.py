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
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.impedance.base import MOST_VOLTAGE_PER_CURRENT, Change
from flickerd.measure.attribution.spikes import Spikes
from flickerd.measure.dsp.cycles import WholeCycles
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.flicker import lamp
from flickerd.measure.flicker.flickermeter import START_S, Sensation, Weighting, pinst_hz
from flickerd.measure.flicker.severity import NEGLIGIBLE_PST, is_fast, most_values, pst_of
from flickerd.measure.settings import MeterSettings
from flickerd.records import Direction

PRODUCTS = ("vv", "ii", "vi", "vd", "id", "dd")

# By the cubic summation law, a source of half the other's size is a ninth of the total;
# one a little smaller than that is minor.
_MINOR = 0.45
_RINGING_S = 0.5
_LEAD_S = 3.0
# Nothing is needed before the interval ends, and each pass through the filters has a fixed cost.
_GATHER_S = 4.0


class Shares(NamedTuple):
    """One phase's flicker, split; and whether the load's own is too fast for cycle values."""

    emission: float | None
    background: float | None
    direction: Direction
    fast: bool


class _LinearWeighting(Weighting):
    """Leaves block 1's division to the caller, so that the outputs can be added together."""

    def _level_of(self, halves: Floats) -> Floats:
        return self._mean_of(halves)

    def _relative(self, squares: Floats, level: Floats) -> Floats:
        return squares


class WeightedProducts:
    """Block 3's output for each product and phase, and the slow mean that it is relative to.

    Only samples that come unfiltered from the card are `spiky`.
    """

    def __init__(
        self, settings: MeterSettings, signals: RowLayout, rate_hz: float, spiky: bool
    ) -> None:
        self._settings, self._signals, self._samples_hz = settings, signals, rate_hz
        self._rate_hz, phases = pinst_hz(rate_hz, settings.mains_hz), settings.phases
        self._rows = RowLayout(**dict.fromkeys(PRODUCTS, phases), spikes=phases * spiky)
        # Settling may last longer than there is room for; the series then starts over.
        self._times_s = np.empty(most_values(self._rate_hz))
        self._values = np.empty((2, self._rows.size, len(self._times_s)), dtype=np.float32)
        # The first `_lead` columns come before the interval, and only run block 4's filter in.
        self._count = self._lead = self._unbroken = 0
        self._waiting: list[tuple[WholeCycles, Complexes]] = []
        self._weighting: Weighting | None = None
        self._spikes: list[Spikes] = []
        # When the weighting's first value stands, and how many it has given.
        self._first_s, self._given = 0.0, 0

    def restart(self) -> None:
        self._weigh()
        self._weighting, self._unbroken = None, 0
        if self._count == self._lead:
            self.clear()

    def clear(self) -> None:
        self._weigh()
        lead = min(self._unbroken, round(_LEAD_S * self._rate_hz))
        last = slice(self._count - lead, self._count)
        self._values[..., :lead] = self._values[..., last]
        self._times_s[:lead] = self._times_s[last]
        self._count = self._lead = self._unbroken = lead

    def add(self, cycles: WholeCycles, z_ohm: Complexes, start_s: float) -> None:
        """`z_ohm` has a value for each cycle, and their edges count from `start_s`."""
        settings, rate_hz = self._settings, self._samples_hz
        if self._weighting is None:
            self._weighting = _LinearWeighting(rate_hz, settings.mains_hz, settings.lamp_v)
            self._first_s, self._given = start_s + round(cycles.edges[0]) / rate_hz + START_S, 0
            design = rate_hz / settings.mains_hz, round(rate_hz / self._rate_hz)
            self._spikes = [
                Spikes(*design) for _ in range(settings.phases) if "spikes" in self._rows
            ]
        self._waiting.append((cycles, z_ohm))
        if cycles.edges[-1] - self._waiting[0][0].edges[0] >= _GATHER_S * rate_hz:
            self._weigh()

    def _weigh(self) -> None:
        if not self._waiting or self._weighting is None:
            return
        parts = [(c.samples, c.rms[self._signals["i"]], c.lengths, z) for c, z in self._waiting]
        self._waiting = []
        samples, i_rms, lengths, z_ohm = (
            np.concatenate(part, axis=-1) if part[1:] else part[0]
            for part in zip(*parts, strict=True)
        )
        signals = self._signals.views(samples)
        factors = {"v": signals["v2"], "i": signals["i"], "d": signals["d"]}
        stack = np.empty((self._rows.size, samples.shape[1]))
        products = self._rows.views(stack)
        for name in PRODUCTS:
            np.multiply(factors[name[0]], factors[name[1]], out=products[name])
        for phase, spikes in enumerate(self._spikes):
            vid = [factor[phase] for factor in factors.values()]
            products["spikes"][phase] = spikes.push(vid, i_rms[phase], z_ohm, lengths)
        weighted, slow_mean, _ = self._weighting.push(stack)

        count = slow_mean.shape[1]
        if self._count + count > len(self._times_s):
            self.clear()
        span = slice(self._count, self._count + count)
        self._values[0, :, span], self._values[1, :, span] = weighted[:, :, 0], slow_mean
        self._times_s[span] = self._first_s + (self._given + np.arange(count)) / self._rate_hz
        self._count += count
        self._given += count
        self._unbroken += count

    def shares(
        self, phase: int, pst: float, z_ohm: complex | None, measured: bool, changes: list[Change]
    ) -> Shares:
        """`measured` is false while `z_ohm` is only the first guess."""
        self._weigh()
        # Each is (products, values).
        weighted, level = self._values[:, phase :: self._settings.phases, : self._count].astype(
            float
        )
        row = {name: index for index, name in enumerate(self._rows)}
        vv, ii, products = row["vv"], row["ii"], slice(len(PRODUCTS))
        total = weighted[vv] / level[vv]
        direction = _by_flicker_power(total, weighted[ii] / level[ii])
        emission = background = None
        fast = False
        if z_ohm is not None:
            others = np.empty_like(total)
            for span, z in self._spans(z_ohm, changes):
                r, x = z.real, z.imag
                terms = np.array([1, r * r, 2 * r, 2 * x, 2 * r * x, x * x])
                others[span] = (terms @ weighted[products, span]) / (terms @ level[products, span])
            if self._spikes:
                lag = self._spikes[0].lag
                spikes = weighted[row["spikes"], lag:] / level[vv, :-lag]
                others[:-lag] -= _explained_by(spikes, others[:-lag])
            own = total - others
            emission, background = self._pst(own), self._pst(others)
            fast = emission >= max(NEGLIGIBLE_PST, pst / 10) and is_fast(own, self._rate_hz)
            if measured:
                direction = _by_size(emission, background)
        return Shares(emission, background, "none" if pst < NEGLIGIBLE_PST else direction, fast)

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
        values = weighted[None, :, None]
        opening = values[:, : math.ceil(lamp.SMOOTHING_S * self._rate_hz)]
        pinst = Sensation(self._rate_hz, self._settings.lamp_v, opening).push(values)
        return pst_of(pinst[0, self._lead :])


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
