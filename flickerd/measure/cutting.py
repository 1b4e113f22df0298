"""From a waveform's samples to whole cycles.

samples → working rate → delays → equivalent star → derivative → cycles
"""

import math

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.cycles import CycleMeter, WholeCycles
from flickerd.measure.dsp.fir import Aligner, Differentiator, Fir, RateChange
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.dsp.phasors import Phasors
from flickerd.measure.dsp.star import to_star
from flickerd.measure.settings import MeterSettings

# Squaring doubles the bandwidth, so a slower signal is interpolated first, to 32 samples a cycle.
_FEWEST_PER_CYCLE = 23.9
_MOST_PER_CYCLE = 513


def to_working_rate(settings: MeterSettings) -> RateChange:
    per_cycle = settings.rate_hz / settings.mains_hz
    down = max(settings.oversample, math.ceil(per_cycle / _MOST_PER_CYCLE))
    enough = per_cycle / down >= _FEWEST_PER_CYCLE
    return RateChange(down, 1 if enough else math.ceil(31.9 * down / per_cycle))


class CycleCutter:
    """The filters of one run, or of its rest after a disturbance. They give the rows `signals`.

    The first sample has the count `first`, and `position` on the raster.
    """

    def __init__(
        self, settings: MeterSettings, signals: RowLayout, first: int, position: int
    ) -> None:
        change = to_working_rate(settings)
        rate_hz, mains_hz = settings.rate_hz / change.inputs_each, settings.mains_hz
        self._i, self._inputs_each = signals.get("i"), change.inputs_each
        late = [delay_us * rate_hz / 1e6 for delay_us in settings.delays_us]
        aligners = [Aligner(late)] if any(late) else []
        self._stages: list[Fir | Aligner] = [*change.stages(), *aligners]
        self._star = to_star(settings) if settings.connection == "delta" else None
        self._derivative = Differentiator(rate_hz / (math.tau * mains_hz))
        rows = signals.size - settings.phases * settings.has_i
        self._undifferentiated = np.empty((rows, 0))
        phasor_rows = self._i.stop if self._i else settings.phases * (settings.phases > 1)
        self._cycles = CycleMeter(rate_hz, mains_hz, settings.phases, rows, phasor_rows)

        # In input samples.
        working = Differentiator.HALF * settings.has_i + sum(each.delay for each in aligners)
        self.delay = change.delay + working * change.inputs_each
        self._skip = -position % (change.down * self._cycles.hop)
        self._first = first + self._skip + self.delay
        # That of the first sample at the working rate, in such samples.
        self.position = (position + self._skip) // change.down * change.up
        # The samples pushed.
        self.count = 0

    def sample_at(self, place: float) -> float:
        """The input's count at a place at the working rate, such as a cycle's edge."""
        return self._first + place * self._inputs_each

    def push(self, samples: Floats) -> tuple[WholeCycles | None, Phasors]:
        skip, self.count = max(self._skip - self.count, 0), self.count + samples.shape[1]
        samples = samples[:, skip:]
        for stage in self._stages:
            samples = stage.push(samples)
        if self._star is not None:
            samples = (self._star @ samples).astype(samples.dtype)
        return self._cycles.push(self._with_derivative(samples) if self._i else samples)

    def _with_derivative(self, samples: Floats) -> Floats:
        held = self._undifferentiated.shape[1]
        derivative = self._derivative.push(samples[self._i])
        count, rows, half = derivative.shape[1], len(samples), Differentiator.HALF
        joined = np.empty((rows + len(derivative), held + samples.shape[1]), samples.dtype)
        joined[:rows, :held], joined[:rows, held:] = self._undifferentiated, samples
        joined[rows:, half : half + count] = derivative
        self._undifferentiated = joined[:rows, count:].copy()
        return joined[:, half : half + count]
