"""Cuts a point's history into weeks, and judges each against the limits."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flickerd._base.blocks import Floats
from flickerd.assess.table import DAY_S, IntervalTable, PointHistory
from flickerd.config.schema import Limits
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.records import Caution, Event, Flag, Phase

WEEK_S = 7 * DAY_S
Term = Literal["Pst", "Plt"]
Scope = Literal["total", "own"]
Mask = NDArray[np.bool_]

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
    "judged": (Caution.IMPEDANCE_UNSETTLED, Caution.WIRING),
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
    """One limit against one week, on the worst phase.

    `low` and `high` are the same percentile of the values' bounds, or else `value` itself.
    """

    scope: Scope
    term: Term
    percent: int
    limit: float
    quantity: str | None = None
    phase: Phase | None = None
    value: float | None = None
    low: float = 0.0
    high: float = 0.0
    provisional: bool = False
    indicative: bool = False

    @property
    def exceeded(self) -> bool:
        return self.low > self.limit

    @property
    def undecided(self) -> bool:
        return self.low <= self.limit < self.high

    @property
    def ratio(self) -> float:
        return (self.value or 0.0) / self.limit


class Share(NamedTuple):
    """From 0 to 1: the estimate, and what the emission's bounds allow."""

    value: float
    low: float
    high: float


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

    def judged(self, scope: Scope) -> str | None:
        """The column that limits apply to: for an emission, through any reference impedance."""
        name = self.quantity(scope)
        return "judged" if name == "emission" else name

    def total(self, name: str, term: Term = "Pst") -> int:
        """The number of intervals that have a valid value on any phase."""
        return int(np.isfinite(self.tables[term].highest(name)).sum())

    def unbounded(self, term: Term = "Pst") -> int:
        """The number of intervals whose emission was recorded without bounds."""
        table = self.tables[term]
        lacking = [
            np.isfinite(table.column("emission", p))
            & np.isnan(table.column("emission_low", p) + table.column("emission_high", p))
            for p in table.phases("emission")
        ]
        return int(np.any(lacking, axis=0).sum())

    def partly_referenced(self, term: Term = "Pst") -> bool:
        return 0 < self.total("emission_reference", term) < self.total("emission", term)

    @property
    def line_to_line(self) -> bool:
        return any(phase in ("ab", "bc", "ca") for _, phase in self.pst.columns)

    def level(
        self, name: str, percent: int, term: Term = "Pst"
    ) -> tuple[float, Phase | None] | None:
        """A percentile on the worst phase, and that phase."""
        table = self.tables[term]
        levels = [
            (percentile(table.column(name, p), percent) or 0.0, p) for p in table.phases(name)
        ]
        return max(levels, key=lambda level: level[0], default=None)

    def cautioned(self, name: str, phase: Phase | None, term: Term = "Pst") -> dict[str, Mask]:
        """Which valid values of a quantity each caution casts doubt on."""
        table = self.tables[term]
        present = np.isfinite(table.column(name, phase))
        masks: dict[str, Mask] = {c: present & (table.highest(c) == 1) for c in DOUBTED_BY[name]}
        if Caution.IMPEDANCE_UNSETTLED in masks:
            # Bounds already hold the doubt about the impedance.
            masks[Caution.IMPEDANCE_UNSETTLED] &= np.isnan(table.column(f"{name}_high", phase))
        return masks

    def trusted(self, name: str, phase: Phase | None, term: Term = "Pst") -> Mask:
        """Which values of a quantity are valid, and in no doubt."""
        trusted = np.isfinite(self.tables[term].column(name, phase))
        for doubted in self.cautioned(name, phase, term).values():
            trusted &= ~doubted
        return trusted

    def doubtful(self, name: str, phase: Phase | None, term: Term = "Pst") -> bool:
        count = self.tables[term].count(name, phase)
        return bool(self.trusted(name, phase, term).sum() < (1 - DOUBT_ALLOWED) * count)

    def share(self, phase: Phase | None, exponent: int = SUMMATION_EXPONENT) -> Share | None:
        """The load's part of the week's flicker, by the general summation law."""
        name = self.quantity("own")
        if name is None:
            return None
        estimate, shares = self.pst.column(name, phase), []
        power = estimate**2 + self.pst.column("background", phase) ** 2
        for own in (estimate, *self.pst.bounds(name, phase)):
            if name == "emission":
                # What a bound takes from the load's power, it gives to the background.
                total = own**exponent + np.maximum(power - own**2, 0) ** (exponent / 2)
            else:
                total = self.pst.column("tfl", phase) ** exponent
            both = np.isfinite(own + total)
            if not total[both].any():
                return None
            shares.append(min(1.0, float((own[both] ** exponent).sum() / total[both].sum())))
        return Share(*shares)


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


def referenced(weeks: Iterable[Week]) -> bool:
    return any(week.total("emission_reference") for week in weeks)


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
    name, term = week.judged(check.scope), check.term
    table = week.tables[term]
    if name is None or not table.phases(name):
        return check

    def on(phase: Phase | None, which: Mask | slice = slice(None)) -> Check:
        columns = table.column(name, phase), *table.bounds(name, phase)
        value, low, high = (percentile(c[which], check.percent) or 0.0 for c in columns)
        return replace(check, phase=phase, value=value, low=low, high=high)

    worst = max(
        map(on, table.phases(name)), key=lambda c: (c.exceeded, c.undecided * c.high, c.value)
    )
    trusted = on(worst.phase, week.trusted(name, worst.phase, term))
    fewest = min(table.count(name, p) for p in table.phases(name))
    return replace(
        worst,
        quantity=name,
        provisional=not week.enough(term, fewest),
        indicative=week.quantity(check.scope) != _CHOICES[check.scope][0]
        or week.doubtful(name, worst.phase, term)
        or (trusted.exceeded, trusted.undecided) != (worst.exceeded, worst.undecided)
        or (name == "judged" and (week.unbounded(term) > 0 or week.partly_referenced(term))),
    )
