"""The time axis of a CSV file: seconds, an index, dates, or none."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import NS, Floats
from flickerd.sources.files.csv.cells import Cells, read_duration
from flickerd.sources.files.csv.layout import Column
from flickerd.sources.files.recording import Recording
from flickerd.sources.files.timestamps.conventions import DAY_S, date_order, epoch_of
from flickerd.sources.files.timestamps.parse import NO_TIME, DateOrder, Stamp, read_stamps
from flickerd.sources.files.units import kind_by_name, parse_unit, time_unit_s, words_of

_TIME_WORDS = re.compile(
    r"t|x|.*time.*|sec(ond)?s?|(milli|micro|nano)s(econds?)?|elapsed|epoch|.*zeit|temps|tiempo"
    r"|tempo|tid|время|时间|date(num)?|utc|hhmmss.*"
)
_INDEX_WORDS = re.compile(r"index|idx|samples?|seq(uence)?|n|no|nr|num(ber)?|row|k|id|count|cycle")
_DATE_PARTS = ("year", "month", "day", "hour", "min", "sec")
# Clocks that count from another year than the one that their numbers suggest.
_OTHER_EPOCHS = {"gps", "ntp", "tai"}


@dataclass
class TimeAxis:
    """Turns a table's time columns into seconds from `origin_ns`."""

    form: Literal["none", "number", "hhmmss", "duration", "stamp"] = "none"
    columns: tuple[int, ...] = ()
    # None for an index, until the rate is known.
    unit_s: float | None = 1.0
    origin: float = 0.0
    origin_ns: int = 0
    dated: bool = False
    zoned: bool = False
    order: DateOrder = "dmy"
    # After this long the times begin again: at midnight, or where a counter overflows.
    wrap_s: float | None = None

    @property
    def numbers(self) -> list[int]:
        return list(self.columns) if self.form in ("number", "hhmmss") else []

    @property
    def words(self) -> list[int]:
        return [] if self.numbers else list(self.columns)

    def seconds(self, numbers: Floats, cells: Cells, after_s: float = 0.0) -> Floats:
        """NaN where a row has no time. `after_s` is the row before's, to count wraps from."""
        if self.form == "stamp":
            stamps = read_stamps(_joined(cells), self.order)
            times = np.where(stamps == NO_TIME, np.nan, (stamps - self.origin_ns) / NS)
        else:
            column = _durations(cells) if self.form == "duration" else numbers[0]
            column = np.where(abs(column) < 1e30, column, np.nan)
            column = _from_hhmmss(column) if self.form == "hhmmss" else column
            times = (column - self.origin) * (self.unit_s or 1.0)
        if self.wrap_s:
            known = np.isfinite(times)
            wraps = np.rint(np.diff(times[known], prepend=after_s) / self.wrap_s)
            # A counter that leaps forward has passed a gap.
            wraps = np.minimum(wraps, 0) if self.form == "number" else wraps
            times[known] -= self.wrap_s * np.cumsum(wraps)
        return times


def _joined(cells: Cells) -> NDArray[np.bytes_]:
    """One column; or a date and a time; or the six parts of them."""
    text = cells[0]
    for mark, part in zip(" " if len(cells) == 2 else "-- ::", cells[1:], strict=False):
        text = np.strings.strip(text) + mark.encode() + np.strings.strip(part)
    return text


def _durations(cells: Cells) -> Floats:
    return np.array([read_duration(cell.decode("latin-1")) for cell in cells[0]], float)


def _from_hhmmss(numbers: Floats) -> Floats:
    return numbers - 40 * (numbers // 100) - 2400 * (numbers // 10_000)


def is_time_name(name: str) -> bool:
    return any(map(_TIME_WORDS.fullmatch, words_of(name)))


def stamp_columns(columns: list[Column]) -> tuple[int, ...]:
    kinds = [column.kind for column in columns]
    if "stamp" in kinds:
        return tuple(kinds.index(kind) for kind in ("date", "stamp") if kind in kinds)
    names = [re.sub("(ute|ond)?s?$", "", column.name.lower()) for column in columns]
    return tuple(map(names.index, _DATE_PARTS)) if set(_DATE_PARTS) <= set(names) else ()


def stamp_axis(
    file: Recording, columns: tuple[int, ...], top: Cells, bottom: Cells, hint_ns: int | None
) -> TimeAxis:
    """From the file's first cells and its last. Sets the file's `date_doubt`."""
    texts = _joined(top)
    some = [*texts[:50], *texts[50 :: len(texts) // 2000 + 1], *texts[-50:], *_joined(bottom)[-50:]]
    if not (stamps := [stamp for text in some if (stamp := Stamp.of(text.decode("latin-1")))]):
        raise file.error("its dates cannot be read. Save them as 2026-01-05 00:09:00.123.")
    first = stamps[0]
    next_day = next((s for s in stamps if s.match["date"] != first.match["date"]), first)
    order, file.date_doubt = date_order(file, first, next_day, hint_ns)
    axis = TimeAxis("stamp", columns, origin_ns=first.utc_ns(order) or 0, order=order)
    axis.dated, axis.zoned, axis.wrap_s = first.dated, first.zoned, None if first.dated else DAY_S
    return axis


def duration_axis(column: int, top: Cells) -> TimeAxis:
    times = _durations([top[0][:50]])
    origin = float(next(iter(times[abs(times) < 1e9]), 0))
    return TimeAxis("duration", (column,), origin=origin, origin_ns=round(origin * NS))


def _unit_s(column: Column) -> float | None:
    return time_unit_s(column.unit) or time_unit_s(column.label)


def _rises(values: Floats) -> bool:
    """Whether a column keeps rising, as no measured wave does."""
    values = values[np.isfinite(values)]
    lag = max(1, len(values) // 50)
    rise = np.diff(values[::lag])
    forwards = (
        len(rise) > 0 and np.mean(np.diff(values) >= 0) > 0.6 and max(values[-2:]) > values[0]
    )
    return bool(forwards and np.mean(rise >= 0) > 0.95)


def time_columns(columns: list[Column], values: dict[int, Floats]) -> tuple[list[int], list[int]]:
    """Among the numeric columns: those of times, and those that count the rows."""
    timed: list[int] = []
    counted: list[int] = []
    for k, column in ((k, columns[k]) for k in values):
        if parse_unit(column.unit) or kind_by_name(column.name):
            continue
        words, named = words_of(column.name), is_time_name(column.name)
        known = values[k][np.isfinite(values[k])]
        counts = len(known) > 1 and not (known % 1).any() and np.median(np.diff(known)) == 1
        if counts and not (named and (_unit_s(column) or words != ["x"])):
            counted.append(k)
        elif (
            len(known)
            and named
            and (len(words[0]) > 1 or _rises(known) or _rises(-known) or len(known) < 3)
        ) or any(np.array_equal(values[k], values[other]) for other in timed):
            timed.append(k)
        elif _rises(known) and len(known) > 8 and (k == min(values) or _unit_s(column)):
            (counted if any(map(_INDEX_WORDS.fullmatch, words)) else timed).append(k)
    return timed, counted


def number_axis(
    file: Recording, columns: list[Column], values: dict[int, Floats], timed: list[int]
) -> TimeAxis:
    """From the finest of the columns `timed`. Large numbers are dates."""
    known = {k: values[k][abs(values[k]) < 1e30] for k in timed}
    k = max(timed, key=lambda k: len(np.unique(known[k])))
    times, unit_s = known[k], _unit_s(columns[k]) or 1.0
    first = float(next(iter(times), 0))
    days = (
        Stamp.of(f"{day:.0f} 00:00") for other in timed if other != k for day in known[other][:1]
    )
    midnight_ns = next((day.utc_ns("ymd") for day in days if day), None)
    if _is_hhmmss(times, columns[k], beside_date=midnight_ns is not None):
        origin = float(_from_hhmmss(times[:1])[0])
        origin_ns = (midnight_ns or 0) + round(origin * 1e6) * 1000
        return TimeAxis("hhmmss", (k,), 1.0, origin, origin_ns, bool(midnight_ns), wrap_s=DAY_S)
    step = 2 * (float(np.median(times)) - first) / (len(times) - 1) if len(times) > 1 else 0
    epoch = epoch_of(first, abs(step), unit_s)
    if epoch and not _OTHER_EPOCHS & set(words_of(columns[k].label)):
        start_ns = epoch.start_ns(file, first)
        return TimeAxis("number", (k,), epoch.unit_s, first, start_ns, True, epoch.zoned)
    origin_ns = round(first * unit_s * NS) if abs(first * unit_s) < 1e9 else 0
    wrap_s = 2**32 * unit_s if unit_s in (1e-3, 1e-6) and not (times % 1).any() else None
    return TimeAxis("number", (k,), unit_s, first, origin_ns, wrap_s=wrap_s)


def _is_hhmmss(times: Floats, column: Column, beside_date: bool) -> bool:
    """130959.9 is a time of day if its name or a date says so, or 131000.0 comes next."""
    if not len(times) or not ((times >= 0) & (times < 240_000) & (times % 100 < 60)).all():
        return False
    leaps = np.diff(times // 100) != 0
    shown = leaps.any() and (times[:-1][leaps] % 100 >= 59).all() and times[1:][leaps][0] % 100 < 1
    return "hhmmss" in column.label.lower() or (not _unit_s(column) and bool(shown or beside_date))
