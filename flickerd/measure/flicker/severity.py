"""Block 5 of IEC 61000-4-15: from Pinst to Pst and Plt."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import fft

from flickerd._base.blocks import Floats
from flickerd.measure.intervals.calendar import INTERVAL_S

# Clause 5.7.2: each weight, and the percentages of time whose levels it averages.
_TERMS = (
    (0.0314, (0.1,)),
    (0.0525, (0.7, 1, 1.5)),
    (0.0657, (2.2, 3, 4)),
    (0.28, (6, 8, 10, 13, 17)),
    (0.08, (30, 50, 80)),
)
_PERCENTS = np.array([percent for _, percents in _TERMS for percent in percents])
_WEIGHTS = np.array([weight / len(percents) for weight, percents in _TERMS for _ in percents])

NEGLIGIBLE_PST = 0.1
# Cycle rms follows up to 13.5 Hz. A single step has less than a tenth of its weight above this.
_FAST_HZ = 14.25
_FAST_SHARE = 1 / 3


def pst_from_levels(level_exceeded: Callable[[Floats], Floats]) -> float:
    """Pst, given the Pinst that is exceeded for each percentage of the time."""
    return math.sqrt(_WEIGHTS @ level_exceeded(_PERCENTS))


def pst_of(pinst: Floats) -> float:
    ordered = np.sort(pinst)
    last = len(ordered) - 1
    return pst_from_levels(lambda percent: ordered[np.rint((1 - percent / 100) * last).astype(int)])


def plt_of(values: Sequence[float]) -> float:
    return math.cbrt(sum(value**3 for value in values) / len(values))


@cache
def most_values(rate_hz: float) -> int:
    """Room for one interval's values. Only settling, or a clock stepped backward, lasts longer."""
    return int(fft.next_fast_len(math.ceil(1.02 * INTERVAL_S * rate_hz), real=True))


def is_fast(weighted: Floats, rate_hz: float) -> bool:
    """Whether much of an interval's output of block 3 is too fast for cycle values to follow."""
    # One length for every interval: the transform keeps a plan for each length that it meets.
    length = most_values(rate_hz)
    power = np.abs(fft.rfft(weighted, length)) ** 2
    return bool(power[round(_FAST_HZ / rate_hz * length) :].sum() > _FAST_SHARE * power.sum())


class Classifier:
    """Counts each row's Pinst in logarithmic classes, so that memory does not grow with time.

    A class is 0.23 % wide, which moves Pst by 0.06 % at most. A current's Pinst needs the range.
    A value half way between each two is counted too. After a step Pinst falls by 3 % from one to
    the next, and steps that keep time with the mains would all be rounded alike, by 1 % of Pst.
    """

    _PER_DECADE = 1000
    _LOWEST, _HIGHEST = -7, 12
    _CLASSES = (_HIGHEST - _LOWEST) * _PER_DECADE

    def __init__(self, rows: int) -> None:
        self._counts = np.zeros((rows, self._CLASSES), dtype=np.int32)
        self._row_start = np.arange(rows)[:, None] * self._CLASSES
        self._last: Floats | None = None
        self.peak = np.zeros(rows)
        self.count = 0

    def add(self, pinst: Floats) -> None:
        if not pinst.size:
            return
        position = (np.log10(pinst + 10.0**self._LOWEST / 1e3) - self._LOWEST) * self._PER_DECADE
        before = np.hstack([position[:, :1] if self._last is None else self._last, position])
        self._last = position[:, -1:].copy()
        position = np.hstack([(before[:, :-1] + position) / 2, position])
        classes = np.clip(position, 0, self._CLASSES - 1).astype(np.intp) + self._row_start
        np.add.at(self._counts.reshape(-1), classes.reshape(-1), np.int32(1))
        np.maximum(self.peak, pinst.max(axis=1), out=self.peak)
        self.count += pinst.shape[1]

    def pst(self, row: int) -> float | None:
        if not self.count:
            return None
        at_or_below = self._counts[row].cumsum(dtype=np.int32)

        def level_exceeded(percent: Floats) -> Floats:
            # Whole numbers, or the search would first convert every count.
            ranks = np.ceil((1 - percent / 100) * at_or_below[-1]).astype(np.int32)
            classes = at_or_below.searchsorted(ranks)
            middle = 10 ** ((classes + 0.5) / self._PER_DECADE + self._LOWEST)
            return np.where(classes > 0, middle, 0.0)

        return pst_from_levels(level_exceeded)
