"""The gapless, synchronised, rectangular windows of IEC 61000-4-7."""

import math

import numpy as np
from scipy import fft

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.fir import Sampler

BIN_HZ = 5  # A window is 10 cycles at 50 Hz and 12 at 60 Hz.
WINDOWS_PER_S = BIN_HZ
_LONGEST_WAIT_S = 30.0  # For the start of a cycle, before its samples are given up.


def cycles_in_window(mains_hz: int) -> int:
    """This is also the number of the fundamental's bin."""
    return mains_hz // BIN_HZ


class SynchronisedWindows:
    """Resamples each window to a whole number of points in each quarter of a cycle."""

    def __init__(self, mains_hz: int, rate_hz: float) -> None:
        self._cycles = cycles_in_window(mains_hz)
        points = self._cycles * 4 * math.ceil(rate_hz / mains_hz / 4 - 0.01)
        self._steps = np.arange(points) / points
        self._longest_wait = _LONGEST_WAIT_S * rate_hz
        self.restart()

    def restart(self) -> None:
        self._sampler = Sampler()
        self._edges: Floats = np.empty(0)

    def push(self, samples: Floats, edges: Floats) -> Floats:
        """The windows now complete, one to a row."""
        sampler = self._sampler
        sampler.append(samples)
        edges = np.concatenate([self._edges, edges])
        edges = edges[edges >= sampler.earliest]
        # Even steps from end to end: following each cycle would hide phase modulation.
        bounds = edges[edges < sampler.limit][:: self._cycles]
        positions = bounds[:-1, None] + np.diff(bounds)[:, None] * self._steps
        windows = sampler.at(positions.ravel()).reshape(positions.shape)
        self._edges = edges[len(windows) * self._cycles :]
        needed = self._edges[0] if len(self._edges) else 0.0
        sampler.forget_before(max(needed, sampler.limit - self._longest_wait))
        return windows


def rms_phasors(windows: Floats) -> Complexes:
    """Each window's bins. The first is the mean."""
    bins: Complexes = fft.rfft(windows, axis=1, norm="forward")
    bins[:, 1:] *= math.sqrt(2)
    return bins
