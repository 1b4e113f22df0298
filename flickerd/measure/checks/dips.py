"""Dips, swells and interruptions in half-cycle-refreshed rms (IEC 61000-4-30, 5.4 and 5.5)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flickerd._base.blocks import NS, Floats
from flickerd.config.schema import Events
from flickerd.measure.intervals.events import Occurrence
from flickerd.records import EventKind


@dataclass
class _Excursion:
    kind: EventKind
    start_ns: int
    seen_ns: int
    extreme_pct: float

    def occurrence(self) -> Occurrence:
        verb = "rose" if self.kind == EventKind.SWELL else "fell"
        return Occurrence(
            self.kind,
            self.start_ns,
            self.seen_ns,
            f"v2 {verb} to {self.extreme_pct:.0f} % of nominal",
            {"extreme_pct": self.extreme_pct, "duration_s": (self.seen_ns - self.start_ns) / NS},
        )


def is_within(percent: Floats, limits: Events) -> bool:
    """Whether no dip or swell can begin in these values."""
    return bool(limits.dip_pct <= percent.min() and percent.max() <= limits.swell_pct)


class Disturbances:
    """Finds dips, swells and interruptions.

    A dip or swell begins with any phase, and ends when all are back inside the hysteresis.
    A dip in which every phase falls under the interruption threshold is an interruption.
    """

    def __init__(self) -> None:
        self._open: dict[bool, _Excursion] = {}

    def push(
        self, percent: Floats, utc_ns: Callable[[int], int], limits: Events
    ) -> list[Occurrence]:
        """Those that have ended. `percent` is (phases, values), and `utc_ns` dates a column."""
        if not percent.size or (not self._open and is_within(percent, limits)):
            return []
        highest = percent.max(axis=0)
        dips = self._scan(False, percent.min(axis=0), highest, utc_ns, limits)
        return dips + self._scan(True, highest, highest, utc_ns, limits)

    def ongoing(self) -> list[Occurrence]:
        return [excursion.occurrence() for excursion in self._open.values()]

    def end(self) -> list[Occurrence]:
        """At a gap, or the end of the input."""
        ended = self.ongoing()
        self._open.clear()
        return ended

    def _scan(
        self,
        swell: bool,
        worst: Floats,
        highest: Floats,
        utc_ns: Callable[[int], int],
        limits: Events,
    ) -> list[Occurrence]:
        excess = worst - limits.swell_pct if swell else limits.dip_pct - worst
        begins = np.flatnonzero(excess > 0)
        ends = np.append(np.flatnonzero(excess <= -limits.hysteresis_pct), len(worst))
        ended: list[Occurrence] = []
        column = 0
        while True:
            if swell not in self._open:
                later = begins[np.searchsorted(begins, column) :]
                if not later.size:
                    return ended
                column = int(later[0])
                kind = EventKind.SWELL if swell else EventKind.DIP
                self._open[swell] = _Excursion(kind, utc_ns(column), 0, float(worst[column]))
            excursion = self._open[swell]
            stop = int(ends[np.searchsorted(ends, column)])
            if stop > column:
                extreme = float(worst[column + np.argmax(excess[column:stop])])
                excursion.extreme_pct = (max if swell else min)(excursion.extreme_pct, extreme)
                if not swell and highest[column:stop].min() < limits.interruption_pct:
                    excursion.kind = EventKind.INTERRUPTION
            excursion.seen_ns = utc_ns(min(stop, len(worst) - 1))
            if stop == len(worst):
                return ended
            ended.append(self._open.pop(swell).occurrence())
            column = stop
