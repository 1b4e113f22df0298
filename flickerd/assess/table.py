"""Gathers one point's records into tables that hold each interval of the clock once."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Floats
from flickerd.assess.provenance import SettingsHistory
from flickerd.measure.intervals.allocation import judged, left_out_for
from flickerd.measure.intervals.calendar import INTERVAL_S, PLT_INTERVALS
from flickerd.records import Caution, Event, EventKind, Flag, Flicker, Phase, Plt

DAY_S = 86_400
EVENTS_KEPT_A_DAY = 8

LEVELS = ("pst", "pst_from_rms", "tfl", "dfl", "emission", "background")
_OF_EMISSION = ("emission_low", "emission_high", "emission_reference")
_JUDGED = ("judged", "judged_low", "judged_high")
_REFERRED = ("tfl", "dfl", "emission", "emission_low", "emission_high")
_IMPEDANCE = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm", "uncertainty_pct")
# Columns of ones and zeros: each caution, what a fault of wiring affects, and a clipped current.
MISWIRED = {name: f"miswired_{name}" for name in ("pst", "emission", "thevenin")}
CLIPPED_I = "clipped_i"
# The Pst of an interval that is left out only because v2 clipped, or may have.
CLIPPED_PST = "clipped_pst"
_COLUMNS = (
    *LEVELS,
    *_OF_EMISSION,
    *_JUDGED,
    "p_w",
    "pst_v1",
    *(f"referred_{name}" for name in _REFERRED),
    *_IMPEDANCE,
    *Caution,
    *MISWIRED.values(),
    CLIPPED_I,
)
_VOLTAGE_EVENTS = (EventKind.DIP, EventKind.SWELL, EventKind.INTERRUPTION)


class _Row(NamedTuple):
    flags: tuple[str, ...]
    values: "array[float]"


@dataclass(frozen=True)
class IntervalTable:
    """Intervals in order of time. Every value of a flagged interval is NaN, on all phases."""

    period_s: int
    start_s: NDArray[np.int64]
    flags: list[tuple[str, ...]]
    columns: dict[tuple[str, Phase | None], Floats]

    def between(self, start_s: float, end_s: float) -> "IntervalTable":
        part = slice(*np.searchsorted(self.start_s, [start_s, end_s]))
        columns = {key: values[part] for key, values in self.columns.items()}
        return IntervalTable(self.period_s, self.start_s[part], self.flags[part], columns)

    def column(self, name: str, phase: Phase | None) -> Floats:
        found = self.columns.get((name, phase))
        return np.full(len(self.start_s), np.nan) if found is None else found

    def bounds(self, name: str, phase: Phase | None) -> tuple[Floats, Floats]:
        """A quantity's lower and upper bounds. A value that has none stands for both."""
        values = self.column(name, phase)
        low, high = (self.column(f"{name}_{end}", phase) for end in ("low", "high"))
        unbounded = np.isnan(low + high + values)
        return np.where(unbounded, values, low), np.where(unbounded, values, high)

    def count(self, name: str, phase: Phase | None) -> int:
        return int(np.isfinite(self.column(name, phase)).sum())

    def phases(self, name: str) -> list[Phase | None]:
        """The phases that have any valid value of this quantity."""
        return [
            phase
            for (column, phase), values in self.columns.items()
            if column == name and np.isfinite(values).any()
        ]

    def highest(self, name: str) -> Floats:
        """In each interval, the value of the worst phase."""
        columns = [values for (column, _), values in self.columns.items() if column == name]
        return np.asarray(np.fmax.reduce([np.full(len(self.start_s), np.nan), *columns]))

    def marked(self, name: str) -> NDArray[np.bool_]:
        """The valid intervals in which a column of ones and zeros has a one, on any phase."""
        return np.asarray(self.highest(name) == 1)

    @property
    def valid(self) -> int:
        return sum(not flags for flags in self.flags)


class _Intervals:
    """Of several records of one interval, keeps the last unflagged one, or else all their flags."""

    def __init__(self, period_s: int) -> None:
        self.period_s = period_s
        self.rows: dict[Phase | None, dict[int, _Row]] = defaultdict(dict)
        self.repeated: set[int] = set()

    def add(self, record: Flicker | Plt) -> None:
        start_s = floor_s(record.start, self.period_s)
        row = _row(record)
        if earlier := self.rows[record.phase].get(start_s):
            if earlier.flags and row.flags:
                row = row._replace(flags=tuple(sorted({*earlier.flags, *row.flags})))
            else:
                self.repeated.add(start_s)
                row = earlier if row.flags else row
        self.rows[record.phase][start_s] = row

    def table(self) -> IntervalTable:
        starts = sorted({start_s for rows in self.rows.values() for start_s in rows})
        phases = sorted(self.rows, key=lambda phase: phase or "")
        absent = _Row((), array("d", [math.nan] * len(_COLUMNS)))
        by_phase = [[self.rows[phase].get(s, absent) for s in starts] for phase in phases]
        flags = [
            tuple(sorted({flag for row in rows for flag in row.flags}))
            for rows in zip(*by_phase, strict=True)
        ]
        columns = {}
        for phase, rows in zip(phases, by_phase, strict=True):
            values = np.array([row.values for row in rows])
            clipped = [why == (Flag.CLIPPED,) for why in flags]
            columns[CLIPPED_PST, phase] = np.where(
                clipped, values[:, _COLUMNS.index("pst")], np.nan
            )
            values[~np.isfinite(values) | np.c_[[bool(why) for why in flags]]] = np.nan
            columns.update({(name, phase): values[:, k] for k, name in enumerate(_COLUMNS)})
        return IntervalTable(self.period_s, np.array(starts, dtype=np.int64), flags, columns)


def floor_s(moment: datetime, period_s: int) -> int:
    return math.floor(moment.timestamp() / period_s) * period_s


def _row(record: Flicker | Plt) -> _Row:
    found: dict[str, float | None] = {name: getattr(record, name, None) for name in LEVELS}
    found |= {name: getattr(record, name) for name in _OF_EMISSION}
    found |= zip(_JUDGED, judged(record), strict=True)
    found |= {name: name in record.cautions for name in Caution}
    # A record from before `wiring_affects` does not say, and its voltage's Pst was trusted.
    affected = ["emission", "thevenin"] if record.wiring_affects is None else record.wiring_affects
    found |= {mark: found[Caution.WIRING] and name in affected for name, mark in MISWIRED.items()}
    found[CLIPPED_I] = "i" in record.clipped_signals
    flags = left_out_for(record)
    if isinstance(record, Flicker):
        found |= {"p_w": record.p_w, "pst_v1": record.pst_v1}
        found |= {f"referred_{name}": getattr(record.referred, name, None) for name in _REFERRED}
        found |= {name: getattr(record.thevenin, name, None) for name in _IMPEDANCE}
    elif record.intervals < PLT_INTERVALS and not flags:
        flags.add(Flag.PARTIAL)
    if not flags and record.phase != "positive" and all(found[name] is None for name in LEVELS):
        flags.add("no value")
    values = (math.nan if (value := found.get(name)) is None else value for name in _COLUMNS)
    return _Row(tuple(sorted(flags)), array("d", values))


class PointHistory:
    """Its size follows the time covered, however many events there are."""

    def __init__(self) -> None:
        self.pst = _Intervals(INTERVAL_S)
        self.plt = _Intervals(INTERVAL_S * PLT_INTERVALS)
        # By (the start of the interval, kind), and by (the start of the day, kind).
        self.event_counts: Counter[tuple[int, str]] = Counter()
        self.events: dict[tuple[int, str], list[Event]] = defaultdict(list)
        # By (the start of the interval, the whole % of their size).
        self.rapid_changes: Counter[tuple[int, int]] = Counter()
        self.settings = SettingsHistory()
        # The onsets of long disturbances whose end has had no event.
        self.unended: list[Event] = []

    def add(self, record: Flicker | Plt | Event) -> None:
        if isinstance(record, Plt):
            self.plt.add(record)
        elif isinstance(record, Flicker):
            self.pst.add(record)
            self.settings.add(record)
        elif record.kind == EventKind.SETTINGS:
            self.settings.add(record)
        elif record.kind == EventKind.RAPID_CHANGE:
            for size, count in (record.by_size or {}).items():
                self.rapid_changes[floor_s(record.start, INTERVAL_S), int(size)] += count
        elif record.kind != EventKind.LIMIT:  # The plots show those better.
            self._add_event(record)

    def _add_event(self, event: Event) -> None:
        if event.kind in _VOLTAGE_EVENTS:
            # A dip that has been announced may go on to become an interruption.
            self.unended = [
                onset
                for onset in self.unended
                if not event.start <= onset.start <= event.end
                or (onset.kind == EventKind.SWELL) != (event.kind == EventKind.SWELL)
            ]
        if event.ongoing:
            self.unended.append(event)
            return
        self.event_counts[floor_s(event.start, INTERVAL_S), event.kind] += event.count
        kept = self.events[floor_s(event.start, DAY_S), event.kind]
        if len(kept) < EVENTS_KEPT_A_DAY:
            kept.append(event)

    def valid_pst(self) -> Callable[[datetime, Phase | None], float | None]:
        """Looks up the Pst of the interval that holds a time: None if it is flagged or missing."""
        table = self.pst.table()
        places = {start_s: k for k, start_s in enumerate(table.start_s.tolist())}

        def look_up(moment: datetime, phase: Phase | None) -> float | None:
            place = places.get(floor_s(moment, INTERVAL_S))
            value = math.nan if place is None else float(table.column("pst", phase)[place])
            return None if math.isnan(value) else value

        return look_up
