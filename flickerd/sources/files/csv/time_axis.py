"""The time axis of a CSV file: seconds, an index, dates, or none."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import NS, Floats
from flickerd.sources.files.csv.cells import Cells, read_number
from flickerd.sources.files.csv.layout import Column, CsvLayout
from flickerd.sources.files.timestamps.parse import NO_TIME, Stamp, read_stamps
from flickerd.sources.files.units import kind_by_name, parse_unit, words_of

_DAY_NS = 86_400 * NS
_TIME_WORDS = re.compile(
    r"t|x|.*time.*|sec(ond)?s?|(milli|micro|nano)seconds?|elapsed|epoch|.*zeit|temps|tiempo"
    r"|tempo|tid|время|时间|date|utc"
)
_INDEX_WORDS = re.compile(r"index|idx|samples?|seq(uence)?|n|no|nr|num(ber)?|row|k|id|count|cycle")
_SECONDS = {
    r"s|sec(ond)?s?|sekunden?|с": 1.0,
    r"ms(ec)?|millis(econds?)?|мс": 1e-3,
    r"[uµμ]s(ec)?|microseconds?|мкс": 1e-6,
    r"ns(ec)?|nanoseconds?": 1e-9,
    r"min(utes?)?": 60.0,
    r"h|hours?": 3600.0,
    r"d|days?": 86_400.0,
}
# Seconds since 1970, for the years 2001 to 2096; and a spreadsheet's days, for 1982 to 2091.
_UNIX_S, _SPREADSHEET_DAYS, _SPREADSHEET_1970 = (1e9, 4e9), (30_000, 70_000), 25_569
_RATE_LABEL = re.compile(r"sampl\w*[ _]*(rate|freq\w*)|\bfs\b|\brate\b", re.I)
_PERIOD_LABEL = re.compile(r"increment|sampl\w*[ _]*(interval|period)|delta[ _]?[tx]|\bdt\b", re.I)
_VALUE_AND_UNIT = re.compile(
    r"\W*(?:\(\S*\)|\[\S*\]|hz|s\b)?[\s:=]*(\d[\d.,]*(?:e[-+]?\d+)?)\s*(\S*)", re.I
)


@dataclass
class TimeAxis:
    """Turns a table's time columns into seconds from `origin_ns`."""

    # A column of numbers, or the columns of a date and a time, or neither.
    number: int | None = None
    words: tuple[int, ...] = ()
    # None for an index, until the rate is known.
    unit_s: float | None = 1.0
    origin: float = 0.0
    origin_ns: int = 0
    dated: bool = False
    zoned: bool = False
    day_first: bool = True

    @property
    def numbers(self) -> list[int]:
        return [] if self.number is None else [self.number]

    def seconds(self, numbers: Floats, cells: Cells, after_s: float = 0.0) -> Floats:
        """NaN where a row has no time. `after_s` is the row before's, to count midnights from."""
        if self.number is not None:
            column = np.where(abs(numbers[0]) < 1e30, numbers[0], np.nan)
            return (column - self.origin) * (self.unit_s or 1.0)
        stamps = read_stamps(_joined(cells), self.day_first)
        known = stamps != NO_TIME
        times = np.full(len(stamps), np.nan)
        times[known] = (stamps[known] - self.origin_ns) / NS
        if not self.dated:
            midnights = np.rint(np.diff(times[known], prepend=after_s) / 86_400)
            times[known] -= 86_400 * np.cumsum(midnights)
        return times


def _joined(cells: Cells) -> NDArray[np.bytes_]:
    return cells[0] if len(cells) == 1 else np.strings.add(np.strings.add(cells[0], b" "), cells[1])


def stamps_of(cells: Cells) -> list[Stamp]:
    """The first and the last stamp among these cells."""
    texts = _joined(cells)
    ends = []
    for some in (texts[:50], texts[:-50:-1]):
        stamps = (Stamp.of(text.decode("latin-1")) for text in some)
        ends += [stamp for stamp in stamps if stamp][:1]
    return ends


def date_columns(columns: list[Column]) -> tuple[int, ...]:
    kinds = [column.kind for column in columns]
    if "stamp" not in kinds:
        return ()
    return tuple(kinds.index(kind) for kind in ("date", "stamp") if kind in kinds)


def date_axis(
    words: tuple[int, ...], first: Stamp, last: Stamp, hint_ns: int | None
) -> tuple[TimeAxis, str | None]:
    """The axis, and the doubt if the file could be day first or month first."""
    readings = {}
    for day_first in (True, False):
        start, end = first.utc_ns(day_first), last.utc_ns(day_first)
        if start is not None:
            readings[day_first] = (abs(end - start) if end is not None else 1 << 62, start)
    day_first, doubt = min(readings, key=lambda order: readings[order][0], default=True), None
    if not readings:
        doubt = f'"{first.match[0]}" is not a date. Save the times as 2026-01-05 00:09:00.123.'
    elif len({start for _, start in readings.values()}) > len({s for s, _ in readings.values()}):
        if hint_ns is None:
            doubt = (
                f'the date "{first.match["date"]}" may have its day or its month first. Give the '
                "first sample's time with `start`, or save the dates as 2026-01-05."
            )
        else:
            day_first = min(readings, key=lambda order: abs(readings[order][1] - hint_ns))
    origin_ns = readings[day_first][1] if readings else 0
    axis = TimeAxis(None, words, 1.0, 0.0, origin_ns, first.dated, first.zoned, day_first)
    return axis, doubt


def _unit_s(column: Column) -> float | None:
    for word in [column.unit.lower(), *reversed(words_of(column.label))]:
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(pattern, word):
                return seconds
    return None


def _rises(values: Floats) -> bool:
    """Whether a column keeps rising, as no measured wave does."""
    values = values[np.isfinite(values)]
    lag = max(1, len(values) // 50)
    rise = np.diff(values[::lag])
    forwards = len(rise) > 0 and np.mean(np.diff(values) >= 0) > 0.6 and values[-1] > values[0]
    return bool(forwards and np.mean(rise >= 0) > 0.95)


def number_axis(columns: list[Column], values: dict[int, Floats]) -> tuple[TimeAxis, set[int]]:
    """The axis among the numeric columns, and every column that is a time or an index."""
    timed, counted = [], []
    for k, column in ((k, columns[k]) for k in values):
        if parse_unit(column.unit) or kind_by_name(column.name):
            continue
        words = words_of(column.name)
        known = values[k][np.isfinite(values[k])]
        named = any(map(_TIME_WORDS.fullmatch, words))
        counts = len(known) > 1 and not (known % 1).any() and np.median(np.diff(known)) == 1
        if counts and not (named and (_unit_s(column) or words != ["x"])):
            counted.append(k)
        elif (
            len(known)
            and named
            and (len(words[0]) > 1 or _rises(known) or _rises(-known) or len(known) < 3)
        ):
            timed.append(k)
        elif _rises(known) and len(known) > 8 and (k == min(values) or _unit_s(column)):
            (counted if any(map(_INDEX_WORDS.fullmatch, words)) else timed).append(k)
    if not timed + counted:
        return TimeAxis(), set()
    k = max(timed, key=lambda k: len(np.unique(values[k]))) if timed else counted[0]
    origin = float(values[k][np.isfinite(values[k])][0])
    axis = TimeAxis(k, (), (_unit_s(columns[k]) or 1.0) if timed else None, origin)
    if timed:
        _find_epoch(axis, float(np.nanmedian(values[k])) - origin, len(values[k]))
    return axis, {*timed, *counted}


def _find_epoch(axis: TimeAxis, half_span: float, rows: int) -> None:
    """Large times count from 1970, or are a spreadsheet's dates."""
    assert axis.unit_s
    for unit_s in (axis.unit_s, 1.0, 1e-3, 1e-6, 1e-9):
        if _UNIX_S[0] < axis.origin * unit_s < _UNIX_S[1]:
            axis.unit_s, axis.dated, axis.zoned = unit_s, True, True
            axis.origin_ns = round(axis.origin * unit_s * 1e6) * 1000
            return
    in_days = axis.unit_s == 86_400 or (axis.unit_s == 1 and 2 * half_span < 5e-7 * rows)
    if in_days and _SPREADSHEET_DAYS[0] < axis.origin < _SPREADSHEET_DAYS[1]:
        axis.unit_s, axis.dated = 86_400.0, True
        axis.origin_ns = round((axis.origin - _SPREADSHEET_1970) * _DAY_NS / 1000) * 1000
    elif abs(axis.origin * axis.unit_s) < _UNIX_S[0]:
        axis.origin_ns = round(axis.origin * axis.unit_s * NS)


def stated_rate(layout: CsvLayout) -> float | None:
    """A rate or a period in the header: after its label, or under it."""
    comma = layout.table.decimal_comma
    for cells, below in zip(layout.header, [*layout.header[1:], []], strict=False):
        for k, cell in enumerate(cells):
            label = _RATE_LABEL.search(cell) or _PERIOD_LABEL.search(cell)
            if not label:
                continue
            for text in (" ".join([cell[label.end() :], *cells[k + 1 : k + 4]]), *below[k : k + 1]):
                found = _VALUE_AND_UNIT.match(text)
                value = read_number(found[1], comma) if found else None
                if found and value:
                    unit = " ".join([*re.findall(r"[(\[](.*?)[)\]]", cell), found[2]])
                    return _in_hertz(value, unit, label.re is _RATE_LABEL)
    return None


def _in_hertz(value: float, unit: str, is_rate: bool) -> float:
    if is_rate:
        prefix = re.match(r"\s*([kKMG])(hz|s)", unit, re.I)
        return value * ({"k": 1e3, "m": 1e6, "g": 1e9}[prefix[1].lower()] if prefix else 1)
    return float(f"{1 / (value * (_unit_s(Column(unit, unit, '', 'number')) or 1)):.12g}")
