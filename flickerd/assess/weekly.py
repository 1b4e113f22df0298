"""Cuts a point's history into weeks of local time, and gives each one's statistics."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import count, pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flickerd._base.blocks import Floats
from flickerd.assess.provenance import SettingChange
from flickerd.assess.table import DAY_S, IntervalTable, PointHistory
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.records import Caution, Event, Flag, Phase

Term = Literal["Pst", "Plt"]
Scope = Literal["total", "own"]

# The share of a week's values without which a verdict is provisional. One flag costs a Plt twelve
# times the time that it costs a Pst.
NEEDED: dict[Term, float] = {"Pst": 0.90, "Plt": 0.75}
SUMMATION_EXPONENT = 3
# No current for longer than a long weekend may be a dead input.
LONGEST_REST_DAYS = 4
NO_RECORD = "no record"

# Best first. A log of rms values has no waveform, and so neither Pst nor emission.
CHOICES: dict[Scope, tuple[str, ...]] = {
    "total": ("pst", "pst_from_rms", "tfl"),
    "own": ("emission", "dfl"),
}


def finite(values: ArrayLike) -> Floats:
    return np.extract(np.isfinite(numbers := np.asarray(values, float)), numbers)


def percentile(values: ArrayLike, percent: int) -> float | None:
    """By nearest rank: the lowest measured value that `percent` % of the values do not exceed."""
    ordered = np.sort(finite(values))
    return float(ordered[math.ceil(percent * len(ordered) / 100) - 1]) if len(ordered) else None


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
    # Seven days of local time: an hour less or more where the clocks change.
    length_s: int
    # Whether the records, valid or not, reach from one end of those to the other.
    whole: bool
    tables: dict[Term, IntervalTable]
    left_out: dict[Term, list[Span]]
    repeated: int
    event_counts: Counter[str]
    events: list[Event]
    # By (the start of the interval, the whole % of their size).
    rapid_changes: Counter[tuple[int, int]]
    setting_changes: list[SettingChange]
    # The stretches of the whole history that had no current for too long, and no v1 to vouch.
    long_rests: list[tuple[int, int]]

    @property
    def pst(self) -> IntervalTable:
        return self.tables["Pst"]

    @property
    def missing(self) -> int:
        return (self.end_s - self.start_s) // INTERVAL_S - len(self.pst.start_s)

    @property
    def complete(self) -> bool:
        return self.enough("Pst", self.pst.valid)

    @property
    def idle(self) -> int:
        """The number of valid intervals with no current."""
        return int(self.pst.marked(Caution.NO_CURRENT).sum())

    @property
    def without_current(self) -> bool:
        return 0 < self.idle == self.pst.valid

    def full_count(self, term: Term) -> int:
        return self.length_s // self.tables[term].period_s

    def enough(self, term: Term, count: int) -> bool:
        return self.whole and count >= NEEDED[term] * self.full_count(term)

    def quantity(self, scope: Scope) -> str | None:
        """The best measure that there is of all the flicker, or of this load's own."""
        if scope == "own" and self.without_current:
            return None
        return next((name for name in CHOICES[scope] if self.pst.phases(name)), None)

    def judged(self, scope: Scope) -> str | None:
        """The column that limits apply to: for an emission, through any reference impedance."""
        name = self.quantity(scope)
        return "judged" if name == "emission" else name

    def total(self, name: str, term: Term = "Pst") -> int:
        """The number of intervals that have a valid value on any phase."""
        return int(np.isfinite(self.tables[term].highest(name)).sum())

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

    def share(self, phase: Phase | None, exponent: int = SUMMATION_EXPONENT) -> Share | None:
        """The load's part of the week's flicker, by the general summation law."""
        name = self.quantity("own")
        if name is None:
            return None
        estimate, shares = self.pst.column(name, phase), []
        power = estimate**2 + self.pst.column("background", phase) ** 2
        total: Floats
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


def weeks_of(history: PointHistory, since_s: float | None = None, zone: tzinfo = UTC) -> list[Week]:
    """Seven days at a time, from `since_s` or else from the first whole interval.

    A week with no record is skipped. The unfinished intervals at the two ends begin no week.
    """
    pst, plt = history.pst.table(), history.plt.table()
    if not len(pst.start_s):
        return []
    whole = [Flag.PARTIAL not in flags for flags in pst.flags]
    starts = pst.start_s[whole] if any(whole) else pst.start_s
    first_s, last_s = int(pst.start_s[0]), int(pst.start_s[-1]) + INTERVAL_S
    origin_s = int(starts[0]) if since_s is None else min(int(starts[0]), since_s)
    spans = [
        (index, low_s, high_s)
        for index, (low_s, high_s) in enumerate(_weeks(origin_s, int(starts[-1]), zone))
        if starts.searchsorted(high_s) > starts.searchsorted(low_s)
    ]
    changes, rests = history.settings.provenance().changes, _long_rests(pst)
    weeks = []
    # What lies outside every week is listed with the week before it, or else with the first.
    edges = pairwise([-math.inf, *(low_s for _, low_s, _ in spans[1:]), math.inf])
    for (index, from_s, to_s), (low_s, high_s) in zip(spans, edges, strict=True):
        # Local midnight is not on a tick everywhere.
        start_s, next_s = (math.ceil(edge_s / INTERVAL_S) * INTERVAL_S for edge_s in (from_s, to_s))
        end_s = min(next_s, last_s)
        unended = [event for event in history.unended if low_s <= event.start.timestamp() < high_s]
        counts = Counter(event.kind for event in unended)
        for (at_s, kind), number in history.event_counts.items():
            if low_s <= at_s < high_s:
                counts[kind] += number
        events = [
            event
            for (day_s, _), kept in history.events.items()
            if low_s - DAY_S <= day_s < high_s
            for event in kept
            if low_s <= event.start.timestamp() < high_s
        ]
        week = Week(
            number=index - spans[0][0] + 1,
            start_s=start_s,
            end_s=end_s,
            length_s=next_s - start_s,
            whole=first_s <= start_s and to_s < last_s + INTERVAL_S,
            tables={"Pst": pst.between(start_s, end_s), "Plt": plt.between(start_s, end_s)},
            left_out={
                "Pst": _left_out(pst.between(low_s, high_s), range(start_s, end_s, INTERVAL_S)),
                "Plt": _left_out(plt.between(low_s, high_s), range(0)),
            },
            repeated=sum(start_s <= at_s < end_s for at_s in history.pst.repeated),
            event_counts=counts,
            events=sorted(events + unended, key=lambda event: event.start),
            rapid_changes=Counter(
                {key: n for key, n in history.rapid_changes.items() if low_s <= key[0] < high_s}
            ),
            setting_changes=[change for change in changes if start_s < change.at_s < end_s],
            long_rests=rests,
        )
        weeks.append(week)
    return weeks


def from_rms(weeks: Iterable[Week], scope: Scope) -> bool:
    return any(week.quantity(scope) in CHOICES[scope][1:] for week in weeks)


def referenced(weeks: Iterable[Week]) -> bool:
    return any(week.total("emission_reference") for week in weeks)


def _weeks(origin_s: float, last_s: int, zone: tzinfo) -> Iterator[tuple[float, float]]:
    origin = datetime.fromtimestamp(origin_s, zone)
    # Adding days to a local time keeps its time of day.
    later = ((origin + timedelta(weeks=number)).timestamp() for number in count(1))
    start_s = origin_s
    while start_s <= last_s:
        yield start_s, (start_s := next(later))


def _long_rests(table: IntervalTable) -> list[tuple[int, int]]:
    valid = np.isfinite(table.highest(Caution.NO_CURRENT))
    resting = (table.marked(Caution.NO_CURRENT) & np.isnan(table.highest("pst_v1")))[valid]
    edges = np.flatnonzero(np.diff(resting, prepend=False, append=False))
    start_s = table.start_s[valid].tolist()
    rests = [(start_s[a], start_s[b - 1] + INTERVAL_S) for a, b in edges.reshape(-1, 2).tolist()]
    return [(a, b) for a, b in rests if b - a > LONGEST_REST_DAYS * DAY_S]


def _left_out(table: IntervalTable, expected: range) -> list[Span]:
    """Stretches of intervals that are flagged alike, or that are `expected` and have no record."""
    reasons = dict.fromkeys(expected, (NO_RECORD,)) | dict(
        zip(table.start_s.tolist(), table.flags, strict=True)
    )
    spans: list[Span] = []
    for start_s, why in sorted(reasons.items()):
        if spans and (spans[-1].end_s, spans[-1].reasons) == (start_s, why):
            spans[-1] = spans[-1]._replace(end_s=start_s + table.period_s)
        elif why:
            spans.append(Span(start_s, start_s + table.period_s, why))
    return spans
