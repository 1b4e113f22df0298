"""The acquisition process: reads one card for ever, times its samples, and queues them.

It is the only process that loads the driver. When the queue is full it waits, and the card's
buffer takes up the slack. So it does while a device server is out of reach.
"""

import time
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from flickerd._base.blocks import Block
from flickerd.service.acquisition.sample_clock import (
    Instant,
    SampleClock,
    SharedClockPosition,
    present_ns,
)
from flickerd.service.ipc.messages import (
    REPORT_EVERY_S,
    AcquisitionJob,
    CardFailed,
    CardReport,
    Idle,
    ReadPace,
    Retiring,
    Samples,
    Stop,
)
from flickerd.service.ipc.pipe import MessagePipe
from flickerd.service.system.backoff import Backoff
from flickerd.sources.card.errors import ABSENT, UNKNOWN_DEVICE, CardError
from flickerd.sources.card.inputs import require_delays
from flickerd.sources.card.reader import CardReader, Reading

if TYPE_CHECKING:
    from flickerd.service.acquisition.recorder import BackgroundRecorder

# Processor time goes by the read, not by the sample. The first is as long as lets a read of eight
# channels at 15,360 Hz fit the queue. The second keeps a cycle under 300 ms from a subscriber.
BLOCK_S, BLOCK_WITH_CYCLES_S = 0.4, 0.2
RETRY_DELAYS_S = (0.1, 0.25, 0.5, 1.0, 2.0, 2.0, 5.0, 10.0)
# Looking for a server or card that is away starts no task, so it is done more often.
LOOK_EVERY_S = 2.0
_AWAY = (None, ABSENT, UNKNOWN_DEVICE)
_ATTACH_EVERY_S = 0.25
# A card that fails again sooner than this has not recovered, and the delays go on growing.
RECOVERED_AFTER_S = 5.0
_QUEUE_WAIT_S = 0.2


class _Stopped(Exception):
    pass


class Acquisition:
    """The loop that reads one card, and opens it again after each failure."""

    def __init__(self, job: AcquisitionJob, supervisor: MessagePipe) -> None:
        self._job, self._supervisor = job, supervisor
        self._queue = MessagePipe(job.queue_fd)
        self._shared_position = SharedClockPosition(job.position_fd)
        self._clock = SampleClock(job.config.clock, self._shared_position.read())
        self._channels = job.config.inputs_of(job.card)
        self._reader = CardReader(job.card, self._channels, BLOCK_S)
        self._recorder: BackgroundRecorder | None = None
        self._prepare_recorder()
        self._gap_reason = job.gap_reason
        self._backoff = Backoff(*RETRY_DELAYS_S)
        self._backoff.failures = job.failures
        self._stall: str | None = None
        self._counts: Counter[str] = Counter()
        # None while the card gives no samples.
        self._backlog_s: float | None = None
        self._report_at = 0.0

    def run(self) -> None:
        try:
            while self._backoff.failures < self._job.attempts:
                self._attend()
                try:
                    self._acquire()
                except CardError as error:
                    self._recover(error)
            self._supervisor.send(Retiring())
        except _Stopped:
            pass
        finally:
            self._reader.close()
            if self._recorder:
                self._recorder.close()

    def _acquire(self) -> None:
        self._reader.reserve()
        card, rate_hz, hardware = self._job.card, self._reader.rate_hz, self._reader.hardware
        require_delays(card, self._job.config.points_on(card), hardware, rate_hz)
        self._prepare_recorder()
        self._attend()
        self._reader.start()
        self._clock.begin(rate_hz, Instant.now())
        while True:
            reading = self._read()
            now = Instant.now()
            end = reading.first + reading.samples.shape[1]
            timebase, step_s = self._clock.date(reading.first, end, reading.backlog, now)
            assert self._clock.position
            self._shared_position.write(self._clock.position)
            # As a raw recording keeps them, so that it gives the same results.
            volts = reading.samples.astype(np.float32)
            block = Block(volts, reading.first, timebase, self._gap_reason, step_s)
            self._gap_reason = None
            if self._backlog_s is None:
                self._report_at = 0.0
            self._backlog_s = reading.backlog / rate_hz
            if end > RECOVERED_AFTER_S * rate_hz:
                self._backoff.recovered()
            self._counts["samples"] += end - reading.first
            self._counts["lost_samples"] += reading.lost
            self._counts["clock_steps"] += bool(step_s)
            self._enqueue(Samples(block, rate_hz, reading.lost, now.steady_ns, hardware))
            if self._recorder:
                self._recorder.write(block, rate_hz)
            self._attend()

    def _prepare_recorder(self) -> None:
        """Raw files hold the ranges, so other hardware needs another recorder."""
        settings, hardware = self._job.config.recording, self._reader.hardware
        if not settings or (self._recorder and self._recorder.hardware == hardware):
            return
        from flickerd.service.acquisition.recorder import BackgroundRecorder

        if self._recorder:
            self._recorder.close()
        self._recorder = BackgroundRecorder(settings, self._job.card, self._channels, hardware)

    def _read(self) -> Reading:
        """Waits out a stall, for as long as the card's buffer can."""
        while True:
            try:
                reading = self._reader.read()
            except CardError as error:
                if not self._reader.stalled:
                    raise
                if self._stall is None:
                    self._counts["stalls"] += 1
                    self._report_at = 0.0
                self._stall, self._backlog_s = str(error), None
                self._attend(_ATTACH_EVERY_S)
            else:
                self._stall = None
                return reading

    def _recover(self, error: CardError) -> None:
        self._backlog_s = self._stall = None
        self._gap_reason = "card_error" if self._clock.position else None
        at_ns = present_ns(self._job.config.clock, self._clock.position, Instant.now())
        self._supervisor.send(CardFailed(str(error), error.code, error.permanent, at_ns))
        self._reader.close()
        if self._clock.position:
            self._enqueue(Idle(self._clock.idle_until_ns(Instant.now())))
        self._backoff.failed()
        wait_s = self._backoff.remaining_s
        is_away = error.code in _AWAY and not error.permanent
        until_s = time.monotonic() + (min(wait_s, LOOK_EVERY_S) if is_away else wait_s)
        while (left_s := until_s - time.monotonic()) > 0:
            self._attend(min(left_s, REPORT_EVERY_S))

    def _enqueue(self, message: Samples | Idle) -> None:
        if self._queue.post(message):
            return
        self._counts["queue_waits"] += 1
        while not self._queue.wait_to_flush(_QUEUE_WAIT_S):
            self._attend()

    def _attend(self, wait_s: float = 0.0) -> None:
        """Reports if it is time to, and obeys the supervisor."""
        now = time.monotonic()
        if now >= self._report_at:
            self._report_at = now + REPORT_EVERY_S
            self._supervisor.send(
                CardReport(
                    reading=self._backlog_s is not None,
                    counts=self._counts,
                    backlog_s=self._backlog_s,
                    clock_offset_s=self._clock.offset_s,
                    clock_warning=self._clock.warning,
                    recording_problem=self._recorder.problem if self._recorder else None,
                    stall=self._stall,
                )
            )
            self._counts = Counter()
        message = self._supervisor.wait_to_receive(wait_s)
        while isinstance(message, ReadPace):
            self._reader.block_s = BLOCK_WITH_CYCLES_S if message.for_cycles else BLOCK_S
            message = self._supervisor.receive()
        if isinstance(message, Stop):
            raise _Stopped


def run(job: AcquisitionJob, supervisor: MessagePipe) -> None:
    Acquisition(job, supervisor).run()
