"""Dates and times as recorders and spreadsheets write them, read a column at a time."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import NS, to_ns
from flickerd.sources.files.recording import TIME_RANGE_NS

NO_TIME = np.iinfo(np.int64).min
DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?:\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{1,2}[- ./]+[a-z]{3,9}[- ./,]+\d{2,4}"
    r"|[a-z]{3,9}[- .]+\d{1,2}[- .,]+\d{4}|\d{8}(?=[t _]))"
)
_ZONE = (
    r" *(?P<half>[ap]m)? *"
    r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?[ '\"]*"
)
_STAMP = re.compile(
    rf"[ '\"]*(?:(?P<date>{_DATE})[t _,.-]+|(?P<days>-?\d{{1,4}}) days?,? \+?)?"
    rf"(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,:]\d*)?))?{_ZONE}",
    re.I | re.A,
)
# 20260105000900.123, in 12, 14, 17 or 20 digits. Unix time has 10, 13, 16 or 19.
_COMPACT = re.compile(
    r"[ '\"]*(?P<date>(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[t _-]?(?P<hour>[01]\d|2[0-3])"
    rf"(?P<minute>[0-5]\d)(?P<second>[0-5]\d(?:[.,]\d*|\d{{3}}|\d{{6}})?)?{_ZONE}",
    re.I | re.A,
)


def is_date(text: str) -> bool:
    return bool(re.fullmatch(_DATE, text, re.I | re.A))


@dataclass(frozen=True)
class Stamp:
    """The date and time in one cell. Without a date, times count from midnight."""

    match: re.Match[str]

    @classmethod
    def of(cls, text: str) -> "Stamp | None":
        match = _STAMP.fullmatch(text) or _COMPACT.fullmatch(text)
        return cls(match) if match else None

    @property
    def dated(self) -> bool:
        return bool(self.match["date"])

    @property
    def zoned(self) -> bool:
        return bool(self.match["zone"])

    def minute_ns(self, order: DateOrder) -> int | None:
        """The start of the minute, or None if there is no such date."""
        match = self.match
        hour, minute = int(match["hour"]), int(match["minute"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        if match["sign"]:
            east = 60 * int(match["hours"]) + int(match["minutes"] or 0)
            minute -= east if match["sign"] == "+" else -east
        days = int(match.groupdict().get("days") or 0)
        day_ns = _day_ns(match["date"], order) if self.dated else days * 86_400 * NS
        if day_ns is None or int(match["minute"]) > 59 or (self.dated and hour > 24):
            return None
        return day_ns + (60 * hour + minute) * 60 * NS

    def utc_ns(self, order: DateOrder) -> int | None:
        minute_ns = self.minute_ns(order)
        seconds = float(re.sub(r"^(\d\d?)[.,:]?", r"\1.", self.match["second"] or "0"))
        return None if minute_ns is None else minute_ns + round(seconds * NS)


def _day_ns(date: str, order: DateOrder) -> int | None:
    """`order` decides only what the form leaves open: 01.02.2026 is always February."""
    numbers = re.findall(r"\d+", date)
    with suppress(ValueError):
        if name := re.search(r"[a-z]{3}", date.lower()):
            day, month, year = numbers[0], str(_MONTHS.index(name[0]) + 1), numbers[1]
        elif len(numbers) == 1:
            year, month, day = date[:4], date[4:6], date[6:]
        elif len(numbers[0]) == 4 or (order == "ymd" and len(numbers[0] + numbers[2]) == 4):
            year, month, day = numbers
        elif order == "dmy" or "." in date:
            day, month, year = numbers
        else:
            month, day, year = numbers
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        day_ns = to_ns(datetime(century + int(year), int(month), int(day), tzinfo=UTC))
        return day_ns if day_ns in TIME_RANGE_NS else None
    return None


def read_stamps(cells: NDArray[np.bytes_], order: DateOrder) -> NDArray[np.int64]:
    """Nanoseconds for each cell, or NO_TIME. Only the first cell of each minute is parsed whole."""
    result = np.full(len(cells), NO_TIME)
    chars = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)
    changes: dict[int, NDArray[np.intp]] = {}
    row = 0
    while row < len(cells):
        stamp = Stamp.of(cells[row].decode("latin-1"))
        minute_ns = stamp.minute_ns(order) if stamp else None
        end = row + 1
        if stamp and minute_ns is not None:
            result[row] = minute_ns
            if (at := stamp.match.start("second")) > 0:
                if at not in changes:
                    differs = (chars[1:, :at] != chars[:-1, :at]).any(axis=1)
                    changes[at] = np.append(np.flatnonzero(differs) + 1, len(cells))
                end = int(changes[at][np.searchsorted(changes[at], row, side="right")])
                seconds_ns = _seconds_ns(chars[row:end, at : at + 13])
                result[row:end] = np.where(seconds_ns < 0, NO_TIME, minute_ns + seconds_ns)
        row = end
    return result


def _seconds_ns(chars: NDArray[np.uint8]) -> NDArray[np.int64]:
    """Reads "5", "05", "05.123…" and "05123…" from the start of each row, or gives -1."""
    chars = np.pad(chars, ((0, 0), (0, 13 - chars.shape[1])))
    one_digit = chars[:, 1] - np.uint8(48) > 9
    chars[one_digit, 1:] = chars[one_digit, :-1]
    chars[one_digit, 0] = 48
    no_mark = chars[:, 2] - np.uint8(48) <= 9
    chars[no_mark, 3:] = chars[no_mark, 2:-1]
    chars[no_mark, 2] = ord(".")
    digits = chars - np.uint8(48)
    has_fraction = np.isin(chars[:, 2], list(b".,:"))
    in_fraction = np.logical_and.accumulate(digits[:, 3:12] <= 9, axis=1) & has_fraction[:, None]
    fraction_ns = (digits[:, 3:12] * in_fraction) @ 10 ** np.arange(8, -1, -1)
    whole = digits[:, :2] @ np.array([10, 1])
    return np.where((digits[:, :2] <= 9).all(axis=1) & (whole <= 60), whole * NS + fraction_ns, -1)
