"""Reads stored records, safely beside a running service."""

import heapq
import os
import sqlite3
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from pathlib import Path

from flickerd.errors import FlickerdError, InputError
from flickerd.records import Record, parse
from flickerd.store import database as fmt

WAIT_S = 10.0
PAGE_ROWS = 50


def read_records(
    directory: Path,
    topics: Iterable[str],
    since: datetime | None = None,
    until: datetime | None = None,
    points: Collection[str] = (),
) -> Iterator[Record]:
    """Records with `since <= start < until`, merged by time, each stream in `seq` order."""
    return map(parse, read_json(directory, topics, since, until, points))


def read_json(
    directory: Path,
    topics: Iterable[str],
    since: datetime | None = None,
    until: datetime | None = None,
    points: Collection[str] = (),
) -> Iterator[bytes]:
    """The same records, byte for byte as they were published."""
    path, topics = Path(directory) / fmt.FILE_NAME, set(topics)
    starts_us = (
        fmt.microseconds(since) if since else fmt.ALL_TIME[0],
        fmt.microseconds(until) if until else fmt.ALL_TIME[1],
    )
    try:
        if not path.exists():
            raise InputError(
                f"There is no store in {directory}. "
                "Check store.directory, and that `flickerd run` has been started with it."
            )
        with fmt.reading(path, WAIT_S) as db:
            if db is None:
                return
            streams = [
                _rows(db, (topic, point), last_seq, starts_us)
                for (topic, point), last_seq in fmt.last_seqs(db).items()
                if topic in topics and (not points or point in points)
            ]
            for row in heapq.merge(*streams, key=lambda row: row.end_us):
                yield row.body
    except fmt.FAULTS as error:
        if fmt.is_damage(error):
            fix = "It is damaged: `flickerd run` will set it aside and salvage its records"
        elif os.access(path, os.R_OK):
            fix = "Check the disk, and that no other program has it locked"
        else:
            fix = "Run this as the service's user, or as a member of its group"
        raise FlickerdError(f"Cannot read {path}: {error}. {fix}.") from None


def _rows(
    db: sqlite3.Connection, stream: fmt.Stream, last_seq: int, starts_us: tuple[int, int]
) -> Iterator[fmt.Row]:
    # A page at a time: a reader that held its transaction open would make the log grow.
    after_seq = 0
    while after_seq < last_seq and (rows := fmt.page(db, stream, after_seq, PAGE_ROWS, starts_us)):
        yield from (row for row in rows if row.seq <= last_seq)
        after_seq = rows[-1].seq
