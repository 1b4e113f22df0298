"""The driver and the server's sessions: which tasks exist, and what faults do to them.

All state is guarded by `changed`, which a call holds except while it waits.
"""

import itertools
import math
import re
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import grpc
from nidaqmx import SessionInitializationBehavior as Behavior
from nidaqmx.errors import DaqError
from nidaqmx.utils import unflatten_channel_string

from hwsim.daq.card import SimulatedCard, TaskChannel
from hwsim.daq.codes import Code, DriverError, ServerError
from hwsim.rpc.task import Task

# What a running task reports once the fault has struck.
_FAILURES = {
    "overflow": Code.BUFFER_OVERFLOWED,
    "fifo": Code.ONBOARD_MEMORY_OVERFLOWED,
    "unplug": Code.DEVICE_WAS_REMOVED_OR_TASK_WAS_ABORTED,
    "usb": Code.USB_TRANSFER_WAS_ABORTED,
    "reserved": Code.RESOURCE_IS_RESERVED,
    "hardware": Code.HARDWARE_FAILED,
}
# How soon a waiting call sees that its client has gone.
_LONGEST_WAIT_S = 0.25


class Driver:
    def __init__(self, cards: Sequence[SimulatedCard]) -> None:
        self.cards = cards
        self.tasks: dict[str, Task] = {}
        # Tasks that the driver failed to clear. They have no session, and keep their names.
        self.stranded: dict[str, Task] = {}
        self.changed = threading.Condition()
        self.has_been_called = self.is_closed = False
        self._unnamed = itertools.count()

    def in_force(self, kind: str) -> bool:
        return any(kind in card.faults for card in self.cards)

    def poll(self) -> None:
        """Begins and ends the faults that are due."""
        for card in self.cards:
            if card.faults.is_over or not self.has_been_called:
                continue
            for fault in card.faults.advance(card.now_s):
                for task in [*self.tasks.values(), *self.stranded.values()]:
                    if fault.kind in ("restart", "no-driver"):
                        self.clear(task)
                    elif task.card is card:
                        _strike(task, fault.kind)
                self.changed.notify_all()

    def card(self, name: str) -> SimulatedCard:
        """The card of this name, or the chassis that holds the module of this name."""
        for card in self.cards:
            if name.lower() in map(str.lower, card.devices):
                return card
        known = ", ".join(device for card in self.cards for device in card.devices)
        raise DriverError(
            Code.DEVICE_IS_UNKNOWN, f"Device Specified: {name}\nSuggested Device(s): {known}"
        )

    def create(self, name: str, behavior: int) -> tuple[Task, bool]:
        """Also says whether the task is new. A task lasts until it is cleared."""
        if name and name not in self.stranded:
            self._plant_leftover(name)
        if name in self.tasks:
            if behavior == Behavior.INITIALIZE_SERVER_SESSION:
                message = f"A session named '{name}' already exists."
                raise ServerError(grpc.StatusCode.ALREADY_EXISTS, message)
            self.tasks[name].is_orphaned = False
            return self.tasks[name], False
        if behavior == Behavior.ATTACH_TO_SERVER_SESSION:
            message = f"There is no session named '{name}' to attach to."
            raise ServerError(grpc.StatusCode.FAILED_PRECONDITION, message)
        if name in self.stranded:
            raise DriverError(Code.TASK_NAME_IS_TAKEN, f"Task Name: {name}")
        task = Task(name or f"_unnamedTask<{next(self._unnamed):X}>")
        self.tasks[task.name] = task
        return task, True

    def clear(self, task: Task) -> None:
        self.end_session(task)
        task.stop(release=True)
        del self.stranded[task.name]

    def end_session(self, task: Task) -> None:
        if task.card and task.side == "ai":
            task.card.faults.end("leftover")
        self.tasks.pop(task.name, None)
        self.stranded[task.name] = task

    def terminal(self, physical: str) -> tuple[SimulatedCard, TaskChannel]:
        card = self.card(physical.lstrip("/").partition("/")[0])
        card.check_present()
        if terminal := card.terminal(physical.lstrip("/")):
            return card, terminal
        raise DriverError(Code.CHANNEL_DOES_NOT_EXIST, f"Physical Channel Name: {physical}")

    def channels(
        self, side: str, physical: str, names: str, low_v: float, high_v: float
    ) -> tuple[SimulatedCard, list[TaskChannel]]:
        terminals, given = expand(physical), expand(names)
        if len(given) == 1 < len(terminals):
            given = [f"{given[0]}{k}" for k in range(len(terminals))]
        found: list[tuple[SimulatedCard, TaskChannel]] = []
        for terminal, name in itertools.zip_longest(
            terminals or [physical], given[: len(terminals)]
        ):
            card, each = self.terminal(terminal)
            if each.side != side:
                raise DriverError(Code.CHANNEL_DOES_NOT_EXIST, f"Physical Channel Name: {terminal}")
            channel = replace(each, name=name or each.physical, low_v=low_v, high_v=high_v)
            found.append((card, channel))
        if len({card for card, _ in found}) > 1:
            raise DriverError(Code.TASK_CANNOT_SPAN_DEVICES)
        return found[0][0], [channel for _, channel in found]

    def _plant_leftover(self, name: str) -> None:
        """With no task to orphan, the fault leaves one under the next name that a client uses."""
        for card in self.cards:
            if "leftover" in card.faults and "ai" not in card.holders and name not in self.tasks:
                task = self.tasks[name] = Task(name)
                task.add(card, [replace(card.terminals[0], name=card.terminals[0].physical)])
                task.is_committed = True
                card.holders["ai"] = name


class RpcCall:
    """One request from a client, which may have to wait, and whose client may go away."""

    def __init__(self, driver: Driver, is_wanted: Callable[[], bool]) -> None:
        self.driver = driver
        self._is_wanted = is_wanted

    def task(self, name: str) -> Task:
        """Waits out a hang of the task's card. Without a card, only a hang of them all counts."""
        while True:
            self.driver.poll()
            task = self.driver.tasks.get(name)
            if not self._is_hung(task.card if task else None):
                break
            self.pause(_LONGEST_WAIT_S)
        if self.driver.in_force("restart") or (task and task.is_orphaned):
            raise ServerError(grpc.StatusCode.UNAVAILABLE, "The connection was lost.")
        if task is None:
            raise DriverError(Code.TASK_DOES_NOT_EXIST)
        return task

    def enter(self, method: str) -> None:
        self.driver.has_been_called = True
        self.driver.poll()
        while self._is_hung(None):
            self.pause(_LONGEST_WAIT_S)
            self.driver.poll()
        if self.driver.in_force("restart"):
            raise ServerError(grpc.StatusCode.UNAVAILABLE, "The server is shutting down.")
        if self.driver.in_force("no-driver"):
            raise ServerError(grpc.StatusCode.NOT_FOUND, f"Could not find DAQmx{method}.")
        self.check_connection()

    def check_connection(self) -> None:
        if self.driver.in_force("disconnect"):
            raise ServerError(grpc.StatusCode.UNAVAILABLE, "The connection was lost.")

    def go_on_alone(self) -> None:
        """From here on the call does its work, whether or not its client waits for the reply."""
        self._is_wanted = lambda: not self.driver.is_closed

    def pause(self, seconds: float) -> None:
        self.driver.changed.wait(min(seconds, _LONGEST_WAIT_S))
        if not self._is_wanted():
            raise ServerError(grpc.StatusCode.CANCELLED, "The client has gone.")

    def wait_for(
        self,
        task: Task,
        due_s: float,
        timeout_s: float,
        *,
        limit_s: Callable[[], float] = lambda: math.inf,
    ) -> bool:
        """Waits for the running task's card to reach a signal time. False on a timeout.

        At full speed the card is brought there, but not past `limit_s`.
        """
        card, run = task.verify(), (task.acquisition, task.generation)
        # A slowed card is given longer, as an accelerated card is given a larger buffer.
        allowed_s = math.inf if timeout_s < 0 else timeout_s / min(card.pace.speed, 1)
        deadline_s = time.monotonic() + allowed_s
        while True:
            moved = card.hurry(min(due_s, limit_s()))
            if self.task(task.name) is not task or run != (task.acquisition, task.generation):
                raise DriverError(Code.DEVICE_WAS_REMOVED_OR_TASK_WAS_ABORTED)
            task.check()
            ahead_s, left_s = due_s - card.now_s, deadline_s - time.monotonic()
            if ahead_s <= 0:
                return True
            if moved:
                continue
            if left_s <= 0:
                return False
            is_held = card.pace.is_max or card.now_s >= card.horizon_s
            self.pause(left_s if is_held else min(left_s, ahead_s / card.pace.speed))

    def _is_hung(self, card: SimulatedCard | None) -> bool:
        return all("hang" in each.faults for each in ([card] if card else self.driver.cards))


def expand(names: str) -> list[str]:
    """`Dev1/ai0:2, Dev1/ai5` as a list."""
    try:
        if not re.search(r"\d{4}:|:\D*\d{4}", names):
            return unflatten_channel_string(names) if names.strip() else []
    except DaqError:
        pass
    raise DriverError(Code.CHANNEL_DOES_NOT_EXIST, f"Physical Channel Name: {names}")


def _strike(task: Task, kind: str) -> None:
    if kind == "leftover":
        task.is_orphaned |= task.acquisition is not None
    elif kind in _FAILURES and (task.side == "ai" or kind not in ("overflow", "fifo")):
        task.fail(_FAILURES[kind])
