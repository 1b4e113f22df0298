"""Slow work on the database, in steps short enough for the service's main loop."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from flickerd.store import database

STEP_ROWS = 200
SCRUB_EVERY_S = 3600.0
DAY_US = 86_400e6


class Retention:
    def __init__(self, days: float | None) -> None:
        self.days = days
        self._started = time.monotonic()
        self._started_us = time.time() * 1e6
        self._anchored = False

    def step(self, db: sqlite3.Connection) -> None:
        if not self._anchored:
            # A computer with no clock battery starts in the past.
            self._started_us, self._anchored = max(self._started_us, database.newest_us(db)), True
        if self.days:
            # Now is the earliest of the system clock, the newest record, and the start plus twice
            # the uptime. So a clock that leaps ahead, or a simulated one, deletes nothing early.
            credible_us = self._started_us + 2e6 * (time.monotonic() - self._started)
            now_us = min(time.time() * 1e6, credible_us, database.newest_us(db))
            database.prune(db, int(max(now_us - self.days * DAY_US, 0)), STEP_ROWS)


def scrub(
    reading: Callable[[], AbstractContextManager[sqlite3.Connection | None]],
) -> Iterator[None]:
    """Reads every record over and over, so that damage is found before a report needs them."""
    while True:
        next_pass = time.monotonic() + SCRUB_EVERY_S
        with reading() as db:
            streams = database.last_seqs(db) if db else {}
        budget = STEP_ROWS
        for stream in streams:
            after_seq = 0
            while True:
                with reading() as db:
                    rows = database.page(db, stream, after_seq, budget) if db else []
                if budget := budget - len(rows):
                    break
                after_seq, budget = rows[-1].seq, STEP_ROWS
                yield
        yield
        while time.monotonic() < next_pass:
            yield
