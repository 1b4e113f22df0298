"""The service's side of the store. A fault of the disk never raises: it becomes `problem`."""

import json
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import structlog

from flickerd._base.numbering import RecordNumberer
from flickerd.errors import FlickerdError, InputError
from flickerd.records import Record, parse
from flickerd.store import database, salvage
from flickerd.store.database import Row, Stream
from flickerd.store.locks import WaitingNotice
from flickerd.store.maintenance import Retention, scrub
from flickerd.store.pending import PendingRows
from flickerd.store.sequence_file import ENDS_FILE_NAME, SequenceFile

log = structlog.get_logger()

FAULTS = (*database.FAULTS, InputError)  # a newer format stops a start, but not a running service
WAIT_S = 0.02  # for another program's lock
TURN_S = 1.0  # between retries, and between steps of maintenance
BATCH_ROWS = 500
SALVAGE_PAGES = 500
SALVAGE_AT_START_S = 2.0
SET_ASIDE_AT_ONCE = 3
SET_ASIDE_EVERY_S = 3600.0
CHECK_AT_START_BYTES = 32 * 2**20  # a larger file would delay the start, and is left to `scrub`


class WriterState(Enum):
    OPENING = auto()  # no connection yet, or none since damage was set aside
    WRITING = auto()
    SALVAGING = auto()  # writing, and copying in what a damaged database still holds
    DEGRADED = auto()  # rows wait in memory, and each turn tries the disk again


class Store:
    def __init__(self, directory: Path, site: str, retention_days: float | None = None) -> None:
        self.path = directory / database.FILE_NAME
        self._reading = partial(database.reading, self.path, WAIT_S)
        self.retention = Retention(retention_days)
        self.states: dict[str, Any] = {}
        self.set_aside: list[Path] = []
        self.backlog = PendingRows()
        self.errors = 0
        self._notice = WaitingNotice(directory)
        self._sequence_file = SequenceFile(directory)
        self._numberer = RecordNumberer(site, self._sequence_file.read())
        self._ends_file = SequenceFile(directory, ENDS_FILE_NAME)
        self.last_end_us = self._ends_file.read()
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._loaded = False
        self._fault: str | None = None
        self._unwritten_states: dict[str, bytes] = {}
        self._salvage: list[tuple[Path, Iterator[list[Row]]]] = []
        self._scrub = scrub(self._reading)
        self._started = self._next_turn = time.monotonic()
        try:
            self._open()
        except database.FAULTS as error:
            self._failed(error)
        deadline = time.monotonic() + SALVAGE_AT_START_S
        while time.monotonic() < deadline and self._busy:
            self.serve()

    @property
    def run(self) -> str:
        return self._numberer.run

    @property
    def last_seq(self) -> Mapping[Stream, int]:
        return self._numberer.last_seq

    @property
    def problem(self) -> str | None:
        if self._state is WriterState.SALVAGING:
            return f"Salvaging the records of a damaged database in {self._salvage[0][0]}"
        return self._fault

    def add(self, records: Sequence[Record], states: Mapping[str, Any]) -> list[bytes]:
        """Numbers the records, commits them with the states if it can, and returns them encoded."""
        rows = [Row.of(self._numberer.number(record)) for record in records]
        for row in rows:
            self.backlog.add(row)
        self.states.update(states)
        self._unwritten_states |= {p: json.dumps(state).encode() for p, state in states.items()}
        if self._state is not WriterState.DEGRADED:
            with self._guard():
                self._flush(BATCH_ROWS + len(rows))
        if rows:
            self._sequence_file.write(self.last_seq)
        if ends_us := {row[:2]: row.end_us for row in rows if row.topic == "flicker"}:
            self.last_end_us |= ends_us
            self._ends_file.write(self.last_end_us)
        self._notice.post(len(self.backlog))
        return [row.body for row in rows]

    def serve(self) -> None:
        """One short step of whatever is due: retry, backlog, salvage, retention, scrub."""
        if not self._busy and time.monotonic() < self._next_turn:
            return
        self._next_turn = time.monotonic() + TURN_S
        with self._guard():
            db = self._flush(BATCH_ROWS)
            if self._salvage:
                self._salvage_some(db)
            elif not self.backlog:
                self.retention.step(db)
                next(self._scrub)
            if self._fault:
                log.info("the store is writable again", backlog=len(self.backlog))
                self._fault = None
        self._notice.post(len(self.backlog))

    def mend(self, damage: Exception | None) -> None:
        """Sets aside a database with this damage, and waits for every salvage to end or fail."""
        if damage and not self.set_aside:
            self._failed(damage)
        while self._busy:
            self.serve()

    def history(
        self, stream: Stream, after_seq: int, starts_us: tuple[int, int] = database.ALL_TIME
    ) -> Iterator[bytes]:
        waiting = list(self.backlog.of(stream))
        if after_seq + 1 < (waiting[0].seq if waiting else self.last_seq.get(stream, 0) + 1):
            with self._answering() as db:
                for row in database.history(db, stream, after_seq, starts_us) if db else ():
                    yield row.body
                    after_seq = row.seq
        for row in waiting:
            if row.seq > after_seq and starts_us[0] <= row.start_us < starts_us[1]:
                yield row.body

    def latest(self) -> list[bytes]:
        newest = {s: rows[-1].body for s in self.last_seq if (rows := self.backlog.of(s))}
        with self._answering() as db:
            for stream in self.last_seq.keys() - newest.keys():
                if db and (body := database.newest(db, stream)):
                    newest[stream] = body
        return [newest[stream] for stream in sorted(newest)]

    def close(self) -> None:
        for _ in range(2):  # the first try may only find damage
            if self.backlog or self._unwritten_states:
                with self._guard():
                    self._flush(len(self.backlog))
        if self.backlog:
            log.error("records were published but never stored", records=len(self.backlog))
        self._notice.post(0)
        self._disconnect()

    @property
    def _state(self) -> WriterState:
        if self._fault:
            return WriterState.DEGRADED
        if self._salvage:
            return WriterState.SALVAGING
        return WriterState.WRITING if self._db else WriterState.OPENING

    @property
    def _busy(self) -> bool:
        """Whether there is work that should not wait for the next turn."""
        if self._state is WriterState.WRITING:
            return bool(self.backlog)
        return self._state is not WriterState.DEGRADED

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except FAULTS as error:
            self._failed(error)

    @contextmanager
    def _answering(self) -> Iterator[sqlite3.Connection | None]:
        """A connection for a query, or None if only the rows in memory can be given.

        A client never asks again for what a reply leaves out, so a passing fault is a refusal.
        """
        if self._state is WriterState.SALVAGING:
            raise FlickerdError(f"{self.problem}. Ask again shortly.")
        opened = False
        try:
            with self._reading() as db:
                opened = True
                yield db
        except FAULTS as error:
            if database.is_damage(error):
                self._failed(error)
            if database.is_lock(error) or self._state is not WriterState.DEGRADED:
                raise FlickerdError(f"Cannot read the store: {error}. Ask again shortly.") from None
            if not opened:
                yield None

    def _open(self) -> sqlite3.Connection:
        with self._reading() as db:
            if db and not self._loaded:
                if database.size_of(self.path) <= CHECK_AT_START_BYTES:
                    database.check_structure(db)
                self._adopt(database.last_seqs(db))
                self.states = database.states(db) | self.states
        self._loaded = True
        self._db = database.writer(self.path, WAIT_S)
        self._inode = self.path.stat().st_ino
        self._sequence_file.write(self.last_seq)
        self._salvage = [(p, salvage.rows_by_page(p)) for p in salvage.unfinished(self.path.parent)]
        return self._db

    def _adopt(self, stored: Mapping[Stream, int]) -> None:
        """Continues each `seq` from the database's, renumbering waiting rows that would clash."""
        waiting = self.backlog.first(len(self.backlog))
        self.backlog.remove(waiting)
        last = self._numberer.last_seq
        for stream, seq in stored.items():
            last[stream] = max(seq, last.get(stream, 0))
        clashing = {row[:2] for row in waiting if row.seq <= stored.get(row[:2], 0)}
        for row in waiting:
            clashes = row[:2] in clashing
            self.backlog.add(Row.of(self._numberer.number(parse(row.body))) if clashes else row)

    def _flush(self, limit: int) -> sqlite3.Connection:
        if self._db and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            log.error("the database was removed or replaced while in use", path=str(self.path))
            self._disconnect()
            self._loaded = False
        db = self._db or self._open()
        rows = self.backlog.first(limit)
        # A state must not get ahead of the records that it has already counted.
        states = self._unwritten_states if len(rows) == len(self.backlog) else {}
        database.write(db, rows, states)
        self.backlog.remove(rows)
        states.clear()
        return db

    def _salvage_some(self, db: sqlite3.Connection) -> None:
        place, pages = self._salvage[0]
        batch = list(islice(pages, SALVAGE_PAGES))
        database.write(db, chain.from_iterable(batch), {})
        self._adopt(database.last_seqs(db))
        if len(batch) < SALVAGE_PAGES:
            salvage.finish(place)
            del self._salvage[0]
            self._sequence_file.write(self.last_seq)
            log.info("salvaged what could be read of a damaged database", place=str(place))

    def _failed(self, error: Exception) -> None:
        self.errors += 1
        self._scrub = scrub(self._reading)
        self._next_turn = time.monotonic() + TURN_S
        fault: str | None = f"Cannot write {self.path}: {database.cause(self.path, error)}"
        # A disk that ruins every new database must not be filled with them.
        allowance = SET_ASIDE_AT_ONCE + (time.monotonic() - self._started) // SET_ASIDE_EVERY_S
        if database.is_damage(error) and len(self.set_aside) < allowance:
            try:
                # Before closing, which would copy the log into the damaged file.
                place = salvage.set_aside(self.path)
            except OSError as refusal:
                why = database.cause(self.path, refusal)
                fault = f"Cannot set the damaged {self.path} aside: {why}"
            else:
                log.error("set a damaged database aside", cause=str(error), place=str(place))
                self.set_aside.append(place)
                self._salvage.append((place, iter(())))
                self._unwritten_states = {p: json.dumps(s).encode() for p, s in self.states.items()}
                fault = None
        self._disconnect()
        if fault and fault != self._fault:
            log.error("the store is degraded", reason=fault)
        self._fault = fault

    def _disconnect(self) -> None:
        if self._db:
            self._db.close()
            self._db = None
