"""The passage of time for one point: which interval is open, and its flags."""

from flickerd._base.blocks import NS
from flickerd.measure.intervals.calendar import Interval, tick_before
from flickerd.records import Flag


class IntervalClock:
    """Keeps the open interval. Each method that moves the time returns those that it closed.

    The first to close is the time spent settling.
    """

    def __init__(self) -> None:
        self._started = self._stopped = self._settled = False
        self._now_ns = 0
        self._interval = Interval(0, 0)
        self._flagged_until_ns: dict[tuple[Flag, str | None], int] = {}

    @property
    def started(self) -> bool:
        return self._started

    @property
    def running(self) -> bool:
        return self._started and not self._stopped

    @property
    def settled(self) -> bool:
        return self._settled

    @property
    def now_ns(self) -> int:
        return self._now_ns

    @property
    def interval_start_ns(self) -> int:
        """Of the open interval or, while settling, of the first."""
        return self._interval.start_ns

    @property
    def next_edge_ns(self) -> int:
        return self._interval.end_ns if self._settled else self._interval.start_ns

    def memory(self) -> tuple[object, ...]:
        interval = self._interval
        return self._settled, interval.start_ns, {*interval.flags}, {*interval.clipped_signals}

    def begin(self, first_ns: int, settle_s: float) -> None:
        self._started, self._now_ns = True, first_ns
        self._open(first_ns + round(settle_s * NS))

    def flag(self, flag: Flag, start_ns: int, end_ns: int, signal: str | None = None) -> None:
        """A flag that reaches past the open interval is kept for the next. `signal` clipped."""
        end_ns, key = max(end_ns, start_ns + 1), (flag, signal)
        if start_ns < self._interval.end_ns and end_ns > self._interval.start_ns:
            self._interval.flag(*key)
        self._flagged_until_ns[key] = max(end_ns, self._flagged_until_ns.get(key, end_ns))

    def rewind(self, utc_ns: int) -> None:
        """A run may begin before the time that was waited for. No interval opens again."""
        self._now_ns = min(utc_ns, self._now_ns)

    def advance(self, now_ns: int) -> list[Interval]:
        """An interval that lies wholly between the open one and `now_ns` is passed over."""
        self._now_ns = max(now_ns, self._now_ns)
        closed, start_ns = [], self._interval.start_ns
        if not self._settled and now_ns >= start_ns:
            self._settled = True
            closed.append(Interval(start_ns, start_ns, settling=True))
        if self._settled and now_ns >= self._interval.end_ns:
            closed.append(self._interval)
            tick_ns = tick_before(now_ns)
            self._interval = Interval.beginning_at(tick_ns)
            for key, until_ns in self._flagged_until_ns.items():
                if until_ns > tick_ns:
                    self._interval.flag(*key)
        return closed

    def step(self, at_ns: int, step_ns: int) -> list[Interval]:
        """The system clock jumped. The open interval goes on if it still holds the time."""
        before_ns, interval = max(self._now_ns, at_ns), self._interval
        self._now_ns = before_ns + step_ns
        if not self._settled:
            self._open(interval.start_ns + step_ns)
            return []
        interval.flags.add(Flag.CLOCK)
        if interval.start_ns <= self._now_ns < interval.end_ns:
            return []
        self._open(self._now_ns)
        self._interval.flags.add(Flag.CLOCK)
        return [interval.cut_short(before_ns)]

    def stop(self, end_ns: int) -> list[Interval]:
        self._stopped = True
        return [self._interval.cut_short(end_ns)] if self._settled else []

    def _open(self, start_ns: int) -> None:
        self._interval, self._flagged_until_ns = Interval.beginning_at(start_ns), {}
