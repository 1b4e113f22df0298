"""Dates and times as recorders and spreadsheets write them, read a column at a time."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import NS, to_ns
from flickerd.sources.files.recording import TIME_RANGE_NS

NO_TIME = np.iinfo(np.int64).min

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?:\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{1,2}[- ./]+[a-z]{3,9}[- ./,]+\d{2,4}"
    r"|[a-z]{3,9}[- .]+\d{1,2}[- .,]+\d{4}|\d{8}(?=[t _]))"
)
_STAMP = re.compile(
    rf"[ '\"]*(?:(?P<date>{_DATE})[t _,.-]+)?(?P<hour>\d{{1,2}}):(?P<minute>\d\d?)"
    r"(?::(?P<second>\d\d?(?:[.,:]\d*)?))? *(?P<half>[ap]m)? *"
    r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?[ '\"]*",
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
        match = _STAMP.fullmatch(text)
        return cls(match) if match else None

    @property
    def dated(self) -> bool:
        return bool(self.match["date"])

    @property
    def zoned(self) -> bool:
        return bool(self.match["zone"])

    def minute_ns(self, day_first: bool) -> int | None:
        """The start of the minute, or None if there is no such date."""
        match = self.match
        hour, minute = int(match["hour"]), int(match["minute"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        if match["sign"]:
            east = 60 * int(match["hours"]) + int(match["minutes"] or 0)
            minute -= east if match["sign"] == "+" else -east
        day_ns = _day_ns(match["date"], day_first) if self.dated else 0
        if day_ns is None or int(match["minute"]) > 59 or (self.dated and hour > 24):
            return None
        return day_ns + (60 * hour + minute) * 60 * NS

    def utc_ns(self, day_first: bool) -> int | None:
        minute_ns = self.minute_ns(day_first)
        seconds = float(re.sub("[,:]", ".", self.match["second"] or "0"))
        return None if minute_ns is None else minute_ns + round(seconds * NS)


def _day_ns(date: str, day_first: bool) -> int | None:
    """`day_first` decides only what the form leaves open: 01.02.2026 is always February."""
    numbers = re.findall(r"\d+", date)
    with suppress(ValueError):
        if name := re.search(r"[a-z]{3}", date.lower()):
            day, month, year = numbers[0], str(_MONTHS.index(name[0]) + 1), numbers[1]
        elif len(numbers) == 1:
            year, month, day = date[:4], date[4:6], date[6:]
        elif len(numbers[0]) == 4:
            year, month, day = numbers
        elif day_first or "." in date:
            day, month, year = numbers
        else:
            month, day, year = numbers
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        day_ns = to_ns(datetime(century + int(year), int(month), int(day), tzinfo=UTC))
        return day_ns if day_ns in TIME_RANGE_NS else None
    return None


def read_stamps(cells: NDArray[np.bytes_], day_first: bool) -> NDArray[np.int64]:
    """Nanoseconds for each cell, or NO_TIME. Only the first cell of each minute is parsed whole."""
    result = np.full(len(cells), NO_TIME)
    chars = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)
    changes: dict[int, NDArray[np.intp]] = {}
    row = 0
    while row < len(cells):
        stamp = Stamp.of(cells[row].decode("latin-1"))
        minute_ns = stamp.minute_ns(day_first) if stamp else None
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
    """Reads "5", "05" and "05.123…" from the start of each row, or gives -1."""
    chars = np.pad(chars, ((0, 0), (0, 13 - chars.shape[1])))
    one_digit = chars[:, 1] - np.uint8(48) > 9
    chars[one_digit, 1:] = chars[one_digit, :-1]
    chars[one_digit, 0] = 48
    digits = chars - np.uint8(48)
    has_fraction = np.isin(chars[:, 2], list(b".,:"))
    in_fraction = np.logical_and.accumulate(digits[:, 3:12] <= 9, axis=1) & has_fraction[:, None]
    fraction_ns = (digits[:, 3:12] * in_fraction) @ 10 ** np.arange(8, -1, -1)
    whole = digits[:, :2] @ np.array([10, 1])
    return np.where((digits[:, :2] <= 9).all(axis=1) & (whole <= 60), whole * NS + fraction_ns, -1)
