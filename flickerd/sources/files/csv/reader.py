"""CSV files as people save them."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import NS, Floats
from flickerd._base.encoding import encoding_of
from flickerd.sources.files.csv import time_axis
from flickerd.sources.files.csv.cells import PIECE_BYTES, drop_marks, lines_at, read_lines
from flickerd.sources.files.csv.header import NAMES, UNITS, label_of
from flickerd.sources.files.csv.layout import CsvLayout, find_layout
from flickerd.sources.files.csv.time_axis import TimeAxis
from flickerd.sources.files.recording import FileChannel, Hints, RecordingInfo
from flickerd.sources.files.timestamps.conventions import date_order
from flickerd.sources.files.timestamps.local import elapsed_s
from flickerd.sources.files.timestamps.regrid import Rows, Timed
from flickerd.sources.files.units import split_unit, symbol_of

# The labels of empty columns that are no channels: a scope's details, and LabVIEW's spare columns.
_NO_CHANNEL = re.compile(r"|start|increment|t0|tinc|xvalue|comment")


class CsvTable(NamedTuple):
    """A file's rows as they are written, for a log that is not evenly sampled."""

    layout: CsvLayout
    axis: TimeAxis
    # The column of each channel.
    places: list[int]
    texts: Callable[[], Iterator[str]]


class Csv(Timed):
    info = RecordingInfo("csv")

    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path)
        self._size, self._zone = path.stat().st_size, hints.zone
        head = self._read_head()
        places = range(PIECE_BYTES, self._size, self._size // 16 + 1)
        further = (lines_at(self, path, self._encoding, at, 1 << 14) for at in places)
        further_lines = [line for text in further for line in text.split("\n")[:8]]
        self._layout = layout = find_layout(self, head, further_lines)
        self._table, below = layout.table, self._below_header(head)
        body = layout.without_headers(below)
        numeric = [k for k, column in enumerate(layout.columns) if column.kind == "number"]
        values = dict(zip(numeric, self._table.parse(body, numeric)[0], strict=True))
        timed, counted = time_axis.time_columns(layout.columns, values)
        self._axis = self._find_axis(body, values, timed, counted, hints)
        self._choose_channels({*timed, *counted, *self._axis.columns})
        self._row_bytes = min(self._size, PIECE_BYTES) / (head.count("\n") + 1)
        self._header_bytes = len(head[: len(head) - len(below)].encode(self._encoding, "replace"))
        by_size = round(self._size / self._row_bytes) - layout.header_lines
        self.rows = max(len(values[numeric[0]]), by_size)
        self.start_ns, self.dated = self._axis.origin_ns, self._axis.dated
        labels = (layout.columns[k].label.lower() for k in self._axis.columns)
        self.zoned = self._axis.zoned or any("utc" in label for label in labels)
        self.localise(hints)
        if not hints.is_log:
            self._read_rate(body, hints)
        if not self.dated and self._axis.form not in ("stamp", "hhmmss"):
            self._start_from_header(hints)

    def _read_head(self) -> str:
        with self.path.open("rb") as file:
            start = file.read(1 << 16)
        self._encoding = encoding_of(start)
        top = start.decode(self._encoding, "replace").rstrip("\0")[:4096]
        if "\0" in top and (re.search("[\x01-\x08\x0e-\x19]", top) or not re.search(r"\d", top)):
            fix = "Export it as one of them."
            if self.path.suffix.lower() == ".dat":
                fix = "A COMTRADE .dat file needs its .cfg file beside it."
            raise self.error(f"it is not a WAV, COMTRADE, TDMS or CSV file. {fix}")
        pieces = read_lines(self, self.path, self._encoding)
        return next(pieces, "") + (next(pieces, "") if self._size <= PIECE_BYTES else "")

    def _below_header(self, head: str) -> str:
        return head.split("\n", self._layout.header_lines)[-1]

    def _find_axis(
        self,
        body: str,
        values: dict[int, Floats],
        timed: list[int],
        counted: list[int],
        hints: Hints,
    ) -> TimeAxis:
        columns = self._layout.columns
        if stamped := time_axis.stamp_columns(columns):
            tail = ""
            if self._size > PIECE_BYTES:
                tail = lines_at(self, self.path, self._encoding, self._size - (1 << 16), 1 << 16)
            top, bottom = (self._table.parse(text, [], stamped)[1] for text in (body, tail))
            return time_axis.stamp_axis(self, stamped, top, bottom, hints.start_ns)
        if timed:
            return time_axis.number_axis(self, columns, values, timed)
        for k in (k for k, column in enumerate(columns) if column.kind == "duration"):
            if k == 0 or time_axis.is_time_name(columns[k].name):
                return time_axis.duration_axis(k, self._table.parse(body, [], [k])[1])
        for k in counted:
            return TimeAxis("number", (k,), None, float(values[k][np.isfinite(values[k])][0]))
        return TimeAxis()

    def _choose_channels(self, times: set[int]) -> None:
        def is_channel(k: int) -> bool:
            label = label_of(columns[k].label)
            # A named column may be empty at first.
            named = not (_NO_CHANNEL.fullmatch(label) or (k == 0 and NAMES.fullmatch(label)))
            return columns[k].kind == "number" or (columns[k].kind == "empty" and named)

        columns, header = self._layout.columns, self._layout.header
        self._columns = [k for k in range(len(columns)) if k not in times and is_channel(k)]
        self.check_channel_count(len(self._columns))
        labels = [columns[k].label for k in self._columns]
        # The header's own list of names helps where the line above the table tells none apart.
        if len(set(labels) - {""}) < len(labels) or NAMES.fullmatch(label_of(labels[0])):
            stated = header.for_channels(NAMES, self._columns)
            labels = stated if all(stated) else labels
        units = map(symbol_of, header.for_channels(UNITS, self._columns))
        self.channels = [
            FileChannel(label or f"channel {n}", columns[k].unit or split_unit(label)[1] or unit)
            for n, (k, label, unit) in enumerate(zip(self._columns, labels, units, strict=True), 1)
        ]

    def _start_from_header(self, hints: Hints) -> None:
        header = self._layout.header
        if not (stamp := header.start()):
            return
        order, doubt = date_order(self, stamp, stamp, hints.start_ns)
        if doubt:
            self.warn(f"The start in its header is not used: {doubt}")
            return
        late_s = header.first_row_s(self.start_ns / NS if self._axis.columns else None)
        self.start_ns = (stamp.utc_ns(order) or 0) + round(late_s * NS)
        self.dated, self.zoned = True, stamp.zoned
        self.localise(hints)

    def _read_rate(self, body: str, hints: Hints) -> None:
        axis = self._axis
        self.rate_hz, self._stretch = 1.0, 1.0
        if axis.unit_s is None or not axis.columns:
            if rate_hz := hints.rate_hz or self._layout.header.rate_hz():
                self.rate_hz = self.check_rate(rate_hz)
            else:
                cause = "it has no column of times"
                for column in self._layout.columns:
                    if column.kind == "text" and time_axis.is_time_name(column.name):
                        cause = f'the times in "{column.label}" are in no form that is known'
                self.rate_doubt = (
                    f"{cause}, and its header gives no sample rate. Give the rate with `rate_hz`."
                )
            axis.unit_s = 1 / self.rate_hz
            axis.origin_ns = self.start_ns = round(min(abs(axis.origin * axis.unit_s), 1e9) * 1e9)
            return
        times, values = self._rows_in(body + "\n")
        own_hz = self.rate_from(times, values)
        # Times that rise by one may be a count of samples.
        given_hz = hints.rate_hz or (own_hz == 1 and self._layout.header.rate_hz())
        if given_hz:
            self.rate_hz = self.check_rate(given_hz)
            if not own_hz:
                self._axis = TimeAxis()
            elif abs(own_hz / given_hz - 1) > 0.01:
                self._stretch = own_hz / given_hz
                self.start_ns = self.start_ns if self.dated else 0
                if own_hz != 1:
                    self.warn(f"Its times give {own_hz:.6g} Hz. They are scaled to fit `rate_hz`.")
        elif own_hz:
            self.rate_hz = self.check_rate(own_hz)
        elif len(times) > 1 and times[-1] < times[0]:
            self.rate_doubt = "its times run backwards. Sort it with the oldest row first."
        else:
            self.rate_doubt = "its times do not show a sample rate. Give it with `rate_hz`."
        if self.rate_doubt:
            self._axis = TimeAxis()

    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        return self._rows(self._texts(), channels)

    def _texts(self) -> Iterator[str]:
        pieces = read_lines(self, self.path, self._encoding)
        texts = chain([self._below_header(next(pieces, ""))], pieces)
        return map(self._without_headers, texts)

    def as_table(self) -> CsvTable:
        return CsvTable(self._layout, self._axis, self._columns, self._texts)

    def _without_headers(self, text: str) -> str:
        rows = self._layout.without_headers(text)
        if len(rows) < len(text) and not self._axis.columns:
            self.warn("Its header comes again further down. The rows are read as following on.")
        return rows

    def _rows(
        self, texts: Iterator[str], channels: Sequence[int], quiet: bool = False
    ) -> Iterator[Rows]:
        axis = self._axis
        numbers = axis.numbers + [self._columns[k] for k in channels]
        line = None if quiet else self._layout.header_lines + 1
        count, last_s, true_s = 0, 0.0, 0.0
        for table, cells in self._table.pieces(texts, line, numbers, axis.words):
            values = drop_marks(self, table[len(axis.numbers) :])
            if axis.columns:
                times = axis.seconds(table, cells, last_s)
                known = np.isfinite(times)
                if not known.all():
                    if not quiet and np.isfinite(values[:, ~known]).any():
                        self.warn("Rows whose time cannot be read are left out.")
                    times, values = times[known], values[:, known]
                last_s = float(times[-1]) if len(times) else last_s
                if axis.dated and not self.zoned and self._zone is not UTC and len(times):
                    times = elapsed_s(times, axis.origin_ns, self.start_ns, self._zone, true_s)
                    true_s = float(times[-1])
                yield times * self._stretch, values
            else:
                # Empty rows are a gap only if values follow them.
                known = np.asarray(np.isfinite(values).any(axis=0))
                kept = len(known) - int(known[::-1].argmax()) if known.any() else 0
                yield (count + np.arange(kept)) / self.rate_hz, values[:, :kept]
                count += len(known)

    def _rows_in(self, text: str) -> Rows:
        return next(self._rows(iter([text]), range(len(self.channels)), quiet=True))

    def excerpt(self, fraction: float, rows: int) -> Floats:
        size = round(1.2 * (rows + 2) * self._row_bytes)
        start = max(self._header_bytes, min(round(fraction * self._size), self._size - size))
        text = self._without_headers(lines_at(self, self.path, self._encoding, start, size))
        if self.resampled:
            return self.evened(*self._rows_in(text), rows)
        return drop_marks(self, self._table.parse(text, self._columns)[0])[:, :rows]
