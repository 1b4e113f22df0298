"""The passage of time for one point: which interval is open, its flags, and what is due."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from flickerd._base.blocks import NS
from flickerd.config.schema import Limits
from flickerd.measure.intervals.calendar import Calendar, Interval, tick_before
from flickerd.measure.intervals.events import EventLog, Occurrence
from flickerd.measure.intervals.limits import exceedances
from flickerd.measure.intervals.long_term import LongTerm
from flickerd.records import Flicker, Plt, Record

_FLAG_OF_KIND = {
    "gap": "gap",
    "missed_samples": "gap",
    "dip": "dip",
    "swell": "swell",
    "interruption": "interruption",
    "clipping": "clipped",
}


def gap(start_ns: int, end_ns: int, reason: str) -> Occurrence:
    end_ns = max(start_ns, end_ns)
    duration_s = (end_ns - start_ns) / NS
    details = {"duration_s": duration_s, "reason": reason}
    return Occurrence("gap", start_ns, end_ns, f"nothing was measured: {reason}", details)


class IntervalClock:
    """Records collect in `out`. `conclude` gives an interval's records and starts afresh; it is
    called with None when settling ends.
    """

    def __init__(
        self,
        point: str,
        limits: Limits,
        conclude: Callable[[Interval | None], list[Record]],
        saved: Mapping[str, Any],
    ) -> None:
        self.limits = limits
        self.out: list[Record] = []
        self.settled = False
        # Until when the samples are in hand, or covered by a gap event.
        self.accounted_ns: int | None = None
        # When the latest flagged disturbance ended.
        self.disturbed_ns: int | None = None
        self._point, self._conclude, self._saved = point, conclude, saved
        self._events = EventLog(point)
        self._long_term = LongTerm(saved.get("plt", ()))
        self._calendar = Calendar(0)
        self._now_ns = 0
        self._finished = False

    @property
    def next_edge_ns(self) -> int:
        current = self._calendar.current
        return current.end_ns if self.settled else current.start_ns

    def begin(self, first_ns: int, settle_s: float) -> None:
        self.accounted_ns = self._now_ns = first_ns
        self._calendar = Calendar(first_ns + round(settle_s * NS))
        interval = self._calendar.current
        lost_ns, open_ns = self._saved.get("accounted_ns"), self._saved.get("open_interval_ns")
        if lost_ns is None or lost_ns >= interval.start_ns:
            return
        # An interval that was open when the process died, and has ended since, has no record.
        if open_ns is not None and tick_before(open_ns) < tick_before(interval.start_ns):
            lost_ns = min(lost_ns, open_ns)
        self.out.append(gap(lost_ns, interval.start_ns, "a restart").record(self._point))
        if "partial" in interval.flags:
            interval.flags.add("gap")

    def flag(self, occurrences: Iterable[Occurrence]) -> None:
        for occurrence in occurrences:
            if flag := _FLAG_OF_KIND.get(occurrence.kind):
                self._calendar.flag(flag, occurrence.start_ns, occurrence.end_ns)
                if occurrence.kind != "gap":
                    self.disturbed_ns = max(occurrence.end_ns, self.disturbed_ns or -(2**63))

    def note(self, occurrences: list[Occurrence]) -> None:
        self.flag(occurrences)
        for occurrence in occurrences:
            self._events.add(occurrence)

    def advance(self, now_ns: int) -> None:
        self._now_ns = max(now_ns, self._now_ns)
        if not self.settled and now_ns >= self._calendar.current.start_ns:
            self.settled = True
            self._conclude(None)
        if self.settled and now_ns >= self._calendar.current.end_ns:
            self._close()
            self._calendar.move_to(now_ns)
            self._add_plt(self._long_term.advance(now_ns))
        self.out += self._events.due(now_ns)

    def step_clock(self, step_s: float) -> None:
        assert self.accounted_ns is not None
        step_ns = round(step_s * NS)
        before_ns = max(self._now_ns, self.accounted_ns)
        self._now_ns = after_ns = before_ns + step_ns
        self.accounted_ns += step_ns
        if self.disturbed_ns is not None:
            self.disturbed_ns += step_ns
        self.out += self._events.flush()
        message = f"the clock was stepped by {step_s:+.3f} s"
        step = Occurrence("clock_step", after_ns, after_ns, message, {"step_s": step_s})
        self.out.append(step.record(self._point))

        interval = self._calendar.current
        if not self.settled:
            self._calendar = Calendar(interval.start_ns + step_ns)
            return
        interval.flags.add("clock")
        if not interval.start_ns <= after_ns < interval.end_ns:
            interval.cut_short(before_ns)
            self._close()
            self._calendar = Calendar(after_ns)
            self._calendar.current.flags.add("clock")

    def finish(self, reason: str | None) -> None:
        """The Plt in progress stays open, for a later run to complete."""
        if self.accounted_ns is None or self._finished:
            return
        if reason and self._now_ns > self.accounted_ns:
            self.note([gap(self.accounted_ns, self._now_ns, reason)])
            self.accounted_ns = self._now_ns
        self.advance(self.accounted_ns)
        if self.settled:
            self._calendar.current.cut_short(self.accounted_ns)
            self._close()
        self.out += self._events.flush()
        self._finished = True

    def state(self) -> dict[str, Any]:
        state = {**self._saved, "plt": self._long_term.state()}
        if self.accounted_ns is not None:
            is_open = self.settled and not self._finished
            state["accounted_ns"] = self.accounted_ns
            state["open_interval_ns"] = self._calendar.current.start_ns if is_open else None
        return state

    def _close(self) -> None:
        records = self._conclude(self._calendar.current)
        flicker = [record for record in records if isinstance(record, Flicker)]
        self.out += [*self._events.flush(), *records, *exceedances(flicker, self.limits)]
        self._add_plt(self._long_term.add(flicker))

    def _add_plt(self, records: list[Plt]) -> None:
        self.out += [*records, *exceedances(records, self.limits)]
