"""What the JSON interface answers, from the configuration, the newest records and the store."""

import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from flickerd._base.period import zone_of
from flickerd.config.load import load
from flickerd.config.schema import Config, Point
from flickerd.errors import FlickerdError, InputError
from flickerd.gateways.newest import EVERY_S, LastResult, Newest, worst_of
from flickerd.gateways.web.columns import KINDS, ColumnCache
from flickerd.gateways.web.standing import standing, week_around
from flickerd.gateways.web.trend import thinned
from flickerd.measure.intervals.allocation import left_out_for
from flickerd.records import RECURRING_KINDS, Flicker, Phase, Plt, Spectrum, parse
from flickerd.service.publish import query
from flickerd.store import database, reader

log = structlog.get_logger()

EVENTS_OF_A_KIND, EVENTS_OF_A_RECURRING_KIND = 20, 3
_READY_EVERY_S, _GIVE_WAY_S = 30, 0.2
_READ_TOPICS = ("flicker", "plt", "event")
_AT_A_GLANCE = {
    *("phase", "start", "end", "pst", "background", "flags", "cautions"),
    *("emission", "emission_low", "emission_high"),
}

Json = dict[str, Any]
PeriodUs = tuple[int, int]


class SiteView:
    """`glance`, `present`, `spectrum` and `latest` read only memory. The rest read the store."""

    def __init__(self, path: Path, config: Config, newest: Newest) -> None:
        self.path, self._config, self._newest = path, config, newest
        self._directory, self._publish = config.store.directory, config.publish
        self._changed, self._refusal = _stamp(path), ""
        self._columns = ColumnCache()
        self._standings: dict[str, tuple[object, Json]] = {}
        self._judging = threading.Lock()
        # The threads that are reading the store for an answer.
        self._readers: set[int] = set()

    @property
    def config(self) -> Config:
        """As the file is now, so that the limits shown are those that a report would use."""
        if (changed := _stamp(self.path)) != self._changed:
            self._changed, self._refusal = changed, ""
            try:
                self._config = load(self.path)
            except InputError as error:
                self._refusal = (
                    f"The limits shown are from before a bad edit, and downloads fail. {error}"
                )
        return self._config

    @property
    def zone(self) -> tzinfo:
        return zone_of(self.config.time_zone)

    def point(self, name: str) -> Point:
        if found := next((point for point in self.config.point if point.name == name), None):
            return found
        names = ", ".join(point.name for point in self.config.point)
        raise InputError(f"There is no point {name!r}. Give `point` as one of: {names}.")

    def now(self, point: str) -> datetime:
        return self._newest.now(point) or datetime.now(UTC)

    def glance(self) -> Json:
        config, newest = self.config, self._newest
        points = [self._summary(point) for point in config.point]
        problems = [self._refusal] * bool(self._refusal)
        if (config.store.directory, config.publish) != (self._directory, self._publish):
            problems.append("The store or the sockets have been changed. Restart flickerd web.")
        if not (heard := any(point["state"] for point in points)):
            problems.append(
                f"The service is down: nothing is arriving from {newest.endpoint}. "
                "What is shown is old."
            )
        return {
            "site": config.site,
            "time_zone": config.time_zone or "UTC",
            "now_s": max(point["now_s"] for point in points) if heard else time.time(),
            "problems": problems,
            "points": points,
        }

    def present(self, point: Point) -> Json:
        newest, name = self._newest, point.name
        trace = newest.pinst(name)
        return {
            "live": [record.model_dump(mode="json") for record in newest.live(name)],
            "pinst": {"end_s": [end_s for end_s, _ in trace], "phases": [p for _, p in trace]},
            "flicker": _whole(newest.last(Flicker, name)),
            "plt": _whole(newest.last(Plt, name)),
        }

    def spectrum(self, point: Point) -> Json:
        return _whole(self._newest.last(Spectrum, point.name))

    def latest(self) -> bytes:
        return query.reply(list(map(database.encode, self._newest.records())), more=False)

    def history(self, stream: database.Stream, after_seq: int, limit: int, us: PeriodUs) -> bytes:
        with self._answering() as db:
            rows = database.history(db, stream, after_seq, us)
            return query.first_page((row.body for row in rows), limit)

    def trend(self, stream: database.Stream, us: PeriodUs, steps: int, phase: Phase | None) -> Json:
        with self._answering() as db:
            columns = self._columns.read(db, stream, us)
        return thinned(columns, us, EVERY_S[stream[0]], steps, phase)

    def events(self, point: Point, us: PeriodUs) -> Json:
        """The count of each kind, and its newest few, so that no kind crowds out another."""
        stream, counts, shown = ("event", point.name), {}, []
        with self._answering() as db:
            rows, damaged = self._columns.read(db, stream, us)
            for code in np.unique(rows["kind"]).tolist():
                kind, of_kind = KINDS[code], rows[rows["kind"] == code]
                counts[kind] = int(of_kind["count"].sum())
                most = EVENTS_OF_A_RECURRING_KIND if kind in RECURRING_KINDS else EVENTS_OF_A_KIND
                shown += of_kind["seq"][-most:].tolist()
            records = [
                parse(row.body).model_dump(mode="json")
                for seq in sorted(shown, reverse=True)
                for row in reader.whole_rows(db, stream, range(seq, seq + 1), us, Counter())
            ]
        return {"counts": counts, "records": records, "damaged": damaged}

    def standing(self, point: Point) -> Json:
        zone = self.zone
        week = week_around(self.now(point.name), zone)
        with self._judging, self._answering() as db:
            everything = range(database.MAX_SEQ)
            stored = [database.fingerprint(db, (t, point.name), everything) for t in _READ_TOPICS]
            inputs = week, zone, point, stored
            if self._standings.get(point.name, [None])[0] != inputs:
                self._standings[point.name] = inputs, standing(db, point, week, zone)
            return self._standings[point.name][1]

    def keep_ready(self, stop: threading.Event) -> None:
        """Works out each standing as results come, and at first each year, before anyone asks."""
        years_read = False
        while not stop.is_set():
            # Whoever then asks is told of the fault.
            with suppress(FlickerdError):
                for point in self.config.point:
                    self._give_way()
                    self.standing(point)
                if not years_read:
                    self._read_years()
                    years_read = True
            stop.wait(_READY_EVERY_S)

    def _read_years(self) -> None:
        for point in self.config.point:
            us = database.period_us(self.now(point.name) - timedelta(days=366), None)
            with reader.opened(self._directory) as db:
                for topic in _READ_TOPICS:
                    self._columns.read(db, (topic, point.name), us, self._give_way)
        log.info("the last year is ready")

    @contextmanager
    def _answering(self) -> Iterator[sqlite3.Connection]:
        self._readers.add(threading.get_ident())
        try:
            with reader.opened(self._directory) as db:
                yield db
        finally:
            self._readers.discard(threading.get_ident())

    def _give_way(self) -> None:
        """Two threads that read rows take several times as long as one after the other."""
        while self._readers:
            time.sleep(_GIVE_WAY_S)

    def _summary(self, point: Point) -> Json:
        status, last = self._newest.status(point.name), self._newest.last(Flicker, point.name)
        worst, limits = worst_of(last.phases), point.limits
        waiting = status.counters.get("store_backlog") if status else 0
        unstored = f"{waiting} records are not stored yet, so the week and the trends lack them."
        return {
            "name": point.name,
            "now_s": self.now(point.name).timestamp(),
            "state": status and status.state,
            "reason": status and status.reason,
            "warnings": [*(status.warnings if status else ()), *[unstored] * bool(waiting)],
            "last_seq": status and status.last_seq,
            "limits": {
                "pst": limits.bus_pst,
                "plt": limits.bus_plt,
                "emission_pst": limits.allocated_pst,
                "emission_plt": limits.allocated_plt,
            },
            "worst": worst and _fields(worst, _AT_A_GLANCE),
            "current": last.current,
            "spectrum_current": self._newest.last(Spectrum, point.name).current,
        }


def _whole(last: LastResult[Any]) -> Json:
    return {"records": list(map(_fields, last.phases)), "current": last.current}


def _fields(record: Flicker | Plt | Spectrum, only: set[str] | None = None) -> Json:
    left_out = record.flags if isinstance(record, Spectrum) else sorted(left_out_for(record))
    return record.model_dump(mode="json", include=only) | {"left_out": left_out}


def _stamp(path: Path) -> object:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size, found.st_ino
