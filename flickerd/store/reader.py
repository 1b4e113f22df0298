"""`flickerd.read_store`: stored records, read safely beside a running service."""

import contextlib
import heapq
import os
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from flickerd._base.period import period
from flickerd.config.load import load, zone_given
from flickerd.config.schema import Config
from flickerd.errors import FlickerdError, InputError
from flickerd.records import STORED_TOPICS, Event, Record, parse, topics_in
from flickerd.store import database, locks, salvage

WAIT_S = 10.0
PAGE_ROWS = 50
# As it stands in a stored event.
SETTINGS_KIND = '"kind":"settings"'
_REPAIR = "Stop the service and run `flickerd repair`, which keeps every whole record"


@dataclass
class LeftOut:
    """What the latest pass over a store could not give."""

    # By topic and point. A record whose time is unreadable counts in any period.
    damaged: Counter[database.Stream] = field(default_factory=Counter)
    # Records in the running service's memory, of any topic, point and time.
    waiting: int = 0
    # Whether a damaged database still holds records that have not been copied back.
    salvaging: bool = False

    @property
    def warnings(self) -> list[str]:
        """A sentence for each cause, with its fix."""
        found = []
        if self.damaged:
            counts = ", ".join(f"{n} {t} of {p}" for (t, p), n in sorted(self.damaged.items()))
            found.append(f"Damaged records are left out: {counts}. {_REPAIR}.")
        if self.waiting:
            found.append(
                f"Records that wait in the service's memory are left out: {self.waiting}. "
                "It cannot write the store, and its status says why. Mend that before you stop it."
            )
        if self.salvaging:
            found.append(
                "Records that are not yet salvaged from a damaged database are left out. "
                "Let the service finish, or if it is stopped, run `flickerd repair`."
            )
        return found


@dataclass(frozen=True)
class StoredRecords:
    """A choice of a store's records. Each pass over it reads them afresh, a few at a time."""

    source: Path
    config: Config | None = field(repr=False)
    topics: tuple[str, ...]
    points: tuple[str, ...]
    since: datetime | None
    until: datetime | None
    # That of a time with no offset, and of the report.
    zone: tzinfo = UTC
    # By topic: later records are passed over. A topic that is not named here then has none.
    last_seq: Mapping[str, int] | None = None
    # A copy made by `replace` shares it, so a pass over the copy shows here too.
    left_out: LeftOut = field(default_factory=LeftOut, repr=False, compare=False)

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
    time_zone: str | ZoneInfo | None = None,
) -> StoredRecords:
    """Records with `since <= start < until`, from a configuration's store or a store's directory.

    They come merged by time, each topic and point in `seq` order. No points means all.
    `time_zone` replaces the configuration's.
    """
    chosen = topics_in(topics, STORED_TOPICS)
    config = None if os.path.isdir(source) else load(Path(source))
    zone = zone_given(time_zone, config)
    first, last = period(since, until, zone)
    names = tuple(dict.fromkeys([points] if isinstance(points, str) else points or ()))
    stored = StoredRecords(Path(source), config, chosen, names, first, last, zone)
    known = [point.name for point in config.point] if config else []
    # A point that has left the configuration may still be in the store.
    everything = replace(stored, topics=STORED_TOPICS, since=None, until=None, left_out=LeftOut())
    for name in names:
        if name not in known and not any(read_json(replace(everything, points=(name,)))):
            every = ", ".join(dict.fromkeys(known + points_in(stored.directory)))
            raise InputError(f"{source} has no point {name!r}.{f' It has: {every}.' * bool(every)}")
    return stored


def points_in(directory: Path) -> list[str]:
    """Every point that the store has a record of."""
    with (
        contextlib.suppress(*database.FAULTS),
        database.reading(database_in(directory), WAIT_S) as db,
    ):
        return sorted({point for _, point in database.last_seqs(db)}) if db else []
    return []


def settings_events(stored: StoredRecords) -> Iterator[Event]:
    """Those of the chosen points up to `until`, however long before `since`."""
    events = replace(stored, topics=("event",), since=None, left_out=LeftOut())
    for body in read_json(events):
        # Parsing every event of a year would take long.
        if SETTINGS_KIND.encode() in body and isinstance(record := parse(body), Event):
            yield record


def database_in(directory: Path) -> Path:
    path = directory / database.FILE_NAME
    if not path.exists():
        raise InputError(_no_store(directory))
    return path


def _no_store(directory: Path) -> str:
    return (
        f"There is no store in {directory}. "
        "Check store.directory, and that `flickerd run` has been started with it."
    )


def read_json(stored: StoredRecords) -> Iterator[bytes]:
    """The records, byte for byte as they were published."""
    starts_us, left_out = database.period_us(stored.since, stored.until), stored.left_out
    most = stored.last_seq or dict.fromkeys(STORED_TOPICS, database.MAX_SEQ)
    with _explaining(stored.directory):
        # Before the database, so that a record written meanwhile is not missed by both.
        left_out.damaged, left_out.waiting = Counter(), locks.waiting(stored.directory)
        # Only its owner can see whether a salvage has finished.
        places = salvage.unfinished(stored.directory)
        left_out.salvaging = any(os.access(place, os.X_OK) for place in places)
        with database.reading(database_in(stored.directory), WAIT_S) as db:
            if db is None:
                return
            streams = [
                whole_rows(
                    db,
                    (topic, point),
                    range(1, min(last_seq, most.get(topic, 0)) + 1),
                    starts_us,
                    left_out.damaged,
                )
                for (topic, point), last_seq in database.last_seqs(db).items()
                if topic in stored.topics and (not stored.points or point in stored.points)
            ]
            for row in heapq.merge(*streams, key=lambda row: row.end_us):
                yield row.body


@contextlib.contextmanager
def opened(directory: Path) -> Iterator[sqlite3.Connection]:
    """The database, for reading. Each fault is a FlickerdError, and so is there being none."""
    with _explaining(directory), database.reading(directory / database.FILE_NAME, WAIT_S) as db:
        if db is None:
            raise FlickerdError(_no_store(directory))
        yield db


def whole_rows(
    db: sqlite3.Connection,
    stream: database.Stream,
    among: range,
    starts_us: tuple[int, int],
    damaged: Counter[database.Stream],
) -> Iterator[database.Row]:
    """The rows with a `seq` in `among` that start in a period. It skips and counts damaged ones."""

    def whole(seqs: list[int]) -> list[database.Row]:
        try:
            return database.page(db, stream, seqs[0] - 1, len(seqs), starts_us, seqs[-1])
        except database.FAULTS as error:
            if not database.is_damage(error):
                raise
        if len(seqs) > 1:
            return [row for seq in seqs for row in whole([seq])]
        damaged[stream] += 1
        return []

    # A page at a time: a reader that held its transaction open would make the log grow.
    after_seq = among.start - 1
    while seqs := [n for n in database.seqs(db, stream, after_seq, PAGE_ROWS) if n < among.stop]:
        yield from whole(seqs)
        after_seq = seqs[-1]


@contextlib.contextmanager
def _explaining(directory: Path) -> Iterator[None]:
    path = directory / database.FILE_NAME
    try:
        yield
    except database.FAULTS as error:
        if database.is_damage(error):
            fix = f"It is damaged. {_REPAIR}"
        elif os.access(path, os.R_OK):
            fix = "Check the disk, and that no other program has it locked"
        else:
            fix = "Run this as the service's user, or as a member of its group"
        raise FlickerdError(f"Cannot read {path}: {error}. {fix}.") from None
