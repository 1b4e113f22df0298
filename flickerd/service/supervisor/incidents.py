"""The service's own events, `card_error` and `restart`, merged when they come in a storm.

The meter's `EventLog` holds each event until the signal has been quiet, and flushes at each
interval's end. These go out at once, since an operator must act, and they come with no signal.
"""

from dataclasses import dataclass

from flickerd._base.blocks import NS, to_datetime
from flickerd.records import Event, EventKind

# This many of a kind go out as they happen. The allowance grows back by one in each period.
BURST = 10
PERIOD_S = 120


@dataclass
class _Allowance:
    left: float
    as_of_ns: int
    held: Event | None = None

    def take(self, now_ns: int) -> bool:
        self.left = min(BURST, self.left + max(0, now_ns - self.as_of_ns) / NS / PERIOD_S)
        self.as_of_ns = now_ns
        if self.left < 1:
            return False
        self.left -= 1
        return True


class Incidents:
    """One point's events. Those held back go out later as one, with their `count`."""

    def __init__(self, point: str) -> None:
        self._point = point
        self._kinds: dict[str, _Allowance] = {}
        self._ready: list[Event] = []

    def add(
        self, kind: EventKind, at_ns: int, message: str, reason: str | None, code: int | None = None
    ) -> bool:
        """False if the event is part of a storm, and so held back."""
        at = to_datetime(at_ns)
        event = Event(
            point=self._point,
            start=at,
            end=at,
            kind=kind,
            message=message,
            reason=reason,
            code=code,
        )
        allowance = self._kinds.setdefault(kind, _Allowance(BURST, at_ns))
        if held := allowance.held:
            held.count += 1
            held.end = max(held.end, at)
        elif allowance.take(at_ns):
            self._ready.append(event)
            return True
        else:
            allowance.held = event
        return False

    def collect(self, now_ns: int, *, everything: bool = False) -> list[Event]:
        for allowance in self._kinds.values():
            if allowance.held and (everything or allowance.take(now_ns)):
                self._ready.append(allowance.held)
                allowance.held = None
        ready, self._ready = self._ready, []
        return ready
