"""The worker process: takes blocks from every card's queue, and runs each point's meter."""

import ctypes
import select
import time
import traceback
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from flickerd._base.blocks import NS, to_datetime
from flickerd.config.schema import Card, Config, Point
from flickerd.measure.in_force import in_force
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.records import STORED_TOPICS, EventKind, Hardware, Record
from flickerd.service.announcements import Announcements
from flickerd.service.ipc.messages import (
    REPORT_EVERY_S,
    Idle,
    PointFailed,
    PointReport,
    Results,
    Samples,
    SavedState,
    Stop,
    Topics,
    WorkerJob,
)
from flickerd.service.ipc.pipe import MessagePipe
from flickerd.service.system.backoff import Backoff
from flickerd.sources.card.inputs import full_scales

# The filters start in steady state, so a point that has settled once needs no more than this.
RESUME_SETTLE_S = 5.0
# Each state costs the store a write to the disk.
STATE_EVERY_S = 10.0
RETRY_POINT_S = 5.0

_libc = ctypes.CDLL(None)
_PR_SET_THP_DISABLE = 41
# numpy keeps this many freed buffers of each size under this many bytes.
_KEPT_BUFFERS, _KEPT_UNDER_BYTES = 7, 1024


class PointRunner:
    """One point's meter, which the first block starts, and its share of a card's channels."""

    def __init__(self, job: WorkerJob, card: Card, point: Point) -> None:
        self.name = point.name
        self._config, self._card, self._point = job.config, card, point
        self._curves = job.curves[point.name]
        inputs = job.config.inputs_of(card)
        self._rows = np.array([inputs.index(c.channel) for c in point.channels])
        self._scales = np.array([[c.scale] for c in point.channels])
        self._state = job.states.get(point.name)
        self._has_settled = point.name in job.settled
        self._meter: Meter | None = None
        self._rate_hz = self._settle_s = self._queued_s = 0.0
        self._ranges: dict[str, float] = {}
        self._backoff = Backoff(RETRY_POINT_S)
        self._announcements = Announcements(point.name)

    def take(self, message: Samples | Idle | Stop, topics: frozenset[str]) -> list[Record]:
        if isinstance(message, Samples):
            return self._push(message, topics)
        if not self._meter:
            return []
        if isinstance(message, Idle):
            return self._meter.idle(message.now_ns)
        return self._meter.finish()

    def _push(self, message: Samples, topics: frozenset[str]) -> list[Record]:
        if self._backoff.remaining_s:
            return []
        ranges = full_scales(message.hardware)
        if not self._meter or (message.rate_hz, ranges) != (self._rate_hz, self._ranges):
            self._ranges = ranges
            self._meter = self._start(message.rate_hz)
        meter, block = self._meter, message.block
        self._queued_s = (time.monotonic_ns() - message.read_at_steady_ns) / NS
        meter.subscribe(topics)
        hardware = [
            Hardware(device=h.device, model=h.model, serial=h.serial) for h in message.hardware
        ]
        at = to_datetime(block.timebase.utc_ns(block.first))
        records: list[Record] = [*self._announcements.before_block(at, hardware)]
        records += meter.note_missed(block.first, message.lost) if message.lost else []
        records += meter.push(replace(block, samples=block.samples[self._rows] * self._scales))
        self._has_settled |= meter.settled
        return records + list(self._announcements.onsets(meter.ongoing))

    def _start(self, rate_hz: float) -> Meter:
        state = self.state()
        self._rate_hz, self._settle_s = rate_hz, self._config.clock.settle_s
        if self._has_settled:
            self._settle_s = min(self._settle_s, RESUME_SETTLE_S)
        return Meter(self._new_settings("start"), state)

    def _new_settings(self, reason: str) -> MeterSettings:
        settings = MeterSettings.of_point(
            self._config, self._point, self._card, self._rate_hz, self._curves, self._ranges
        )
        recorded = in_force(settings, [channel.channel for channel in self._point.channels])
        daily = self._config.store.retention_days is not None
        self._announcements.settings(recorded, reason, daily=daily)
        return replace(settings, settle_s=self._settle_s)

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._point = next(point for point in config.point if point.name == self.name)
        if self._meter:
            self._meter.reconfigure(self._new_settings("reload"))

    def abandon(self) -> None:
        """Drops a meter that has raised. A later block starts another."""
        if not self._meter or not self._meter.settled:
            # The state that it started from may be the cause.
            self._state = None
        self._meter = None
        self._backoff.failed()

    def state(self) -> SavedState | None:
        if self._meter:
            self._state = self._meter.state()
        return self._state

    def report(self) -> PointReport | None:
        if not self._meter:
            return None
        off = any(event.kind == EventKind.INTERRUPTION for event in self._meter.ongoing)
        return PointReport(self._meter.settled, tuple(self._meter.warnings), self._queued_s, off)


class Worker:
    """The worker's loop over the supervisor's pipe and every card's queue."""

    def __init__(self, job: WorkerJob, supervisor: MessagePipe) -> None:
        self._supervisor = supervisor
        self._queues = {
            MessagePipe(job.queue_fds[card.device]): [
                PointRunner(job, card, point) for point in job.config.points_on(card)
            ]
            for card in job.config.card
        }
        self._points = [point for points in self._queues.values() for point in points]
        self._topics: Mapping[str, frozenset[str]] = {}
        self._report_at = self._state_at = 0.0
        self._reported: Mapping[str, PointReport] = {}

    def run(self) -> None:
        pipes = {pipe.fileno(): pipe for pipe in (self._supervisor, *self._queues)}
        poll = select.poll()
        for descriptor in pipes:
            poll.register(descriptor, select.POLLIN)
        stopping = False
        while True:
            timeout_ms = 0 if stopping else REPORT_EVERY_S * 1000
            ready = [pipes[descriptor] for descriptor, _ in poll.poll(timeout_ms)]
            if stopping and not ready:
                break
            for pipe in ready:
                message = pipe.receive()
                if isinstance(message, Samples | Idle):
                    self._feed(self._queues[pipe], message)
                elif isinstance(message, Topics):
                    self._topics = message.by_point
                elif isinstance(message, Config):
                    for point in self._points:
                        point.reconfigure(message)
                elif isinstance(message, Stop):
                    stopping = True
            self._report_if_due()
        self._feed(self._points, Stop())
        self._supervisor.send(Results([], _states(self._points), {}))

    def close(self) -> None:
        for queue in self._queues:
            queue.close()

    def _feed(self, points: list[PointRunner], message: Samples | Idle | Stop) -> None:
        records: list[Record] = []
        changed = []
        for point in points:
            try:
                made = point.take(message, self._topics.get(point.name, frozenset()))
            except Exception:
                # A defect that one point's signal brings out must not cost the others their data.
                point.abandon()
                self._supervisor.send(PointFailed(point.name, traceback.format_exc()))
                continue
            records += made
            if any(record.topic in STORED_TOPICS for record in made):
                changed.append(point)
        if records:
            self._supervisor.send(Results(records, _states(changed), {}))
        if any(record.topic == "flicker" for record in records):
            _return_free_memory()

    def _report_if_due(self) -> None:
        now = time.monotonic()
        if now < self._report_at:
            return
        self._report_at = now + REPORT_EVERY_S
        reports = {point.name: report for point in self._points if (report := point.report())}
        states = {}
        if now >= self._state_at or reports.keys() != self._reported.keys():
            self._state_at = now + STATE_EVERY_S
            states = _states(self._points)
        self._reported = reports
        self._supervisor.send(Results([], states, reports))


def _steady_memory() -> None:
    """Removes two causes of slow growth, neither of which is a leak."""
    # numpy asks for huge pages for a large array. The request stays on that part of the heap, where
    # any small use then takes 2 MB.
    _libc.prctl(_PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    # Blocks of every length would fill numpy's cache over weeks, with buffers that each hold on to
    # a page of the heap. Filled now, it is 3.6 MB in one piece.
    for size in range(1, _KEPT_UNDER_BYTES):
        buffers = [np.empty(size, np.uint8) for _ in range(_KEPT_BUFFERS)]
        buffers.clear()


def _return_free_memory() -> None:
    """An interval's end briefly takes tens of megabytes, of which glibc would keep any share."""
    if trim := getattr(_libc, "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def _states(points: list[PointRunner]) -> dict[str, SavedState]:
    return {point.name: state for point in points if (state := point.state()) is not None}


def run(job: WorkerJob, supervisor: MessagePipe) -> None:
    _steady_memory()
    with closing(Worker(job, supervisor)) as worker:
        worker.run()
