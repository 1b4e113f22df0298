"""Finds samples that were lost with no word from the driver.

The stream is cut into frames of about one cycle, on the raster, whatever the blocks.
A frame is suspect when the fundamental's angle jumps in it or, at rates so fast that one sample
hardly turns the wave, when its slope does. Switching does both too, so `splice_test` then decides
whether the wave really skipped ahead, and whether the derivative test or only the phase shows it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Floats
from flickerd.measure.checks import splice_test
from flickerd.measure.checks.splice_test import CLEAR_SHIFT_RAD, FRAMES_AROUND, Miss, wrap
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.dsp.phasors import sine_fit
from flickerd.measure.settings import MeterSettings

MARGINS = (1.0, 1.025, 1.05, 1.075, 1.1, 1.125, 1.15)

# Under this share of nominal, a voltage has no phase worth following.
_ALIVE = 0.1
_HISTORY_FRAMES = 48  # For the baseline: under a second.
# Nothing is found in the frames that it takes to learn the frequency and the usual scatter.
_BLIND_FRAMES = 8
# A frame's jump of angle is compared with the mean of those in this many frames before it.
_SCREEN_FRAMES = 16
_LEAST_JUMP_SHARE = 0.7  # Of one sample's turn: a loss near a frame's edge shows only in part.
_LEAST_USUAL_JUMPS = 4  # The bus's own movement stays under this.
_MOST_USUAL_RESIZES = 3  # In usual jumps, beyond half of this one. More is a load's step.
# Noise moves the sharpest bend of a cycle more than it moves the steepest slope.
_KINK = 1.3


class MissedSamples:
    """Finds losses, each within about four cycles, and counts their samples from its own first.

    That one is at `position` on the raster.
    """

    def __init__(self, settings: MeterSettings, position: int = 0) -> None:
        rows = range(settings.rows)
        self._order = [*rows[settings.v2], *rows[settings.v1], *rows[settings.i]]
        self._voltages = settings.rows - len(rows[settings.i])
        self._step_rad = 2 * math.pi * settings.mains_hz / settings.rate_hz
        self._size = round(settings.rate_hz / settings.mains_hz)
        self._fit = Fir(sine_fit(self._size, self._step_rad).T, self._size)
        self._is_fast = self._step_rad < splice_test.LARGEST_SMALL_STEP_RAD
        self._alive_v = _ALIVE * math.sqrt(2) * settings.input_v
        # The newest samples, voltages first. The rest are per frame; a phasor's row is a voltage.
        self._samples = np.empty((settings.rows, 0))
        self._phasors = np.empty((self._voltages, 0), np.complex128)
        self._sharpest = np.empty((self._voltages, 0))
        # Frames begin on the raster, and `_count` is counted from the first.
        self._skipped = -position % self._size
        self._count, self._frames = -self._skipped, 0
        self._next_frame = _BLIND_FRAMES
        self._last_miss = 0
        self._over = [0] * len(MARGINS)
        self._compared = 0

    def push(self, samples: Floats, derivative_s: float, with_shares: bool = True) -> list[Miss]:
        """Takes (rows, samples). `derivative_s` is the margin of the derivative test.

        They count toward `take_shares` only if `with_shares`.
        """
        kept = self._samples.shape[1]
        joined = np.empty((len(self._order), kept + samples.shape[1]), samples.dtype)
        joined[:, :kept] = self._samples
        for row, source in enumerate(self._order):
            joined[row, kept:] = samples[source]
        self._samples = joined
        self._count += samples.shape[1]
        # A frame's last step reaches one sample into the next frame.
        new_frames = (self._count - 1) // self._size - self._frames
        if new_frames <= 0:
            return []
        self._measure_frames(new_frames, with_shares)
        suspects = self._suspects(derivative_s)
        misses = [miss for frame in suspects if (miss := self._examine(frame, derivative_s))]
        self._samples = joined[:, -(2 * FRAMES_AROUND + 2) * self._size :].copy()
        self._phasors = self._phasors[:, -_HISTORY_FRAMES - FRAMES_AROUND :]
        self._sharpest = self._sharpest[:, -_HISTORY_FRAMES - FRAMES_AROUND :]
        return misses

    def take_shares(self) -> dict[str, float]:
        """By margin s, the share of voltage steps over s·A·ω·Ts since the last call."""
        over, compared = self._over, max(self._compared, 1)
        self._over, self._compared = [0] * len(MARGINS), 0
        return {f"{s:g}": count / compared for s, count in zip(MARGINS, over, strict=True)}

    def _column(self, frame: int) -> int:
        return frame * self._size - (self._count - self._samples.shape[1])

    def _measure_frames(self, count: int, with_shares: bool) -> None:
        start = self._column(self._frames)
        volts = self._samples[: self._voltages, start : start + count * self._size + 1]
        shape = (self._voltages, count, self._size)
        phasors = self._fit.push(volts[:, :-1]).astype(float).view(complex)
        self._phasors = np.concatenate([self._phasors, phasors], axis=1)
        self._frames += count

        if not (self._is_fast or with_shares):
            return
        steps = (volts[:, 1:] - volts[:, :-1]).reshape(shape)
        if self._is_fast:
            bends = steps[..., 1:] - steps[..., :-1]
            sharpest = np.abs(bends, out=bends).max(axis=2)
            self._sharpest = np.concatenate([self._sharpest, sharpest], axis=1)
        if with_shares:
            amplitude = np.abs(phasors)
            alive = amplitude > self._alive_v
            ratios = np.abs(steps[alive]) / (amplitude[alive] * self._step_rad)[:, None]
            self._compared += ratios.size
            for index, margin in enumerate(MARGINS):
                self._over[index] += int(np.count_nonzero(ratios > margin))

    def _suspects(self, derivative_s: float) -> list[int]:
        """The frames, newly surrounded by enough others, in which a loss may lie."""
        first, stop = self._next_frame, self._frames - FRAMES_AROUND
        if stop <= first:
            return []
        self._next_frame = stop
        oldest = self._frames - self._phasors.shape[1]
        new = slice(first - oldest, stop - oldest)
        across = splice_test.changes(self._phasors, 2, self._alive_v)
        # jump[k] compares the turn from frame k-1 to k+1 with the turn over the two frames before.
        jump = np.zeros(self._phasors.shape[1])
        jump[3:-1] = np.abs(wrap(across.imag[2:] - across.imag[:-2]))
        suspect = jump[new] > _LEAST_JUMP_SHARE * min(self._step_rad, CLEAR_SHIFT_RAD)
        kinked = self._are_kinked(new, derivative_s) if self._is_fast else None
        if not suspect.any() and (kinked is None or not kinked.any()):
            return []

        frames = np.arange(new.start, new.stop)
        total = np.cumsum(jump)
        since = np.maximum(frames - 2 - _SCREEN_FRAMES, 2)
        usual = (total[frames - 2] - total[since]) / (frames - 2 - since)
        suspect &= jump[new] > np.minimum(_LEAST_USUAL_JUMPS * usual, CLEAR_SHIFT_RAD)
        if kinked is not None:
            suspect |= kinked
        resize = np.abs(across.real[frames - 1])
        allowed = jump[new] / 2 + _MOST_USUAL_RESIZES * usual
        suspect &= resize < np.minimum(allowed, 2 * splice_test.MOST_RESIZE)
        return [int(frame) + oldest for frame in frames[suspect]]

    def _are_kinked(self, new: slice, derivative_s: float) -> NDArray[np.bool_]:
        earlier = [self._sharpest[:, new.start - k : new.stop - k] for k in (1, 2, 3)]
        usual = np.maximum(np.maximum.reduce(earlier), self._alive_v * self._step_rad)
        return np.asarray((self._sharpest[:, new] > _KINK * derivative_s * usual).any(axis=0))

    def _examine(self, frame: int, derivative_s: float) -> Miss | None:
        if frame * self._size < self._last_miss + self._size:
            return None
        end = frame - (self._frames - self._phasors.shape[1])
        history = self._phasors[:, max(end - _HISTORY_FRAMES, 0) : end]
        start = self._column(frame - FRAMES_AROUND)
        samples = self._samples[:, start : self._column(frame + FRAMES_AROUND + 1)]
        baseline = splice_test.Baseline.of(history, self._size, self._step_rad, self._alive_v)
        if (miss := splice_test.find(samples.astype(float), baseline, derivative_s)) is None:
            return None
        self._last_miss = (frame - FRAMES_AROUND) * self._size + miss.sample
        return miss._replace(sample=self._skipped + self._last_miss)
