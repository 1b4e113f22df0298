"""`flickerd.read_store`: stored records, read safely beside a running service."""

import heapq
import os
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path

from flickerd._base.period import moment, zone_of
from flickerd.config.load import load
from flickerd.config.schema import Config
from flickerd.errors import FlickerdError, InputError
from flickerd.records import STORED_TOPICS, Record, parse, topics_in
from flickerd.store import database

WAIT_S = 10.0
PAGE_ROWS = 50


@dataclass(frozen=True)
class StoredRecords:
    """A choice of a store's records. Each pass over it reads them afresh, a few at a time."""

    source: Path
    config: Config | None = field(repr=False)
    topics: tuple[str, ...]
    points: tuple[str, ...]
    since: datetime | None
    until: datetime | None

    @property
    def directory(self) -> Path:
        return self.config.store.directory if self.config else self.source

    @property
    def records(self) -> list[Record]:
        return list(self)

    def __iter__(self) -> Iterator[Record]:
        return map(parse, read_json(self))


def read_store(
    source: str | os.PathLike[str],
    *,
    topics: str | Iterable[str] = STORED_TOPICS,
    points: str | Iterable[str] | None = None,
    since: str | date | None = None,
    until: str | date | None = None,
) -> StoredRecords:
    """Records with `since <= start < until`, from a configuration's store or a store's directory.

    They come merged by time, each topic and point in `seq` order. No points means all.
    """
    chosen = topics_in(topics, STORED_TOPICS)
    config = None if os.path.isdir(source) else load(Path(source))
    zone = zone_of(config.time_zone if config else None)
    first, last = moment("since", since, zone), moment("until", until, zone)
    if first and last and last <= first:
        raise InputError(f"`until` {until} is not after `since` {since}. Give a later `until`.")
    names = tuple(dict.fromkeys([points] if isinstance(points, str) else points or ()))
    stored = StoredRecords(Path(source), config, chosen, names, first, last)
    known = [point.name for point in config.point] if config else []
    # A point that has left the configuration may still be in the store.
    everything = replace(stored, topics=STORED_TOPICS, since=None, until=None)
    for name in names:
        if name not in known and not any(read_json(replace(everything, points=(name,)))):
            choice = f" It has: {', '.join(known)}." if known else ""
            raise InputError(f"{source} has no point {name!r}.{choice}")
    return stored


def read_json(stored: StoredRecords) -> Iterator[bytes]:
    """The records, byte for byte as they were published."""
    path = stored.directory / database.FILE_NAME
    starts_us = (
        database.microseconds(stored.since) if stored.since else database.ALL_TIME[0],
        database.microseconds(stored.until) if stored.until else database.ALL_TIME[1],
    )
    try:
        if not path.exists():
            raise InputError(
                f"There is no store in {stored.directory}. "
                "Check store.directory, and that `flickerd run` has been started with it."
            )
        with database.reading(path, WAIT_S) as db:
            if db is None:
                return
            streams = [
                _rows(db, (topic, point), last_seq, starts_us)
                for (topic, point), last_seq in database.last_seqs(db).items()
                if topic in stored.topics and (not stored.points or point in stored.points)
            ]
            for row in heapq.merge(*streams, key=lambda row: row.end_us):
                yield row.body
    except database.FAULTS as error:
        if database.is_damage(error):
            fix = "It is damaged: `flickerd run` will set it aside and salvage its records"
        elif os.access(path, os.R_OK):
            fix = "Check the disk, and that no other program has it locked"
        else:
            fix = "Run this as the service's user, or as a member of its group"
        raise FlickerdError(f"Cannot read {path}: {error}. {fix}.") from None


def _rows(
    db: sqlite3.Connection, stream: database.Stream, last_seq: int, starts_us: tuple[int, int]
) -> Iterator[database.Row]:
    # A page at a time: a reader that held its transaction open would make the log grow.
    after_seq = 0
    while after_seq < last_seq:
        if not (rows := database.page(db, stream, after_seq, PAGE_ROWS, starts_us)):
            return
        yield from (row for row in rows if row.seq <= last_seq)
        after_seq = rows[-1].seq
