"""Reads a stream between its samples, by a windowed sinc."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flickerd._base.blocks import Floats

HALF_TAPS = 16
# The gain is within 0.1 % of 1 up to this share of the sample rate.
FLAT_SHARE = 0.42
_KAISER_BETA = 8.0
_PHASES = 4096
_POINTS_AT_ONCE = 2048  # Keeps the gathered taps in the processor's cache.


@cache
def _taps() -> Floats:
    """One row for each fraction of a sample."""
    fractions = np.arange(_PHASES + 1)[:, None] / _PHASES
    offsets = np.arange(1 - HALF_TAPS, HALF_TAPS + 1) - fractions
    taps = np.sinc(offsets) * np.i0(_KAISER_BETA * np.sqrt(1 - (offsets / HALF_TAPS) ** 2))
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


class Sampler:
    """A position counts samples from the first one appended."""

    def __init__(self) -> None:
        self._samples: Floats = np.empty(0)
        self._first = 0

    @property
    def earliest(self) -> int:
        return self._first + HALF_TAPS - 1

    @property
    def limit(self) -> int:
        """Positions from `earliest` up to this one, and not including it, can be read."""
        return self._first + len(self._samples) - HALF_TAPS

    def append(self, samples: Floats) -> None:
        self._samples = np.concatenate([self._samples, samples])

    def forget_before(self, position: float) -> None:
        count = min(max(int(position) - self.earliest, 0), len(self._samples))
        self._samples = self._samples[count:]
        self._first += count

    def at(self, positions: Floats) -> Floats:
        values = np.empty(len(positions))
        if not len(positions):
            return values
        whole = positions.astype(np.intp)
        phases = np.rint((positions - whole) * _PHASES).astype(np.intp)
        rows = whole - self.earliest
        neighbours = sliding_window_view(self._samples, 2 * HALF_TAPS)
        for start in range(0, len(positions), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            values[part] = np.einsum("ij,ij->i", neighbours[rows[part]], _taps()[phases[part]])
        return values
