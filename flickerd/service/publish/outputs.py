"""Everything downstream of the worker: store, then publisher, with the query socket and metrics.

One thread calls all of it, and no call waits for a peer or a lock.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import structlog
import zmq

from flickerd._base.numbering import RecordNumberer
from flickerd.config.schema import Config
from flickerd.records import STORED_TOPICS, Record, Status
from flickerd.service.publish import security
from flickerd.service.publish.listeners import Listeners
from flickerd.service.publish.publisher import Publisher
from flickerd.service.publish.query import QueryServer
from flickerd.store.database import Stream, encode
from flickerd.store.writer import Store

log = structlog.get_logger()

ON_DEMAND_TOPICS = ("cycles", "live")
LINGER_MS = 500  # for the last records to reach subscribers at shutdown


class Outputs:
    """Takes every record to the store, the sockets and the metrics."""

    def __init__(self, config: Config) -> None:
        for warning in security.check(config):
            log.warning(warning)
        publish = config.publish
        with ExitStack() as undo:
            context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
            undo.callback(context.destroy, LINGER_MS)
            self._authenticator = security.Authenticator(context, publish.curve)
            self._publisher = Publisher(context)
            bind, self._listeners = self._authenticator.bind, Listeners()
            self._listeners.add(partial(bind, self._publisher.socket, "publish.bind", publish.bind))
            self._query = self._metrics = None
            if query := publish.query:
                self._query = QueryServer(context)
                self._listeners.add(partial(bind, self._query.socket, "publish.query", query))
            if config.metrics:
                from flickerd.service.publish.metrics import Metrics

                self._metrics = Metrics(config)
                undo.callback(self._metrics.close)
                self._listeners.add(partial(self._metrics.listen, config.metrics.bind))
            self._store = Store(config.store.directory, config.site, config.store.retention_days)
            undo.callback(self._store.close)
            self._undo = undo.pop_all()
        self._numberer = RecordNumberer(config.site)
        self._numberer.run = self._store.run
        self._newest: dict[Stream, Record] = {}
        self.endpoint = self._publisher.socket.getsockopt_string(zmq.LAST_ENDPOINT) or publish.bind

    @property
    def problem(self) -> str | None:
        """Why the store is degraded, and any address that cannot be listened on."""
        return "; ".join(filter(None, [self._store.problem, *self._listeners.problems])) or None

    @property
    def counters(self) -> dict[str, int]:
        return {
            "store_backlog": len(self._store.backlog),
            "store_dropped": self._store.backlog.dropped,
            "store_errors": self._store.errors,
            "store_damaged": len(self._store.set_aside),
            "queries": self._query.answered if self._query else 0,
            "keys_refused": self._authenticator.refused,
        }

    def send(self, records: Sequence[Record], states: Mapping[str, Any] | None = None) -> None:
        """Numbers the records, commits them with the meters' states, then publishes them."""
        stored = [record for record in records if record.topic in STORED_TOPICS]
        bodies = iter(self._store.add(stored, states or {}) if stored or states else ())
        self._publisher.serve()
        for record in records:
            if record.topic in STORED_TOPICS:
                self._publisher.publish(record.topic, record.point, next(bodies))
            else:
                self._send_unstored(record)
            if self._metrics:
                self._metrics.observe(record)

    def saved_state(self, point: str) -> dict[str, Any] | None:
        """With how far results were published, which is later if the store could not take them."""
        state, end_us = (
            self._store.states.get(point),
            self._store.last_end_us.get(("flicker", point)),
        )
        return state and state | {"published_ns": end_us and end_us * 1000}

    def wanted(self, point: str) -> frozenset[str]:
        """Which of `cycles` and `live` someone is subscribed to."""
        return frozenset(t for t in ON_DEMAND_TOPICS if self._publisher.wants(t, point))

    def register(self, poller: zmq.Poller) -> None:
        query = self._query.socket if self._query else None
        for socket in (self._publisher.socket, query, self._authenticator.zap):
            if socket:
                poller.register(socket, zmq.POLLIN)

    def serve(self) -> None:
        """Call after each poll, and at least five times a second."""
        self._listeners.serve()
        self._authenticator.serve()
        self._publisher.serve()
        self._store.serve()
        if self._query:
            self._query.serve(self)

    def history(
        self, stream: Stream, after_seq: int, starts_us: tuple[int, int]
    ) -> Iterator[bytes]:
        return self._store.history(stream, after_seq, starts_us)

    def latest(self) -> list[bytes]:
        # `cycles` and `live` stop with their last subscriber, and old ones would pass for new.
        return self._store.latest() + [
            encode(record)
            for (topic, point), record in self._newest.items()
            if topic not in ON_DEMAND_TOPICS or self._publisher.wants(topic, point)
        ]

    def reconfigure(self, config: Config) -> None:
        """Takes the retention and the limits. Addresses, keys and the directory need a restart."""
        self._store.retention.days = config.store.retention_days
        if self._metrics:
            self._metrics.reconfigure(config)

    def close(self) -> None:
        self._undo.close()

    def _send_unstored(self, record: Record) -> None:
        self._newest[record.topic, record.point] = self._numberer.number(record)
        if isinstance(record, Status):
            last = self._store.last_seq
            record.last_seq = {t: last.get((t, record.point), 0) for t in STORED_TOPICS}
            for place in self._store.set_aside[-1:]:
                record.warnings.append(f"A damaged database was set aside in {place}")
        if self._publisher.wants(record.topic, record.point):
            self._publisher.publish(record.topic, record.point, encode(record))
