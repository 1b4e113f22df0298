"""The ten-minute intervals of the UTC clock (IEC 61000-4-30), and their flags."""

from dataclasses import dataclass, field

from flickerd._base.blocks import NS

INTERVAL_S = 600
INTERVAL_NS = INTERVAL_S * NS
# A start or end within a cycle of a tick counts as on it.
ON_TICK_NS = NS // 50


def tick_before(utc_ns: int, period_ns: int = INTERVAL_NS) -> int:
    return utc_ns - utc_ns % period_ns


@dataclass
class Interval:
    start_ns: int
    end_ns: int
    flags: set[str] = field(default_factory=set)

    @classmethod
    def beginning_at(cls, utc_ns: int) -> "Interval":
        """From `utc_ns` to the next tick: partial, unless that is a tick itself."""
        tick = tick_before(utc_ns + ON_TICK_NS)
        if utc_ns - tick <= ON_TICK_NS:
            return cls(tick, tick + INTERVAL_NS)
        return cls(utc_ns, tick + INTERVAL_NS, {"partial"})

    def cut_short(self, utc_ns: int) -> None:
        if utc_ns < self.end_ns - ON_TICK_NS:
            self.end_ns = max(utc_ns, self.start_ns)
            self.flags.add("partial")


class Calendar:
    """The interval in progress. A flag that reaches past its end is kept for the next."""

    def __init__(self, begin_ns: int) -> None:
        self.current = Interval.beginning_at(begin_ns)
        self._flagged_until_ns: dict[str, int] = {}

    def flag(self, flag: str, start_ns: int, end_ns: int) -> None:
        end_ns = max(end_ns, start_ns + 1)
        if start_ns < self.current.end_ns and end_ns > self.current.start_ns:
            self.current.flags.add(flag)
        self._flagged_until_ns[flag] = max(end_ns, self._flagged_until_ns.get(flag, end_ns))

    def move_to(self, utc_ns: int) -> None:
        """Opens the whole interval that holds `utc_ns`."""
        self.current = Interval.beginning_at(tick_before(utc_ns))
        start_ns = self.current.start_ns
        self.current.flags |= {f for f, until in self._flagged_until_ns.items() if until > start_ns}
