"""WAV, RF64 and whatever else libsndfile reads. Float samples are volts and amperes."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from flickerd._base.blocks import NS, Block, Floats, to_ns
from flickerd.sources.files.recording import (
    MAX_CHANNELS,
    MAX_HEADER_BYTES,
    FileChannel,
    Hints,
    Recording,
    RecordingInfo,
)

_MAX_CHUNKS = 64
# libsndfile's limit.
_MAX_WAV_CHANNELS = 1024
_UNKNOWN_SIZE = 0xFFFFFFFF
# EBU Tech 3285: the date, the time and the count of samples since midnight, in the bext chunk.
_BEXT_TIME = struct.Struct("<320x10s8sQ")
_ROLES = {1: ("v2",), 2: ("v2", "i"), 3: ("v1", "v2", "i")}


def riff_chunks(path: Path) -> dict[bytes, tuple[int, int]]:
    """The offset and the declared size of each chunk."""
    chunks: dict[bytes, tuple[int, int]] = {}
    with path.open("rb") as file:
        if file.read(12)[:4] not in (b"RIFF", b"RF64"):
            return chunks
        for _ in range(_MAX_CHUNKS):
            if len(header := file.read(8)) < 8:
                break
            name, size = struct.unpack("<4sI", header)
            chunks.setdefault(name, (file.tell(), size))
            file.seek(size + size % 2, 1)
    return chunks


class _Tail(io.FileIO):
    """A file without its first bytes."""

    def __init__(self, path: Path, offset: int) -> None:
        super().__init__(path)
        self._offset = offset
        self.seek(0)

    def seek(self, position: int, whence: int = io.SEEK_SET, /) -> int:
        shift = self._offset if whence == io.SEEK_SET else 0
        return super().seek(position + shift, whence) - self._offset

    def tell(self) -> int:
        return super().tell() - self._offset


class Wav(Recording):
    seekable = True

    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path)
        self.chunks = riff_chunks(path)
        if (count := int.from_bytes(self.chunk(b"fmt ")[2:4], "little")) > _MAX_WAV_CHANNELS:
            raise self.error(
                f"it has {count} channels, and the limit is {_MAX_WAV_CHANNELS} in a WAV file "
                f"({MAX_CHANNELS} in other formats). Export only the ones that you need."
            )
        # The layout of the samples, if they are to be read without the header.
        self._bare: dict[str, Any] = {}
        with self._open() as sound:
            container = {"WAVEX": "wav"}.get(sound.format, sound.format.lower())
            self.rate_hz = self.check_rate(hints.rate_hz or float(sound.samplerate))
            count, subtype = sound.channels, sound.subtype
            if self._outruns_header() and subtype.startswith(("PCM", "FLOAT", "DOUBLE")):
                self._bare = {"samplerate": sound.samplerate, "channels": count, "subtype": subtype}
        with self._open() as sound:
            self.rows = sound.frames
        self.check_channel_count(count)
        self._dtype = "float64" if subtype in ("DOUBLE", "PCM_32") else "float32"
        names = _ROLES.get(count) or [f"channel {k + 1}" for k in range(count)]
        if subtype in ("FLOAT", "DOUBLE"):
            self.info = RecordingInfo(container, "stated", has_channel_names=False)
            self.channels = [FileChannel(n, {"v": "V", "i": "A"}.get(n[0], "")) for n in names]
        else:
            self.info = RecordingInfo(container, "uncalibrated", has_channel_names=False)
            self.channels = [FileChannel(name, "FS", full_scale=1.0) for name in names]
            self.warn("Integer samples are uncalibrated: values are fractions of full scale.")
        self._read_start()
        self.localise(hints)

    def chunk(self, name: bytes) -> bytes:
        offset, size = self.chunks.get(name, (0, 0))
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(min(size, MAX_HEADER_BYTES))

    def blocks(self, channels: Sequence[int]) -> Iterator[Block]:
        return self.blocks_from(channels, 0)

    def blocks_from(self, channels: Sequence[int], row: int) -> Iterator[Block]:
        first = self.rows if row >= self.rows else row - row % self.block_rows
        if first:
            yield Block(np.empty((0, first)), 0, self.timebase)
            if first == self.rows:
                return
        with self._open() as sound:
            if first:
                sound.seek(first)
            buffer = np.empty((self.block_rows, len(self.channels)), self._dtype)
            while len(frames := sound.read(out=buffer)):
                yield Block(frames.T[list(channels)], first, self.timebase)
                first += len(frames)

    def excerpt(self, fraction: float, rows: int) -> Floats:
        with self._open() as sound:
            sound.seek(self.first_row(fraction, rows))
            frames = sound.read(rows, self._dtype, always_2d=True)
        # Widening a signalling NaN, which only damage leaves, raises the invalid flag.
        with np.errstate(invalid="ignore"):
            return np.array(frames.T, float, order="C")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            if not self._bare:
                with soundfile.SoundFile(bytes(self.path)) as sound:
                    yield sound
                return
            with (
                _Tail(self.path, self.chunks[b"data"][0]) as tail,
                soundfile.SoundFile(tail, format="RAW", endian="LITTLE", **self._bare) as sound,
            ):
                yield sound
        except soundfile.LibsndfileError as error:
            raise self.error(
                f"it is damaged or not a WAV file ({error.error_string.rstrip('.')}). "
                "Copy or export it again."
            ) from None

    def _read_start(self) -> None:
        with suppress(struct.error, ValueError):
            date, time, since_midnight = _BEXT_TIME.unpack_from(self.chunk(b"bext"))
            numbers = re.findall(rb"\d+", date + b" " + time)
            year, month, day, hour, minute, second = map(int, numbers)
            midnight_ns = to_ns(datetime(year, month, day, tzinfo=UTC))
            clock_s = 3600 * hour + 60 * minute + second
            counted_s = since_midnight / self.rate_hz
            # The count is finer than the clock, but many programs leave it at zero.
            start_s = counted_s if abs(counted_s - clock_s) < 2 else clock_s
            if 1970 < year < 2200:
                self.start_ns, self.dated = midnight_ns + round(start_s * NS), True

    def _outruns_header(self) -> bool:
        """Whether samples go on past the declared size, as when the recorder was killed."""
        if b"data" not in self.chunks:
            return False
        offset, declared = self.chunks[b"data"]
        if declared == _UNKNOWN_SIZE:
            declared = int.from_bytes(self.chunk(b"ds64")[8:16], "little")
        present = self.path.stat().st_size - offset
        if declared > present:
            self.warn(
                f"The file is cut short: it has {present} of the {declared} bytes of samples "
                "that its header declares."
            )
        with self.path.open("rb") as file:
            file.seek(offset + min(declared + declared % 2, present))
            after = file.read(8)
        is_chunk = re.match(rb"[\w ]{4}", after) and int.from_bytes(after[4:], "little") < present
        if len(after) < 8 or is_chunk or after.startswith((b"ID3", b"TAG")):
            return False
        self.warn("Its header was never finished. The samples are read to the end of the file.")
        return True
