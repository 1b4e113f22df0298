"""Waveforms brought down to the flicker band, at about two values a cycle."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.design import kaiser_length, kaiser_low_pass
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.dsp.iir import LowPass
from flickerd.measure.flicker.flickermeter import LEVEL_S

# As shares of the mains frequency. The standard's fastest test point is at two thirds of it.
BAND = 0.75
_STOPBAND = 1.2
# The carrier's image and the odd harmonics fold to near 0 Hz, and must stay under any flicker.
_STOPBAND_DB = 100

_TURN = np.exp(1j * math.tau / 3)
_SEQUENCES = np.array([[1, _TURN, _TURN**2], [1, _TURN**2, _TURN], [1, 1, 1]]) / 3


def to_sequences(phases: int) -> Complexes:
    """Takes a, b, c to the positive, negative and zero sequence. One phase stands for itself."""
    return _SEQUENCES if phases == 3 else np.ones((1, 1), complex)


def unit_phasors(turns: NDArray[Any]) -> NDArray[np.complex64]:
    """exp(j·2π·turns). Single precision is ten times faster, and far under any flicker."""
    angle = (math.tau * (turns - np.rint(turns))).astype(np.float32)
    phasors = np.empty(angle.shape, np.complex64)
    phasors.real, phasors.imag = np.cos(angle), np.sin(angle)
    return phasors


class Baseband(NamedTuple):
    """Consecutive values of one run. The last axis of each array is time."""

    # Rms phasors against the nominal frequency: (v2 and i, sequences, values).
    phasors: NDArray[np.complex64]
    # Each is (phases, values): v2², block 1's level of it, and what aliased spikes add to it.
    squares: NDArray[np.float32]
    level: NDArray[np.float32]
    spikes: NDArray[np.float32]
    # On `Attribution`'s time axis.
    times_s: Floats

    def last(self, count: int) -> "Baseband":
        start = max(len(self.times_s) - count, 0)
        return Baseband._make(values[..., start:].copy() for values in self)


def joined(parts: list[Baseband]) -> Baseband:
    return Baseband._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))


def baseband_step(rate_hz: float, mains_hz: int) -> int:
    """How many samples give one value."""
    return round(rate_hz / mains_hz / 2)


@cache
def _low_pass(samples_per_cycle: float) -> Floats:
    length = kaiser_length(_STOPBAND_DB, 2 * (_STOPBAND - BAND) / samples_per_cycle)
    return kaiser_low_pass(length | 1, (BAND + _STOPBAND) / samples_per_cycle, _STOPBAND_DB)


class BasebandFilter:
    """Demodulates one run, whose first sample stands at `start_s`, and `position` on the raster."""

    def __init__(self, rate_hz: float, mains_hz: int, start_s: float, position: int) -> None:
        self._step, self._per_cycle = baseband_step(rate_hz, mains_hz), rate_hz / mains_hz
        skip = -position % self._step
        self._rate_hz, self._start_s = rate_hz, start_s + skip / rate_hz
        # That of the first value, in values.
        self.position = (position + skip) // self._step
        taps = _low_pass(self._per_cycle)
        angle = math.tau * (np.arange(len(taps)) - len(taps) // 2) / self._per_cycle
        carrier = math.sqrt(2) * np.array([np.cos(angle), -np.sin(angle)])
        self._sidebands, self._squares, self._spikes = (
            Fir(each, self._step, skip=skip) for each in (taps * carrier, taps, taps)
        )
        self.delay_s = self._squares.delay / rate_hz
        self._level: LowPass | None = None
        self._count = 0

    def push(self, v2: Floats, i: Floats) -> Baseband | None:
        """Each is (phases, samples). None while the filter fills. There are no `spikes` yet."""
        phases = len(v2)
        local = self._sidebands.push(np.concatenate([v2, i])).astype(float).view(complex)
        squares = self._squares.push(v2 * v2)
        if not (count := local.shape[1]):
            return None
        centres = self._squares.delay + self._step * np.arange(self._count, self._count + count)
        self._count += count
        phasors = local.reshape(2, phases, count)
        phasors = to_sequences(phases) @ phasors if phases > 1 else phasors
        phasors *= unit_phasors(-centres / self._per_cycle)
        if self._level is None:
            values_hz = self._rate_hz / self._step
            opening = squares[:, : round(values_hz)]
            self._level = LowPass(LEVEL_S, values_hz, opening.mean(axis=1, dtype=float))
        return Baseband(
            phasors.astype(np.complex64),
            squares.astype(np.float32),
            self._level.push(squares).astype(np.float32),
            np.empty((0, count), np.float32),
            self._start_s + centres / self._rate_hz,
        )

    def of_spikes(self, spikes: Floats) -> NDArray[np.float32]:
        """`Baseband.spikes`, for the same samples as the last push."""
        return self._spikes.push(spikes).astype(np.float32)
