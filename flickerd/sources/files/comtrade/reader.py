"""COMTRADE recordings: a .cfg and a .dat file, or both in one .cff file."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from flickerd._base.blocks import NS, Floats
from flickerd._base.encoding import decode, encoding_of
from flickerd.sources.files.comtrade.cfg import SAMPLE_TYPES, Analog, parse_configuration
from flickerd.sources.files.csv.cells import PIECE_BYTES, RowFormat, lines_at, read_lines, split
from flickerd.sources.files.recording import MAX_HEADER_BYTES, Hints, RecordingInfo
from flickerd.sources.files.timestamps.regrid import Rows, Timed

_SECTION = re.compile(
    rb"^\W{0,3}-+ *file +type:? *([a-z]+)[^\r\n]*?(\d*) *-*[ \t]*\r?\n", re.I | re.M
)
_SKEW_S = 10e-6
# Four neighbours give a sine's peak to this share of its range, at 8 samples a cycle or more.
_PEAK_SHARE = 0.03
_WRAP = 2**32
_NO_STAMP = 0xFFFFFFFF
# The stored number that stands for no value. ASCII files of 1991 have one more digit.
_NO_VALUE = {"ASCII": 99_999, "BINARY": -0x8000, "BINARY32": -0x80000000, "FLOAT32": np.nan}


def sibling(path: Path, suffix: str) -> Path | None:
    """The file beside this one with that suffix, in any letter case."""
    for spelling in (suffix, suffix.upper()):
        if path.with_suffix(spelling).is_file():
            return path.with_suffix(spelling)
    name = path.with_suffix(suffix).name.lower()
    return next((p for p in path.parent.iterdir() if p.name.lower() == name and p.is_file()), None)


class Comtrade(Timed):
    info = RecordingInfo("comtrade")

    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path)
        self._config = config = parse_configuration(self, decode(self._find_parts(), str(path)))
        # Recorders with no clock write 1970, or zeros.
        self.dated = bool(config.start_ns and abs(config.start_ns) > 2 * 86_400 * NS)
        self.start_ns, self.zoned = config.start_ns or 0 if self.dated else 0, config.zoned
        if not self.dated:
            self.warn("Its start time is not a real date, and is ignored.")
        self.localise(hints)
        self._lay_out_rows()
        # The stated range, and often the integers' too, is fitted to the data's own extremes.
        # So neither is a full scale that would show clipping.
        self.channels = [analog.channel for analog in config.analogs]
        if (skew_s := np.ptp([analog.skew_s for analog in config.analogs])) > _SKEW_S:
            self.warn(
                f"Its channels are sampled up to {skew_s * 1e6:.4g} µs apart. That is not "
                "corrected, and turns the impedance's angle by 1° for each 50 µs."
            )
        self._rates = [(hints.rate_hz, 0)] if hints.rate_hz else config.rates
        self._stamp_s: float | None = config.stamp_s
        self._read_rate()

    def _find_parts(self) -> bytes:
        """The configuration's text. Notes where the data is."""
        with self.path.open("rb") as file:
            head = file.read(MAX_HEADER_BYTES + 1)
        too_long = self.error(
            f"its configuration is over {MAX_HEADER_BYTES >> 20} MB, which is the limit, or has no "
            "data section. Check that it is a whole COMTRADE file."
        )
        if self.path.suffix.lower() != ".cff":
            data = sibling(self.path, ".dat")
            if len(head) > MAX_HEADER_BYTES:
                raise too_long
            if not data:
                raise self.error(
                    f"its data file {self.path.stem}.dat is missing. Put it beside it."
                )
            self._data, self._offset, self._bytes = data, 0, data.stat().st_size
            return head
        marks: dict[bytes, re.Match[bytes]] = {}
        for mark in _SECTION.finditer(head):
            marks.setdefault(mark[1].upper(), mark)
            if b"DAT" in marks:
                break
        if b"DAT" not in marks:
            raise too_long
        self._data, self._offset = self.path, marks[b"DAT"].end()
        self._bytes = self.path.stat().st_size - self._offset
        start = marks[b"CFG"].end() if b"CFG" in marks else 0
        end = min((m.start() for m in marks.values() if m.start() >= start), default=start)
        return head[start:end]

    def _lay_out_rows(self) -> None:
        config, count = self._config, len(self._config.analogs)
        self._table = None
        if sample_type := SAMPLE_TYPES[config.data_type]:
            status = ("status", "<u2", (-(-config.status_count // 16),))
            self._row = np.dtype([("n", "<u4"), ("t", "<u4"), ("a", sample_type, (count,)), status])
            self._row_bytes: float = self._row.itemsize
            self.rows = self._bytes // self._row.itemsize
            self._check_row_width()
            return
        with self._data.open("rb") as file:
            file.seek(self._offset)
            self._encoding = encoding_of(file.read(4096))
        head = next(read_lines(self, self._data, self._encoding, self._offset), "")
        lines = [line for line in head.split("\n") if line.strip()]
        width = max((len(split(line, ",")) for line in lines[:3]), default=count + 2)
        if width < count + 2 and len(lines) > 1:
            raise self.error(
                f"it declares {count} analog channels in ASCII, but the data's rows have only "
                f"{width} cells. Check that the two files belong together."
            )
        self._table = RowFormat(self, ",", max(width, count + 2))
        self._row_bytes = min(self._bytes, PIECE_BYTES) / max(len(lines), 1) or 1
        self.rows = round(self._bytes / self._row_bytes) if lines else 0

    def _check_row_width(self) -> None:
        """Each row begins with its number, so the numbers show how wide the rows really are."""
        width, declared = self._row.itemsize, self._config.rates[-1][1]
        head = np.fromfile(
            self._data, "u1", min(self._bytes, 32 * width + 4096), offset=self._offset
        )

        def counts_up(step: int) -> bool:
            numbers = np.ndarray((min((len(head) - 4) // step + 1, 16),), "<u4", head, 0, (step,))
            return len(numbers) > 3 and bool(np.mean(np.diff(numbers) == 1) > 0.7)

        if self._bytes == declared * width or self.rows < 4 or counts_up(width):
            return
        by_size = declared and self._bytes % width > 2 and not self._bytes % declared
        others = filter(counts_up, range(10, min(2 * width + 256, len(head))))
        if true := next(others, self._bytes // declared if by_size else None):
            raise self.error(
                f"its data's {self._bytes} bytes are {self._bytes // true} rows of {true} bytes, "
                f"but the channels and the type that it declares make rows of {width} bytes. Check "
                "that the two files belong together, or correct its counts of channels."
            )

    def _read_rate(self) -> None:
        every = range(len(self.channels))
        table = next(self._tables(every), np.empty((2 + len(every), 0)))
        if self._rates[0][0]:
            rates = [self.check_rate(rate) for rate, _ in self._rates]
            self.rate_hz, self.resampled = max(rates), len(set(rates)) > 1
            self._stamp_s = self._unit_that_fits(table[1])
            return
        self.rate_hz = 1.0
        times, values = next(self._by_stamps(iter([table])))
        if rate_hz := self.rate_from(times, values):
            self.rate_hz = self.check_rate(rate_hz)
        else:
            self.rate_doubt = "it gives neither a sample rate nor timestamps. Give `rate_hz`."
            self._rates, self._stamp_s = [(1.0, 0)], None

    def _unit_that_fits(self, stamps: Floats) -> float | None:
        """The timestamps' unit, if they agree with the rates. Many recorders mistake it."""
        steps, periods = np.diff(stamps), self._periods(0, len(stamps))[1:]
        usual = np.isfinite(steps) & (steps >= 0)
        if not (steps[usual] > 0).any():
            return None
        usual &= steps <= 3 * np.quantile(steps[usual & (steps > 0)], 0.9)
        unit_s = periods[usual].sum() / steps[usual].sum()
        for candidate in (self._config.stamp_s * factor for factor in (1, 1e3, 1e-3)):
            if abs(candidate / unit_s - 1) < 0.1:
                return candidate
        self.warn("Its timestamps disagree with its sample rate, and are ignored.")
        return None

    def _periods(self, first: int, count: int) -> Floats:
        """The time before each of these rows. Rows past the last rate's end keep that rate."""
        ends = np.maximum.accumulate([last for _, last in self._rates])[:-1]
        segment = np.searchsorted(ends, np.arange(first, first + count), side="right")
        return np.take([1 / rate for rate, _ in self._rates], segment)

    def _tables(self, channels: Sequence[int]) -> Iterator[Floats]:
        """The whole file in pieces: sample numbers, timestamps, then the channels' values."""
        if self._table:
            texts = read_lines(self, self._data, self._encoding, self._offset)
            for table, _ in self._table.pieces(texts, 1, [0, 1, *(2 + k for k in channels)]):
                yield self._scaled(table[:, np.isfinite(table).any(axis=0)], channels)
            return
        step = max(1, PIECE_BYTES // self._row.itemsize)
        for first in range(0, self.rows, step):
            yield self._binary(first, min(step, self.rows - first), channels)

    def _binary(self, first: int, count: int, channels: Sequence[int]) -> Floats:
        offset = self._offset + first * self._row.itemsize
        rows = np.fromfile(self._data, self._row, count, offset=offset)
        padding = rows["n"] == 0x1A1A1A1A
        blank = np.flatnonzero(rows["n"] | rows["t"] == 0)
        blank = blank[(first + blank > 0) & ~rows["a"][blank].view(np.uint8).any(axis=1)]
        padding[blank] = True
        rows = rows[~padding] if padding.any() else rows
        table = np.empty((2 + len(channels), len(rows)))
        table[0], table[1] = rows["n"], np.where(rows["t"] == _NO_STAMP, np.nan, rows["t"])
        with np.errstate(invalid="ignore"):
            table[2:] = rows["a"].T[list(channels)]
        return self._scaled(table, channels)

    def _scaled(self, table: Floats, channels: Sequence[int]) -> Floats:
        config = self._config
        table[~(abs(table) < 1e38)] = np.nan
        for values, k in zip(table[2:], channels, strict=True):
            analog, no_value = config.analogs[k], _NO_VALUE[config.data_type]
            if config.data_type == "ASCII" and min(-analog.low, analog.high) > no_value:
                no_value = 999_999
            self._drop_marks(values, no_value, analog)
            values *= analog.gain
            values += analog.offset
        return table

    def _drop_marks(self, values: Floats, no_value: float, analog: Analog) -> None:
        """A range fitted to the peaks may take in the mark. The wave then leads up to it."""
        at = np.flatnonzero(values == no_value)
        if len(at) and analog.low <= no_value <= analog.high:
            k = at[(at >= 2) & (at < len(values) - 2)]
            expected = (4 * (values[k - 1] + values[k + 1]) - values[k - 2] - values[k + 2]) / 6
            close = abs(expected - no_value) < _PEAK_SHARE * (analog.high - analog.low)
            if len(at) < len(values) / 2 and close.any() and close.all():
                return
            self.warn(
                f'"{analog.channel.name}" holds {no_value}, the standard\'s mark for no value. It '
                "counts as a gap, though the declared range includes it.",
                "mark",
            )
        values[at] = np.nan

    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        tables = self._counted(self._tables(channels))
        return self._by_rates(tables) if self._rates[0][0] else self._by_stamps(tables)

    def _counted(self, tables: Iterator[Floats]) -> Iterator[Floats]:
        count, declared = 0, self._config.rates[-1][1]
        for table in tables:
            count += table.shape[1]
            yield table
        if count < declared:
            self.warn(f"The file is cut short: it has {count} of the {declared} rows it declares.")
        elif count > declared > 0:
            self.warn(f"It has {count} rows but declares {declared}. All of them are read.")
        elif not self._table and self._bytes % self._row.itemsize > 2 and count != declared:
            self.warn("The file is cut short in its last row, which is left out.")

    def _by_rates(self, tables: Iterator[Floats]) -> Iterator[Rows]:
        """Time follows the stated rates, and timestamps or sample numbers add what is missing."""
        count, last_s, before = 0, 0.0, np.full((2, 1), np.nan)
        for table in (table for table in tables if table.shape[1]):
            periods = self._periods(count, table.shape[1])
            numbers, stamps = np.diff(table[:2], prepend=before)
            if self._stamp_s:
                # Where the rate changes, recorders differ on which period lies between.
                stamped = _unwrapped(stamps) * self._stamp_s
                earlier = self._periods(count - 1, len(stamps))
                fits_better = abs(stamped - earlier) < abs(stamped - periods)
                periods = np.where(fits_better, earlier, periods)
                missing = _lasting(np.nan_to_num(stamped - periods), periods)
            else:
                missing = _lasting(np.nan_to_num(numbers - 1), np.ones(1)) * periods
            steps = periods + missing
            steps[0] *= count > 0
            times = last_s + np.cumsum(steps)
            yield times, table[2:]
            count, last_s, before = count + len(times), float(times[-1]), table[:2, -1:]

    def _by_stamps(self, tables: Iterator[Floats]) -> Iterator[Rows]:
        last, ticks = None, 0.0
        for table in tables:
            table = table[:, np.isfinite(table[1])]
            steps = _unwrapped(np.diff(table[1], prepend=table[1, :1] if last is None else last))
            counted = ticks + np.cumsum(steps)
            yield counted * self._config.stamp_s, table[2:]
            if len(steps):
                last, ticks = table[1, -1], counted[-1]

    def excerpt(self, fraction: float, rows: int) -> Floats:
        every = range(len(self.channels))
        first = self.first_row(fraction, rows)
        if self._table:
            start = self._offset + round(first * self._row_bytes)
            size = round(1.3 * rows * self._row_bytes)
            text = lines_at(self, self._data, self._encoding, start, size)
            table = self._scaled(self._table.parse(text, range(2 + len(every)))[0], every)[:, :rows]
        else:
            table = self._binary(first, min(rows, self.rows - first), every)
        if not self.resampled:
            return table[2:]
        if self._rates[0][0]:
            return self.evened(np.cumsum(self._periods(first, table.shape[1])), table[2:], rows)
        return self.evened(*next(self._by_stamps(iter([table]))), rows)


def _unwrapped(steps: Floats) -> Floats:
    """Timestamps have 32 bits, and start again from zero."""
    return np.where((steps < -_WRAP / 2) & (steps > -_WRAP), steps + _WRAP, steps)


def _lasting(excess: Floats, periods: Floats) -> Floats:
    """The steps that are longer than jitter and rounding explain, and are not taken back."""
    early = -np.quantile(excess, 0.02, method="lower")
    # Coarse stamps stand still for some rows, and then make all of that up at once.
    late = np.quantile(excess, 0.995, method="lower") if early > 0.9 * periods.min() else 0
    around = np.convolve(np.minimum(excess, 0), np.ones(5))[2:-2]
    least = 0.5 * periods + 1.5 * max(early, late, 0)
    return np.where((excess > least) & (excess + around > 0.25 * excess), excess, 0)
