"""Logs of ten-minute values: columns whose rows each have a time, and need not be evenly spaced."""

import math
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import NS, Floats, to_datetime
from flickerd.errors import InputError
from flickerd.sources.files.csv.cells import read_number
from flickerd.sources.files.csv.reader import Csv
from flickerd.sources.files.formats import open_recordings
from flickerd.sources.files.pqdif.observations import Quantity, read_observations
from flickerd.sources.files.pqdif.reader import FLICKER_TERMS, Pqdif
from flickerd.sources.files.recording import TIME_RANGE_NS, FileChannel, Hints, Recording

# In one column of a table, or in all that is read of a PQDIF file.
MAX_LOG_VALUES = 1 << 22

_DAY_S = 86_400
_CLEAR = re.compile(
    r"|-+|no?|nein|non|false|falsch|faux|ok|good|valid|none|normal|0x0+|nan|null|n/a"
    r"|(un|not )flagged"
)
_OF_FLICKER = re.compile(r"pst|plt|flick|flag|mark|status", re.I)
_MARKS: dict[Literal["start", "end"], str] = {
    "start": r"start|begin|anfang|d[eé]but|inicio|\b(from|von)\b",
    "end": r"stop|\b(end|ende|endtime|endzeit|fin|to|bis)\b",
}
_OFFSET = re.compile(r"(?:utc|gmt) ?([-+])(\d\d?)(?::?(\d\d))?")


@dataclass(frozen=True)
class Readings:
    """One column: whole seconds since 1970 by the log's own clock, and a value or NaN for each."""

    stamps_s: NDArray[np.int64]
    values: Floats

    def where(self, rows: NDArray[np.bool_]) -> "Readings":
        return Readings(self.stamps_s[rows], self.values[rows])


class LogFile(ABC):
    """One file's columns."""

    # Whether the stamps are known to be UTC, and which end of an interval they are named after.
    zoned: bool
    stamps: Literal["start", "end"] | None = None

    def __init__(self, file: Recording) -> None:
        self.file = file
        self.channels: list[FileChannel] = []
        # What the format itself says of a column: "Pst" or "Plt", and its phase.
        self.terms: dict[int, str] = {}
        self.phases: dict[int, str] = {}

    @abstractmethod
    def read(self, numbers: Sequence[int], flags: Sequence[int]) -> dict[int, Readings]:
        """These columns, in the file's order. A flag is 1 where it is set, and otherwise 0."""

    def _readings(self, start_ns: int, times_s: Floats, values: Floats) -> Readings:
        stamps_s = np.round(start_ns / NS + times_s)
        known = (stamps_s > TIME_RANGE_NS.start / NS) & (stamps_s < TIME_RANGE_NS.stop / NS)
        if np.isfinite(values[~known]).any():
            self.file.warn("Rows whose time cannot be read are left out.")
        return Readings(stamps_s[known].astype(np.int64), values[known])

    def _check_count(self, count: int) -> None:
        if count > MAX_LOG_VALUES:
            raise self.file.error(
                f"it has over {MAX_LOG_VALUES} values, which is the limit. Export a shorter period."
            )


def open_logs(paths: Sequence[Path], hints: Hints) -> Iterator[LogFile]:
    # The stamps stay as they are written: which hour one means depends on those around it.
    for file in open_recordings(paths, replace(hints, zone=UTC, is_log=True)):
        if isinstance(file, Pqdif):
            yield _PqdifLog(file, hints)
        elif isinstance(file, Csv):
            yield _TableLog(file, hints)
        else:
            raise InputError(
                f"{file.name}: a Pst log is a PQDIF file, a CSV file or a workbook. To meter this "
                "recording, leave out `pst_log`."
            )


class _PqdifLog(LogFile):
    """A column is one series of flicker or flags, through all the observations."""

    def __init__(self, file: Pqdif, hints: Hints) -> None:
        super().__init__(file)
        pieces: dict[tuple[str, str, str, str], list[Readings]] = defaultdict(list)
        zones, count = set(), 0
        for observation in read_observations(file):
            if hints.observation not in (None, observation.number):
                continue
            for quantity in filter(_is_of_flicker, observation.quantities):
                self._check_count(count := count + quantity.values.count)
                term = FLICKER_TERMS.get(quantity.characteristic, "")
                term = "" if quantity.value_type == "STATUS" else term
                key = observation.source, _name(quantity), term, quantity.phase
                times_s, values = quantity.times.read(), quantity.values.read()
                pieces[key].append(self._readings(observation.start_ns, times_s, values))
                zones.add(observation.zoned)
        if len(zones) > 1:
            raise file.error("only some of its times are in UTC. Choose one `observation`.")
        self.zoned, self._columns = all(zones), list(pieces.values())
        several = len({source for source, *_ in pieces}) > 1
        for k, (source, name, term, phase) in enumerate(pieces):
            self.channels.append(FileChannel(f"{source}/{name}" if several else name))
            self.terms |= {k: term} if term else {}
            self.phases |= {k: phase} if phase else {}

    def read(self, numbers: Sequence[int], flags: Sequence[int]) -> dict[int, Readings]:
        found = {}
        for k in (*numbers, *flags):
            pieces = sorted(self._columns[k], key=lambda piece: piece.stamps_s[:1].tolist())
            values = np.concatenate([piece.values for piece in pieces])
            values = 1.0 * (np.nan_to_num(values) != 0) if k in flags else values
            found[k] = Readings(np.concatenate([piece.stamps_s for piece in pieces]), values)
        return found


def _is_of_flicker(quantity: Quantity) -> bool:
    named = quantity.characteristic in FLICKER_TERMS or _OF_FLICKER.search(quantity.name)
    return bool(named and quantity.value_type and not quantity.is_waveform)


def _name(quantity: Quantity) -> str:
    """The channel's name, and whatever else tells its series from others."""
    term = FLICKER_TERMS.get(quantity.characteristic, "")
    words = [
        quantity.name or quantity.phase.upper(),
        term * (term.lower() not in quantity.name.lower()),
        "sliding" * (quantity.characteristic == "FLKR_PLTSLIDE"),
        "current" * (quantity.measured == "current"),
        quantity.value_type.lower() * (quantity.value_type != "VAL"),
    ]
    return " ".join(word for word in words if word)


class _TableLog(LogFile):
    """The columns are numbered as `inspect` does it, and those of text come after."""

    def __init__(self, file: Csv, hints: Hints) -> None:
        super().__init__(file)
        self._table = table = file.as_table()
        columns = table.layout.columns
        texts = [k for k, column in enumerate(columns) if column.kind == "text" and column.label]
        self._places = [*table.places, *texts]
        self.channels = [*file.channels, *(FileChannel(columns[k].label) for k in texts)]
        label = " ".join(
            f"{columns[k].label} {columns[k].unit}" for k in table.axis.columns
        ).lower()
        marks = [
            mark for mark, words in _MARKS.items() if re.search(words, label.replace("_", " "))
        ]
        self.stamps = marks[0] if len(marks) == 1 else None
        self.zoned, self._start_ns = file.zoned, file.start_ns
        if (offset := _OFFSET.search(label)) and not table.axis.zoned:
            east_s = 3600 * int(offset[2]) + 60 * int(offset[3] or 0)
            self.zoned, self._start_ns = True, file.start_ns - int(f"{offset[1]}{east_s}") * NS
        if file.date_doubt or not (file.dated and table.axis.columns and table.axis.unit_s):
            raise file.error(
                file.date_doubt
                or "its rows have no dates. Export a date and a time for each interval."
            )
        if hints.start_ns is not None and abs(hints.start_ns - file.start_ns) > 2 * _DAY_S * NS:
            raise file.error(
                f"its first row is dated {to_datetime(file.start_ns):%Y-%m-%d}. For a log, `start` "
                "only settles the order of day and month: give that row's date, or leave it out."
            )

    def read(self, numbers: Sequence[int], flags: Sequence[int]) -> dict[int, Readings]:
        layout, axis, _, texts = self._table
        parts, count, last_s = [], 0, 0.0
        for values, cells in layout.table.pieces(
            texts(),
            layout.header_lines + 1,
            axis.numbers + [self._places[k] for k in numbers],
            axis.words + [self._places[k] for k in flags],
        ):
            self._check_count(count := count + values.shape[1])
            times_s = axis.seconds(values, cells[: len(axis.words)], last_s)
            last_s = next(iter(times_s[np.isfinite(times_s)][-1:]), last_s)
            marks = [list(map(_is_set, column)) for column in cells[len(axis.words) :]]
            parts.append(np.array([times_s, *values[len(axis.numbers) :], *marks], float))
        times_s, *columns = np.hstack(parts)
        # A row with neither a time nor a value is a blank line or a remark.
        rows = np.isfinite([times_s, *columns[: len(numbers)]]).any(axis=0)
        return {
            k: self._readings(self._start_ns, times_s[rows], column[rows])
            for k, column in zip((*numbers, *flags), columns, strict=True)
        }


def _is_set(cell: bytes) -> bool:
    text = cell.decode("latin-1").strip(" '\"").lower()
    number = read_number(text, decimal_comma="," in text)
    # A mark such as "*" is read as NaN too.
    if number is None or math.isnan(number):
        return not _CLEAR.fullmatch(text)
    return number != 0
