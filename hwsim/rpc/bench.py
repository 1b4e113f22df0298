"""Puts cards together from the options of `hwsim serve`."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from flickerd.errors import InputError
from hwsim.catalog import AnyScenario
from hwsim.circuit import Circuit
from hwsim.daq.card import SimulatedCard
from hwsim.daq.clock import Pace
from hwsim.daq.faults import LARGEST_PPM, Schedule, parse
from hwsim.daq.inputs import ChassisInputs, CircuitInputs, Inputs, Replay
from hwsim.daq.models import Quirks
from hwsim.rpc.driver import Driver
from hwsim.scenario import DEVICE_NAME

_FASTEST = 1e6
_WIRE = re.compile(r"(?:(\w+)/)?(ao\d):(?:(\w+)/)?(ai\d)")
_USUAL = Quirks()


def assemble(
    signal: AnyScenario | Path,
    *,
    speed: str = "1",
    faults: Sequence[str] = (),
    clock_ppm: float = 0,
    loopback: Sequence[str] = (),
    devices: Sequence[str] = (),
    chassis: bool = False,
    quirks: Quirks = _USUAL,
    announce: Callable[[str], None] = print,
) -> Driver:
    """`signal` is a scenario, or a file to replay."""
    if not abs(clock_ppm) <= LARGEST_PPM:
        raise InputError(f"--clock-ppm {clock_ppm:g}: give an error within ±{LARGEST_PPM}")
    pace, parsed = Pace(_speed(speed)), [parse(spec) for spec in faults]
    inputs = _renamed(_inputs(signal, chassis), devices)
    for device in (fault.device for fault in parsed):
        if device and device.lower() not in map(str.lower, inputs):
            raise InputError(f"there is no card {device}; use one of {', '.join(inputs)}")
    seed = signal.seed if isinstance(signal, AnyScenario) else 0
    cards = [
        SimulatedCard(name, wired, pace, Schedule(name, parsed, announce), clock_ppm, quirks, seed)
        for name, wired in inputs.items()
    ]
    for spec in loopback:
        _wire(spec, cards)
    return Driver(cards)


def describe(driver: Driver) -> str:
    """A line for each input that has something on it."""
    lines = []
    for card in driver.cards:
        names = {(each.side, each.number): each.physical for each in card.terminals}
        looped = {k: names["ao", output] for k, output in card.loopback.items()}
        wiring = sorted((card.inputs.wiring | looped).items())
        lines += [f"{names['ai', k]}: {what}" for k, what in wiring]
    return "\n".join(lines)


def _inputs(signal: AnyScenario | Path, chassis: bool) -> dict[str, Inputs]:
    if isinstance(signal, Path):
        if chassis:
            raise InputError("--chassis needs a scenario; leave out --replay")
        return {"Dev1": Replay(signal)}
    # A circuit each, since cards that are read at different paces need different frames.
    wirings = Circuit(signal).wiring.items()
    if chassis:
        return {f"cDAQ{k}": ChassisInputs(signal, w) for k, (_, w) in enumerate(wirings, 1)}
    return {device: CircuitInputs(Circuit(signal), wiring) for device, wiring in wirings}


def _renamed(inputs: Mapping[str, Inputs], devices: Sequence[str]) -> dict[str, Inputs]:
    """Cards beyond those of the scenario are wired as its cards are, in turn."""
    names, wired = [*devices, *list(inputs)[len(devices) :]], list(inputs.values())
    if len({name.lower() for name in names}) < len(names) or not all(
        re.fullmatch(DEVICE_NAME, name) for name in names
    ):
        raise InputError(
            f"--device: give each card its own name, like Dev2, not {', '.join(names)}"
        )
    return {name: wired[k % len(wired)] for k, name in enumerate(names)}


def _speed(text: str) -> float:
    if text == "max":
        return float("inf")
    try:
        if 0 < float(text) <= _FASTEST:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"--speed {text}: give max, or a number above 0 and up to {_FASTEST:.0f}")


def _wire(spec: str, cards: Sequence[SimulatedCard]) -> None:
    if match := _WIRE.fullmatch(spec):
        device = match[1] or cards[0].name
        for card in cards:
            output = card.terminal(f"{device}/{match[2]}")
            if output and (input_ := card.terminal(f"{match[3] or device}/{match[4]}")):
                card.loopback[input_.number] = output.number
                return
    raise InputError(
        f"--loopback {spec}: name an output and an input of the same card, "
        "as in ao0:ai7, Dev2/ao0:ai7 or cDAQ1Mod4/ao0:cDAQ1Mod3/ai0"
    )
