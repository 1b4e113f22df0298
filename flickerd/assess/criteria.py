"""Judges a week against the limits, one criterion at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from flickerd._base.blocks import Floats
from flickerd.assess import doubts
from flickerd.assess.weekly import Scope, Term, Week, percentile
from flickerd.config.schema import Limits
from flickerd.records import Phase

# Agreements let the 99 % Pst pass the limit by a factor of 1 to 1.5. Beyond 1.5 it fails them all.
PST_99_FACTOR = 1.5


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
    # Whether faults could have changed the result; and whether that or a weakness qualifies it.
    fragile: bool = False
    indicative: bool = False

    @property
    def exceeded(self) -> bool:
        return self.low > self.limit

    @property
    def undecided(self) -> bool:
        return self.low <= self.limit < self.high

    @property
    def outcome(self) -> Literal["exceeds", "undecided", "within"]:
        return "exceeds" if self.exceeded else "undecided" if self.undecided else "within"

    @property
    def ratio(self) -> float:
        return (self.value or 0.0) / self.limit


@dataclass(frozen=True)
class JudgedWeek(Week):
    """A week with its checks."""

    checks: tuple[Check, ...]

    @classmethod
    def of(cls, week: Week, limits: Limits) -> "JudgedWeek":
        return cls(**vars(week), checks=tuple(_checks(week, limits)))

    def check(self, scope: Scope, term: Term, percent: int) -> Check | None:
        wanted = (scope, term, percent)
        return next((c for c in self.checks if (c.scope, c.term, c.percent) == wanted), None)


def _checks(week: Week, limits: Limits) -> Iterator[Check]:
    scopes: dict[Scope, tuple[float | None, float | None]] = {
        "total": (limits.bus_pst, limits.bus_plt),
        "own": (limits.allocated_pst, limits.allocated_plt),
    }
    for scope, (pst_limit, plt_limit) in scopes.items():
        if pst_limit:
            yield _judged(week, Check(scope, "Pst", 95, pst_limit))
            yield _judged(week, Check(scope, "Pst", 99, round(PST_99_FACTOR * pst_limit, 9)))
        if plt_limit:
            yield _judged(week, Check(scope, "Plt", 95, plt_limit))


def _judged(week: Week, check: Check) -> Check:
    scope, term, name = check.scope, check.term, week.judged(check.scope)
    table = week.tables[term]
    if name is None or not (phases := table.phases(name)):
        return check

    def worst(bounds: list[tuple[Floats, Floats]]) -> Check:
        each = []
        for phase, ends in zip(phases, bounds, strict=True):
            columns = table.column(name, phase), *ends
            value, low, high = (percentile(column, check.percent) or 0.0 for column in columns)
            each.append(replace(check, phase=phase, value=value, low=low, high=high))
        return max(each, key=lambda c: (c.exceeded, c.undecided * c.high, c.value))

    recorded = worst([table.bounds(name, phase) for phase in phases])
    widest = worst([doubts.widest_bounds(week, scope, name, phase, term) for phase in phases])
    fragile = (widest.exceeded, widest.undecided) != (recorded.exceeded, recorded.undecided)
    return replace(
        recorded,
        quantity=name,
        provisional=not week.enough(term, min(table.count(name, phase) for phase in phases)),
        fragile=fragile,
        indicative=fragile or bool(doubts.weaknesses(week, scope, term)),
    )
