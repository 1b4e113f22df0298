"""`analyze` with `pst_log`: another meter's log as `flicker`, `plt` and limit records."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

from flickerd._base.blocks import to_datetime, to_ns
from flickerd.assess.point import PointInfo
from flickerd.config.load import load
from flickerd.config.schema import Config, Limits, Point
from flickerd.errors import InputError
from flickerd.measure.flicker.severity import plt_of
from flickerd.measure.intervals.calendar import INTERVAL_NS, INTERVAL_S, PLT_INTERVALS
from flickerd.measure.intervals.events import exceedances
from flickerd.measure.intervals.long_term import LongTerm
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.pst_log.intervals import Stamped, when
from flickerd.records import Flag, Flicker, Phase, Plt, Record
from flickerd.sources.files.logs import open_logs

_MAX_WARNINGS = 40


class PstLog:
    """The log's intervals, and what was assumed of them. It stands in for a `Plan`."""

    # There is nothing to meter.
    series = ()

    def __init__(
        self, options: AnalysisOptions, paths: Sequence[Path], with_plt: bool = True
    ) -> None:
        self.options = options
        self.site, self.point, self._limits = "recording", "point", Limits()
        connection = options.connection
        if options.config:
            config = load(options.config)
            point = _the_point(config, options.points)
            self.site, self.point, self._limits = config.site, point.name, point.limits
            connection = connection or point.connection
        self._limits = options.meter.get("limits", self._limits)
        self.label = paths[0].name + f" and {len(paths) - 1} more" * (len(paths) > 1)
        self._table = table = Stamped(options, connection)
        self.notes, marks = table.notes, set()
        for log in open_logs(paths, options.hints):
            # A meter may put its events into files of their own.
            if log.channels:
                table.add(log)
                marks.add(log.stamps)
            else:
                self._warn(" ".join([f"{log.file.name} has no Pst.", *log.file.warnings[:3]]))
        if not table.pst:
            raise InputError(f"{self.notes[0]} Export the meter's flicker too.")
        self.phases = sorted(table.pst, key=lambda phase: phase or "")
        if len({len(phase or "") for phase in self.phases}) > 1 or len(marks) > 1:
            raise InputError(f"{self.label}: their columns differ. Analyze them separately.")
        self._own_plt = {
            phase: plt
            for phase, plt in table.plt.items()
            if plt and not any(tick % PLT_INTERVALS for tick in plt)
        }
        self._at_end = self._stamps_are_ends(options.stamps or marks.pop())
        # How many intervals before its stamp a Plt begins. It may be stamped unlike the Pst.
        lags = (PLT_INTERVALS, 0) if self._at_end else (0, PLT_INTERVALS)
        self._plt_lag = max(lags, key=lambda lag: sum(self._plt_fits(self._at_end, lag)))
        self.flicker = self._flicker()
        if with_plt:
            self._check_plt()
        self.notes = list(dict.fromkeys(self.notes))
        # A file a day may bring a warning a day. Those about the whole log come last.
        for note in [note for note in self.notes if note.is_warning][:-_MAX_WARNINGS]:
            self.notes.remove(note)

    def _warn(self, message: str) -> None:
        self.notes.append(Note(message, is_warning=True))

    def _plt_fits(self, at_end: bool, lag: int) -> list[bool]:
        """For each of the log's own Plt that has twelve Pst, whether it is their cubic mean."""
        fits = []
        for phase, plt in self._own_plt.items():
            for tick, value in plt.items():
                first = tick - lag + at_end
                pst = [
                    self._table.pst[phase].get(first + k, math.nan) for k in range(PLT_INTERVALS)
                ]
                if not math.isnan(sum(pst)):
                    # Both may be rounded to two decimals.
                    fits.append(abs(plt_of(pst) - value) <= 0.011 + 0.005 * value)
        return fits

    def _stamps_are_ends(self, stated: str | None) -> bool:
        mark, why = stated, "as its column is named"
        if not mark:
            ends, starts = sum(self._plt_fits(True, PLT_INTERVALS)), sum(self._plt_fits(False, 0))
            mark, why = "end", "as in IEC 61000-4-30"
            if starts > 2 * ends + 1:
                mark, why = "start", "since only then does its Plt fit its Pst"
        if not self.options.stamps:
            message = (
                f"Assumed that each time in the log is an interval's {mark}, {why} (`stamps`)."
            )
            self.notes.append(Note(message, {"stamps": mark}))
        return mark == "end"

    def _flicker(self) -> list[Flicker]:
        table, records = self._table, []
        ticks = sorted(set[int]().union(*table.pst.values()))
        flagged = set(map(math.ceil if self._at_end else math.floor, table.flagged))
        for tick in ticks:
            start_ns = (tick - self._at_end) * INTERVAL_NS
            flags = [Flag.CLOCK] * (tick in table.unsure) + [Flag.FLAGGED] * (tick in flagged)
            records += [
                Flicker(
                    point=self.point,
                    phase=self._as_recorded(phase),
                    start=to_datetime(start_ns),
                    end=to_datetime(start_ns + INTERVAL_NS),
                    pst=table.pst[phase].get(tick),
                    flags=flags + [Flag.GAP] * (tick not in table.pst[phase]),
                )
                for phase in self.phases
            ]
        if unsure := sorted(table.unsure.intersection(ticks)):
            self._warn(
                f"{len(unsure)} of the log's times, from {when(unsure[0] * INTERVAL_S)}, have two "
                "values or two meanings, and are flagged clock. Check `time_zone` if summer time "
                "ends there, and that each row is of another interval."
            )
        if missing := ticks[-1] - ticks[0] + 1 - len(ticks):
            self._warn(f"the log lacks {missing} of its {missing + len(ticks)} intervals.")
        return records

    def _as_recorded(self, phase: Phase | None) -> Phase | None:
        """As on any single-phase point, a lone Pst has no phase."""
        return phase if len(self.phases) > 1 else None

    def _check_plt(self) -> None:
        if len(self._own_plt) < len(self.phases):
            why = "the log has none"
            if any(
                self._table.plt.get(phase) for phase in self.phases if phase not in self._own_plt
            ):
                why = "the log's is sliding, or is not for each even two hours of UTC"
            self.notes.append(Note(f"Plt is worked out from the Pst, as {why}."))
        if misfits := (fits := self._plt_fits(self._at_end, self._plt_lag)).count(False):
            self._warn(
                f"{misfits} of {len(fits)} values of the log's own Plt are not the cubic mean of "
                "its Pst. They are kept. Check `stamps`."
            )

    def records(self, tell: Callable[[Note], None]) -> Iterator[Record]:
        for note in self.notes:
            tell(note)
        long_term = LongTerm()
        own = {self._as_recorded(phase): plt for phase, plt in self._own_plt.items()}

        def with_limits(made: Sequence[Flicker | Plt]) -> list[Record]:
            for plt in (record for record in made if isinstance(record, Plt)):
                tick = round(plt.start.timestamp() / INTERVAL_S) + self._plt_lag
                plt.pst = own.get(plt.phase, {}).get(tick, plt.pst)
            return [*made, *exceedances(made, self._limits)]

        for _, phases in groupby(self.flicker, key=lambda record: record.start):
            interval = list(phases)
            yield from with_limits([*interval, *long_term.add(interval)])
        after_ns = to_ns(self.flicker[-1].end) + PLT_INTERVALS * INTERVAL_NS
        yield from with_limits(long_term.advance(after_ns))

    def info(self, rows: dict[str, str]) -> PointInfo:
        source = {"Files": self.label, "Flickermeter": "another meter, whose log this is"}
        return PointInfo(self._limits, notes=source | rows)


def _the_point(config: Config, names: Sequence[str]) -> Point:
    points = [point for point in config.point if point.name in (names or [point.name])]
    if len(points) != 1 or len(names) > 1:
        known = ", ".join(point.name for point in config.point)
        raise InputError(f"A Pst log is of one point. Choose it with `point` from: {known}.")
    return points[0]
