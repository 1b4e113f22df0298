"""Rapid voltage changes in half-cycle-refreshed rms (IEC 61000-4-30, 5.11).

The voltage is steady while each value of the last second, on every phase, is within the threshold
of their mean. A change begins when that stops. It ends where the first second begins whose values
are all within half the threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from flickerd._base.blocks import NS, Floats
from flickerd.config.schema import Events
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.memory import MOMENT_NS
from flickerd.records import EventKind

_HYSTERESIS = 0.5


@dataclass
class _Change:
    start_ns: int
    # The column at which it began, counted from the first of the latest push.
    column: int
    # For each phase: the steady level before it, and the extremes since.
    before: Floats
    lowest: Floats
    highest: Floats

    def occurrence(self, end_ns: int, after: Floats, limits: Events) -> Occurrence | None:
        """None if it was a dip or a swell, or was only a drift of the mean from an old value."""
        if self.lowest.min() < limits.dip_pct or self.highest.max() > limits.swell_pct:
            return None
        fall, rise = (self.before - self.lowest).max(), (self.highest - self.before).max()
        change_pct, end_ns = float(max(fall, rise)), max(end_ns, self.start_ns)
        if change_pct <= limits.rapid_change_pct:
            return None
        details = {
            "change_pct": change_pct,
            "steady_pct": float(np.abs(after - self.before).max()),
            "duration_s": (end_ns - self.start_ns) / NS,
            "by_size": {str(int(change_pct)): 1},
        }
        message = f"v2 {'fell' if fall > rise else 'rose'} by {change_pct:.1f} % of nominal"
        return Occurrence(EventKind.RAPID_CHANGE, self.start_ns, end_ns, message, details)


class RapidChanges:
    """Follows one run, which has `second` values in each second."""

    def __init__(self, second: int) -> None:
        self._second = second
        self._recent: Floats | None = None
        self._steady = False
        self._change: _Change | None = None

    def memory(self) -> tuple[bool, int | None]:
        """Whether the voltage is steady, and when any change in progress began."""
        return self._steady, self._change.start_ns // MOMENT_NS if self._change else None

    def push(
        self, percent: Floats, utc_ns: Callable[[int], int], limits: Events
    ) -> list[Occurrence]:
        """Those that have ended. `percent` is (phases, values), and `utc_ns` dates a column."""
        second, threshold, count = self._second, limits.rapid_change_pct, percent.shape[1]
        values = percent if self._recent is None else np.hstack([self._recent, percent])
        self._recent, held = values[:, -second:], values.shape[1] - count
        if values.shape[1] < second or (self._steady and np.ptp(values, axis=1).max() <= threshold):
            return []
        mean, highest, lowest = (
            window(values, second, axis=1, origin=(second - 1) // 2)
            for window in (
                ndimage.uniform_filter1d,
                ndimage.maximum_filter1d,
                ndimage.minimum_filter1d,
            )
        )
        deviation = np.maximum(highest - mean, mean - lowest).max(axis=0)
        deviation[: second - 1] = np.inf
        deviation = deviation[held:]
        ended, column = [], 0
        while column < count:
            if self._steady:
                column += _first(deviation[column:] > threshold)
                if column < count:
                    before = mean[:, held + column - 1]
                    self._change = _Change(utc_ns(column), column, before, before, before)
                    self._steady = False
                continue
            change = self._change
            earliest = max(column, change.column + second if change else 0)
            end = earliest + _first(deviation[earliest:] <= _HYSTERESIS * threshold)
            if change:
                during = percent[:, column : end + 1]
                change.lowest = np.minimum(change.lowest, during.min(axis=1))
                change.highest = np.maximum(change.highest, during.max(axis=1))
            if end < count:
                if change:
                    ended.append(change.occurrence(utc_ns(end) - NS, mean[:, held + end], limits))
                self._steady, self._change = True, None
            column = end
        if self._change:
            self._change.column -= count
        return [each for each in ended if each]


def _first(found: NDArray[np.bool_]) -> int:
    """The index of the first that is true, or else the length."""
    return int(found.argmax()) if found.any() else len(found)
