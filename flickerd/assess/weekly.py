"""Cuts a point's history into weeks, and judges each against the limits."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flickerd._base.blocks import Floats
from flickerd.assess.table import DAY_S, IntervalTable, PointHistory
from flickerd.config.schema import Limits
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.records import Caution, Event, Flag, Phase

WEEK_S = 7 * DAY_S
Term = Literal["Pst", "Plt"]
Scope = Literal["total", "own"]

# The share of a week's values without which a verdict is provisional. One flag costs a Plt twelve
# times the time that it costs a Pst.
NEEDED: dict[Term, float] = {"Pst": 0.90, "Plt": 0.75}
# Agreements let the 99 % Pst pass the limit by a factor of 1 to 1.5. Beyond 1.5 it fails them all.
PST_99_FACTOR = 1.5
# The share of values that may carry a caution before a result drawn from them is only indicative.
DOUBT_ALLOWED = 0.10
SUMMATION_EXPONENT = 3

# Best first. A log of rms values has no waveform, and so neither Pst nor emission.
_CHOICES: dict[Scope, tuple[str, ...]] = {
    "total": ("pst", "pst_from_rms", "tfl"),
    "own": ("emission", "dfl"),
}
DOUBTED_BY = {
    "pst": (),
    "pst_from_rms": (Caution.FAST_FLUCTUATION,),
    "tfl": (Caution.FAST_FLUCTUATION,),
    "emission": (Caution.IMPEDANCE_UNSETTLED, Caution.WIRING),
    "dfl": (Caution.IMPEDANCE_UNSETTLED, Caution.WIRING, Caution.FAST_FLUCTUATION),
}


def finite(values: ArrayLike) -> Floats:
    return np.extract(np.isfinite(numbers := np.asarray(values, float)), numbers)


def percentile(values: ArrayLike, percent: int) -> float | None:
    """By nearest rank: the lowest measured value that `percent` % of the values do not exceed."""
    ordered = np.sort(finite(values))
    return float(ordered[math.ceil(percent * len(ordered) / 100) - 1]) if len(ordered) else None


@dataclass(frozen=True)
class Check:
    """One limit against one week, on the worst phase."""

    scope: Scope
    term: Term
    percent: int
    limit: float
    quantity: str | None = None
    phase: Phase | None = None
    value: float | None = None
    provisional: bool = False
    indicative: bool = False

    @property
    def exceeded(self) -> bool:
        return self.value is not None and self.value > self.limit

    @property
    def ratio(self) -> float:
        return (self.value or 0.0) / self.limit


class Span(NamedTuple):
    start_s: int
    end_s: int
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class Week:
    number: int
    start_s: int
    end_s: int
    # Whether the records, valid or not, reach from one end of seven days to the other.
    whole: bool
    tables: dict[Term, IntervalTable]
    left_out: dict[Term, list[Span]]
    repeated: int
    event_counts: Counter[str]
    events: list[Event]
    checks: tuple[Check, ...] = ()

    @property
    def pst(self) -> IntervalTable:
        return self.tables["Pst"]

    @property
    def missing(self) -> int:
        return (self.end_s - self.start_s) // INTERVAL_S - len(self.pst.start_s)

    @property
    def complete(self) -> bool:
        return self.enough("Pst", self.pst.valid)

    def full_count(self, term: Term) -> int:
        return WEEK_S // self.tables[term].period_s

    def enough(self, term: Term, count: int) -> bool:
        return self.whole and count >= NEEDED[term] * self.full_count(term)

    def check(self, scope: Scope, term: Term, percent: int) -> Check | None:
        wanted = (scope, term, percent)
        return next((c for c in self.checks if (c.scope, c.term, c.percent) == wanted), None)

    def quantity(self, scope: Scope) -> str | None:
        """The best measure that there is of all the flicker, or of this load's own."""
        return next((name for name in _CHOICES[scope] if self.pst.phases(name)), None)

    def level(
        self, name: str, percent: int, term: Term = "Pst"
    ) -> tuple[float, Phase | None] | None:
        """A percentile on the worst phase, and that phase."""
        table = self.tables[term]
        levels = [
            (percentile(table.column(name, p), percent) or 0.0, p) for p in table.phases(name)
        ]
        return max(levels, key=lambda level: level[0], default=None)

    def cautioned(self, name: str, phase: Phase | None, term: Term = "Pst") -> dict[str, int]:
        """How many valid values of a quantity each caution casts doubt on."""
        table = self.tables[term]
        present = np.isfinite(table.column(name, phase))
        counts = {c: int((table.highest(c)[present] == 1).sum()) for c in DOUBTED_BY[name]}
        return {caution: count for caution, count in counts.items() if count}

    def trusted(self, name: str, phase: Phase | None, term: Term = "Pst") -> Floats:
        """A quantity's values, with NaN for those that carry a caution."""
        values = self.tables[term].column(name, phase)
        for caution in DOUBTED_BY[name]:
            values = np.where(self.tables[term].highest(caution) == 1, np.nan, values)
        return values

    def doubtful(self, name: str, phase: Phase | None, term: Term = "Pst") -> bool:
        count = self.tables[term].count(name, phase)
        return bool(
            np.isfinite(self.trusted(name, phase, term)).sum() < (1 - DOUBT_ALLOWED) * count
        )

    def share(self, phase: Phase | None, exponent: int = SUMMATION_EXPONENT) -> float | None:
        """The load's part of the week's flicker, from 0 to 1, by the general summation law."""
        own_name = self.quantity("own")
        if own_name is None:
            return None
        own = self.pst.column(own_name, phase) ** exponent
        if own_name == "emission":
            total = own + self.pst.column("background", phase) ** exponent
        else:
            total = self.pst.column("tfl", phase) ** exponent
        both = np.isfinite(own + total)
        return min(1.0, float(own[both].sum() / total[both].sum())) if total[both].any() else None


def weeks_of(history: PointHistory, limits: Limits, since_s: float | None = None) -> list[Week]:
    """Seven days at a time, from `since_s` or else from the first whole interval.

    A week with no record is skipped. The unfinished intervals at the two ends begin no week.
    """
    pst = history.pst.table()
    if not len(pst.start_s):
        return []
    plt = history.plt.table()
    whole = [
        int(s) for s, flags in zip(pst.start_s, pst.flags, strict=True) if Flag.PARTIAL not in flags
    ]
    starts = whole or pst.start_s.tolist()
    origin = starts[0]
    if since_s is not None:
        origin = min(origin, math.ceil(since_s / INTERVAL_S) * INTERVAL_S)
    first_s, last_s = int(pst.start_s[0]), int(pst.start_s[-1]) + INTERVAL_S
    indices = sorted({(start_s - origin) // WEEK_S for start_s in starts})
    weeks = []
    # What lies outside every week is listed with the week before it, or else with the first.
    edges = [-math.inf, *(origin + index * WEEK_S for index in indices[1:]), math.inf]
    for index, low_s, high_s in zip(indices, edges, edges[1:], strict=False):
        start_s = origin + index * WEEK_S
        end_s = min(start_s + WEEK_S, last_s)
        counts: Counter[str] = Counter()
        for (at_s, kind), count in history.event_counts.items():
            if low_s <= at_s < high_s:
                counts[kind] += count
        events = [
            event
            for (day_s, _), kept in history.events.items()
            if low_s - DAY_S <= day_s < high_s
            for event in kept
            if low_s <= event.start.timestamp() < high_s
        ]
        week = Week(
            number=index - indices[0] + 1,
            start_s=start_s,
            end_s=end_s,
            whole=first_s <= start_s and start_s + WEEK_S <= last_s,
            tables={"Pst": pst.between(start_s, end_s), "Plt": plt.between(start_s, end_s)},
            left_out={
                "Pst": _left_out(pst.between(low_s, high_s), range(start_s, end_s, INTERVAL_S)),
                "Plt": _left_out(plt.between(low_s, high_s), range(0)),
            },
            repeated=sum(start_s <= at_s < end_s for at_s in history.pst.repeated),
            event_counts=counts,
            events=sorted(events, key=lambda event: event.start),
        )
        weeks.append(replace(week, checks=tuple(_checks(week, limits))))
    return weeks


def from_rms(weeks: Iterable[Week], scope: Scope) -> bool:
    return any(week.quantity(scope) in _CHOICES[scope][1:] for week in weeks)


def _left_out(table: IntervalTable, expected: range) -> list[Span]:
    """Stretches of intervals that are flagged alike, or that are `expected` and have no record."""
    reasons = dict.fromkeys(expected, ("no record",)) | dict(
        zip(table.start_s.tolist(), table.flags, strict=True)
    )
    spans: list[Span] = []
    for start_s, why in sorted(reasons.items()):
        if spans and (spans[-1].end_s, spans[-1].reasons) == (start_s, why):
            spans[-1] = spans[-1]._replace(end_s=start_s + table.period_s)
        elif why:
            spans.append(Span(start_s, start_s + table.period_s, why))
    return spans


def _checks(week: Week, limits: Limits) -> Iterator[Check]:
    scopes: dict[Scope, tuple[float | None, float | None]] = {
        "total": (limits.bus_pst, limits.bus_plt),
        "own": (limits.emission_pst, limits.emission_plt),
    }
    for scope, (pst_limit, plt_limit) in scopes.items():
        if pst_limit:
            yield _judged(week, Check(scope, "Pst", 95, pst_limit))
            yield _judged(week, Check(scope, "Pst", 99, round(PST_99_FACTOR * pst_limit, 9)))
        if plt_limit:
            yield _judged(week, Check(scope, "Plt", 95, plt_limit))


def _judged(week: Week, check: Check) -> Check:
    name, term = week.quantity(check.scope), check.term
    level = week.level(name, check.percent, term) if name else None
    if name is None or level is None:
        return check
    value, phase = level
    table = week.tables[term]
    fewest = min(table.count(name, p) for p in table.phases(name))
    trusted = percentile(week.trusted(name, phase, term), check.percent) or 0.0
    return replace(
        check,
        quantity=name,
        phase=phase,
        value=value,
        provisional=not week.enough(term, fewest),
        indicative=name != _CHOICES[check.scope][0]
        or week.doubtful(name, phase, term)
        or (trusted > check.limit) != (value > check.limit),
    )
