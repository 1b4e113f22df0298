"""One run's cycles on their way to baseband, in the stretches between reviews."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Counts, Floats, side_by_side
from flickerd.measure.attribution.baseband import Baseband, BasebandFilter, baseband_step
from flickerd.measure.attribution.spikes import Spikes
from flickerd.measure.dsp.cycles import WholeCycles
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.settings import MeterSettings

REVIEW_S = 10
# A run's first review comes no sooner, so that its filters have a second to start from.
_SOONEST_S = 2


class CycleStretch(NamedTuple):
    """Whole cycles. The samples are (phases, samples), and `i_rms` is (phases, cycles)."""

    v2: Floats
    i: Floats
    d: Floats
    i_rms: Floats
    lengths: Counts


def new_spikes(rate_hz: float, mains_hz: int) -> Spikes:
    return Spikes(rate_hz / mains_hz, baseband_step(rate_hz, mains_hz))


class Stream:
    """Gathers cycles of the rows `signals`, at `rate_hz`, until they are worked on together.

    The first begins at sample `origin`, which is at `start_s`, and `position` on the raster. Spikes
    are looked for if the samples are `unfiltered`.
    """

    def __init__(
        self,
        settings: MeterSettings,
        signals: RowLayout,
        rate_hz: float,
        unfiltered: bool,
        origin: int,
        start_s: float,
        position: int,
    ) -> None:
        self._signals, self.start_s = signals, start_s
        self.filter = BasebandFilter(rate_hz, settings.mains_hz, start_s, position)
        count = settings.phases * unfiltered
        self._finders = [new_spikes(rate_hz, settings.mains_hz) for _ in range(count)]
        self._spikes: list[Floats] = []
        self._period, soonest = round(REVIEW_S * rate_hz), math.ceil(_SOONEST_S * rate_hz)
        # The first cycle that ends after this sample is the last of its stretch.
        self._review = origin + soonest + (-position - soonest) % self._period - 0.5
        # Samples, the current's rms, and lengths.
        self._waiting: list[tuple[Floats, Floats, Counts]] = []

    def push(self, cycles: WholeCycles) -> list[int]:
        """After how many of these cycles a review is due."""
        self._waiting.append((cycles.samples, cycles.rms[self._signals["i"]], cycles.lengths))
        ends = []
        while self._review < cycles.edges[-1]:
            ends.append(int(cycles.edges.searchsorted(self._review, "right")))
            self._review += self._period
        return ends

    def take(self, left: Sequence[int]) -> tuple[list[CycleStretch], Baseband | None]:
        """A stretch for each count of cycles that is `left` after it; and the baseband of all."""
        if not self._waiting:
            return [], None
        samples, i_rms, lengths = map(side_by_side, zip(*self._waiting, strict=True))
        cycles = [0, *(len(lengths) - count for count in left)]
        columns = np.append(0, lengths.cumsum())[cycles].tolist()
        self._waiting = [(samples[:, columns[-1] :], i_rms[:, cycles[-1] :], lengths[cycles[-1] :])]
        self._waiting *= left[-1] > 0
        v2, i, d = (samples[self._signals[name], : columns[-1]] for name in ("v2", "i", "d"))
        stretches = [
            CycleStretch(v2[:, a:b], i[:, a:b], d[:, a:b], i_rms[:, first:end], lengths[first:end])
            for (first, end), (a, b) in zip(pairwise(cycles), pairwise(columns), strict=True)
        ]
        return stretches, self.filter.push(v2, i)

    def find_spikes(self, stretch: CycleStretch, z_ohm: complex | None) -> None:
        """For each stretch in turn, with the impedance that is known by then."""
        found = [
            finder.push([v2, i, d], i_rms, z_ohm, stretch.lengths)
            for finder, v2, i, d, i_rms in zip(self._finders, *stretch[:4], strict=False)
        ]
        if found:
            self._spikes.append(np.array(found))

    def with_spikes(self, baseband: Baseband | None) -> Baseband | None:
        """Completes what `take` gave."""
        if not self._spikes:
            return baseband
        spikes, self._spikes = self.filter.of_spikes(side_by_side(self._spikes)), []
        return baseband and baseband._replace(spikes=spikes)
