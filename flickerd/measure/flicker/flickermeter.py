"""Blocks 1 to 4 of the IEC 61000-4-15 flickermeter, on many signals at once.

    v² → band limit → ÷ level² → weighting → square → 0.3 s → scale → Pinst
    (2)               (1)        (3)         (4)

Squaring (block 2) commutes with dividing by the level (block 1), so the caller squares first and
everything after runs at 8 samples a cycle. Pinst comes out at 2 a cycle.
"""

import math
from functools import cache

import numpy as np
from scipy import signal

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.dsp.iir import LowPass, Recursive
from flickerd.measure.flicker import lamp

LEVEL_S = 27.3  # block 1: a step response that takes one minute from 10 % to 90 %
START_S = 1.0  # of the input goes to put the filters in steady state, and gives no Pinst
_PER_CYCLE = 8
_HALF_CYCLE = _PER_CYCLE // 2
_MEAN = np.full(_HALF_CYCLE, 1 / _HALF_CYCLE)
# Keeps a dead input from dividing by zero, and its filters out of slow subnormal numbers.
_TINY = 1e-30


@cache
def _design(rate_hz: float, mains_hz: int, lamp_v: int) -> tuple[int, Floats, Floats]:
    """The rate reduction, the band-limiting taps, and block 3 as second-order sections.

    At 8 samples a cycle the bilinear transform loses 5 % of the gain at 40 Hz. The taps make
    that up, so that the two together match the analog filter.
    """
    step = round(rate_hz / mains_hz / _PER_CYCLE)
    low_hz = rate_hz / step
    prewarped_hz = low_hz / math.pi * math.tan(math.pi * lamp.BUTTERWORTH_HZ[mains_hz] / low_hz)
    zeros, poles, gain = signal.bilinear_zpk(*lamp.weighting_zpk(prewarped_hz, lamp_v), low_hz)
    # An offset or a second harmonic fluctuates at the mains frequency, so the band reaches it.
    band = np.linspace(0.01, 1.05 * mains_hz, 100)
    digital = signal.freqz_zpk(zeros, poles, gain, band, fs=low_hz)[1]
    wanted = np.abs(lamp.response(band, mains_hz, lamp_v) / digital)
    # The taps are free above the band, but must not lift the carrier's ripple; higher up they
    # must stop whatever would fold into the band.
    free = np.linspace(1.5 * mains_hz, low_hz - mains_hz, 50)
    folding = np.linspace(low_hz - mains_hz, rate_hz / 2, 50 * step)
    frequency = np.concatenate([band, free, folding])
    weight = np.concatenate(
        [
            np.where(band < 0.72 * mains_hz, 1, 0.1),
            np.full(len(free), 1e-3),
            np.full(len(folding), 10),
        ]
    )
    target = np.concatenate([wanted, np.zeros(len(free) + len(folding))])
    basis = np.cos(math.tau * np.outer(frequency / rate_hz, np.arange(8 * step + 1)))
    half = np.linalg.lstsq(basis * weight[:, None], target * weight)[0]
    taps = np.concatenate([half[:0:-1] / 2, half[:1], half[1:] / 2])
    # The level is taken through the same taps, so their gain at 0 Hz must be exactly 1.
    return step, taps / taps.sum(), signal.zpk2sos(zeros, poles, gain * taps.sum())


class Flickermeter:
    """Meters each row of squared samples. The rate must give 24 samples a cycle or more.

    The last `plain_rows` rows stop after block 3 and are not divided by their level, so they stay
    linear and can be combined later. After each push they are in `weighted`, and their own slow
    means in `slow_mean`, with a column for each Pinst value.
    """

    def __init__(self, rate_hz: float, mains_hz: int, lamp_v: int, plain_rows: int = 0) -> None:
        step, taps, self._sections = _design(rate_hz, mains_hz, lamp_v)
        self.output_hz = rate_hz / step / _HALF_CYCLE
        # Four samples are not always half a cycle. These weights still take the ripple out.
        ripple = math.tau * 2 * mains_hz * step / rate_hz
        outer, inner = math.cos(ripple / 2), -math.cos(3 * ripple / 2)
        self._no_ripple = np.array([outer, inner, inner, outer]) / (2 * (outer + inner))
        self._band_limit = Fir(taps, step, group=_HALF_CYCLE)
        self._scale = lamp.pinst_scale(lamp_v)
        self._plain_rows = plain_rows
        self._start_count = round(START_S * self.output_hz) * _HALF_CYCLE
        self._opening: list[Floats] | None = []
        self.weighted = self.slow_mean = np.empty((plain_rows, 0))

    def outputs_for(self, inputs: int) -> int:
        """How many Pinst values are out once `inputs` samples are in."""
        return max(self._band_limit.outputs_for(inputs) - self._start_count, 0) // _HALF_CYCLE

    def push(self, squared: Floats) -> Floats:
        band = self._band_limit.push(squared) + _TINY
        if self._opening is not None:
            band = np.concatenate([*self._opening, band], axis=1)
            if band.shape[1] < self._start_count:
                self._opening = [band]
                return np.empty((len(band) - self._plain_rows, 0))
            self._opening = None
            self._start(band[:, : self._start_count])
            band = band[:, self._start_count :]
        if not band.shape[1]:
            self.weighted = self.slow_mean = np.empty((self._plain_rows, 0))
            return np.empty((len(band) - self._plain_rows, 0))
        return self._smoothing.push(self._sensation(band))

    def _sensation(self, band: Floats) -> Floats:
        metered = len(band) - self._plain_rows
        halves = band.reshape(len(band), -1, _HALF_CYCLE)
        # Block 1
        level = self._level.push(self._half_cycle_level(halves))
        halves[:metered] /= level[:metered, :, None] ** 2
        # Block 3
        weighted = self._weighting.push(halves.reshape(len(band), -1))
        self.weighted, self.slow_mean = weighted[metered:, ::_HALF_CYCLE], level[metered:]
        # Block 4, up to its low-pass
        power = np.square(weighted[:metered]).reshape(-1, _HALF_CYCLE) @ _MEAN
        return np.asarray(self._scale * power.reshape(metered, -1) + _TINY)

    def _half_cycle_level(self, halves: Floats) -> Floats:
        """Rms for the metered rows; the mean for the plain ones."""
        level: Floats = (halves.reshape(-1, _HALF_CYCLE) @ self._no_ripple).reshape(len(halves), -1)
        metered = level[: len(level) - self._plain_rows]
        np.sqrt(np.maximum(metered, _TINY), out=metered)
        return level

    def _start(self, opening: Floats) -> None:
        halves = opening.reshape(len(opening), -1, _HALF_CYCLE)
        window = np.hanning(halves.shape[1])
        window /= window.sum()
        level = self._half_cycle_level(halves) @ window
        self._level = LowPass(LEVEL_S, self.output_hz, level)
        steady = halves.mean(axis=2) @ window
        metered = len(opening) - self._plain_rows
        steady[:metered] /= level[:metered] ** 2
        self._weighting = Recursive(self._sections, steady)
        # The carrier's ripple begins abruptly and rings in the weighting filter for half a second.
        settled = self._sensation(opening)[:, -halves.shape[1] // 4 :]
        self._smoothing = LowPass(lamp.SMOOTHING_S, self.output_hz, settled.mean(axis=1))
