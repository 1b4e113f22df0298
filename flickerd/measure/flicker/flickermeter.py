"""The IEC 61000-4-15 flickermeter, on many signals at once.

    v → square → ÷ level² → band-pass and lamp → square, 0.3 s, scale → Pinst → Pst
        block 2   block 1   block 3              block 4                 block 5
        └──────────── Weighting ─────────────┘   └──── Sensation ────┘   severity.Classifier

Blocks 1 and 2 commute. Squaring comes first, so that everything after it can run at 8 samples a
cycle. Pinst comes out at 2 a cycle.
"""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.design import prewarped
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.dsp.iir import LowPass, Recursive
from flickerd.measure.flicker import lamp

LEVEL_S = 27.3  # block 1: a step response that takes one minute from 10 % to 90 %
START_S = 1.0  # of the input goes to put the filters in steady state, and gives no Pinst
_PER_CYCLE = 8
_HALF_CYCLE = _PER_CYCLE // 2
# Keeps a dead input from dividing by zero, and its filters out of slow subnormal numbers.
_TINY = 1e-30


def pinst_hz(rate_hz: float, mains_hz: int) -> float:
    """The rate of Pinst, for samples at `rate_hz`."""
    return rate_hz / round(rate_hz / mains_hz / _PER_CYCLE) / _HALF_CYCLE


@cache
def _design(rate_hz: float, mains_hz: int, lamp_v: int) -> tuple[int, Floats, Floats]:
    """The rate reduction, the band-limiting taps, and block 3 as second-order sections.

    At 8 samples a cycle the bilinear transform loses 5 % of the gain at 40 Hz. The taps make
    that up, so that the two together match the analog filter.
    """
    step = round(rate_hz / mains_hz / _PER_CYCLE)
    low_hz = rate_hz / step
    corner_hz = prewarped(lamp.BUTTERWORTH_HZ[mains_hz], low_hz)
    weighting = lamp.weighting_zpk(corner_hz, lamp_v).digital(low_hz)
    # An offset or a second harmonic fluctuates at the mains frequency, so the band reaches it.
    band = np.linspace(0.01, 1.05 * mains_hz, 100)
    digital = weighting.at(np.exp(1j * math.tau * band / low_hz))
    wanted = np.abs(lamp.response(band, mains_hz, lamp_v) / digital)
    # The taps are free above the band, but must not lift the carrier's ripple; higher up they
    # must stop whatever would fold into the band.
    free = np.linspace(1.5 * mains_hz, low_hz - mains_hz, 50)
    folding = np.linspace(low_hz - mains_hz, rate_hz / 2, 50 * step)
    frequency = np.concatenate([band, free, folding])
    band_weight = np.where(band < 0.72 * mains_hz, 1, 0.1)
    weight = np.concatenate([band_weight, np.full(len(free), 1e-3), np.full(len(folding), 10)])
    target = np.concatenate([wanted, np.zeros(len(free) + len(folding))])
    basis = np.cos(math.tau * np.outer(frequency / rate_hz, np.arange(8 * step + 1)))
    half = np.linalg.lstsq(basis * weight[:, None], target * weight)[0]
    taps = np.concatenate([half[:0:-1] / 2, half[:1], half[1:] / 2])
    # The level is taken through the same taps, so their gain at 0 Hz must be exactly 1.
    return step, taps / taps.sum(), weighting._replace(gain=weighting.gain * taps.sum()).sections()


class Weighted(NamedTuple):
    """Block 3's output, (rows, half cycles, 4)."""

    values: Floats
    # Once only: the values at the end of `START_S`, for block 4 to start from.
    opening: Floats | None = None


class Weighting:
    """Blocks 1 to 3, from the squares on. The rate must give 24 samples a cycle or more."""

    def __init__(self, rate_hz: float, mains_hz: int, lamp_v: int, position: int) -> None:
        step, taps, self._sections = _design(rate_hz, mains_hz, lamp_v)
        self._output_hz = pinst_hz(rate_hz, mains_hz)
        # Four samples are not always half a cycle. These weights still take the ripple out.
        ripple = math.tau * 2 * mains_hz * step / rate_hz
        outer, inner = math.cos(ripple / 2), -math.cos(3 * ripple / 2)
        self._no_ripple = np.array([outer, inner, inner, outer]) / (2 * (outer + inner))
        self._half = step * _HALF_CYCLE
        self._band_limit = Fir(taps, step, _HALF_CYCLE, skip := -position % self._half)
        self._start_count = round(START_S * self._output_hz)
        # The samples that it takes for the first half cycle to come out.
        self._first_out = skip + len(taps) - step + self._half * (self._start_count + 1)
        self._opening: list[Floats] = []
        self._filters: tuple[LowPass, Recursive] | None = None

    def outputs_for(self, inputs: Iterable[int]) -> list[int]:
        """How many half cycles are out once each of these counts of samples is in."""
        return [max((count - self._first_out) // self._half + 1, 0) for count in inputs]

    def push(self, squared: Floats) -> Weighted:
        """Takes (rows, samples)."""
        halves = np.add(self._band_limit.push(squared), _TINY, dtype=float)
        halves = halves.reshape(len(squared), -1, _HALF_CYCLE)
        if self._filters:
            return Weighted(self._weigh(halves, *self._filters))
        self._opening = [halves := np.concatenate([*self._opening, halves], axis=1)]
        if halves.shape[1] < self._start_count:
            return Weighted(halves[:, :0])
        opening, rest = np.split(self._opening.pop(), [self._start_count], axis=1)
        self._filters = self._in_steady_state(opening)
        # The carrier's ripple begins abruptly and rings in the weighting filter for half a second.
        settled = self._weigh(opening, *self._filters)[:, -self._start_count // 4 :]
        return Weighted(self._weigh(rest, *self._filters), settled)

    def _weigh(self, halves: Floats, slow: LowPass, weighting: Recursive) -> Floats:
        # Block 1
        gain = 1 / np.square(slow.push(self._level_of(halves)))
        relative = gain.repeat(_HALF_CYCLE, axis=1)
        relative *= halves.reshape(relative.shape)
        # Block 3
        return weighting.push(relative).reshape(halves.shape)

    def _level_of(self, halves: Floats) -> Floats:
        mean = (halves.reshape(-1, _HALF_CYCLE) @ self._no_ripple).reshape(halves.shape[:2])
        return np.asarray(np.sqrt(np.maximum(mean, _TINY)))

    def _in_steady_state(self, opening: Floats) -> tuple[LowPass, Recursive]:
        window = np.hanning(opening.shape[1])
        window /= window.sum()
        level = self._level_of(opening) @ window
        steady = opening.mean(axis=2) @ window / level**2
        return LowPass(LEVEL_S, self._output_hz, level), Recursive(self._sections, steady)


class Sensation:
    """Block 4: squares, smooths and scales. It starts in steady state for `opening`.

    Its input is (rows, values, n), and each n samples give one value of Pinst, at `rate_hz`.
    """

    def __init__(self, rate_hz: float, lamp_v: int, opening: Floats) -> None:
        self._scaled_mean = np.full(opening.shape[2], lamp.pinst_scale(lamp_v) / opening.shape[2])
        self._smoothing = LowPass(lamp.SMOOTHING_S, rate_hz, self._power(opening).mean(axis=1))

    def push(self, weighted: Floats) -> Floats:
        return self._smoothing.push(self._power(weighted))

    def _power(self, weighted: Floats) -> Floats:
        power: Floats = np.square(weighted).reshape(-1, weighted.shape[2]).dot(self._scaled_mean)
        power += _TINY
        return power.reshape(len(weighted), -1)


class FlickerSignals(NamedTuple):
    """Pinst, and block 3's output at the same moments. Each is (rows, half cycles)."""

    pinst: Floats
    weighted: Floats


class Flickermeter:
    """Blocks 1 to 4, on each row of (rows, samples) that begin at `position` on the raster."""

    def __init__(self, rate_hz: float, mains_hz: int, lamp_v: int, position: int = 0) -> None:
        self._pinst_hz, self._lamp_v = pinst_hz(rate_hz, mains_hz), lamp_v
        self._weighting = Weighting(rate_hz, mains_hz, lamp_v, position)
        self._sensation: Sensation | None = None
        self.outputs_for = self._weighting.outputs_for

    def push(self, volts: Floats) -> FlickerSignals:
        # Block 2
        return self.push_squared(np.square(volts))

    def push_squared(self, squared: Floats) -> FlickerSignals:
        weighted, opening = self._weighting.push(squared)
        if opening is not None:
            self._sensation = Sensation(self._pinst_hz, self._lamp_v, opening)
        pinst = self._sensation.push(weighted) if self._sensation else weighted[:, :, 0]
        return FlickerSignals(pinst, weighted[:, :, 0])
