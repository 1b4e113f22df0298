"""NI TDMS files: waveforms, DAQmx raw data with its scaling, or columns beside a time channel."""

import math
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from flickerd._base.blocks import NS, Floats
from flickerd.config.schema import MIN_RATE_HZ
from flickerd.sources.files.recording import FileChannel, Hints, RecordingInfo
from flickerd.sources.files.tdms.segments import (
    READ_BYTES,
    Place,
    SegmentIndex,
    ValueSpan,
    read_values,
    segments,
    stamps_ns,
    values_in,
)
from flickerd.sources.files.timestamps.conventions import epoch_of
from flickerd.sources.files.timestamps.regrid import Rows, Timed
from flickerd.sources.files.units import kind_by_name, kind_of, split_unit, time_unit_s

_MAX_PLACES, _MAX_PLACED_COUNTS = 1024, 1 << 17
_MAX_SCALES = 64
_MAX_PROPERTIES = 4096
_UNIT_PROPERTIES = ("unit_string", "NI_UnitDescription", "unit", "Unit")
# A program that stamps each write from the computer's clock may be this late with no loss.
_STAMP_JITTER_S = 0.05
# Periods as near as this are one, which was rounded to 32 bits or printed on its way.
_SAME_PERIOD = 1e-6


def _names(path: str) -> list[str]:
    """ "/'group'/'channel'" as a list."""
    return [name.replace("''", "'") for name in re.findall(r"/'((?:[^']|'')*)'", path)]


def _start_ns(properties: dict[str, Any]) -> int | None:
    """When the waveform that these properties describe begins, if they say."""
    start, offset_s = properties.get("wf_start_time"), properties.get("wf_start_offset")
    offset_ns = (
        round(offset_s * NS) if isinstance(offset_s, float) and abs(offset_s) < 1e9 else None
    )
    if isinstance(start, np.datetime64):
        return int(start.astype(np.int64)) + (offset_ns or 0)
    return offset_ns


def _like(period_s: Any, known: Iterable[float | None]) -> float:
    same = (s for s in known if s and math.isclose(s, period_s, rel_tol=_SAME_PERIOD))
    return next(same, float(period_s))


class _Column:
    """The values of one channel that are located, or already read, but not yet taken."""

    def __init__(self, file: BinaryIO, skip: int) -> None:
        self._file, self._parts, self._used = file, deque[tuple[int, Any]](), skip
        self.count = -skip

    def add(self, spans: list[ValueSpan], data: bytes, position: int, wanted: int) -> None:
        """`data` is any bytes from `position` on. Values that are soon wanted come from them."""
        for span in spans:
            size = span.count * span.chunks
            at_hand = data and -size < self.count < wanted
            self._parts.append((size, values_in(data, position, span) if at_hand else span))
            self.count += size

    def take(self, count: int) -> Any:
        parts: list[Any] = []
        count = max(0, min(count, self.count))
        self.count -= count
        while count:
            size, part = self._parts[0]
            if self._used >= size:
                self._used -= size
                self._parts.popleft()
                continue
            step = min(count, size - self._used)
            if isinstance(part, ValueSpan):
                parts += read_values(self._file, part, self._used, step)
            else:
                parts.append(part[self._used : self._used + step])
            self._used, count = self._used + step, count - step
        parts = [stamps_ns(part) if part.dtype.names else part for part in parts]
        with np.errstate(invalid="ignore"):
            return np.concatenate(parts) if parts else np.empty(0)


class Tdms(Timed):
    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path)
        self._properties: dict[str, dict[str, Any]] = defaultdict(dict)
        self._indexes: dict[str, SegmentIndex] = {}
        self._counts = Counter[str]()
        self._places: list[tuple[Place, Counter[str]]] = []
        self._scan()
        self._choose_channels(hints.voltage)
        self._scalings = {path: self._scaling(path) for path in self._paths}
        calibrated = any(
            self._scalings[p] or self._indexes[p].dtype.kind == "f" for p in self._paths
        )
        self.info = RecordingInfo("tdms", "stated" if calibrated else "uncalibrated")
        if not calibrated:
            self.warn("Integer samples with no scaling are uncalibrated.")
        self.rows = max(self._counts[path] for path in self._paths)
        # How many values each channel has before the first row, and where the rows end if so.
        self._early, self._last_row = Counter[str](), math.inf
        self._read_time(hints)

    def _scan(self) -> None:
        """Counts each channel's values, and notes a bounded number of places to resume from."""
        every = 1
        with self.path.open("rb") as file:
            for k, segment in enumerate(segments(self, file)):
                if k % every == 0:
                    self._places.append((segment.place, self._counts.copy()))
                most = min(_MAX_PLACES, _MAX_PLACED_COUNTS // (len(self._counts) + 1))
                if len(self._places) > most:
                    self._places, every = self._places[::2], 2 * every
                for path, properties in segment.properties.items():
                    kept = self._properties[path]
                    if self._counts[path]:
                        properties = {
                            k: v for k, v in properties.items() if k not in kept or k[:3] != "wf_"
                        }
                    if len(kept) < _MAX_PROPERTIES:
                        kept.update(properties)
                for path, spans in segment.spans.items():
                    for span in spans:
                        self._indexes.setdefault(path, span.index)
                        self._counts[path] += span.count * span.chunks
                        if span.index.dtype.kind != self._indexes[path].dtype.kind:
                            raise self.error(f"{path} changes its data type. Export it again.")

    def _choose_channels(self, voltage: str) -> None:
        """Those at the voltage's rate, or else the one with the most samples; and any times."""
        paths = [p for p in self._properties if p in self._indexes and len(_names(p)) == 2]
        labels = {path: _names(path)[1] for path in paths}
        clocks = [
            path
            for path in paths
            if self._indexes[path].dtype.names
            or re.fullmatch(r"t|time( ?stamps?)?|zeit", split_unit(labels[path])[0], re.I)
        ]
        by_period: dict[float | None, list[str]] = defaultdict(list)
        for path in paths:
            if self._indexes[path].dtype.kind in "iuf" and path not in clocks:
                period_s = self._properties[path].get("wf_increment")
                # LabVIEW writes 1 for a channel that is no waveform.
                usable = isinstance(period_s, float) and 0 < period_s < np.inf and period_s != 1
                by_period[_like(period_s, by_period) if usable else None].append(path)
        self.check_channel_count(sum(map(len, by_period.values())))
        self._period_s = max(by_period, key=lambda s: self._merit(s, by_period[s], voltage))
        self._paths = by_period.pop(self._period_s)
        if self._period_s:
            periods = (self._properties[path]["wf_increment"] for path in self._paths)
            self._period_s = min(periods, key=lambda period_s: len(f"{1 / period_s:.13g}"))
        if others := [labels[path] for some in by_period.values() for path in some]:
            self.warn(f"Channels at another rate are left out: {', '.join(others[:12])}.")
        longest = max(self._counts[path] for path in self._paths)
        clocks = [path for path in clocks if 2 * self._counts[path] > longest]
        self._clock = clocks[0] if clocks and not self._period_s else None
        repeated = len({labels[path] for path in self._paths}) < len(self._paths)
        self.channels = [
            FileChannel("/".join(_names(path)) if repeated else labels[path], self._unit(path))
            for path in self._paths
        ]

    def _merit(self, period_s: float | None, paths: list[str], voltage: str) -> tuple[int, ...]:
        """Of one rate's channels: the voltage asked for, the signs of a mains wave, and size."""
        channels = [FileChannel(_names(path)[1], self._unit(path)) for path in paths]
        asked = any(voltage.lower().split("/")[-1] == c.name.lower() for c in channels)
        signs = max([kind_of(c), kind_by_name(c.name)].count("voltage") for c in channels)
        is_fast = period_s is not None and period_s * MIN_RATE_HZ < 1.005
        return asked, signs * is_fast, sum(self._counts[path] for path in paths)

    def _unit(self, path: str) -> str:
        stated = map(self._properties[path].get, _UNIT_PROPERTIES)
        return str(next(filter(None, stated), split_unit(_names(path)[1])[1]))

    def _scaling(self, path: str) -> Any:
        group = "/'{}'".format(_names(path)[0].replace("'", "''"))
        owners = [self._properties.get(owner, {}) for owner in (path, group, "/")]
        keys = [key for owner in owners for key in owner if key.startswith("NI_Scale[")]
        if not keys:
            return None
        from nptdms.scaling import get_scaling

        try:
            counts = [int(owner.get("NI_Number_Of_Scales", 0)) for owner in owners]
            if max(counts + [int(re.findall(r"\d+", key)[0]) for key in keys]) > _MAX_SCALES:
                raise ValueError("too many scales")
            scaling = get_scaling(*owners)
            if not scaling and owners[0].get("NI_Scaling_Status") == "unscaled":
                raise ValueError("a kind of scale that is not known")
            self._scaled(path, scaling, np.zeros(1))
        # npTDMS raises Exception itself.
        except Exception as error:
            raise self.error(
                f"the scaling of {path} cannot be applied ({error}). Export it scaled."
            ) from None
        return scaling

    def _scaled(self, path: str, scaling: Any, values: Any) -> Floats:
        scale_id = self._indexes[path].scale_id
        with np.errstate(all="ignore"):
            values = values.astype(float)
            if not scaling:
                return np.asarray(values)
            raw = SimpleNamespace(data=values, scaler_data={scale_id: values})
            return np.asarray(scaling.scale(raw), float)

    def _read_time(self, hints: Hints) -> None:
        self.start_ns = _start_ns(self._properties[self._paths[0]]) or 0
        self.rate_hz, self.zoned = 1.0, True
        rate_hz = hints.rate_hz or (self._period_s and float(f"{1 / self._period_s:.13g}"))
        if rate_hz:
            self._clock = None
        elif self._clock:
            rate_hz = self._read_clock(self._clock)
        if rate_hz:
            self.rate_hz = self.check_rate(rate_hz)
        else:
            self._clock = None
            self.rate_doubt = "it has neither wf_increment nor a time channel. Give `rate_hz`."
        if rate_hz and not self._clock:
            self._align()
        self.dated = self.start_ns > 1e9 * NS / 4
        self.localise(hints)

    def _read_clock(self, clock: str) -> float | None:
        """The rate that a channel of times gives. Sets the start."""
        ticks, values = next(self._pieces(range(len(self._paths)), 0, 1 << 15))
        self._first_tick, self._tick_s = ticks[0], time_unit_s(self._unit(clock)) or 1.0
        if self._indexes[clock].dtype.names:
            self._tick_s, self.start_ns = 1e-9, int(ticks[0])
        elif epoch := epoch_of(ticks[0], abs(ticks[:9][-1] - ticks[0]) / 8, self._tick_s):
            self._tick_s, self.zoned = epoch.unit_s, epoch.zoned
            self.start_ns = epoch.start_ns(self, ticks[0])
        else:
            self._first_tick = ticks[0] if np.isfinite(ticks[0]) else 0
            first_s = self._first_tick * self._tick_s
            self.start_ns = round(first_s * NS) if abs(first_s) < 1e9 / 4 else 0
        return self.rate_from(*self._by_clock(ticks, values))

    def _align(self) -> None:
        """Channels that start at different times are read from when the last of them does."""
        stated = (_start_ns(self._properties[path]) for path in self._paths)
        starts = [self.start_ns if start_ns is None else start_ns for start_ns in stated]
        early = [(max(starts) - start_ns) * self.rate_hz / NS for start_ns in starts]
        if (apart_s := max(early) / self.rate_hz) < 2e-6:
            return
        apart = f"Its channels start up to {apart_s:.4g} s apart"
        if 2 * max(early) > min(self._counts[path] for path in self._paths):
            self.warn(f"{apart}, and are read as if they started together.")
            return
        self.warn(f"{apart}. They are aligned, and only the time that they share is read.")
        self._early = Counter(dict(zip(self._paths, map(round, early), strict=True)))
        self.rows = self._last_row = min(self._counts[p] - self._early[p] for p in self._paths)
        self.start_ns = max(starts)
        self.channels = [
            replace(channel, skew_s=round((round(rows) - rows) / self.rate_hz, 7))
            for channel, rows in zip(self.channels, early, strict=True)
        ]

    def _by_clock(self, ticks: Any, values: Floats) -> Rows:
        ticks = ticks[: values.shape[1]]
        with np.errstate(all="ignore"):
            times = (ticks - self._first_tick) * self._tick_s
        known = np.flatnonzero(abs(times) < 1e30)
        return times[known], values[:, known]

    def _pieces(
        self,
        channels: Sequence[int],
        first: int,
        rows: int,
        stamps: deque[tuple[int, int]] | None = None,
    ) -> Iterator[tuple[Any, Floats]]:
        """The time channel and these channels from row `first` on. `stamps` gets start times."""
        wanted = [self._paths[k] for k in channels]
        paths = [*wanted, self._clock] if self._clock else wanted
        place, counts = next(
            entry
            for entry in reversed(self._places)
            if all(entry[1][p] <= first for p in paths) and (first or entry is self._places[0])
        )
        with self.path.open("rb") as file:
            columns = [_Column(file, first + self._early[p] - counts[p]) for p in paths]
            left = self._last_row - first

            def piece() -> tuple[Any, Floats]:
                nonlocal left
                taken = [column.take(int(min(rows, left))) for column in columns]
                left -= rows
                values = np.full((len(wanted), max(map(len, taken))), np.nan)
                for row, path, part in zip(values, wanted, taken, strict=False):
                    row[: len(part)] = self._scaled(path, self._scalings[path], part)
                return taken[-1], values

            located = -self._early[paths[0]]
            for segment in segments(self, file, place):
                start_ns = _start_ns(segment.properties.get(paths[0], {}))
                if stamps is not None and start_ns is not None:
                    stamps.append((located, start_ns))
                located -= columns[0].count
                # A small segment is read once for all the channels.
                position = file.seek(segment.place.position)
                size = segment.end - position
                data = file.read(size) if size <= READ_BYTES else b""
                for column, path in zip(columns, paths, strict=True):
                    column.add(segment.spans.get(path, []), data, position, rows)
                located += columns[0].count
                while left > 0 and min(column.count for column in columns) >= rows:
                    yield piece()
            while left > 0 and max(column.count for column in columns) > 0:
                yield piece()

    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        if self._clock:
            for ticks, values in self._pieces(channels, 0, self.block_rows):
                yield self._by_clock(ticks, values)
            return
        stamps = deque[tuple[int, int]]()
        row, lost_s, path = 0, 0.0, self._paths[channels[0]]
        first = last = -self._early[path], _start_ns(self._properties[path]) or 0
        for _, values in self._pieces(channels, 0, self.block_rows, stamps):
            times = (row + np.arange(values.shape[1])) / self.rate_hz + lost_s
            while stamps and stamps[0][0] < row + len(times):
                at, start_ns = stamp = stamps.popleft()
                # Many writers repeat the first start time in every segment.
                if start_ns != last[1] and at > first[0]:
                    late_s = (start_ns - last[1]) / NS - (at - last[0]) / self.rate_hz
                    missing_s = self._missing_s(late_s)
                    times[max(at - row, 0) :] += missing_s
                    lost_s, last = lost_s + missing_s, stamp
            row += len(times)
            yield times, values

    def _missing_s(self, late_s: float) -> float:
        late = late_s * self.rate_hz
        whole = round(late) > 0 and abs(late - round(late)) / self.rate_hz < 2e-6
        if late_s < -_STAMP_JITTER_S:
            self.warn("A segment starts before the one before it ends. It is read as following on.")
        return late_s if whole or late_s > _STAMP_JITTER_S else 0.0

    def excerpt(self, fraction: float, rows: int) -> Floats:
        first = self.first_row(fraction, rows)
        ticks, values = next(self._pieces(range(len(self._paths)), first, rows))
        return self.evened(*self._by_clock(ticks, values), rows) if self.resampled else values
