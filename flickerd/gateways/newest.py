"""Each point's newest records, as a subscriber hears them, and whether they still hold."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Generic, NamedTuple, TypeVar

import structlog

from flickerd.client import Subscriber
from flickerd.client._local import route_to
from flickerd.config.schema import Config
from flickerd.errors import FlickerdError
from flickerd.measure.intervals.calendar import INTERVAL_S, PLT_INTERVALS
from flickerd.records import Event, Flicker, Live, Plt, Record, Spectrum, Status, parse
from flickerd.store import database, reader

log = structlog.get_logger()

# `status` and `live` come every second.
SILENCE_S = 5.0
# A result is outdated when the next one is this late.
LATE_S = 120
PINST_KEPT = 600
EVERY_S = {"flicker": INTERVAL_S, "plt": PLT_INTERVALS * INTERVAL_S, "spectrum": INTERVAL_S}
# An interval has at most four records of a topic, so this many hold a whole one.
_BACKFILL = 8

_Result = TypeVar("_Result", Flicker, Plt, Spectrum)


class LastResult(NamedTuple, Generic[_Result]):
    """A record for each phase, and the seconds since they ended, if the service tells the time."""

    phases: Sequence[_Result]
    age_s: float | None
    current: bool


class _Heard(NamedTuple):
    records: tuple[Record, ...] = ()
    # On the monotonic clock.
    at: float = -math.inf


def worst_of(phases: Sequence[_Result]) -> _Result | None:
    """The phase of highest Pst. The positive sequence is no phase."""
    real = [record for record in phases if record.phase != "positive"]
    return max(real, key=lambda record: getattr(record, "pst", None) or 0, default=None)


class Newest:
    """One thread calls `follow`, and any other may read: whole values are swapped in."""

    def __init__(self, config: Config, topics: Collection[str]) -> None:
        self._config, self._topics = config, topics
        self._whole: dict[database.Stream, _Heard] = {}
        self._arriving: dict[database.Stream, list[Record]] = {}
        self._pinst: dict[str, deque[tuple[float, tuple[float | None, ...]]]] = {}
        self._route = route_to(config.publish)
        self.endpoint = self._route["endpoint"]

    def read_store(self) -> None:
        """Before `follow`, so that there is something to show while the service is down."""
        try:
            with reader.opened(self._config.store.directory) as db:
                for stream, last_seq in database.last_seqs(db).items():
                    seqs = range(max(last_seq - _BACKFILL, 0) + 1, last_seq + 1)
                    rows = reader.whole_rows(db, stream, seqs, database.ALL_TIME, Counter())
                    for row in rows if stream[0] in self._topics else ():
                        self.hear(parse(row.body))
        except FlickerdError as error:
            log.warning("starting without the stored results", cause=str(error))

    def follow(self, stop: threading.Event) -> None:
        backfill = _BACKFILL if self._route["query"] else None
        topics, problem = {*self._topics, "status"}, None
        with Subscriber(**self._route, topics=topics, backfill=backfill) as subscriber:
            while not stop.is_set():
                with suppress(TimeoutError):
                    self.hear(subscriber.receive(0.2))
                if subscriber.problem != problem:
                    problem = subscriber.problem
                    (log.warning if problem else log.info)(problem or "the service is heard again")

    def hear(self, record: Record) -> None:
        """An interval's phases are shown together, once the last has come."""
        stream = record.topic, record.point
        group = [record]
        if record.phase and not isinstance(record, Event):
            earlier = self._arriving.pop(stream, [])
            group[:0] = [r for r in earlier if (r.run, r.end) == (record.run, record.end)]
            if len(group) < (3 if isinstance(record, Spectrum) else 4):
                self._arriving[stream] = group
                return
        held = self._whole.get(stream, _Heard()).records
        if held and held[-1].run == record.run and held[-1].seq >= record.seq:
            return
        self._whole[stream] = _Heard(tuple(group), time.monotonic())
        if isinstance(record, Live):
            pinst = tuple(r.pinst for r in group[:3] if isinstance(r, Live))
            trace = self._pinst.setdefault(record.point, deque(maxlen=PINST_KEPT))
            if trace and trace[-1][0] >= record.end.timestamp():
                trace.clear()
            trace.append((record.end.timestamp(), pinst))

    def status(self, point: str) -> Status | None:
        """None while the service is silent."""
        return next((r for r in self._fresh("status", point) if isinstance(r, Status)), None)

    def live(self, point: str) -> list[Live]:
        return [record for record in self._fresh("live", point) if isinstance(record, Live)]

    def pinst(self, point: str) -> list[tuple[float, tuple[float | None, ...]]]:
        """The end of each recent second, and its highest Pinst on each phase."""
        return list(self._pinst.get(point, ()))

    def now(self, point: str) -> datetime | None:
        """By the service's clock, which a simulation sets; or else when it was last heard of."""
        held = [heard.records[-1] for heard in self._whole.copy().values()]
        if status := self.status(point):
            held = [status, *self.live(point)]
        return max((record.end for record in held if record.point == point), default=None)

    def last(self, kind: type[_Result], point: str) -> LastResult[_Result]:
        heard = self._whole.get((kind.model_fields["topic"].default, point), _Heard())
        phases, status = [r for r in heard.records if isinstance(r, kind)], self.status(point)
        if not (phases and status):
            return LastResult(phases, None, False)
        age_s = (status.end - phases[0].end).total_seconds()
        if age_s < -LATE_S and phases[0].run != status.run:
            # The clock has been set back since, so nothing tells how old it is.
            return LastResult(phases, None, False)
        age_s = max(age_s, time.monotonic() - heard.at)
        return LastResult(phases, age_s, age_s <= EVERY_S[phases[0].topic] + LATE_S)

    def records(self) -> list[Record]:
        """The newest of each topic and point. An old `status` or `live` would pass for new."""
        return [
            heard.records[-1]
            for stream, heard in sorted(self._whole.copy().items())
            if stream[0] not in ("status", "live") or self._fresh(*stream)
        ]

    def _fresh(self, topic: str, point: str) -> tuple[Record, ...]:
        heard = self._whole.get((topic, point), _Heard())
        return heard.records if time.monotonic() - heard.at < SILENCE_S else ()
