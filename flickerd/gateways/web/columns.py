"""Stored records as columns of numbers, so that a year of them is parsed only once."""

import sqlite3
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from flickerd.gateways.bits import FLAG_BITS, as_bits
from flickerd.measure.intervals.allocation import left_out_for
from flickerd.records import SEVERITIES, Caution, EventKind, Flicker, Phase, Plt, parse
from flickerd.store import database
from flickerd.store.database import Row, Stream
from flickerd.store.reader import whole_rows

SERIES = (*SEVERITIES, "r_ohm", "x_ohm")
PHASES: tuple[Phase | None, ...] = (None, *get_args(Phase))
# The last stands for a kind that a later release has added.
KINDS = (*(kind.value for kind in EventKind), "other")
CACHE_BYTES = 160 * 2**20
_CHUNK_ROWS = 2048
_OF_INTERVALS = np.dtype(
    [
        ("start_us", "i8"),
        ("phase", "u1"),
        ("flags", "u2"),
        ("miswired", "?"),
        ("values", "f4", len(SERIES)),
    ]
)
_OF_EVENTS = np.dtype([("start_us", "i8"), ("seq", "i8"), ("kind", "u1"), ("count", "i8")])


class RecordColumns(NamedTuple):
    """A structured array in the order of `seq`, and how many records nearby are damaged."""

    rows: NDArray[np.void]
    damaged: int


class ColumnCache:
    """Keeps the most recently used chunks of consecutive records. Any thread may call it."""

    def __init__(self) -> None:
        self._chunks: OrderedDict[tuple[Stream, int], tuple[object, RecordColumns]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def read(
        self,
        db: sqlite3.Connection,
        stream: Stream,
        starts_us: tuple[int, int],
        before_chunk: Callable[[], None] = lambda: None,
    ) -> RecordColumns:
        """The records that start in a period. `flags` are those that leave an interval out."""
        parts = [
            RecordColumns(np.empty(0, _OF_EVENTS if stream[0] == "event" else _OF_INTERVALS), 0)
        ]
        if seqs := database.seq_span(db, stream, starts_us):
            for number in range(seqs[0] // _CHUNK_ROWS, seqs[-1] // _CHUNK_ROWS + 1):
                before_chunk()
                with self._lock:
                    parts.append(self._chunk(db, stream, number))
        rows = np.concatenate([part.rows for part in parts])
        within = (starts_us[0] <= rows["start_us"]) & (rows["start_us"] < starts_us[1])
        return RecordColumns(rows[within], sum(part.damaged for part in parts))

    def _chunk(self, db: sqlite3.Connection, stream: Stream, number: int) -> RecordColumns:
        seqs, key = range(number * _CHUNK_ROWS, (number + 1) * _CHUNK_ROWS), (stream, number)
        fingerprint = database.fingerprint(db, stream, seqs)
        if key in self._chunks and self._chunks[key][0] != fingerprint:
            self._bytes -= self._chunks.pop(key)[1].rows.nbytes
        if key not in self._chunks:
            self._chunks[key] = fingerprint, _parsed(db, stream, seqs)
            self._bytes += self._chunks[key][1].rows.nbytes
        self._chunks.move_to_end(key)
        while self._bytes > CACHE_BYTES:
            self._bytes -= self._chunks.popitem(last=False)[1][1].rows.nbytes
        return self._chunks[key][1]


def _parsed(db: sqlite3.Connection, stream: Stream, seqs: range) -> RecordColumns:
    damaged: Counter[Stream] = Counter()
    rows = whole_rows(db, stream, seqs, database.ALL_TIME, damaged)
    if stream[0] == "event":
        return RecordColumns(np.array(list(map(_of_event, rows)), _OF_EVENTS), damaged.total())
    # The positive sequence has no Pst.
    wanted = (_of_interval(row) for row in rows if b'"phase":"positive"' not in row.body)
    return RecordColumns(np.array(list(wanted), _OF_INTERVALS), damaged.total())


def _of_interval(row: Row) -> tuple[Any, ...]:
    fields, flags = from_json(row.body, cache_strings="keys"), 0
    if fields.get("flags") and isinstance(record := parse(row.body), Flicker | Plt):
        flags = as_bits(left_out_for(record), FLAG_BITS)
    # In any other state it was given, or is old.
    if (z := fields.get("thevenin")) and z["state"] == "tracking":
        fields["r_ohm"], fields["x_ohm"] = z.get("r_ohm"), z.get("x_ohm")
    phase, miswired = (
        PHASES.index(fields.get("phase")),
        Caution.WIRING in fields.get("cautions", ()),
    )
    return row.start_us, phase, flags, miswired, tuple(map(fields.get, SERIES))


def _of_event(row: Row) -> tuple[int, int, int, int]:
    fields = from_json(row.body, cache_strings="keys")
    kind = KINDS.index(fields["kind"] if fields["kind"] in KINDS else "other")
    # A long disturbance is counted at its end, and not at its onset too.
    return row.start_us, row.seq, kind, 0 if fields.get("ongoing") else fields.get("count", 1)
