"""The ten-minute intervals of the UTC clock (IEC 61000-4-30), and their flags."""

from dataclasses import dataclass, field, replace

from flickerd._base.blocks import NS
from flickerd.records import Flag

INTERVAL_S = 600
PLT_INTERVALS = 12  # IEC 61000-4-30
INTERVAL_NS = INTERVAL_S * NS
# A start or end within a cycle of a tick counts as on it.
ON_TICK_NS = NS // 50


def tick_before(utc_ns: int, period_ns: int = INTERVAL_NS) -> int:
    return utc_ns - utc_ns % period_ns


@dataclass
class Interval:
    """Ten minutes or a part of them; or the time before the first, which gives no records."""

    start_ns: int
    end_ns: int
    flags: set[Flag] = field(default_factory=set)
    settling: bool = False
    clipped_signals: set[str] = field(default_factory=set)

    def flag(self, flag: Flag, signal: str | None = None) -> None:
        self.flags.add(flag)
        if signal:
            self.clipped_signals.add(signal)

    @classmethod
    def beginning_at(cls, utc_ns: int) -> "Interval":
        """From `utc_ns` to the next tick: partial, unless that is a tick itself."""
        tick = tick_before(utc_ns + ON_TICK_NS)
        if utc_ns - tick <= ON_TICK_NS:
            return cls(tick, tick + INTERVAL_NS)
        return cls(utc_ns, tick + INTERVAL_NS, {Flag.PARTIAL})

    def cut_short(self, utc_ns: int) -> "Interval":
        if utc_ns >= self.end_ns - ON_TICK_NS:
            return self
        return replace(self, end_ns=max(utc_ns, self.start_ns), flags=self.flags | {Flag.PARTIAL})
