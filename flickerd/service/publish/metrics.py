"""The Prometheus endpoint: the newest status and results, served over HTTP from another thread."""

import socket
import socketserver
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Metric, MetricsHandler

from flickerd.config.schema import Config
from flickerd.records import SEVERITIES, Event, EventKind, Flicker, Plt, Record, State, Status
from flickerd.service.publish.security import cannot_listen, host_and_port

MAX_CONNECTIONS = 16
CONNECTION_TIMEOUT_S = 10
HELP = {
    "state": "1 for the point's present state",
    "warnings": "Warnings in the point's status",
    "status_age_seconds": "Time since the last status",
    "interval_age_seconds": "Time since the last 10-minute result, or since the start",
    "backlog_seconds": "Signal that is waiting to be metered",
    "clock_offset_seconds": "Offset between the sample clock and the system clock",
    "clock_synchronised": "1 if the system clock is synchronised",
    "status_counter": "The counters in the point's status",
    "short_term": "Flicker severity in the last 10-minute interval",
    "long_term": "Flicker severity in the last 2-hour interval",
    "short_term_flagged": "1 if the last 10-minute interval is flagged",
    "long_term_flagged": "1 if the last 2-hour interval is flagged",
    "short_term_limit": "Configured 10-minute limit",
    "long_term_limit": "Configured 2-hour limit",
    "thevenin_ohms": "Source impedance at the end of the last interval",
    "events_total": "Events since the start",
}

Sample = tuple[str, dict[str, str], float | None]


class Metrics:
    """A Prometheus collector of the newest records, with its HTTP server."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._newest: dict[tuple[str, str, str], Status | Flicker | Plt] = {}
        self._heard: dict[tuple[str, str], float] = {}
        # Known from the start, since Prometheus cannot see a counter's rise from nothing to 1.
        self._events = {(p.name, kind.value): 0 for p in config.point for kind in EventKind}
        self._server: _Server | None = None

    def listen(self, bind: str) -> None:
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._server = _Server(bind, registry)
        except OSError as error:
            raise cannot_listen("metrics.bind", bind, error.errno) from None
        self._thread = threading.Thread(target=self._server.serve_forever, args=[0.25], daemon=True)
        self._thread.start()

    def reconfigure(self, config: Config) -> None:
        self._config = config

    def observe(self, record: Record) -> None:
        with self._lock:
            if isinstance(record, Event):
                # A long disturbance is counted at its end, and not at its onset too.
                key, count = (record.point, record.kind), 0 if record.ongoing else record.count
                self._events[key] = self._events.get(key, 0) + count
            elif isinstance(record, Status | Flicker | Plt):
                self._newest[record.topic, record.point, record.phase or ""] = record
                self._heard[record.topic, record.point] = time.monotonic()

    def collect(self) -> list[Metric]:
        families = {
            name: Metric(
                f"flickerd_{name.removesuffix('_total')}",
                text,
                "counter" if name.endswith("_total") else "gauge",
            )
            for name, text in HELP.items()
        }
        with self._lock:
            samples = list(self._samples())
        for name, labels, value in samples:
            if value is not None:
                labels = {"site": self._config.site, **labels}
                families[name].add_sample(f"flickerd_{name}", labels, float(value))
        return list(families.values())

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._thread.join()

    def _samples(self) -> Iterator[Sample]:
        for point in self._config.point:
            labels, limits = {"point": point.name}, point.limits
            for topic, name in (("status", "status"), ("flicker", "interval")):
                heard = self._heard.get((topic, point.name), self._started)
                yield f"{name}_age_seconds", labels, time.monotonic() - heard
            yield "short_term_limit", {**labels, "quantity": "pst"}, limits.bus_pst
            yield "long_term_limit", {**labels, "quantity": "pst"}, limits.bus_plt
            own = "emission_reference" if point.thevenin.reference_ohm else "emission"
            yield "short_term_limit", {**labels, "quantity": own}, limits.allocated_pst
            yield "long_term_limit", {**labels, "quantity": own}, limits.allocated_plt
        for (name, kind), count in self._events.items():
            yield "events_total", {"point": name, "kind": kind}, count
        for record in self._newest.values():
            yield from _of_status(record) if isinstance(record, Status) else _of_interval(record)


def _of_status(status: Status) -> Iterator[Sample]:
    labels = {"point": status.point}
    for state in get_args(State):
        yield "state", {**labels, "state": state}, status.state == state
    yield "warnings", labels, len(status.warnings)
    yield "backlog_seconds", labels, status.backlog_s
    yield "clock_offset_seconds", labels, status.clock_offset_s
    yield "clock_synchronised", labels, status.clock_synchronised
    for name, count in status.counters.items():
        yield "status_counter", {**labels, "name": name}, count


def _of_interval(record: Flicker | Plt) -> Iterator[Sample]:
    labels = {"point": record.point, "phase": record.phase or ""}
    term = "short_term" if isinstance(record, Flicker) else "long_term"
    for quantity in SEVERITIES:
        yield term, {**labels, "quantity": quantity}, getattr(record, quantity)
    yield f"{term}_flagged", labels, bool(record.flags)
    if isinstance(record, Flicker) and record.thevenin:
        yield "thevenin_ohms", {**labels, "part": "r"}, record.thevenin.r_ohm
        yield "thevenin_ohms", {**labels, "part": "x"}, record.thevenin.x_ohm


class _Server(socketserver.ThreadingTCPServer):
    """prometheus_client's own server keeps a thread for every idle connection, for ever."""

    allow_reuse_address = daemon_threads = True

    def __init__(self, bind: str, registry: CollectorRegistry) -> None:
        host, port = host_and_port(bind)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._slots = threading.Semaphore(MAX_CONNECTIONS)
        settings = {"registry": registry, "timeout": CONNECTION_TIMEOUT_S}
        handler = type("Handler", (MetricsHandler,), settings)
        super().__init__((host.replace("*", ""), int(port)), handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A scraper that hangs up is not worth a traceback.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)
