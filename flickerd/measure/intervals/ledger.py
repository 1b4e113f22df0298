"""Turns what a meter has found into records: merges events, and adds Plt and limit events.

It remembers for hours and costs next to nothing. So where several meters share a recording, one
ledger takes the entries of them all, in order.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from flickerd.config.schema import Limits
from flickerd.measure.intervals.events import EventLog, Occurrence, exceedances
from flickerd.measure.intervals.long_term import LongTerm
from flickerd.records import Flicker, Plt, Record


class Closed(NamedTuple):
    """An interval has ended, or the events before a clock step or the input's end."""

    flicker: Sequence[Flicker] = ()
    others: Sequence[Record] = ()


class Passed(NamedTuple):
    """The time has reached `now_ns`, and perhaps closed an interval."""

    now_ns: int
    has_closed: bool


# A record stands as it is.
Entry = Occurrence | Closed | Passed | Record


class Ledger:
    """Of one point. `state` is what an earlier ledger's `state` gave."""

    def __init__(self, point: str, state: Iterable[dict[str, Any]] = ()) -> None:
        self._events, self._long_term = EventLog(point), LongTerm(state)

    def state(self) -> list[dict[str, Any]]:
        return self._long_term.state()

    def enter(self, entries: Iterable[Entry], limits: Limits) -> list[Record]:
        records: list[Record] = []

        def add(plts: list[Plt]) -> None:
            records.extend([*plts, *exceedances(plts, limits)])

        for each in entries:
            if isinstance(each, Occurrence):
                self._events.add(each)
            elif isinstance(each, Passed):
                if each.has_closed:
                    add(self._long_term.advance(each.now_ns))
                records += self._events.due(each.now_ns)
            elif isinstance(each, Closed):
                records += [*self._events.flush(), *each.flicker, *each.others]
                records += exceedances(each.flicker, limits)
                add(self._long_term.add(each.flicker))
            else:
                records.append(each)
        return records
