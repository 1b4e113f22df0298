"""Keeps a worker process running, passes on its records, and knows how each point is."""

from collections.abc import Mapping, Sequence

import structlog
import zmq

from flickerd.config.schema import Config
from flickerd.measure.settings import Curve
from flickerd.records import Record
from flickerd.service.ipc.messages import (
    PointFailed,
    PointReport,
    ReadPace,
    Results,
    SavedState,
    Topics,
    WorkerJob,
)
from flickerd.service.ipc.process import ChildProcess
from flickerd.service.publish.outputs import Outputs
from flickerd.service.supervisor.card import CardSupervisor

log = structlog.get_logger()


class WorkerSupervisor:
    """The worker process, with each point's saved state and health."""

    def __init__(
        self,
        config: Config,
        curves: Mapping[str, Mapping[str, Curve]],
        cards: Sequence[CardSupervisor],
        outputs: Outputs,
        poller: zmq.Poller,
    ) -> None:
        self.process = ChildProcess(poller, "worker")
        self.reports: dict[str, PointReport] = {}
        self._config, self._curves, self._cards, self._outputs = config, curves, cards, outputs
        self._card_of = {point: card for card in cards for point in card.incidents}
        self._states: dict[str, SavedState] = {}
        self._settled: set[str] = set()
        self._outages: dict[str, str] = {}
        for point, card in self._card_of.items():
            if (state := outputs.saved_state(point)) is not None:
                self._states[point] = state
                card.note_restart("the service has started again", "service", point)

    def problem(self, point: str) -> str | None:
        if self.process.quiet:
            return "the worker process is not responding"
        off = point in self.reports and self.reports[point].supply_off
        return self._outages.get(point, "the supply is off: v2 has no voltage" if off else None)

    def start_if_due(self) -> None:
        if not self.process.due:
            return
        queues = {card.device: card.queue_out.fileno() for card in self._cards}
        job = WorkerJob(self._config, queues, self._curves, self._states, frozenset(self._settled))
        self.process.start(job, list(queues.values()))

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self.process.tell(config)

    def pass_on_subscriptions(self) -> None:
        wanted = {point: self._outputs.wanted(point) for point in self._card_of}
        self.process.keep_told(Topics(wanted))
        for card in self._cards:
            card.process.keep_told(
                ReadPace(any("cycles" in wanted[name] for name in card.incidents))
            )

    def attend(self, *, stopping: bool) -> None:
        records: list[Record] = []
        states: dict[str, SavedState] = {}
        for message in self.process.messages():
            if isinstance(message, Results):
                records += message.records
                states |= message.states
                for point, report in message.points.items():
                    self._reported(point, report)
            elif isinstance(message, PointFailed):
                self._point_failed(message)
        if records or states:
            self._states |= states
            self._outputs.send(records, states)
        ending = self.process.reap()
        if ending and not stopping:
            self._lost(ending)

    def _reported(self, point: str, report: PointReport) -> None:
        known = self.reports[point].warnings if point in self.reports else ()
        for warning in report.warnings:
            if warning not in known:
                log.warning(warning, point=point)
        if report.settled and point not in self._settled:
            self._settled.add(point)
            log.info("measuring", point=point)
        self.reports[point] = report
        self._outages.pop(point, None)

    def _point_failed(self, failure: PointFailed) -> None:
        cause = failure.traceback.splitlines()[-1]
        message = f"the measurement failed ({cause}), and is being started again"
        self._outages[failure.point] = message
        if self._card_of[failure.point].note_restart(message, "pipeline", failure.point):
            log.error(message, point=failure.point, exception=failure.traceback)

    def _lost(self, ending: str) -> None:
        message = f"the worker process {ending}, and is being replaced"
        self._outages = dict.fromkeys(self._card_of, message)
        if sum(card.note_restart(message, "worker") for card in self._cards):
            log.error(message, exception=self.process.traceback)
