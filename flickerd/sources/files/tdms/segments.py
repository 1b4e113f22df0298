"""Walks the segments of an NI TDMS file, holding only the present one.

npTDMS keeps every segment's index, reads a chunk whole however large it is, and shows only the
last start time of a channel. A long recording needs none of those, so the layout is read here.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np

from flickerd._base.blocks import NS
from flickerd.sources.files.recording import MAX_CHANNELS, MAX_HEADER_BYTES, Recording

STRING, TIMESTAMP = 0x20, 0x44
_TYPES = dict(enumerate(("V0", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "V16")))
_TYPES |= {0x19: "f4", 0x1A: "f8", 0x1B: "V16", 0x21: "?", 0x08000C: "c8", 0x10000D: "c16"}
_DAQMX_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
_HAS_METADATA, _NEW_LIST, _INTERLEAVED, _BIG_ENDIAN = 1 << 1, 1 << 2, 1 << 5, 1 << 6
_NO_DATA, _SAME_INDEX = 0xFFFFFFFF, 0
_DAQMX_FORMAT, _DAQMX_DIGITAL, _DAQMX_RAW = 0x1269, 0x126A, 0xFFFFFFFF
_LEAD_IN_BYTES = 28
# The most that is read at once.
READ_BYTES = 1 << 21
_EPOCH_S = -2_082_844_800  # 1904


def stamps_ns(stamps: Any) -> Any:
    """Nanoseconds since 1970. Anything before then, as "no time" is, comes out as zero."""
    seconds = np.clip(stamps["seconds"], -_EPOCH_S, 9 * 10**9) + _EPOCH_S
    return np.where(
        seconds > 0, seconds * NS + np.rint(stamps["fraction"] * (NS / 2**64)).astype(np.int64), 0
    )


@dataclass(frozen=True)
class SegmentIndex:
    """How one channel's values lie in each chunk of a segment."""

    dtype: np.dtype[Any]
    count: int
    size: int
    # DAQmx data: the scale that takes it, its buffer, its offset in a row, and each buffer's width.
    scale_id: int | None = None
    buffer: int = 0
    offset: int = 0
    widths: tuple[int, ...] = ()


@dataclass(slots=True)
class ValueSpan:
    """`count` values, `stride` bytes apart, in each of `chunks` chunks that are `step` apart."""

    index: SegmentIndex
    position: int
    stride: int
    count: int
    chunks: int = 1
    step: int = 0


@dataclass(frozen=True)
class Place:
    """Where a segment begins, and the indexes that it inherits. They are never changed."""

    position: int = 0
    known: dict[str, SegmentIndex] = field(default_factory=dict)
    active: dict[str, SegmentIndex | None] = field(default_factory=dict)


@dataclass
class Segment:
    """One segment, or several in a row that differ only in their values."""

    place: Place
    end: int = 0
    spans: dict[str, list[ValueSpan]] = field(default_factory=dict)
    # Only those that this segment sets.
    properties: dict[str, dict[str, Any]] = field(default_factory=dict)


# The first word of an object's index, any new index, and its properties.
_Description = tuple[int, SegmentIndex | None, dict[str, Any]]


class _Metadata:
    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._at, self._order = data, 0, order
        self._last: tuple[bytes, _Description] | None = None

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(self._order + layout, self._data, self._at)
        self._at += struct.calcsize(self._order + layout)
        return values

    def text(self) -> str:
        start = self._at + 4
        self._at = start + struct.unpack_from(self._order + "I", self._data, self._at)[0]
        if self._at > len(self._data):
            raise ValueError
        return self._data[start : self._at].decode(errors="replace")

    def description(self) -> _Description:
        """What follows an object's path. It is mostly the same as the last object's."""
        start = self._at
        if self._last and self._data.startswith(self._last[0], start):
            self._at += len(self._last[0])
            return self._last[1]
        (header,) = self.take("I")
        index = None if header in (_NO_DATA, _SAME_INDEX) else self.index(header)
        properties = {self.text(): self.value() for _ in range(self.take("I")[0])}
        self._last = self._data[start : self._at], (header, index, properties)
        return self._last[1]

    def dtype(self, code: int) -> np.dtype[Any]:
        if code != TIMESTAMP:
            return np.dtype(self._order + _TYPES[code])
        parts = [("fraction", self._order + "u8"), ("seconds", self._order + "i8")]
        return np.dtype(parts if self._order == "<" else parts[::-1])

    def value(self) -> Any:
        (code,) = self.take("I")
        if code == STRING:
            return self.text()
        dtype = self.dtype(code)
        value = np.frombuffer(self.take(f"{dtype.itemsize}s")[0], dtype)
        if code == TIMESTAMP:
            return np.datetime64(int(stamps_ns(value)[0]), "ns")
        return value[0].item()

    def index(self, header: int) -> SegmentIndex:
        code, _, count = self.take("IIQ")
        if header in (_DAQMX_FORMAT, _DAQMX_DIGITAL):
            layout = "IIIII" if header == _DAQMX_FORMAT else "IIIBI"
            scalers = [self.take(layout) for _ in range(self.take("I")[0])]
            widths = self.take(f"{self.take('I')[0]}I")
            kind, buffer, offset, _, scale_id = scalers[0]
            analog = header == _DAQMX_FORMAT and len(scalers) == 1 and kind < len(_DAQMX_TYPES)
            dtype = np.dtype(self._order + _DAQMX_TYPES[kind] if analog else "V0")
            if analog and offset + dtype.itemsize > widths[buffer]:
                raise ValueError
            scale_id = scale_id if code == _DAQMX_RAW else None
            return SegmentIndex(dtype, count, 0, scale_id, buffer, offset, widths)
        if code == STRING:
            return SegmentIndex(np.dtype("V0"), count, self.take("Q")[0])
        return SegmentIndex(self.dtype(code), count, count * self.dtype(code).itemsize)


def segments(recording: Recording, file: BinaryIO, place: Place | None = None) -> Iterator[Segment]:
    """Stops with a warning where the file is cut or damaged."""
    size, place = recording.path.stat().st_size, place or Place()
    position, known, active = place.position, place.known, place.active
    last = None
    while position < size:
        segment = Segment(Place(position, known, active))
        file.seek(position)
        lead_in = file.read(_LEAD_IN_BYTES)
        try:
            tag, contents = struct.unpack_from("<4sI", lead_in)
            order = ">" if contents & _BIG_ENDIAN else "<"
            length, metadata_bytes = struct.unpack_from(order + "QQ", lead_in, 12)
            if tag != b"TDSm" or metadata_bytes > min(length, MAX_HEADER_BYTES):
                raise ValueError
            # Most writers repeat the same metadata in every segment.
            metadata = file.read(metadata_bytes)
            if contents & _HAS_METADATA and (contents, metadata) != last:
                last = contents, metadata
                known, active = dict(known), {} if contents & _NEW_LIST else dict(active)
                _read_objects(_Metadata(metadata, order), segment, known, active)
            start, end = (position + _LEAD_IN_BYTES + n for n in (metadata_bytes, length))
            with_data = {path: index for path, index in active.items() if index and index.count}
            segment.spans = _spans(with_data, start, min(end, size), bool(contents & _INTERLEAVED))
        except (struct.error, ValueError, LookupError):
            problem = (
                f"is cut short or damaged at byte {position}, or has over {MAX_HEADER_BYTES >> 20} "
                "MB of properties there"
            )
            if not position:
                raise recording.error(f"it {problem}. Copy or export it again.") from None
            recording.warn(f"The file {problem}. What comes before is read.")
            return
        if max(len(known), len(active)) > 4 * MAX_CHANNELS:
            recording.check_channel_count(max(len(known), len(active)))
        if end > size:
            recording.warn("The file is cut short in its last segment. What is there is read.")
        segment.end = min(end, size)
        if all([span.chunks for span in spans] == [1] for spans in segment.spans.values()):
            _join_repeats(segment, file, lead_in + metadata, size)
        yield segment
        position = segment.end


def _join_repeats(segment: Segment, file: BinaryIO, header: bytes, size: int) -> None:
    """Takes the next segments with the same header as further chunks of a segment that has one.

    Small segments then cost nothing for each channel.
    """
    start, count = segment.place.position, 1
    step = segment.end - start
    while (count + 1) * step <= min(READ_BYTES, size - start):
        file.seek(start + count * step)
        if file.read(len(header)) != header:
            break
        count += 1
    if count > 1:
        segment.end = start + count * step
        for spans in segment.spans.values():
            spans[0].chunks, spans[0].step = count, step


def _read_objects(
    metadata: _Metadata,
    segment: Segment,
    known: dict[str, SegmentIndex],
    active: dict[str, SegmentIndex | None],
) -> None:
    for _ in range(metadata.take("I")[0]):
        path = metadata.text()
        header, index, segment.properties[path] = metadata.description()
        if index:
            known[path] = index
        active[path] = None if header == _NO_DATA else known[path]


def _spans(
    indexes: dict[str, SegmentIndex], start: int, end: int, interleaved: bool
) -> dict[str, list[ValueSpan]]:
    """Where each channel's values are: in the whole chunks, and in a last one that is cut."""
    if not indexes:
        return {}
    every = list(indexes.values())
    if widths := every[0].widths:
        rows = [
            max((i.count for i in every if i.buffer == b), default=0) for b in range(len(widths))
        ]
        sizes = [count * width for count, width in zip(rows, widths, strict=True)]
        places = [(sum(sizes[: i.buffer]) + i.offset, widths[i.buffer]) for i in every]
    else:
        sizes = [index.size for index in every]
        shares = [index.dtype.itemsize for index in every] if interleaved else sizes
        *offsets, total = accumulate(shares, initial=0)
        places = [
            (at, total if interleaved else i.dtype.itemsize)
            for at, i in zip(offsets, every, strict=True)
        ]
    step = sum(sizes)
    chunks, left = divmod(max(end - start, 0), step) if step else (0, 0)
    spans: dict[str, list[ValueSpan]] = {}
    for (path, index), (offset, stride) in zip(indexes.items(), places, strict=True):
        if index.dtype.itemsize and stride:
            whole = ValueSpan(index, start + offset, stride, index.count, chunks, step)
            spans[path] = [whole] if chunks else []
            if not left:
                continue
            count = min(index.count, (left - offset - index.dtype.itemsize) // stride + 1)
            if count > 0:
                position = whole.position + chunks * step
                spans[path].append(replace(whole, position=position, count=count, chunks=1))
    return spans


def values_in(data: bytes, position: int, span: ValueSpan) -> Any:
    """All of a span's values, from the file's bytes that begin at `position`."""
    strides = (span.step if span.chunks > 1 else 0, span.stride)
    shape, offset = (span.chunks, span.count), span.position - position
    return np.ndarray(shape, span.index.dtype, data, offset, strides).flatten()


def read_values(file: BinaryIO, span: ValueSpan, first: int, count: int) -> Iterator[Any]:
    """Values `first` to `first + count` of a span, in reads of a bounded size."""
    dtype = span.index.dtype
    while count > 0:
        chunk, row = divmod(first, span.count)
        rows = min(count, span.count - row, max(1, READ_BYTES // span.stride))
        chunks = 1
        if not row and rows == span.count:
            chunks = max(1, min(count // span.count, READ_BYTES // span.step))
        file.seek(span.position + chunk * span.step + row * span.stride)
        data = file.read((chunks - 1) * span.step + (rows - 1) * span.stride + dtype.itemsize)
        step = span.step if chunks > 1 else 0
        yield np.ndarray((chunks, rows), dtype, data, strides=(step, span.stride)).flatten()
        first, count = first + chunks * rows, count - chunks * rows
