"""A small PQDIF writer, from the layout in IEEE 1159.3."""

import os
import struct
import zlib
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest

from flickerd.sources.files.pqdif.tags import NAMES, SIGNATURE

GUIDS = {name.removeprefix("tag"): guid for guid, name in NAMES.items()}
VENDOR = UUID(int=7).bytes_le
START = datetime(2026, 1, 5, tzinfo=UTC)
PHASES = {"": 0, "a": 1, "b": 2, "c": 3, "n": 4, "ab": 5, "bc": 6, "ca": 7}
STAMP = np.dtype([("days", "<u4"), ("seconds", "<f8")])
CODES = {"int16": 21, "int64": 32, "float32": 40, "float64": 41, STAMP.name: 50}


def example():
    folder = os.environ.get("FLICKERD_PQDIF")
    if not folder or not (Path(folder) / "example.pqd").exists():
        pytest.skip("FLICKERD_PQDIF is not set")
    return Path(folder) / "example.pqd"


def stamps(*moments):
    spans = [moment - datetime(1899, 12, 30, tzinfo=UTC) for moment in moments]
    return np.array([(s.days, s.seconds + s.microseconds / 1e6) for s in spans], STAMP)


@dataclass
class Link:
    """A collection that is said to be at this place in the body."""

    at: int


def collection(elements, at=0):
    """Elements are (tag, value): a list is a collection, and bytes are a GUID."""
    table, heap = struct.pack("<I", len(elements)), b""
    for tag, value in elements:
        place, embedded = at + 4 + 28 * len(elements) + len(heap), False
        if isinstance(value, Link):
            kind, code, data, place = 1, 0, b"", value.at
        elif isinstance(value, list):
            kind, code, data = 1, 0, collection(value, place)
        elif isinstance(value, bytes):
            kind, code, data = 2, 60, value
        elif isinstance(value, str):
            text = value.encode("cp1252") + b"\0"
            kind, code, data = 3, 10, struct.pack("<I", len(text)) + text
        elif isinstance(value, datetime):
            kind, code, data = 2, 50, stamps(value).tobytes()
        else:
            array = np.asarray(value)
            code = CODES[array.dtype.name]
            data = (array.astype("<u4") if code == 32 else array).tobytes()
            kind, embedded = 3 if array.ndim else 2, not array.ndim
            data = struct.pack("<I", len(array)) + data if array.ndim else data
        table += struct.pack("<16sBB?x", GUIDS.get(tag, VENDOR), kind, code, embedded)
        table += data.ljust(8, b"\0") if embedded else struct.pack("<II", place, len(data))
        heap += b"" if embedded else data + b"\0" * (-len(data) % 4)
    return table + heap


def chain(bodies, compress=True):
    """A file's bytes, from (tag, elements or bytes) for each body after the container."""
    style = [("CompressionStyleID", 2), ("CompressionAlgorithmID", 1)] * compress
    bodies, data = [("Container", style), *bodies], b""
    for k, (tag, elements) in enumerate(bodies):
        body = elements if isinstance(elements, bytes) else collection(elements)
        body = zlib.compress(body, 1) if compress and k else body
        following = len(data) + 64 + len(body) if k + 1 < len(bodies) else 0
        sizes = 64, len(body), following, zlib.adler32(body)
        data += struct.pack("<16s16sIIII16x", SIGNATURE, GUIDS[tag], *sizes) + body
    return data


@dataclass
class Channel:
    """`times` is seconds, stamps, a rate in Hz, or (channel, series) to borrow them from."""

    name: str
    times: object
    values: object
    phase: str = ""
    unit: str = "V"
    # Such as "FLKR_PST". Without one it is a waveform.
    logs: str | None = None
    value_type: str = "VAL"
    # (scale, offset), with which the values are stored as 16-bit integers.
    scaled: tuple | None = None
    time_elements: list = field(default_factory=list)
    time_unit: int = 2

    def definition(self):
        def series(value_type, unit, method):
            return "OneSeriesDefn", [
                ("ValueTypeID", GUIDS[f"ID_SERIES_VALUE_TYPE_{value_type}"]),
                ("QuantityUnitsID", unit),
                ("QuantityCharacteristicID", GUIDS.get(f"ID_QC_{self.logs}", VENDOR)),
                ("StorageMethodID", method),
            ]

        unit = 0 if self.logs else {"V": 6, "A": 7}[self.unit]
        both = [
            series("TIME", self.time_unit, 4 if np.isscalar(self.times) else 1),
            series(self.value_type, unit, 3 if self.scaled else 1),
        ]
        return "OneChannelDefn", [
            ("ChannelName", self.name),
            ("PhaseID", PHASES[self.phase]),
            ("QuantityMeasuredID", {"V": 1, "A": 2, "status": 17}[self.unit]),
            ("QuantityTypeID", VENDOR if self.logs else GUIDS["ID_QT_WAVEFORM"]),
            ("SeriesDefns", both),
            ("the vendor's own", [("and inside it", 1.5)]),
        ]

    def instance(self, index):
        if isinstance(self.times, tuple):
            tags = "SeriesShareChannelIdx", "SeriesShareSeriesIdx"
            times = list(zip(tags, self.times, strict=True))
        elif np.isscalar(self.times):
            times = [("SeriesValues", np.float32([1, len(self.values), 1 / self.times]))]
        else:
            times = [("SeriesValues", self.times)]
        values = [("SeriesValues", np.float32(self.values))]
        if self.scaled:
            scale, offset = self.scaled
            counts = np.int16(np.round((self.values - offset) / scale))
            values = [("SeriesValues", counts), ("SeriesScale", scale), ("SeriesOffset", offset)]
        both = [("OneSeriesInstance", times + self.time_elements), ("OneSeriesInstance", values)]
        return "OneChannelInst", [("ChannelDefnIdx", index), ("SeriesInstances", both)]


def bodies_of(observations, source=(), settings=()):
    """`observations` maps each start to its channels. `settings` is a list of lists of elements."""
    every = [channel for channels in observations.values() for channel in channels]
    definitions = ("ChannelDefns", [channel.definition() for channel in every])
    bodies, indices = [("RecDataSource", [definitions, *source])], iter(range(len(every)))
    bodies += [("RecMonitorSettings", elements) for elements in settings]
    for start, channels in observations.items():
        instances = [channel.instance(next(indices)) for channel in channels]
        elements = [("ObservationName", "Café"), ("TimeStart", start)]
        bodies.append(("RecObservation", [*elements, ("ChannelInstances", instances)]))
    return bodies


def write_pqdif(path, observations, compress=True, **more):
    if isinstance(observations, list):
        observations = {START: observations}
    path.write_bytes(chain(bodies_of(observations, **more), compress))
    return path
