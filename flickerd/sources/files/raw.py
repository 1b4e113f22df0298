"""The service's raw recordings: float WAV in card volts, with one more chunk for the time.

The chunk `flkd` comes before the samples and has a fixed size, padded with spaces. It holds JSON
lines: a header, then a mark wherever the count jumps or the timebase changes. A mark is written
before its samples and the sizes after them, so a file is whole whenever its writer is killed.
"""

import errno
import json
import os
import re
import shutil
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from flickerd._base.blocks import Block, Timebase, to_datetime
from flickerd.config.schema import Card, RecordingSection
from flickerd.sources.card.inputs import InputDevice
from flickerd.sources.files.recording import TIME_RANGE_NS, FileChannel, Hints, RecordingInfo
from flickerd.sources.files.wav import Wav

CHUNK = b"flkd"
_HEAD = struct.Struct("<4sI4s4sIHHIIHH4sI")
_IEEE_FLOAT = 3
_NAME = re.compile(r"(.+)-\d{8}T\d{6}Z-[0-9a-f]+-\d+\.wav")
_MAX_FILE_BYTES = 1 << 30
_MIN_FILES = 8
_ANY_SIZE = 2**63
# Left free for the store, which may share the disk: room for its log and all that can wait for it.
_RESERVE_BYTES = 100_000_000
_RESERVE_INODES = 16
_MAX_REASON_CHARS = 300

_Count = Annotated[int, Field(gt=-(2**53), lt=2**53)]
_Rate = Annotated[float, Field(ge=1, le=1e8)]


class RawHeader(BaseModel):
    version: Literal[1] = 1
    # When the recorder was made, in nanoseconds: it tells its starts apart, and orders them.
    run: int
    part: int
    device: str
    channels: list[str]
    rate_hz: _Rate
    oversample: int = Field(ge=1, le=1024)
    range_v: float = Field(gt=0, le=1000)
    # Each channel's range and unit, where they are not all `range_v` volts.
    ranges: list[tuple[Annotated[float, Field(gt=0, le=1e6)], Literal["V", "A"]]] | None = None


class TimeMark(NamedTuple):
    """From row `row` of the file on, samples are counted from `first` on this timebase."""

    row: Annotated[int, Field(ge=0)]
    first: _Count
    anchor_sample: _Count
    anchor_ns: Annotated[int, Field(ge=TIME_RANGE_NS.start, lt=TIME_RANGE_NS.stop)]
    rate_hz: _Rate
    clock_step_s: Annotated[float, Field(allow_inf_nan=False)]
    gap_reason: str | None

    @property
    def timebase(self) -> Timebase:
        return Timebase(self.anchor_sample, self.anchor_ns, self.rate_hz)


_MARKS = TypeAdapter(list[TimeMark])


class RawFile(NamedTuple):
    """One of the recorder's files. They sort from the oldest to the newest."""

    written_ns: int
    path: str
    size: int
    device: str


def raw_files(directory: Path) -> list[RawFile]:
    files = []
    for entry in os.scandir(directory):
        if match := _NAME.fullmatch(entry.name):
            with suppress(FileNotFoundError):
                status = entry.stat()
                files.append(RawFile(status.st_mtime_ns, entry.path, status.st_size, match[1]))
    return sorted(files)


def spare_bytes(directory: Path) -> int:
    """The free space beyond the reserve, which is at most a quarter of the disk. Can be below 0."""
    disk = shutil.disk_usage(directory)
    # Some network file systems report no size.
    return disk.free - min(_RESERVE_BYTES, disk.total // 4) if disk.total else _ANY_SIZE


def keep_reserve(directory: Path, needed: int = 0) -> bool:
    """Deletes any card's oldest files until `needed` bytes are spare. False if all are too few."""
    disk = os.statvfs(directory)
    # A file system with no fixed number of inodes reports none.
    inodes = disk.f_favail - _RESERVE_INODES if disk.f_files else 0
    spare = spare_bytes(directory) - needed
    for file in raw_files(directory) if min(spare, inodes) < 0 else ():
        Path(file.path).unlink(missing_ok=True)
        spare, inodes = spare + file.size, inodes + 1
        if min(spare, inodes) >= 0:
            break
    return min(spare, inodes) >= 0


class RawRecorder:
    """Writes one card's blocks to rotating files. The oldest go, to keep the cap and reserve.

    `rate_hz` is the rate that the driver reports.
    After an OSError, the next `write` begins a new file.
    """

    def __init__(
        self,
        recording: RecordingSection,
        card: Card,
        channels: Sequence[str],
        rate_hz: float,
        hardware: Sequence[InputDevice] = (),
    ) -> None:
        self._recording, self._card, self._channels = recording, card, list(channels)
        self._rate_hz = rate_hz
        of_device = {each.device: (each.full_scale, each.unit) for each in hardware}
        usual = set(of_device.values()) <= {(card.range_v, "V")}
        self._ranges = None if usual else [of_device[name.partition("/")[0]] for name in channels]
        self._run = time.time_ns()
        self._part = 0
        self._file: _Part | None = None
        self._cap_bytes = round(recording.max_mb * 1e6)
        self._device = re.sub(r"[^\w-]", "_", card.device)

    def write(self, block: Block) -> None:
        directory = self._recording.directory
        try:
            if not self._file:
                directory.mkdir(parents=True, exist_ok=True)
            if not keep_reserve(directory, 4 * block.samples.size):
                raise OSError(errno.ENOSPC, "the disk's last free space is kept for results")
            self.close_if_deleted()
            while block.samples.size:
                self._file = self._file or self._begin(block)
                taken = self._file.append(block)
                if taken < block.samples.shape[1]:
                    self.close()
                if taken:
                    block = Block(block.samples[:, taken:], block.first + taken, block.timebase)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def close_if_deleted(self) -> None:
        """A deleted file takes up its space for as long as it is open."""
        if self._file and self._file.deleted:
            self.close()

    def _begin(self, block: Block) -> "_Part":
        self._part += 1
        header = RawHeader(
            run=self._run,
            part=self._part,
            device=self._card.device,
            channels=self._channels,
            rate_hz=self._rate_hz,
            oversample=self._card.oversample,
            range_v=self._card.range_v,
            ranges=self._ranges,
        )
        row_bytes = 4 * len(self._channels)
        room = min(self._cap_bytes, shutil.disk_usage(self._recording.directory).total or _ANY_SIZE)
        most = min(room // _MIN_FILES, _MAX_FILE_BYTES) // row_bytes
        rows = max(1, min(round(self._recording.file_s * self._rate_hz), most))
        start = to_datetime(block.timebase.utc_ns(block.first))
        name = f"{self._device}-{start:%Y%m%dT%H%M%S}Z-{self._run // 1000:x}-{self._part:06d}.wav"
        part = _Part(self._recording.directory / name, header, rows)
        self._make_room(part.full_bytes)
        part.create()
        return part

    def _make_room(self, needed: int) -> None:
        """Cards share the cap, so each other card's newest file is kept, and counted as full."""
        files = raw_files(self._recording.directory)
        growing = {device: path for _, path, _, device in files if device != self._device}
        sizes = {p: max(size, needed) if p in growing.values() else size for _, p, size, _ in files}
        excess = sum(sizes.values()) + needed - self._cap_bytes
        for path, size in sizes.items():
            if excess > 0 and path not in growing.values():
                Path(path).unlink(missing_ok=True)
                excess -= size


class _Part:
    """One file of a recording."""

    def __init__(self, path: Path, header: RawHeader, max_rows: int) -> None:
        self._path, self._header, self._max_rows = path, header, max_rows
        self._row_bytes = 4 * len(header.channels)
        self._text = header.model_dump_json(exclude_none=True).encode() + b"\n"
        # Room for about ten marks a second on three channels at 1920 Hz, and always for one.
        marks_bytes = min(max_rows * self._row_bytes // 24, 1 << 20) + 12 * _MAX_REASON_CHARS + 256
        self._text_end = _HEAD.size + (len(self._text) + marks_bytes) // 4 * 4
        self._text_at = _HEAD.size + len(self._text)
        self.full_bytes = self._text_end + 8 + max_rows * self._row_bytes
        self._rows = 0
        self._next: tuple[int, Timebase] | None = None

    @property
    def deleted(self) -> bool:
        return not os.fstat(self._fd).st_nlink

    def create(self) -> None:
        rate, room = round(self._header.rate_hz), self._text_end - _HEAD.size
        layout = (len(self._header.channels), rate, rate * self._row_bytes, self._row_bytes, 32)
        head = _HEAD.pack(
            b"RIFF", self._text_end, b"WAVE", b"fmt ", 16, _IEEE_FLOAT, *layout, CHUNK, room
        )
        self._fd = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            self._put(head + self._text.ljust(room) + b"data\0\0\0\0", 0)
        except OSError:
            self.close()
            raise

    def append(self, block: Block) -> int:
        """Writes as much of the block as there is room for, and says how much that was."""
        count = min(block.samples.shape[1], self._max_rows - self._rows)
        timebase = block.timebase
        follows_on = self._next == (block.first, timebase)
        if count and (not follows_on or block.gap_reason or block.clock_step_s):
            mark = TimeMark(
                self._rows,
                int(block.first),
                int(timebase.anchor_sample),
                int(timebase.anchor_ns),
                timebase.rate_hz,
                block.clock_step_s,
                block.gap_reason and block.gap_reason[:_MAX_REASON_CHARS],
            )
            line = json.dumps(mark, separators=(",", ":")).encode() + b"\n"
            if self._text_at + len(line) > self._text_end:
                return 0
            self._put(line, self._text_at)
            self._text_at += len(line)
        data = np.ascontiguousarray(block.samples[:, :count].T, "<f4").tobytes()
        self._put(data, self._text_end + 8 + self._rows * self._row_bytes)
        self._rows += count
        self._next = (block.first + count, timebase)
        size = self._rows * self._row_bytes
        self._put(struct.pack("<I", size), self._text_end + 4)
        self._put(struct.pack("<I", self._text_end + size), 4)
        return int(count)

    def close(self) -> None:
        os.close(self._fd)
        if not self._rows:
            self._path.unlink(missing_ok=True)

    def _put(self, data: bytes, offset: int) -> None:
        while data:
            written = os.pwrite(self._fd, data, offset)
            data, offset = data[written:], offset + written


class Raw(Wav):
    """Gives back the blocks that were recorded, with their counts, timebases, gaps and steps."""

    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path, hints)
        header, marks = self._read_chunk()
        ranges = header.ranges or [(header.range_v, "V")] * len(header.channels)
        if not len(header.channels) == len(ranges) == len(self.channels):
            raise self.error("its list of channels is damaged. Leave this file out.")
        self.channels = [
            FileChannel(name, unit, 1, full_scale)
            for name, (full_scale, unit) in zip(header.channels, ranges, strict=True)
        ]
        self.rate_hz, order_key = header.rate_hz, (header.run, header.part)
        self.info = RecordingInfo("flickerd raw", "card volts", True, header.oversample, order_key)
        # Enough to say where it begins and ends.
        self._outline = marks[:1] + marks[1:][-1:]
        if marks:
            self.start_ns = marks[0].timebase.utc_ns(marks[0].first)
            self.dated = self.zoned = True
            self._end_ns = marks[-1].timebase.utc_ns(marks[-1].first + self.rows - marks[-1].row)

    def _read_chunk(self) -> tuple[RawHeader, list[TimeMark]]:
        try:
            header, *lines = self.chunk(CHUNK).split(b"\n")[:-1] or [b""]
            if (version := json.loads(header)["version"]) != 1:
                raise self.error(
                    f"it is a raw recording of version {version}, and this release reads "
                    "version 1. Read it with a newer flickerd."
                )
            marks = _MARKS.validate_json(b"[" + b",".join(lines) + b"]")
            rows = [mark.row for mark in marks]
            if rows != sorted(rows) or (self.rows and rows[:1] != [0]):
                raise KeyError
            return RawHeader.model_validate_json(header), [m for m in marks if m.row < self.rows]
        except (ValidationError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise self.error("its time marks are damaged. Leave this file out.") from None

    def span_s(self, stored_rows: int) -> float:
        return max((self._end_ns - self.start_ns) / 1e9, 0) if self.dated else 0.0

    def blocks_from(self, channels: Sequence[int], row: int) -> Iterator[Block]:
        marks = self._outline if row >= self.rows else self._read_chunk()[1]
        ends = [mark.row for mark in marks[1:]] + [self.rows]
        k = 0
        for block in super().blocks_from(channels, row):
            row = block.first
            while row < block.end and k < len(marks):
                mark, stop = marks[k], min(ends[k], block.end)
                if stop > row:
                    yield Block(
                        block.samples[:, row - block.first : stop - block.first],
                        mark.first + row - mark.row,
                        mark.timebase,
                        mark.gap_reason if row == mark.row else None,
                        mark.clock_step_s if row == mark.row else 0.0,
                    )
                row, k = stop, k + (stop == ends[k])
