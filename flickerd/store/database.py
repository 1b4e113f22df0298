"""The database file: its tables, and how to open, read and write it. See docs/operation.md."""

import json
import os
import shutil
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

from flickerd._base.blocks import to_ns
from flickerd.errors import InputError
from flickerd.records import Record

FILE_NAME = "flickerd.db"
FORMAT = 1
APPLICATION_ID = int.from_bytes(b"flkd")
PAGE_BYTES = 4096
MAX_SEQ = 2**53
ALL_TIME = (-(2**63), 2**63 - 1)
# No record but an event lasts this long.
_LONGEST_US = 86_400 * 10**6

# `crc` and `body` stay last: salvage finds them by position.
SCHEMA = f"""
PRAGMA page_size = {PAGE_BYTES};
BEGIN IMMEDIATE;
CREATE TABLE records (
    topic TEXT NOT NULL, point TEXT NOT NULL, seq INTEGER NOT NULL,
    start_us INTEGER NOT NULL, end_us INTEGER NOT NULL, crc BLOB NOT NULL, body TEXT NOT NULL,
    UNIQUE (topic, point, seq)
);
CREATE INDEX records_by_end ON records (end_us);
CREATE TABLE sequences (
    topic TEXT NOT NULL, point TEXT NOT NULL, last_seq INTEGER NOT NULL, PRIMARY KEY (topic, point)
);
CREATE TABLE states (point TEXT PRIMARY KEY, crc BLOB NOT NULL, body TEXT NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""

# Pages are written or read once, in turn. SQLite's usual 2 MB would fill over days, to no purpose.
_SMALL_CACHE = "PRAGMA cache_size = 64"

# Python raises UnicodeDecodeError when SQLite's message quotes a damaged schema.
FAULTS = (sqlite3.Error, OSError, UnicodeDecodeError)

Stream = tuple[str, str]  # topic and point: what `seq` counts


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite itself does not notice."""


class Row(NamedTuple):
    topic: str
    point: str
    seq: int
    start_us: int
    end_us: int
    body: bytes

    @classmethod
    def of(cls, record: Record, body: bytes | None = None) -> Self:
        times = microseconds(record.start), microseconds(record.end)
        return cls(record.topic, record.point, record.seq, *times, body or encode(record))


def encode(record: Record) -> bytes:
    return record.model_dump_json().encode()


def microseconds(time: datetime) -> int:
    return to_ns(time) // 1000


def period_us(since: datetime | None, until: datetime | None) -> tuple[int, int]:
    return (
        microseconds(since) if since else ALL_TIME[0],
        microseconds(until) if until else ALL_TIME[1],
    )


def checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)


def log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def is_damage(error: BaseException) -> bool:
    return isinstance(error, DamageError | UnicodeDecodeError) or _code(error) in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
        sqlite3.SQLITE_ERROR,  # our statements are sound, so a table or column is missing
    )


def is_lock(error: BaseException) -> bool:
    return _code(error) in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)


def cause(path: Path, error: BaseException) -> str:
    """Why a write failed, and the fix. SQLite often says no more than "disk I/O error"."""
    if is_lock(error):
        return "it is locked; close the program that has it open"
    with suppress(OSError):
        if shutil.disk_usage(path.parent).free < 16 * PAGE_BYTES:
            return "the disk is full; free some space"
        if not all(os.access(p, os.W_OK) for p in (path.parent, path) if p.exists()):
            return "it is read-only; check the mount and the directory's owner"
    return f"{getattr(error, 'strerror', None) or error}; check the disk and store.directory"


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        return 0


@contextmanager
def reading(path: Path, wait_s: float) -> Iterator[sqlite3.Connection | None]:
    """A connection that changes nothing, or None if there is no database yet."""
    if not size_of(path):
        if size_of(log_of(path)):
            raise DamageError("the file is empty but its write-ahead log is not")
        yield None
        return
    # The header alone first, because even a read-only connection makes files beside the database.
    with closing(_connect(path, "immutable=1", wait_s)) as db:
        try:
            _refuse_newer(db, path)
        except sqlite3.DatabaseError as error:
            # In the middle of a checkpoint, the file without its log can look cut short.
            if _code(error) != sqlite3.SQLITE_CORRUPT:
                raise
    with closing(_reader(path, wait_s)) as db:
        _refuse_newer(db, path)
        if _pragma(db, "application_id") == APPLICATION_ID:
            yield db
        elif _pragma(db, "schema_version"):
            raise DamageError("it is not a flickerd database")
        else:
            yield None


def writer(path: Path, wait_s: float) -> sqlite3.Connection:
    """Opens the database, which `reading` has accepted, or makes it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    db = _connect(path, "mode=rwc", wait_s)
    try:
        if not _pragma(db, "schema_version"):
            db.executescript(SCHEMA)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute(_SMALL_CACHE)
        db.execute(f"PRAGMA journal_size_limit = {8 * 2**20}")
        # A real write, so that a full or read-only disk shows now and not at the first interval.
        db.execute(f"PRAGMA user_version = {FORMAT}")
    except BaseException:
        db.close()
        raise
    return db


def write(db: sqlite3.Connection, rows: Iterable[Row], states: Mapping[str, bytes]) -> None:
    """One transaction. A row that is there already stays as it is."""
    with db:
        for row in rows:
            db.execute(
                "INSERT OR IGNORE INTO records VALUES (?, ?, ?, ?, ?, ?, ?)",
                (*row[:-1], checksum(row.body), row.body.decode()),
            )
            db.execute(
                "INSERT INTO sequences VALUES (?, ?, ?) ON CONFLICT (topic, point) "
                "DO UPDATE SET last_seq = max(last_seq, excluded.last_seq)",
                row[:3],
            )
        for point, body in states.items():
            db.execute(
                "REPLACE INTO states VALUES (?, ?, ?)", (point, checksum(body), body.decode())
            )


def prune(db: sqlite3.Connection, before_us: int, limit: int) -> int:
    with db:
        return db.execute(
            "DELETE FROM records WHERE rowid IN "
            "(SELECT rowid FROM records WHERE end_us < ? LIMIT ?)",
            (before_us, limit),
        ).rowcount


def newest_us(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT CAST(max(end_us) AS INTEGER) FROM records").fetchone()[0] or 0)


def last_seqs(db: sqlite3.Connection) -> dict[Stream, int]:
    """`sequences` has no checksums, so the index of the records is asked as well."""
    rows = db.execute("SELECT topic, point, last_seq FROM sequences").fetchall()
    before = ("~", "")
    try:
        last = {(topic.decode(), point.decode()): int(seq) for topic, point, seq in rows}
        while row := db.execute(
            "SELECT topic, point, seq FROM records WHERE (topic, point, seq) < (?, ?, 0) "
            "ORDER BY topic DESC, point DESC, seq DESC LIMIT 1",
            before,
        ).fetchone():
            if (stream := (row[0].decode(), row[1].decode())) >= before:
                raise DamageError("the index is out of order")
            last[stream], before = max(row[2], last.get(stream, 0)), stream
    except (AttributeError, TypeError, ValueError):
        raise DamageError("the sequence numbers are unreadable") from None
    if not all(0 <= seq < MAX_SEQ for seq in last.values()):
        raise DamageError("a sequence number is out of range")
    return dict(sorted(last.items()))


def states(db: sqlite3.Connection) -> dict[str, Any]:
    rows = db.execute("SELECT CAST(point AS TEXT), crc, body FROM states").fetchall()
    return {(p or b"").decode(errors="replace"): json.loads(_intact(*rest)) for p, *rest in rows}


def page(
    db: sqlite3.Connection,
    stream: Stream,
    after_seq: int,
    limit: int,
    starts_us: tuple[int, int] = ALL_TIME,
    last_seq: int = MAX_SEQ,
) -> list[Row]:
    """The next rows of one stream, in order."""
    found = db.execute(
        "SELECT seq, start_us, end_us, crc, body FROM records WHERE topic = ? AND point = ? "
        "AND seq > ? AND seq <= ? AND start_us >= ? AND start_us < ? ORDER BY seq LIMIT ?",
        (*stream, after_seq, last_seq, *starts_us, limit),
    ).fetchall()
    rows = []
    for seq, start_us, end_us, crc, body in found:
        if not all(isinstance(n, int) for n in (seq, start_us, end_us)) or seq <= after_seq:
            raise DamageError("the index is out of order")
        rows.append(Row(*stream, seq, start_us, end_us, _intact(crc, body)))
        after_seq = seq
    return rows


def seqs(db: sqlite3.Connection, stream: Stream, after_seq: int, limit: int) -> list[int]:
    """The next numbers of one stream, from the index alone."""
    found = db.execute(
        "SELECT seq FROM records WHERE topic = ? AND point = ? AND seq > ? ORDER BY seq LIMIT ?",
        (*stream, after_seq, limit),
    )
    numbers = [seq for (seq,) in found.fetchall()]
    if not all(isinstance(b, int) and a < b for a, b in pairwise([after_seq, *numbers])):
        raise DamageError("the index is out of order")
    return numbers


def seq_span(db: sqlite3.Connection, stream: Stream, starts_us: tuple[int, int]) -> range:
    """Holds the `seq` of each of a stream's rows that start in a period, and perhaps of others.

    Times can repeat, so they are not in the order of `seq`. Only the two indexes are read.
    """
    latest_us = ALL_TIME[1] if stream[0] == "event" else starts_us[1] + _LONGEST_US
    rowids = db.execute(
        "SELECT min(rowid), max(rowid) FROM records WHERE end_us BETWEEN ? AND ?",
        (starts_us[0], min(latest_us, ALL_TIME[1])),
    ).fetchone()
    first, last = db.execute(
        "SELECT min(seq), max(seq) FROM records WHERE topic = ? AND point = ? "
        "AND +rowid BETWEEN ? AND ?",
        (*stream, *rowids),
    ).fetchone()
    if not all(isinstance(seq, int | None) for seq in (first, last)):
        raise DamageError("the index is out of order")
    return range(first, last + 1) if first else range(0)


def history(
    db: sqlite3.Connection, stream: Stream, after_seq: int, starts_us: tuple[int, int]
) -> Iterator[Row]:
    """A stream's rows that start in a period, in order, without reading all the others."""
    span = range(MAX_SEQ)
    if starts_us != ALL_TIME:
        # From one page of a reply to the next, the rows follow on and need no search.
        while rows := page(db, stream, after_seq, 100, starts_us, min(after_seq + 100, MAX_SEQ)):
            yield from rows
            after_seq = rows[-1].seq
        span = seq_span(db, stream, starts_us)
    while rows := page(db, stream, max(after_seq, span.start - 1), 100, starts_us, span.stop - 1):
        yield from rows
        after_seq = rows[-1].seq


def last_holding(db: sqlite3.Connection, stream: Stream, text: str, seqs: range) -> int | None:
    """The highest of these numbers whose record has this text in it."""
    row = db.execute(
        "SELECT seq FROM records WHERE topic = ? AND point = ? AND seq >= ? AND seq < ? "
        "AND instr(body, ?) ORDER BY seq DESC LIMIT 1",
        (*stream, seqs.start, seqs.stop, text),
    ).fetchone()
    return int(row[0]) if row else None


def fingerprint(db: sqlite3.Connection, stream: Stream, seqs: range) -> tuple[int, object]:
    """Changes when any of these rows is added or pruned, or the store is another."""
    among = "FROM records WHERE topic = ? AND point = ? AND seq >= ? AND seq < ?"
    values = (*stream, seqs.start, seqs.stop)
    (count,) = db.execute(f"SELECT count(*) {among}", values).fetchone()
    return count, db.execute(f"SELECT crc {among} ORDER BY seq DESC LIMIT 1", values).fetchone()


def newest(db: sqlite3.Connection, stream: Stream) -> bytes | None:
    row = db.execute(
        "SELECT crc, body FROM records WHERE topic = ? AND point = ? ORDER BY seq DESC LIMIT 1",
        stream,
    ).fetchone()
    return _intact(*row) if row else None


def check_structure(db: sqlite3.Connection) -> None:
    if (verdict := _pragma(db, "integrity_check(1)")) != b"ok":
        raise DamageError(verdict.decode(errors="replace").splitlines()[-1])


def _intact(crc: object, body: object) -> bytes:
    if not isinstance(body, bytes) or checksum(body) != crc:
        raise DamageError("a record does not match its checksum")
    return body


def _reader(path: Path, wait_s: float) -> sqlite3.Connection:
    db = _connect(path, "mode=ro", wait_s)
    try:
        _pragma(db, "schema_version")
        db.execute(_SMALL_CACHE)
    except FAULTS as error:
        db.close()
        if is_damage(error) or is_lock(error):
            raise
        # WAL mode needs a shared-memory file, which cannot be made on a full or read-only disk.
        # Then no writer has the database open, and it can be read without locks.
        db = _connect(path, "mode=ro&vfs=unix-none" if size_of(log_of(path)) else "immutable=1", 0)
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
    return db


def _connect(path: Path, options: str, wait_s: float) -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?{options}", uri=True, timeout=wait_s)
    db.text_factory = bytes
    return db


def _refuse_newer(db: sqlite3.Connection, path: Path) -> None:
    version = _pragma(db, "user_version")
    if version > FORMAT and _pragma(db, "application_id") == APPLICATION_ID:
        raise InputError(
            f"{path} has format {version}, and this flickerd knows only format {FORMAT}. "
            "Upgrade flickerd, or set store.directory to another directory."
        )


def _pragma(db: sqlite3.Connection, name: str) -> Any:
    return db.execute(f"PRAGMA {name}").fetchone()[0]


def _code(error: BaseException) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
