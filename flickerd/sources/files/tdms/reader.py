"""NI TDMS files: waveforms, DAQmx raw data with its scaling, or columns beside a time channel."""

import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from flickerd._base.blocks import NS, Floats
from flickerd.sources.files.recording import FileChannel, Hints, RecordingInfo
from flickerd.sources.files.tdms.segments import (
    Place,
    SegmentIndex,
    ValueSpan,
    read_values,
    segments,
    stamps_ns,
)
from flickerd.sources.files.timestamps.regrid import Rows, Timed
from flickerd.sources.files.units import split_unit

_MAX_PLACES = 1024
_MAX_SCALES = 64
_MAX_PROPERTIES = 4096
_UNIT_PROPERTIES = ("unit_string", "NI_UnitDescription", "unit", "Unit")
# A program that stamps each write from the computer's clock may be this late with no loss.
_STAMP_JITTER_S = 0.05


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


class _Column:
    """The values of one channel that are located but not yet read."""

    def __init__(self, file: BinaryIO, skip: int) -> None:
        self._file, self._spans, self._used = file, deque[ValueSpan](), skip
        self.count = -skip

    def add(self, spans: list[ValueSpan]) -> None:
        self._spans += spans
        self.count += sum(span.count * span.chunks for span in spans)

    def take(self, count: int) -> Any:
        parts, count = [], max(0, min(count, self.count))
        self.count -= count
        while count:
            size = self._spans[0].count * self._spans[0].chunks
            if self._used >= size:
                self._used -= size
                self._spans.popleft()
                continue
            step = min(count, size - self._used)
            for part in read_values(self._file, self._spans[0], self._used, step):
                parts.append(stamps_ns(part) if part.dtype.names else part)
            self._used, count = self._used + step, count - step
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
        self._choose_channels()
        self._scalings = {path: self._scaling(path) for path in self._paths}
        calibrated = any(
            self._scalings[p] or self._indexes[p].dtype.kind == "f" for p in self._paths
        )
        self.info = RecordingInfo("tdms", "stated" if calibrated else "uncalibrated")
        if not calibrated:
            self.warn("Integer samples with no scaling are uncalibrated.")
        self.rows = max(self._counts[path] for path in self._paths)
        self._read_time(hints)

    def _scan(self) -> None:
        """Counts each channel's values, and notes a bounded number of places to resume from."""
        every = 1
        with self.path.open("rb") as file:
            for k, segment in enumerate(segments(self, file)):
                if k % every == 0:
                    self._places.append((segment.place, self._counts.copy()))
                if len(self._places) > _MAX_PLACES:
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

    def _choose_channels(self) -> None:
        """Those at the one rate that has the most samples, and any channel of times."""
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
                by_period[period_s if usable else None].append(path)
        self.check_channel_count(sum(map(len, by_period.values())))
        self._period_s = max(by_period, key=lambda s: sum(self._counts[p] for p in by_period[s]))
        self._paths = by_period.pop(self._period_s)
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
        starts = [_start_ns(self._properties[path]) or 0 for path in self._paths]
        self.start_ns, self.rate_hz = starts[0], 1.0
        rate_hz = hints.rate_hz or (self._period_s and float(f"{1 / self._period_s:.13g}"))
        if rate_hz:
            self._clock = None
        elif self._clock:
            ticks, values = next(self._pieces(range(len(self._paths)), 0, 1 << 15))
            in_ns = bool(self._indexes[self._clock].dtype.names)
            unit = self._unit(self._clock).lower()
            self._tick_s = 1e-9 if in_ns else {"ms": 1e-3, "us": 1e-6, "µs": 1e-6}.get(unit, 1.0)
            self._first_tick = ticks[0] if abs(ticks[0] * self._tick_s) < 7e9 else 0
            self.start_ns = (
                int(self._first_tick) if in_ns else round(self._first_tick * self._tick_s * NS)
            )
            rate_hz = self.rate_from(*self._by_clock(ticks, values))
        if rate_hz:
            self.rate_hz = self.check_rate(rate_hz)
        else:
            self._clock = None
            self.rate_doubt = "it has neither wf_increment nor a time channel. Give `rate_hz`."
        self.dated = self.zoned = self.start_ns > 1e9 * NS / 4
        if (max(starts) - min(starts)) * self.rate_hz > NS / 2:
            self.warn(
                f"Its channels start up to {(max(starts) - min(starts)) / NS:.4g} s apart, and are "
                "read as if they started together."
            )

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
            columns = [_Column(file, first - counts[path]) for path in paths]

            def piece() -> tuple[Any, Floats]:
                taken = [column.take(rows) for column in columns]
                values = np.full((len(wanted), max(map(len, taken))), np.nan)
                for row, path, part in zip(values, wanted, taken, strict=False):
                    row[: len(part)] = self._scaled(path, self._scalings[path], part)
                return taken[-1], values

            located = 0
            for segment in segments(self, file, place):
                start_ns = _start_ns(segment.properties.get(paths[0], {}))
                if stamps is not None and start_ns is not None:
                    stamps.append((located, start_ns))
                located -= columns[0].count
                for column, path in zip(columns, paths, strict=True):
                    column.add(segment.spans.get(path, []))
                located += columns[0].count
                while min(column.count for column in columns) >= rows:
                    yield piece()
            while max(column.count for column in columns) > 0:
                yield piece()

    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        if self._clock:
            for ticks, values in self._pieces(channels, 0, self.block_rows):
                yield self._by_clock(ticks, values)
            return
        stamps = deque[tuple[int, int]]()
        row, lost_s, last = 0, 0.0, (0, self.start_ns)
        for _, values in self._pieces(channels, 0, self.block_rows, stamps):
            times = (row + np.arange(values.shape[1])) / self.rate_hz + lost_s
            while stamps and stamps[0][0] < row + len(times):
                at, start_ns = stamp = stamps.popleft()
                # Many writers repeat the first start time in every segment.
                if start_ns != last[1] and at:
                    late_s = (start_ns - last[1]) / NS - (at - last[0]) / self.rate_hz
                    missing_s = self._missing_s(late_s)
                    times[at - row :] += missing_s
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
