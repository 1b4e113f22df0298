"""Pairs two meters' intervals, and measures how well their Pst agree."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Floats
from flickerd.assess.compare.offset import REACH, LogPart, find_offsets
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.records import Flicker, Phase

# IEC 61000-4-30 states a class A meter's accuracy from this Pst up.
LEAST_PST = 0.2
# Two values agree if they are within the larger of these.
TOLERANCE_SHARE, TOLERANCE_PST = 0.05, 0.05
# Fewer intervals than this give no bias or scatter.
LEAST_INTERVALS = 3


class PstHistory:
    """One meter's Pst by the interval's number since 1970. A flag on one phase counts for all."""

    def __init__(self, records: Iterable[Flicker]) -> None:
        self._pst: dict[Phase | None, dict[int, float]] = defaultdict(dict)
        flagged: dict[Phase | None, set[int]] = defaultdict(set)
        for record in records:
            if record.phase != "positive":
                number, valid = int(record.start.timestamp() // INTERVAL_S), self._pst[record.phase]
                if record.flags or record.pst is None:
                    flagged[record.phase].add(number)
                else:
                    valid[number] = record.pst
        # Of an interval that was recorded twice, the last unflagged record counts.
        self.flagged = {
            n for phase, each in flagged.items() for n in each - self._pst[phase].keys()
        }
        self.numbers = self.flagged.union(*self._pst.values())
        self.phases = sorted(self._pst, key=lambda phase: phase or "")

    def at(self, numbers: NDArray[np.int64], phases: Sequence[Phase | None]) -> Floats:
        """Shape (phases, numbers), with NaN for what is flagged or missing."""
        values = [[self._pst[p].get(n, math.nan) for n in numbers.tolist()] for p in phases]
        return np.where(np.isin(numbers, list(self.flagged)), np.nan, values)


@dataclass(frozen=True)
class Agreement:
    """One phase. The bias and the differences are ours against the log's."""

    phase: Phase | None
    log_phase: Phase | None
    # One for each interval of the comparison; NaN in both where either has none.
    ours: Floats
    theirs: Floats

    @cached_property
    def _pairs(self) -> Floats:
        return np.array([self.ours, self.theirs])[:, np.isfinite(self.ours)]

    @property
    def intervals(self) -> int:
        return int(self._pairs.shape[1])

    @cached_property
    def differences_pct(self) -> Floats:
        """NaN where the two average under LEAST_PST, since rounding and noise then decide."""
        large = (self.ours + self.theirs >= 2 * LEAST_PST) & (self.theirs > 0)
        return 100 * (self.ours / np.where(large, self.theirs, np.nan) - 1)

    @property
    def bias_intervals(self) -> int:
        return int(np.isfinite(self.differences_pct).sum())

    def _percentile(self, percent: float) -> float:
        return float(np.nanpercentile(self.differences_pct, percent))

    @property
    def bias_pct(self) -> float | None:
        return self._percentile(50) if self.bias_intervals >= LEAST_INTERVALS else None

    @property
    def scatter_pct(self) -> float | None:
        """Half the range of the middle 68 %: a standard deviation that outliers do not move."""
        enough = self.bias_intervals >= LEAST_INTERVALS
        return (self._percentile(84.13) - self._percentile(15.87)) / 2 if enough else None

    @property
    def agreeing(self) -> int:
        ours, theirs = self._pairs
        allowed = np.maximum(TOLERANCE_SHARE * theirs, TOLERANCE_PST)
        return int((abs(ours - theirs) <= allowed + 1e-9).sum())

    @property
    def levels_95(self) -> tuple[float, float]:
        """Ours and the log's, by nearest rank, over the same intervals."""
        ours, theirs = np.percentile(self._pairs, 95, axis=1, method="inverted_cdf")
        return float(ours), float(theirs)

    @property
    def worst(self) -> int:
        """The interval with the largest difference."""
        return int(np.nanargmax(abs(self.ours - self.theirs)))


@dataclass(frozen=True)
class ClockOffset:
    """From this time of the log on, its clock is so far ahead of ours."""

    since: datetime
    ahead_s: int


class Comparison:
    """Every interval of the log that may have a partner. `pairs` is our phase and the log's."""

    def __init__(
        self,
        ours: PstHistory,
        theirs: PstHistory,
        pairs: Sequence[tuple[Phase | None, Phase | None]],
        ahead: int | None = None,
    ) -> None:
        reach = REACH if ahead is None else abs(ahead)
        first = max(min(theirs.numbers), min(ours.numbers) - reach)
        end = max(min(max(theirs.numbers), max(ours.numbers) + reach), first) + 1
        numbers, (our_phases, their_phases) = np.arange(first, end), zip(*pairs, strict=True)
        logged, stretches = theirs.at(numbers, their_phases), [LogPart(0, len(numbers), ahead)]
        if ahead is None:
            around = ours.at(np.arange(first - REACH, end + REACH), our_phases)
            stretches = find_offsets(around.mean(axis=0), logged.mean(axis=0))
        self.offset_given = ahead is not None
        # None at all if no offset is clear. The times are then taken as they are.
        self.offsets = [
            ClockOffset(moment(numbers[k + np.isfinite(logged[0, k:]).argmax()]), n * INTERVAL_S)
            for k, _, n in stretches
            if n is not None
        ]
        shifts = np.repeat([s.ahead or 0 for s in stretches], [s.end - s.first for s in stretches])
        # In order of our time, with no interval of ours twice, and a place for each skipped one.
        own, rows = np.unique(numbers - shifts, return_index=True)
        self.numbers = np.arange(own[0], own[-1] + 1)
        stored = ours.at(self.numbers, our_phases)
        placed = np.full_like(stored, np.nan)
        placed[:, own - own[0]] = logged[:, rows]
        unpaired = np.isnan(stored + placed).any(axis=0)
        stored[:, unpaired] = placed[:, unpaired] = np.nan
        self.phases = [
            Agreement(*pair, *both) for pair, *both in zip(pairs, stored, placed, strict=True)
        ]
        self.intervals = int((~unpaired).sum())
        # The log's intervals are paired, flagged in the log, flagged by us, or unmatched.
        logged_valid = np.isin(numbers[rows], list(theirs.numbers - theirs.flagged))
        by_us = logged_valid & np.isin(own, list(ours.flagged))
        self.flagged_log, self.flagged_ours = len(theirs.flagged), int(by_us.sum())
        self.unmatched = len(theirs.numbers) - self.intervals - self.flagged_log - self.flagged_ours
        self.left_out = own[by_us | np.isin(numbers[rows], list(theirs.flagged))]

    @property
    def span(self) -> tuple[datetime, datetime]:
        """Of the paired intervals, by our clock."""
        paired = self.numbers[np.isfinite(self.phases[0].ours)]
        return moment(paired[0]), moment(paired[-1] + 1)

    def better_partners(self) -> list[Phase | None] | None:
        """The log's phases in another order, if that halves the differences from ours."""
        ours = np.array([each.ours for each in self.phases])
        theirs = np.array([each.theirs for each in self.phases])

        def misfit(order: Sequence[int]) -> float:
            return float(np.nanmean(abs(np.diff(ours - theirs[list(order)]))))

        if np.isfinite(np.diff(ours[0])).sum() < 12:
            return None
        orders = list(permutations(range(len(ours))))
        best = min(orders, key=misfit)
        swapped = misfit(best) < misfit(orders[0]) / 2
        return [self.phases[k].log_phase for k in best] if swapped else None


def moment(number: int) -> datetime:
    """The start of the interval with this number."""
    return datetime.fromtimestamp(int(number) * INTERVAL_S, UTC)
