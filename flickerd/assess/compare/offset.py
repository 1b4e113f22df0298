"""Finds how far another meter's clock is from ours, in whole intervals.

An offset is found by matching the changes of Pst from one interval to the next. They do not depend
on a bias, and unlike the levels they stop matching as soon as the shift is one interval out.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats

# 26 hours, the most by which two zones differ.
REACH = 156
HOUR = 6

_DAY = 24 * HOUR
# Added to Pst, so that the rounding of a small value is no large change.
_FLOOR = 0.05
# No change counts for much more than this share, so that a few large ones cannot decide.
_LARGE_CHANGE = 0.3
# In standard deviations of chance: a match, a possible one, and the lead of one over the other.
_MATCH, _POSSIBLE, _LEAD = 6.0, 4.0, 3.0
# No match counts as closer than these, as values are rounded.
_LEAST_MISFIT, _LEAST_SCATTER = 1e-4, 0.005
# In scatters: the most that one interval's error counts, and what a change of offset must save.
_LARGE_ERROR, _CHANGE_COST = 6, 30


class LogPart(NamedTuple):
    """A part of the log, whose clock is `ahead` of ours by that many intervals; None if unclear."""

    first: int
    end: int
    ahead: int | None


def find_offsets(ours: Floats, theirs: Floats) -> list[LogPart]:
    """From one Pst for each interval, or NaN. `ours` has REACH more at each end than `theirs`."""
    ours, theirs = np.log(ours + _FLOOR), np.log(theirs + _FLOOR)
    x, y = (np.tanh(np.diff(v, prepend=np.nan) / _LARGE_CHANGE) for v in (ours, theirs))

    def clear(first: int, end: int) -> int | None:
        return _clear(x[first : end + 2 * REACH], y[first:end])

    whole = LogPart(0, len(y), clear(0, len(y)))
    # Where the offset changes, the whole may have none that is clear, while its parts do.
    size = min(_DAY, len(y) // 3 + 1)
    parts = [clear(first, min(first + size, len(y))) for first in range(0, len(y), size)]
    if not (found := [ahead for ahead in (whole.ahead, *parts) if ahead is not None]):
        return [whole]
    near = {k + hour for k in found for hour in (-HOUR, 0, HOUR) if abs(k + hour) <= REACH}
    differences = {k: theirs - ours[REACH - k :][: len(y)] for k in sorted(near)}
    stretches = _stretches(differences, found[0])
    return stretches if len(stretches) > 1 else [whole]


def _clear(x: Floats, y: Floats) -> int | None:
    """The offset that matches beyond chance and clearly better than every other, if any does."""

    def summed(power_x: int, power_y: int) -> Floats:
        """For each shift, over the intervals that both have."""
        powers = (np.where(np.isnan(v), 0, v**n) for v, n in ((x, power_x), (y, power_y)))
        return np.correlate(next(powers), next(powers))

    energy = summed(2, 0) + summed(0, 2) + 1e-12
    correlation = np.clip(2 * summed(1, 1) / energy, 0, 1 - _LEAST_MISFIT)
    # How many intervals bear on it: those in which nothing changes do not.
    count = energy**2 / (summed(4, 0) + 2 * summed(2, 2) + summed(0, 4) + 1e-12)
    freedom = np.maximum(count - 3, 0)
    # The square root of the likelihood ratio's statistic is about normal, even for a small count.
    score = np.sqrt(-freedom * np.log1p(-(correlation**2)))
    best, fisher = int(score.argmax()), np.arctanh(correlation)
    rivals = np.delete(fisher, best)[np.delete(score, best) > _POSSIBLE]
    leads = (fisher[best] - rivals) * np.sqrt(freedom[best])
    return REACH - best if score[best] > _MATCH and (leads > _LEAD).all() else None


def _stretches(differences: dict[int, Floats], usual: int) -> list[LogPart]:
    """Divides the log among some offsets, by its levels. Gives nothing unless each part gains."""
    offsets, table = list(differences), np.array(list(differences.values()))
    # The lower quartile, as over half of the log may be at other offsets. It is 0.45 scatters.
    scatter = max(np.nanquantile(abs(np.diff(differences[usual])), 0.25) / 0.45, _LEAST_SCATTER)
    errors = abs(table - np.nanmedian(differences[usual])) / scatter
    # An interval that one offset cannot pair speaks for none.
    errors = np.minimum(errors, _LARGE_ERROR)
    errors = np.where(np.isnan(errors), np.nan_to_num(np.fmin.reduce(errors)), errors)
    path = _cheapest_path(errors)
    edges = [0, *(np.flatnonzero(np.diff(path)) + 1).tolist(), len(path)]
    for first, edge, end in zip(edges, edges[1:], edges[2:], strict=False):
        gain = errors[path[edge]] - errors[path[first]]
        for part in (gain[first:edge], -gain[edge:end]):
            # Of the intervals that tell the two offsets apart, nearly all must favour its own.
            if (part > _LARGE_ERROR / 2).sum() < 4 + 8 * (part < -_LARGE_ERROR / 2).sum():
                return []
    return [LogPart(first, end, offsets[path[first]]) for first, end in pairwise(edges)]


def _cheapest_path(errors: Floats) -> list[int]:
    """A row for each column, with the least sum of errors and changes (Viterbi's method)."""
    totals, rows, came_from = np.zeros(len(errors)), np.arange(len(errors)), []
    for column in errors.T:
        changed = totals.min() + _CHANGE_COST
        came_from.append(np.where(totals > changed, totals.argmin(), rows))
        totals = np.minimum(totals, changed) + column
    path = [int(totals.argmin())]
    for step in came_from[:0:-1]:
        path.append(int(step[path[-1]]))
    return path[::-1]
