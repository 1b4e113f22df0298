"""Turns occurrences into `event` records, merging a storm of them into few."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from flickerd._base.blocks import NS, to_datetime
from flickerd.records import Event

# Occurrences of a kind that end this close together are one disturbance.
QUIET_NS = 3 * NS
# After this many events of a kind in one interval, the rest of that kind become one.
EVENTS_PER_INTERVAL = 40
# No detector takes longer than this to report an occurrence that has ended.
_DETECTION_NS = NS


@dataclass
class Occurrence:
    kind: str
    start_ns: int
    end_ns: int
    message: str
    details: dict[str, Any] = field(default_factory=dict)
    count: int = 1

    def absorb(self, later: "Occurrence") -> None:
        self.end_ns = max(self.end_ns, later.end_ns)
        tests = self.details.get("test"), later.details.get("test")
        if tests.count("counter") == 1:
            # The waveform shows the same loss again; the driver's count of it is exact.
            if tests[1] == "counter":
                self.message, self.details = later.message, later.details
            return
        self.count += later.count
        for name, value in later.details.items():
            mine = self.details.get(name)
            if mine is None or value is None:
                continue
            if name in ("duration_s", "samples", "step_s"):
                self.details[name] = mine + value
            elif name == "extreme_pct":
                self.details[name] = max(mine, value, key=lambda pct: abs(pct - 100))
            elif name == "after_ohm":
                self.details[name] = value

    def record(self, point: str) -> Event:
        return Event(
            point=point,
            kind=self.kind,
            start=to_datetime(self.start_ns),
            end=to_datetime(self.end_ns),
            message=self.message,
            count=self.count,
            **self.details,
        )


class EventLog:
    """Holds each occurrence until it is clear that nothing will merge with it."""

    def __init__(self, point: str) -> None:
        self._point = point
        self._held: list[Occurrence] = []
        self._opened: Counter[str] = Counter()

    def add(self, occurrence: Occurrence) -> None:
        kind = occurrence.kind
        last = next((held for held in reversed(self._held) if held.kind == kind), None)
        if last and (self._is_overflow(last) or occurrence.end_ns - last.end_ns <= QUIET_NS):
            last.absorb(occurrence)
        else:
            self._held.append(occurrence)
            self._opened[kind] += 1

    def due(self, now_ns: int) -> list[Event]:
        limit_ns = now_ns - QUIET_NS - _DETECTION_NS
        return self._release(
            [held for held in self._held if held.end_ns < limit_ns and not self._is_overflow(held)]
        )

    def flush(self) -> list[Event]:
        """At the end of an interval."""
        self._opened.clear()
        return self._release(list(self._held))

    def _is_overflow(self, held: Occurrence) -> bool:
        return self._opened[held.kind] > EVENTS_PER_INTERVAL and held is next(
            other for other in reversed(self._held) if other.kind == held.kind
        )

    def _release(self, ready: list[Occurrence]) -> list[Event]:
        for occurrence in ready:
            self._held.remove(occurrence)
        ready.sort(key=lambda occurrence: (occurrence.end_ns, occurrence.kind))
        return [occurrence.record(self._point) for occurrence in ready]
