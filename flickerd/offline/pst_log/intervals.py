"""A log's files as one table: the Pst, the Plt and the flags at each tick."""

from collections import defaultdict
from datetime import UTC, datetime

import numpy as np

from flickerd.config.values import Connection
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.offline.channels.roles import listing, numbered
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.pst_log import ticks
from flickerd.offline.pst_log.columns import choose_columns
from flickerd.records import Phase
from flickerd.sources.files.logs import LogFile, Readings

# Meters write -1, 999.9, 65535 and the like where they have no value.
_NO_VALUE_FROM = 999
_SUSPECT_MEDIAN = 20


class Stamped:
    """Everything is by the number of the tick that its stamp is on, counted from 1970."""

    def __init__(self, options: AnalysisOptions, connection: Connection | None) -> None:
        self._options, self._connection = options, connection
        self.notes: list[Note] = []
        self.pst: dict[Phase | None, dict[int, float]] = {}
        self.plt: dict[Phase | None, dict[int, float]] = defaultdict(dict)
        # In ticks, with a fraction where a flag is stamped between two.
        self.flagged: set[float] = set()
        # Those with two different values, or in an hour that occurs twice.
        self.unsure: set[int] = set()

    def _warn(self, log: LogFile, message: str) -> None:
        self.notes.append(Note(f"{log.file.name}: {message}", is_warning=True))

    def add(self, log: LogFile) -> None:
        columns = choose_columns(log, self._options, self._connection, self.notes)
        wanted = [*columns.pst, *(k for k in columns.plt if k is not None)]
        read = log.read(wanted, columns.flags)
        self._note_zone(log)
        usable = {k: self._usable(log, k, self._in_utc(log, read[k])) for k in wanted}
        live = {k: self._intervals(log, usable[k]) for k in columns.pst if len(usable[k].values)}
        if not live:
            raise log.file.error(
                f"{listing(log.channels, columns.pst)} holds no Pst. Choose the column with `v2`."
            )
        stamps_s = np.concatenate([column.stamps_s for column in live.values()])
        late_s = ticks.usual_past_tick_s(stamps_s)
        self._note_lateness(log, late_s)
        for k, phase, plt in zip(columns.pst, columns.phases, columns.plt, strict=True):
            if k not in live:
                self._warn(log, f"{listing(log.channels, [k])} has no values, and is left out.")
                continue
            pst = self.pst.setdefault(phase, {})
            for tick, value in _by_tick(live[k], late_s):
                if pst.setdefault(tick, value) != value:
                    self.unsure.add(tick)
            if plt is not None:
                self.plt[phase].update(_by_tick(usable[plt], late_s))
        flags = {k: self._in_utc(log, read[k]) for k in columns.flags}
        self._add_flags(log, flags, stamps_s, late_s)
        for warning in log.file.warnings:
            self._warn(log, warning)

    def _note_zone(self, log: LogFile) -> None:
        zone = self._options.time_zone
        # The configuration's zone is the site's, and need not be the other meter's.
        if not log.zoned and (not zone or self._options.config):
            message = f"Assumed that the log's times are in {zone or 'UTC'} (`time_zone`)."
            self.notes.append(Note(message, {"time_zone": zone or "UTC"}))

    def _in_utc(self, log: LogFile, column: Readings) -> Readings:
        """And in order of time."""
        stamps_s, values = column.stamps_s, column.values
        if np.sign(np.diff(stamps_s)).sum() < 0:
            stamps_s, values = stamps_s[::-1], values[::-1]
        if self._options.time_zone and not log.zoned:
            stamps_s, unsure = ticks.in_utc(log.file.name, stamps_s, self._options.hints.zone)
            self.unsure.update(np.round(stamps_s[unsure] / INTERVAL_S).astype(int).tolist())
        order = np.argsort(stamps_s, kind="stable")
        return Readings(stamps_s[order], values[order])

    def _usable(self, log: LogFile, k: int, column: Readings) -> Readings:
        values, name = column.values, listing(log.channels, [k])
        if (impossible := (values < 0) | (values >= _NO_VALUE_FROM)).any():
            first = values[impossible][0]
            self._warn(log, f"values such as {first:g} in {name} count as missing.")
        column = column.where(np.isfinite(values) & ~impossible)
        if len(column.values) and np.median(column.values) > _SUSPECT_MEDIAN:
            self._warn(log, f"{name} is mostly over {_SUSPECT_MEDIAN}. Check its scale.")
        # Nothing but zeros comes from an input that is not connected.
        return column.where(np.full(len(column.values), column.values.any()))

    def _intervals(self, log: LogFile, pst: Readings) -> Readings:
        kept = pst.where(ticks.ten_minute_rows(log.file.name, pst))
        if 2 * len(kept.values) <= len(pst.values):
            message = "The log repeats each Pst. The first row to show one is taken as its stamp."
            self.notes.append(Note(message))
        elif len(kept.values) < len(pst.values):
            first = when(np.setdiff1d(pst.stamps_s, kept.stamps_s)[0])
            self._warn(log, f"values out of step with the others are left out, as at {first}.")
        if zeros := int((kept.values == 0).sum()):
            self._warn(log, f"Pst is exactly 0 in {zeros} of its intervals. Those are kept.")
        return kept

    def _note_lateness(self, log: LogFile, late_s: int) -> None:
        how = f"{abs(late_s)} s {'after' if late_s > 0 else 'before'} the ten-minute ticks"
        if abs(late_s) > ticks.SLACK_S:
            message = (
                "Each is moved to the nearest, so it covers somewhat other minutes than it says."
            )
            self._warn(log, f"its intervals are stamped {how}. {message}")
        elif late_s:
            self.notes.append(Note(f"The log's stamps are {how}, and are moved onto them."))

    def _add_flags(
        self, log: LogFile, flags: dict[int, Readings], pst_s: ticks.Whole, late_s: int
    ) -> None:
        if self._options.flags is None:
            for k, column in list(flags.items()):
                # A status that is mostly set says that all is well, or has other meanings.
                name = listing(log.channels, [k])
                if "flag" not in name.lower() and 2 * column.values.sum() > len(column.values):
                    self._warn(log, f"{name} is set in most rows, so it is not taken as `flags`.")
                    del flags[k]
            message = "Assumed that no interval is flagged, as no column of flags is found"
            if flags:
                message = f"Assumed that {listing(log.channels, list(flags))} flags intervals"
            self.notes.append(Note(f"{message} (`flags`).", {"flags": numbered(tuple(flags))}))
        for column in flags.values():
            stamps_s = column.stamps_s[column.values != 0]
            places = (stamps_s - late_s) / INTERVAL_S
            on_tick = abs(ticks.past_tick_s(stamps_s, late_s)) <= ticks.SLACK_S
            on_tick |= np.isin(stamps_s, pst_s)
            self.flagged.update(np.where(on_tick, np.floor(places + 0.5), places).tolist())


def _by_tick(column: Readings, late_s: int) -> list[tuple[int, float]]:
    numbers = (column.stamps_s - late_s + INTERVAL_S // 2) // INTERVAL_S
    return list(zip(numbers.tolist(), column.values.tolist(), strict=True))


def when(time_s: int) -> str:
    return f"{datetime.fromtimestamp(int(time_s), UTC):%Y-%m-%d %H:%M} UTC"
