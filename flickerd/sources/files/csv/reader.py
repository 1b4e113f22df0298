"""CSV files as people save them."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from flickerd._base.blocks import Floats
from flickerd._base.encoding import encoding_of
from flickerd.sources.files.csv import time_axis
from flickerd.sources.files.csv.cells import PIECE_BYTES, lines_at, read_lines
from flickerd.sources.files.csv.layout import find_layout
from flickerd.sources.files.recording import FileChannel, Hints, RecordingInfo
from flickerd.sources.files.timestamps.regrid import Rows, Timed


class Csv(Timed):
    info = RecordingInfo("csv")

    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path)
        self._size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(1 << 16)
        self._encoding = encoding_of(start)
        if "\0" in start.decode(self._encoding, "replace").rstrip("\0")[:4096]:
            fix = "Export it as one of them."
            if path.suffix.lower() == ".dat":
                fix = "A COMTRADE .dat file needs its .cfg file beside it."
            raise self.error(f"it is not a WAV, COMTRADE, TDMS or CSV file. {fix}")
        pieces = read_lines(self, path, self._encoding)
        head = next(pieces, "") + (next(pieces, "") if self._size <= PIECE_BYTES else "")
        places = range(PIECE_BYTES, self._size, self._size // 16 + 1)
        further = (lines_at(self, path, self._encoding, at, 1 << 14) for at in places)
        further_lines = [line for text in further for line in text.split("\n")[:8]]
        self._layout = find_layout(self, head, further_lines)
        self._table, columns = self._layout.table, self._layout.columns
        body = self._below_header(head)
        numeric = [k for k, column in enumerate(columns) if column.kind == "number"]
        values = dict(zip(numeric, self._table.parse(body, numeric)[0], strict=True))
        self._axis, not_channels = time_axis.number_axis(columns, values)
        if words := time_axis.date_columns(columns):
            self._read_dates(words, body, hints)
        self.start_ns, self.dated = self._axis.origin_ns, self._axis.dated
        self.zoned = self._axis.zoned or any("utc" in columns[k].label.lower() for k in words)
        # A named column may be empty at first. A scope's "start" and "increment" are not channels.
        self._columns = [
            k
            for k, column in enumerate(columns)
            if (k in values and k not in not_channels)
            or (column.kind == "empty" and column.label.lower() not in ("", "start", "increment"))
        ]
        self.check_channel_count(len(self._columns))
        self.channels = [
            FileChannel(columns[k].label or f"channel {n}", columns[k].unit)
            for n, k in enumerate(self._columns, 1)
        ]
        self._row_bytes = min(self._size, PIECE_BYTES) / (head.count("\n") + 1)
        self._header_bytes = len(head[: len(head) - len(body)].encode(self._encoding, "replace"))
        by_size = round(self._size / self._row_bytes) - len(self._layout.header)
        self.rows = max(len(values[numeric[0]]), by_size)
        self._read_rate(body, hints)

    def _below_header(self, head: str) -> str:
        return head.split("\n", len(self._layout.header))[-1]

    def _read_dates(self, words: tuple[int, ...], body: str, hints: Hints) -> None:
        tail = ""
        if self._size > PIECE_BYTES:
            tail = lines_at(self, self.path, self._encoding, self._size - (1 << 16), 1 << 16)
        top, bottom = (self._table.parse(text, [], words)[1] for text in (body, tail))
        if not (stamps := time_axis.stamps_of(top)):
            raise self.error("its dates cannot be read. Save them as 2026-01-05 00:09:00.123.")
        first, last = stamps[0], (time_axis.stamps_of(bottom) or stamps)[-1]
        self._axis, self.date_doubt = time_axis.date_axis(words, first, last, hints.start_ns)

    def _read_rate(self, body: str, hints: Hints) -> None:
        axis = self._axis
        self.rate_hz, self._stretch = 1.0, 1.0
        if axis.unit_s is None or not (axis.numbers or axis.words):
            if rate_hz := hints.rate_hz or time_axis.stated_rate(self._layout):
                self.rate_hz = self.check_rate(rate_hz)
            else:
                self.rate_doubt = (
                    "it has no column of times, and its header gives no sample rate. "
                    "Give the rate with `rate_hz`."
                )
            axis.unit_s = 1 / self.rate_hz
            axis.origin_ns = self.start_ns = round(min(abs(axis.origin * axis.unit_s), 1e9) * 1e9)
            return
        times, values = self._rows_in(body + "\n")
        own_hz = self.rate_from(times, values)
        # Times that rise by one may be a count of samples.
        given_hz = hints.rate_hz or (own_hz == 1 and time_axis.stated_rate(self._layout))
        if given_hz:
            self.rate_hz = self.check_rate(given_hz)
            if not own_hz:
                self._axis = time_axis.TimeAxis()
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
            self._axis = time_axis.TimeAxis()

    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        pieces = read_lines(self, self.path, self._encoding)
        return self._rows(chain([self._below_header(next(pieces, ""))], pieces), channels)

    def _rows(
        self, texts: Iterator[str], channels: Sequence[int], quiet: bool = False
    ) -> Iterator[Rows]:
        axis = self._axis
        numbers = axis.numbers + [self._columns[k] for k in channels]
        line = None if quiet else len(self._layout.header) + 1
        count, last_s = 0, 0.0
        for table, cells in self._table.pieces(texts, line, numbers, axis.words):
            values = table[len(axis.numbers) :]
            if axis.numbers or axis.words:
                times = axis.seconds(table, cells, last_s)
                known = np.isfinite(times)
                if not known.all():
                    if not quiet and np.isfinite(values[:, ~known]).any():
                        self.warn("Rows whose time cannot be read are left out.")
                    times, values = times[known], values[:, known]
                last_s = float(times[-1]) if len(times) else last_s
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
        text = lines_at(self, self.path, self._encoding, start, size)
        if self.resampled:
            return self.evened(*self._rows_in(text), rows)
        return self._table.parse(text, self._columns)[0][:, :rows]
