"""Keeps an acquisition process running for one card, and knows how that card is."""

from collections import Counter

import structlog
import zmq

from flickerd.config.schema import Card, Config
from flickerd.errors import InputError
from flickerd.records import Event, EventKind
from flickerd.service.acquisition.sample_clock import Instant, SharedClockPosition, present_ns
from flickerd.service.ipc.messages import AcquisitionJob, CardFailed, CardReport, Retiring
from flickerd.service.ipc.pipe import MessagePipe
from flickerd.service.ipc.process import ChildProcess
from flickerd.service.supervisor.incidents import Incidents

log = structlog.get_logger()

# Failures in a row before the driver is loaded afresh: soon, and then every few minutes.
FIRST_ATTEMPTS = 8
LATER_ATTEMPTS = 100
_MOST_CAUSES_LOGGED = 10
COUNTERS = (
    "samples",
    "lost_samples",
    "queue_waits",
    "stalls",
    "clock_steps",
    "card_errors",
    "restarts",
)


class CardSupervisor:
    """One card's acquisition process, with its queue, counters and events."""

    def __init__(self, config: Config, card: Card, poller: zmq.Poller) -> None:
        self.device = card.device
        self.process = ChildProcess(poller, "acquisition", card.device)
        self.incidents = {point.name: Incidents(point.name) for point in config.points_on(card)}
        self.report = CardReport(reading=False, counts={})
        self.counters = Counter(dict.fromkeys(COUNTERS, 0))
        # Whether the card has been tried, and the failure if that first try was hopeless.
        self.tried = False
        self.refusal: CardFailed | None = None
        # Both ends stay open here, so that the blocks in the queue outlive either child.
        self._queue_in, self.queue_out = MessagePipe.pair()
        self._shared_position = SharedClockPosition()
        self._config, self._card = config, card
        self._failure: CardFailed | None = None
        self._outage: str | None = None
        self._causes: set[str] = set()
        self._outage_logged = self._retiring = False
        self._log = log.bind(card=card.device)

    @property
    def problem(self) -> str | None:
        if self.report.stall:
            return f"waiting for samples, which the card's buffer keeps: {self.report.stall}"
        if self._outage is None and self.process.quiet:
            return f"{self.device} or its acquisition process is not responding"
        return self._outage

    def now_ns(self) -> int:
        return present_ns(self._config.clock, self._shared_position.read(), Instant.now())

    def start_if_due(self) -> None:
        if not self.process.due:
            return
        reason = "card_error" if self._failure else "restart"
        job = AcquisitionJob(
            self._config,
            self._card,
            self._queue_in.fileno(),
            self._shared_position.descriptor,
            attempts=LATER_ATTEMPTS if self._failure else FIRST_ATTEMPTS,
            failures=FIRST_ATTEMPTS if self._failure else 0,
            gap_reason=reason if self._shared_position.read() else None,
        )
        self._retiring = False
        self.process.start(job, [job.queue_fd, job.position_fd])

    def attend(self, *, stopping: bool, alone: bool) -> None:
        """Hears the process. `alone`: no other card measures, so a hopeless first try is fatal."""
        for message in self.process.messages():
            if isinstance(message, CardReport):
                self._reported(message)
            elif isinstance(message, CardFailed):
                self._failed(message, alone)
            elif isinstance(message, Retiring):
                self._retiring = True
                self._log.debug("loading the driver afresh")
        ending = self.process.reap()
        if ending and not stopping and not self._retiring:
            self._lost(ending)

    def note_restart(self, message: str, reason: str, point: str | None = None) -> bool:
        """An event for one point or all. False if it is part of a storm."""
        self.counters["restarts"] += reason != "service"
        concerned = [self.incidents[point]] if point else self.incidents.values()
        at_ns = self.now_ns()
        return sum(each.add(EventKind.RESTART, at_ns, message, reason) for each in concerned) > 0

    def events(self, *, everything: bool = False) -> list[Event]:
        now_ns = self.now_ns()
        return [
            event
            for incidents in self.incidents.values()
            for event in incidents.collect(now_ns, everything=everything)
        ]

    def close(self) -> None:
        self.process.close()
        self._queue_in.close()
        self.queue_out.close()
        self._shared_position.close()

    def _reported(self, report: CardReport) -> None:
        self.counters.update(report.counts)
        if report.recording_problem and not self.report.recording_problem:
            self._log.error(report.recording_problem)
        if report.clock_warning and not self.report.clock_warning:
            self._log.warning(report.clock_warning)
        if report.stall and not self.report.stall:
            self._log.warning(f"waiting for samples: {report.stall}")
        if report.reading and not self.report.reading:
            if self._outage_logged or not self._outage:
                self._log.info("reading the card")
            self.tried = True
            self._failure = self._outage = self.refusal = None
        self.report = report

    def _failed(self, failure: CardFailed, alone: bool) -> None:
        if not self.tried and failure.permanent:
            if alone:
                raise InputError(failure.message)
            self.refusal = failure
        earlier, self._failure = self._failure, failure
        self.tried = True
        self._begin_outage(failure.message)
        if earlier is None:
            self._causes.clear()
            self.counters["card_errors"] += 1
            for incidents in self.incidents.values():
                self._outage_logged = incidents.add(
                    EventKind.CARD_ERROR, failure.at_ns, failure.message, None, failure.code
                )
        # A failed retry is an error only when it shows that the fault is permanent.
        if self._outage_logged if earlier is None else failure.permanent > earlier.permanent:
            say = self._log.error
        elif self._outage_logged and self._is_new(failure.message):
            say = self._log.warning
        else:
            say = self._log.debug
        say(failure.message, code=failure.code)
        if self._is_new(failure.message):
            self._causes.add(failure.message)

    def _is_new(self, cause: str) -> bool:
        return cause not in self._causes and len(self._causes) < _MOST_CAUSES_LOGGED

    def _lost(self, ending: str) -> None:
        message = f"the acquisition process of {self.device} {ending}, and is being replaced"
        self._begin_outage(message)
        self._outage_logged = self.note_restart(message, "acquisition")
        if self._outage_logged:
            self._log.error(message, exception=self.process.traceback)

    def _begin_outage(self, message: str) -> None:
        self._outage = message
        self.report = CardReport(False, {}, recording_problem=self.report.recording_problem)
