"""The service's main process. One loop serves signals, children, the outputs and systemd.

    card → acquisition process → bounded queue → worker process → here: store → publisher

The loop never waits for a child, so `status` and the watchdog go on through any fault of theirs.
"""

import contextlib
import math
import signal
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import structlog
import zmq

from flickerd.config.load import load
from flickerd.config.schema import Config
from flickerd.errors import FlickerdError
from flickerd.measure.settings import Curve
from flickerd.service.ipc.messages import Stop
from flickerd.service.publish.outputs import Outputs
from flickerd.service.supervisor import reload, status
from flickerd.service.supervisor.card import CardSupervisor
from flickerd.service.supervisor.worker import WorkerSupervisor
from flickerd.service.system import logs
from flickerd.service.system.signals import Signals
from flickerd.service.system.systemd import Notifier
from flickerd.sources.card.lock import card_lock
from flickerd.sources.curve_file import load_curves
from flickerd.store.locks import sole_writer

log = structlog.get_logger()

TICK_S = 1.0
SERVE_EVERY_S = 0.2
# READY waits for each card's first try, so that `systemctl start` fails on a wrong
# configuration, but not for longer than this.
READY_WITHIN_S = 5.0
# From the signal to stop: the last blocks are queued, the cards are freed, the worker has finished.
DRAIN_WITHIN_S = 1.0
FREE_WITHIN_S = 2.5
FINISH_WITHIN_S = 3.5
_REAP_POLL_S = 0.01


class Supervisor:
    """The main loop, from the start of the children to their orderly stop."""

    def __init__(
        self,
        path: Path,
        config: Config,
        curves: Mapping[str, Mapping[str, Curve]],
        outputs: Outputs,
        signals: Signals,
    ) -> None:
        self._path, self._config, self._outputs, self._signals = path, config, outputs, signals
        self._notifier = Notifier()
        self._poller = zmq.Poller()
        self._poller.register(signals.fileno(), zmq.POLLIN)
        outputs.register(self._poller)
        self._cards = [CardSupervisor(config, card, self._poller) for card in config.card]
        self._worker = WorkerSupervisor(config, curves, self._cards, outputs, self._poller)
        self._children: list[CardSupervisor | WorkerSupervisor] = [*self._cards, self._worker]
        self._started_at = self._tick_at = time.monotonic()
        self._ready = self._stopping = False

    def run(self) -> None:
        try:
            while not self._signals.stop:
                for child in self._children:
                    child.start_if_due()
                self._turn(self._tick_at)
                self._tick_if_due()
                self._announce_if_ready()
                if self._signals.reload and self._ready:
                    self._signals.reload = False
                    self._reload()
            self._stop()
        finally:
            self._worker.process.close()
            for card in self._cards:
                card.close()

    def _turn(self, until: float) -> None:
        wait_s = min(min(until, self._notifier.next_ping_at) - time.monotonic(), SERVE_EVERY_S)
        if any(child.process.closing for child in self._children):
            wait_s = min(wait_s, _REAP_POLL_S)
        ready = dict(self._poller.poll(max(0, math.ceil(wait_s * 1000))))
        if self._signals.fileno() in ready:
            self._signals.clear_wakeup()
        for card in self._cards:
            alone = all(other.refusal for other in self._cards if other is not card)
            card.attend(stopping=self._stopping, alone=alone)
        self._send_events()
        self._worker.attend(stopping=self._stopping)
        self._outputs.serve()
        self._worker.pass_on_subscriptions()
        self._notifier.ping_if_due()

    def _send_events(self, *, everything: bool = False) -> None:
        if events := [e for card in self._cards for e in card.events(everything=everything)]:
            self._outputs.send(events)

    def _tick_if_due(self) -> None:
        now = time.monotonic()
        if now < self._tick_at:
            return
        self._tick_at = max(self._tick_at + TICK_S, now + TICK_S / 2)
        for child in self._children:
            child.process.watch()
        records = list(status.statuses(self._cards, self._worker, self._outputs))
        self._outputs.send(records)
        self._notifier.status(status.one_line(records))

    def _announce_if_ready(self) -> None:
        if self._ready:
            return
        overdue = time.monotonic() > self._started_at + READY_WITHIN_S
        if overdue or all(card.tried for card in self._cards):
            self._ready = True
            self._notifier.ready()
            log.info("ready", site=self._config.site, publish=self._outputs.endpoint)

    def _reload(self) -> None:
        self._notifier.reloading()
        try:
            config, waiting = reload.merge(self._config, load(self._path))
            self._outputs.reconfigure(config)
        except FlickerdError as error:
            log.error(f"reload refused, and the old settings stay: {error}")
        else:
            self._config = config
            self._worker.reconfigure(config)
            logs.configure(config.log.level)
            log.info("reloaded", file=str(self._path))
            if waiting:
                log.warning(f"restart the service to change {', '.join(waiting)}", keys=waiting)
        self._notifier.ready()

    def _stop(self) -> None:
        began = time.monotonic()
        self._stopping = True
        self._notifier.stopping()
        for child in self._children:
            child.process.signal(signal.SIGCONT)
        for card in self._cards:
            card.process.tell(Stop())
        self._wait_for_exit(self._cards, began + DRAIN_WITHIN_S)
        if self._worker.process.heard:
            self._worker.process.tell(Stop())
        else:
            # It is still loading, and holds nothing.
            self._worker.process.signal(signal.SIGKILL)
        self._wait_for_exit([self._worker], began + FINISH_WITHIN_S)
        self._wait_for_exit(self._cards, began + FREE_WITHIN_S)
        if self._worker.process.running and self._worker.process.heard:
            log.error("the worker process did not finish in time: the interval in progress is lost")
        self._send_events(everything=True)
        log.info("stopped")

    def _wait_for_exit(
        self, children: Sequence[CardSupervisor | WorkerSupervisor], until: float
    ) -> None:
        while any(child.process.running for child in children) and time.monotonic() < until:
            self._turn(until)


def run(path: Path, signals: Signals) -> None:
    config = load(path)
    logs.configure(config.log.level)
    curves = {point.name: load_curves(point.spectrum) for point in config.point}
    with contextlib.ExitStack() as stack:
        for card in config.card:
            stack.enter_context(card_lock(card))
        fix = "stop it, or give this one its own store.directory"
        stack.enter_context(sole_writer(config.store.directory, fix))
        outputs = stack.enter_context(contextlib.closing(Outputs(config)))
        Supervisor(path, config, curves, outputs, signals).run()
