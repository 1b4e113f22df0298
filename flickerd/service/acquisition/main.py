"""The acquisition process: reads one card for ever, times its samples, and queues them.

It is the only process that loads the driver. When the queue is full it waits, and the card's
buffer takes up the slack.
"""

import time
from collections import Counter
from typing import TYPE_CHECKING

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
    Retiring,
    Samples,
    Stop,
)
from flickerd.service.ipc.pipe import MessagePipe
from flickerd.service.system.backoff import Backoff
from flickerd.sources.card.errors import CardError
from flickerd.sources.card.reader import CardReader

if TYPE_CHECKING:
    from flickerd.service.acquisition.recorder import BackgroundRecorder

# Processor time goes by the read, not by the sample. This is as long as keeps the oldest cycle of
# a block under 300 ms from a subscriber.
BLOCK_S = 0.2
RETRY_DELAYS_S = (0.1, 0.25, 0.5, 1.0, 2.0)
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
        channels = job.config.inputs_of(job.card)
        self._reader = CardReader(job.card, channels, BLOCK_S)
        self._recorder: BackgroundRecorder | None = None
        if job.config.recording:
            from flickerd.service.acquisition import recorder

            self._recorder = recorder.BackgroundRecorder(job.config.recording, job.card, channels)
        self._gap_reason = job.gap_reason
        self._backoff = Backoff(*RETRY_DELAYS_S)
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
        self._reader.open()
        rate_hz = self._reader.rate_hz
        self._clock.begin(rate_hz, Instant.now())
        while True:
            reading = self._reader.read()
            now = Instant.now()
            end = reading.first + reading.samples.shape[1]
            timebase, step_s = self._clock.date(reading.first, end, reading.backlog, now)
            assert self._clock.position
            self._shared_position.write(self._clock.position)
            block = Block(reading.samples, reading.first, timebase, self._gap_reason, step_s)
            self._gap_reason = None
            if self._backlog_s is None:
                self._report_at = 0.0
            self._backlog_s = reading.backlog / rate_hz
            if end > RECOVERED_AFTER_S * rate_hz:
                self._backoff.recovered()
            self._counts["samples"] += end - reading.first
            self._counts["lost_samples"] += reading.lost
            self._counts["clock_steps"] += bool(step_s)
            self._enqueue(
                Samples(block, rate_hz, reading.lost, now.steady_ns, self._reader.hardware)
            )
            if self._recorder:
                self._recorder.write(block, rate_hz)
            self._attend()

    def _recover(self, error: CardError) -> None:
        self._backlog_s = None
        self._gap_reason = "card_error" if self._clock.position else None
        at_ns = present_ns(self._job.config.clock, self._clock.position, Instant.now())
        self._supervisor.send(CardFailed(str(error), error.code, error.permanent, at_ns))
        self._reader.close()
        if self._clock.position:
            self._enqueue(Idle(self._clock.idle_until_ns(Instant.now())))
        self._backoff.failed()
        self._attend(self._backoff.remaining_s)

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
                )
            )
            self._counts = Counter()
        if isinstance(self._supervisor.wait_to_receive(wait_s), Stop):
            raise _Stopped


def run(job: AcquisitionJob, supervisor: MessagePipe) -> None:
    Acquisition(job, supervisor).run()
