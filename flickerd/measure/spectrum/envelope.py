"""The rms envelope of the voltage, at one rate whatever the mains and the card."""

import math

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.design import kaiser_length, kaiser_low_pass
from flickerd.measure.dsp.fir import Fir, Sampler
from flickerd.measure.flicker import lamp
from flickerd.measure.settings import MeterSettings

ENVELOPE_HZ = 120  # 256 values give V-Flicker's bins, and every other window is whole too.
# Mains → the highest fluctuation kept. It is the corner of the flickermeter's low-pass.
TOP_HZ = lamp.BUTTERWORTH_HZ
_STOP_DB = 110.0
# An offset or a second harmonic ripples at the mains frequency, which may run this low.
_STOP_SHARE_OF_MAINS = 0.96
_SHORTEST_RUN_S = 0.5
# A voltage that comes back takes this long to pass through the filter.
_RECOVERY_S = 0.25


class Runs:
    """An interval's values of an rms, as stretches with no gap or interruption in them."""

    def __init__(self, settings: MeterSettings, rate_hz: float) -> None:
        self._dead_v = settings.interruption_v
        self._shortest = _SHORTEST_RUN_S * rate_hz
        self._recovery = round(_RECOVERY_S * rate_hz)
        self._pieces: list[Floats] = []

    def append(self, rms_v: Floats) -> None:
        if len(rms_v):
            self._pieces.append(rms_v)

    def cut(self) -> None:
        self._pieces.append(np.full(1, np.nan))

    def take(self) -> list[Floats]:
        """Each stretch, in per unit of its own mean."""
        rms_v = np.concatenate([[np.nan], *self._pieces, [np.nan]])
        self._pieces = []
        bounds = np.flatnonzero(np.diff(rms_v > self._dead_v)).reshape(-1, 2) + 1
        # The fall into an interruption and the rise out of it are not flicker.
        bounds[:, 0] += self._recovery * np.isfinite(rms_v[bounds[:, 0] - 1])
        bounds[:, 1] -= self._recovery * np.isfinite(rms_v[bounds[:, 1]])
        runs = [rms_v[start:stop] for start, stop in bounds if stop - start >= self._shortest]
        return [run / run.mean() for run in runs]


class Demodulator:
    """Squares, filters and takes the root: unlike cycle rms, flat up to `TOP_HZ`."""

    def __init__(self, settings: MeterSettings, rate_hz: float) -> None:
        top_hz, stop_hz = TOP_HZ[settings.mains_hz], _STOP_SHARE_OF_MAINS * settings.mains_hz
        length = kaiser_length(_STOP_DB, (stop_hz - top_hz) / (rate_hz / 2))
        self._taps = kaiser_low_pass(length, (top_hz + stop_hz) / rate_hz, _STOP_DB)
        self._step = int(rate_hz / (1.5 * ENVELOPE_HZ))
        self._stride = rate_hz / self._step / ENVELOPE_HZ
        self._runs = Runs(settings, ENVELOPE_HZ)
        self.restart()

    def restart(self) -> None:
        self._filter = Fir(self._taps, self._step)
        self._sampler = Sampler()
        self._next = math.ceil((self._sampler.earliest + 1) / self._stride)
        self._runs.cut()

    def push(self, samples: Floats) -> None:
        sampler = self._sampler
        sampler.append(self._filter.push(samples[None] ** 2)[0])
        positions = np.arange(self._next, sampler.limit / self._stride + 1) * self._stride
        mean_square = sampler.at(positions[positions < sampler.limit])
        self._next += len(mean_square)
        sampler.forget_before(self._next * self._stride)
        self._runs.append(np.sqrt(np.maximum(mean_square, 0)))

    def take(self) -> list[Floats]:
        return self._runs.take()
