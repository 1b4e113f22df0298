"""One card or chassis: its place in signal time, and the voltages on its terminals."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hwsim.daq.clock import Crystal, Pace, SimulatedClock
from hwsim.daq.codes import Code, DriverError
from hwsim.daq.faults import Schedule
from hwsim.daq.generation import Generation
from hwsim.daq.inputs import ChassisInputs, Inputs, Instants
from hwsim.daq.models import CHASSIS, INPUTS, MODULES, USB_6356, Model, Quirks
from hwsim.draws import Floats

_OVERDRIVE = 4
# While one of these faults lasts, no task can start.
_REFUSALS = {
    "unplug": Code.DEVICE_CANNOT_BE_ACCESSED,
    "usb": Code.USB_TRANSFER_WAS_ABORTED,
    "reserved": Code.RESOURCE_IS_RESERVED,
    "hardware": Code.HARDWARE_FAILED,
}


@dataclass
class TaskChannel:
    name: str
    physical: str
    side: str
    number: int
    model: Model
    low_v: float = -1
    high_v: float = 1

    @property
    def range_v(self) -> float:
        """The smallest range that holds the limits."""
        if not self.low_v < self.high_v:
            raise DriverError(Code.MINIMUM_IS_NOT_BELOW_MAXIMUM, f"Channel: {self.name}")
        ranges_v = self.model.ranges[self.side]
        for range_v in ranges_v:
            if range_v >= max(self.high_v, -self.low_v):
                return range_v
        raise DriverError(
            Code.VALUE_IS_NOT_SUPPORTED,
            f"Property: DAQmx_{self.side.upper()}_Max\nRequested: {self.low_v} to {self.high_v}\n"
            f"Possible: within ±{ranges_v[-1]}\nChannel: {self.name}",
        )


class SimulatedCard:
    def __init__(
        self,
        name: str,
        inputs: Inputs,
        pace: Pace,
        faults: Schedule,
        clock_ppm: float,
        quirks: Quirks,
        seed: int,
    ) -> None:
        self.name = name
        self.inputs = inputs
        self.pace = pace
        self.faults = faults
        self.quirks = quirks
        # For an input, the output that is wired to it.
        self.loopback: dict[int, int] = {}
        self.devices: Mapping[str, Model] = {name: USB_6356}
        if isinstance(inputs, ChassisInputs):
            modules = {f"{name}Mod{slot + 1}": model for slot, model in enumerate(MODULES)}
            self.devices = {**modules, name: CHASSIS}
        self.terminals = [
            TaskChannel("", f"{device}/{side}{k}", side, INPUTS * slot + k, model)
            for slot, (device, model) in enumerate(self.devices.items())
            for side, count in model.terminals.items()
            for k in range(count)
        ]
        # Starts the output task that waits for the inputs' sample clock.
        self.follower: Callable[[SimulatedClock], None] | None = None
        self.random = np.random.default_rng([seed, *name.encode()])
        changes = [(fault.at_s, fault.amount) for fault in faults.faults if fault.kind == "clock"]
        self.crystal = Crystal(clock_ppm, changes)
        # The name of the task that has reserved "ai", and "ao".
        self.holders: dict[str, str] = {}
        # The signal time of the oldest unread sample, and at which the input buffer is half full.
        self.unread_s = self.half_full_s = math.inf
        self._generations: list[Generation] = []
        self._reached_s = self._held_s = 0.0

    @property
    def now_s(self) -> float:
        if not self.pace.is_max:
            free_s = self.pace.signal_s - self._held_s
            self._reached_s = max(min(free_s, self.horizon_s), self._reached_s)
            self._held_s += free_s - self._reached_s
        return self._reached_s

    @property
    def horizon_s(self) -> float:
        if self.pace.speed <= 1 or not self._generations:
            return math.inf
        return self._generations[-1].horizon_s

    def hurry(self, to_s: float) -> bool:
        """At full speed, goes as far towards `to_s` as it can. Says whether time moved."""
        to_s = min(to_s, self.horizon_s, self.faults.next_interruption_s)
        if not self.pace.is_max or to_s <= self._reached_s:
            return False
        self._reached_s = to_s
        return True

    def next_cycle_s(self) -> float:
        """When a task that is started now takes its first sample."""
        hz = self.inputs.cycle_hz
        start_s = math.ceil(self.now_s * hz - 1e-6) / hz
        self.pace.begin()
        return start_s

    def terminal(self, physical: str) -> TaskChannel | None:
        return next((t for t in self.terminals if t.physical.lower() == physical.lower()), None)

    def check_present(self) -> None:
        if "unplug" in self.faults:
            raise DriverError(_REFUSALS["unplug"], f"Device: {self.name}")

    def reserve(self, side: str, task: str) -> None:
        for kind, code in _REFUSALS.items():
            if kind in self.faults:
                raise DriverError(code, f"Device: {self.name}")
        if self.holders.setdefault(side, task) != task:
            raise DriverError(Code.RESOURCE_IS_RESERVED, f"Device: {self.name}")

    def generate(self, generation: Generation) -> None:
        self._generations.append(generation)
        self.forget()

    def forget(self) -> None:
        """Lets go of output that no input can still ask for."""
        before_s = min(self.unread_s, self.now_s)
        kept: list[Generation] = []
        replaced: set[int] = set()
        for generation in reversed(self._generations):
            if not replaced.issuperset(generation.outputs):
                generation.forget(before_s)
                kept.insert(0, generation)
            if generation.clock.start_s <= before_s:
                replaced.update(generation.outputs)
        self._generations = kept

    def volts(self, inputs: list[int], instants: Instants, card_s: Floats) -> Floats:
        """An input with nothing on it is at 0 V."""
        volts = np.zeros((len(inputs), len(card_s)))
        wired = [k for k in inputs if k in self.inputs.wiring and k not in self.loopback]
        if wired:
            rows = [row for row, k in enumerate(inputs) if k in wired]
            volts[rows] = self.inputs.volts(wired, instants)
        for row, k in enumerate(inputs):
            for generation in self._generations:
                if self.loopback.get(k) in generation.outputs:
                    begun = generation.clock.tick_at(card_s) >= 0
                    volts[row, begun] = generation.volts(self.loopback[k], card_s[begun])
        for fault in self.faults.faults:
            if fault.kind == "clip":
                span = np.searchsorted(instants.times_s, [fault.at_s, fault.at_s + fault.amount])
                volts[:, span[0] : span[1]] *= _OVERDRIVE
        return volts
