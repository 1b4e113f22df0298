"""The driver's properties, by their names in the protocol less the `READ_ATTRIBUTE_` or like."""

import zlib
from collections.abc import Callable
from typing import Any

from nidaqmx import constants as ni

from hwsim.converter import TIMEBASE_HZ
from hwsim.daq.card import SimulatedCard, TaskChannel
from hwsim.daq.codes import Code, DriverError
from hwsim.daq.models import USB_6356, Model
from hwsim.rpc import transfer
from hwsim.rpc.driver import Driver, RpcCall, expand
from hwsim.rpc.task import SLOWEST_HZ, Task

_WIRING_BITS = {ni.TerminalConfiguration.NRSE: 2, ni.TerminalConfiguration.DIFF: 4}
# What a client may set on a task, and the value until it does. None: the driver works it out.
_SETTINGS: dict[str, Any] = {
    "SAMP_TIMING_TYPE": ni.SampleTimingType.ON_DEMAND.value,
    "SAMP_QUANT_SAMP_MODE": ni.AcquisitionType.FINITE.value,
    "SAMP_QUANT_SAMP_PER_CHAN": 1000,
    "SAMP_CLK_RATE": None,
    "SAMP_CLK_SRC": "OnboardClock",
    "SAMP_CLK_ACTIVE_EDGE": ni.Edge.RISING.value,
    "INPUT_BUF_SIZE": None,
    "OUTPUT_BUF_SIZE": None,
    "OVERWRITE": ni.OverwriteMode.DO_NOT_OVERWRITE_UNREAD_SAMPLES.value,
    "REGEN_MODE": ni.RegenerationMode.ALLOW_REGENERATION.value,
    "OFFSET": 0,
    "AUTO_START": True,
    "READ_ALL_AVAIL_SAMP": False,
    "WAIT_MODE": ni.WaitMode.SLEEP.value,
    "SLEEP_TIME": 0.001,
}
_SETTABLE_WHILE_RUNNING = ("READ_ALL_AVAIL_SAMP", "WAIT_MODE", "SLEEP_TIME")
_CHANNEL_LIMITS = {"MIN": "low_v", "MAX": "high_v", "RNG_LOW": "low_v", "RNG_HIGH": "high_v"}


def of_system(driver: Driver) -> dict[str, Any]:
    present = [card for card in driver.cards if "unplug" not in card.faults]
    return {
        "DEV_NAMES": ", ".join(device for card in present for device in card.devices),
        "NIDAQ_MAJOR_VERSION": 25,
        "NIDAQ_MINOR_VERSION": 0,
        "NIDAQ_UPDATE_VERSION": 0,
        **dict.fromkeys(("TASKS", "SCALES", "GLOBAL_CHANS"), ""),
    }


def of_device(card: SimulatedCard, name: str) -> dict[str, Any]:
    card.check_present()
    device, model = next(each for each in card.devices.items() if each[0].lower() == name.lower())
    is_usb, category = model is USB_6356, ni.ProductCategory
    of_chassis = category.COMPACT_DAQ_CHASSIS if device == card.name else category.C_SERIES_MODULE
    found: dict[str, Any] = {
        "PRODUCT_TYPE": model.product,
        "PRODUCT_CATEGORY": (category.X_SERIES_DAQ if is_usb else of_chassis).value,
        "BUS_TYPE": (ni.BusType.USB if is_usb else ni.BusType.TCPIP).value,
        "SERIAL_NUM": zlib.crc32(device.encode()) >> 4,
        "IS_SIMULATED": True,
        "AI_SIMULTANEOUS_SAMPLING_SUPPORTED": True,
        "AI_MAX_SINGLE_CHAN_RATE": model.fastest_hz.get("ai", 0),
        "AI_MAX_MULTI_CHAN_RATE": model.fastest_hz.get("ai", 0),
        "AO_MAX_RATE": model.fastest_hz.get("ao", 0),
        "AI_SUPPORTED_MEAS_TYPES": [_quantity(model)] if "ai" in model.terminals else [],
        "AO_SUPPORTED_OUTPUT_TYPES": [ni.UsageTypeAO.VOLTAGE.value]
        if "ao" in model.terminals
        else [],
    }
    unit = "CURRENT" if model.measures_current else "VOLTAGE"
    for side in ("ai", "ao"):
        prefix = side.upper()
        found[f"{prefix}_MIN_RATE"] = SLOWEST_HZ
        found[f"{prefix}_VOLTAGE_RNGS"] = found[f"{prefix}_CURRENT_RNGS"] = []
        found[f"{prefix}_{unit}_RNGS"] = [
            s * v for v in model.ranges.get(side, ()) for s in (-1, 1)
        ]
        found[f"{prefix}_PHYSICAL_CHANS"] = ", ".join(
            f"{device}/{side}{k}" for k in range(model.terminals.get(side, 0))
        )
    return found


def _quantity(model: Model) -> int:
    return int((ni.UsageTypeAI.CURRENT if model.measures_current else ni.UsageTypeAI.VOLTAGE).value)


def of_terminal(terminal: TaskChannel) -> dict[str, Any]:
    offered = _WIRING_BITS[terminal.model.wiring] if terminal.side == "ai" else 0
    return {"PHYSICAL_CHAN_AI_TERM_CFGS": offered}


def clock_terminal(card: SimulatedCard, side: str | None) -> str:
    return f"/{card.name}/{side}/SampleClock"


def of_channel(channel: TaskChannel) -> dict[str, Any]:
    is_input, range_v = channel.side == "ai", channel.range_v
    kind = ni.ChannelType.ANALOG_INPUT if is_input else ni.ChannelType.ANALOG_OUTPUT
    own = {
        "MEAS_TYPE": _quantity(channel.model),
        "OUTPUT_TYPE": ni.UsageTypeAO.VOLTAGE.value,
        "VOLTAGE_UNITS": ni.VoltageUnits.VOLTS.value,
        "TERM_CFG": (channel.model.wiring if is_input else ni.TerminalConfiguration.RSE).value,
        "RESOLUTION": float(channel.model.bits),
        "RESOLUTION_UNITS": ni.ResolutionType.BITS.value,
        "DEV_SCALING_COEFF": [0.0, range_v / 2**15 if is_input else 2**15 / range_v],
        **{name: -range_v if end == "low_v" else range_v for name, end in _CHANNEL_LIMITS.items()},
    }
    return {
        "CHAN_TYPE": kind.value,
        "PHYSICAL_CHAN_NAME": channel.physical,
        **{f"{channel.side.upper()}_{name}": value for name, value in own.items()},
    }


def set_on_channel(channel: TaskChannel, name: str, value: Any) -> None:
    own = name.removeprefix(f"{channel.side.upper()}_")
    if own in _CHANNEL_LIMITS:
        setattr(channel, _CHANNEL_LIMITS[own], value)
    elif value != look_up(of_channel(channel), name):
        raise DriverError(Code.VALUE_IS_NOT_SUPPORTED, f"Property: {name}\nRequested: {value}")


def channels_named(task: Task, names: str) -> list[TaskChannel]:
    """With no names, all of them."""
    by_name = {channel.name.lower(): channel for channel in task.channels}
    if not by_name:
        raise DriverError(Code.TASK_HAS_NO_CHANNELS)
    try:
        return [by_name[name.lower()] for name in expand(names)] or task.channels
    except KeyError:
        raise DriverError(Code.CHANNEL_IS_NOT_IN_THE_TASK, f"Channel: {names}") from None


def _counter(read: Callable[[Task], int | None]) -> Callable[[Task], int]:
    def checked(task: Task) -> int:
        if task.failure is Code.DEVICE_WAS_REMOVED_OR_TASK_WAS_ABORTED:
            task.check()
        return read(task) or 0

    return checked


def _space(task: Task) -> int:
    if task.generation:
        return task.generation.space(task.verify().now_s)
    return task.buffer - task.unsent_count


def _devices(task: Task) -> list[str]:
    return list(dict.fromkeys(channel.physical.partition("/")[0] for channel in task.channels))


_OF_TASK: dict[str, Callable[[Task], Any]] = {
    "NAME": lambda task: task.name,
    "CHANNELS": lambda task: ", ".join(channel.name for channel in task.channels),
    "CHANNELS_TO_READ": lambda task: ", ".join(channel.name for channel in task.channels),
    "NUM_CHANS": lambda task: len(task.channels),
    "DEVICES": lambda task: ", ".join(_devices(task)),
    "NUM_DEVICES": lambda task: len(_devices(task)),
    "RAW_DATA_WIDTH": lambda _: 2,
    "SAMP_CLK_RATE": lambda task: task.rate_hz,
    "SAMP_CLK_MAX_RATE": lambda task: task.fastest_hz,
    "SAMP_CLK_TERM": lambda task: clock_terminal(task.verify(), task.side),
    "SAMP_CLK_TIMEBASE_RATE": lambda _: TIMEBASE_HZ,
    "SAMP_CLK_TIMEBASE_DIV": lambda task: round(TIMEBASE_HZ / task.rate_hz),
    "INPUT_BUF_SIZE": lambda task: task.buffer,
    "OUTPUT_BUF_SIZE": lambda task: task.buffer,
    "DEFAULT_NUMBER_OF_SAMPLES_TO_READ": transfer.default_count,
    "CURR_READ_POS": _counter(lambda t: t.acquisition.position if t.acquisition else 0),
    "AVAIL_SAMP_PER_CHAN": _counter(transfer.available),
    "TOTAL_SAMP_PER_CHAN_ACQUIRED": _counter(
        lambda t: t.acquisition.acquired if t.acquisition else 0
    ),
    "SPACE_AVAIL": _counter(_space),
    "CURR_WRITE_POS": _counter(lambda t: t.generation.written if t.generation else t.unsent_count),
    "TOTAL_SAMP_PER_CHAN_GENERATED": _counter(
        lambda t: t.generation.generated(t.verify().now_s) if t.generation else 0
    ),
}


def of_task(call: RpcCall, task: Task, name: str) -> Any:
    if name == "COMPLETE":
        return transfer.wait_until_done(call, task, 0)
    if name in _OF_TASK:
        return _OF_TASK[name](task)
    return task.settings.get(name, look_up(_SETTINGS, name))


def set_on_task(task: Task, name: str, value: Any) -> None:
    """None restores the default."""
    look_up(_SETTINGS, name)
    is_free = name in _SETTABLE_WHILE_RUNNING
    if task.is_running and not (is_free or (name == "OFFSET" and task.verify().quirks.rereads)):
        raise DriverError(Code.PROPERTY_CANNOT_BE_SET_WHILE_THE_TASK_RUNS, f"Property: {name}")
    if value is None:
        task.settings.pop(name, None)
    else:
        task.settings[name] = value


def look_up(properties: dict[str, Any], name: str) -> Any:
    if name not in properties:
        raise DriverError(Code.PROPERTY_IS_NOT_SUPPORTED, f"Property: {name}")
    return properties[name]
