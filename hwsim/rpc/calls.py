"""The NI-DAQmx calls that the simulator answers. Each returns the fields of its response."""

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from nidaqmx import constants as ni
from nidaqmx._stubs import nidaqmx_pb2

from hwsim.daq.codes import Code, DriverError
from hwsim.draws import Floats
from hwsim.rpc import properties, transfer
from hwsim.rpc.driver import RpcCall
from hwsim.rpc.task import Task

Fields = dict[str, Any]
Handler = Callable[[RpcCall, Any], Fields | None]

SERVICE = nidaqmx_pb2.DESCRIPTOR.services_by_name["NiDAQmx"]
_PROPERTY_CALL = re.compile(
    r"(Get|Set|Reset)(SystemInfo|Device|PhysicalChan|Chan|Task|Timing|Read|Write|Buffer)Attribute"
    r"(Bool|Double|Int32|UInt32|UInt64|String|DoubleArray|Int32Array|)"
)
_PROPERTY_NAMES = {
    value.number: value.name.partition("_ATTRIBUTE_")[2]
    for enum in nidaqmx_pb2.DESCRIPTOR.enum_types_by_name.values()
    if enum.name.endswith("Attribute")
    for value in enum.values
} | {0x31E8: "DEFAULT_NUMBER_OF_SAMPLES_TO_READ"}


def handler(method: str) -> Handler | None:
    if match := _PROPERTY_CALL.fullmatch(method):
        if match[1] != "Get":
            return partial(_set_property, match[1], match[2])
        field = "value_raw" if match[3].startswith("Int32") else "value"
        return lambda call, request: {field: _get_property(match[2], call, request)}
    return _HANDLERS.get(method)


def _enum(request: Any, field: str) -> Any:
    """A client sends an enumeration in one of two fields."""
    return getattr(request, f"{field}_raw", 0) or getattr(request, field)


def _property_name(request: Any) -> str:
    number = _enum(request, "attribute")
    return _PROPERTY_NAMES.get(number, hex(number))


def _get_property(scope: str, call: RpcCall, request: Any) -> Any:
    name = _property_name(request)
    if scope == "SystemInfo":
        return properties.look_up(properties.of_system(call.driver), name)
    if scope == "Device":
        card = call.driver.card(request.device_name)
        return properties.look_up(properties.of_device(card, request.device_name), name)
    if scope == "PhysicalChan":
        _, terminal = call.driver.terminal(request.physical_channel)
        return properties.look_up(properties.of_terminal(terminal), name)
    task = call.task(request.task.name)
    if scope == "Chan":
        channel = properties.channels_named(task, request.channel)[0]
        return properties.look_up(properties.of_channel(channel), name)
    return properties.of_task(call, task, name)


def _set_property(verb: str, scope: str, call: RpcCall, request: Any) -> None:
    task, name = call.task(request.task.name), _property_name(request)
    value = _enum(request, "value") if verb == "Set" else None
    if scope != "Chan":
        properties.set_on_task(task, name, value)
    elif task.is_running:
        raise DriverError(Code.PROPERTY_CANNOT_BE_SET_WHILE_THE_TASK_RUNS, f"Property: {name}")
    elif value is not None:
        for channel in properties.channels_named(task, request.channel):
            properties.set_on_channel(channel, name, value)


def _on_task(act: Callable[[RpcCall, Task, Any], Fields | None]) -> Handler:
    return lambda call, request: act(call, call.task(request.task.name), request)


def _create_task(call: RpcCall, request: Any) -> Fields:
    task, is_new = call.driver.create(request.session_name, request.initialization_behavior)
    return {"task": {"name": task.name}, "new_session_initialized": is_new}


def _create_channels(
    side: str, unit: ni.VoltageUnits | ni.CurrentUnits, call: RpcCall, task: Task, request: Any
) -> None:
    if _enum(request, "units") != unit.value:
        raise DriverError(Code.VALUE_IS_NOT_SUPPORTED, f"Property: Units\nPossible: {unit.name}")
    names = request.name_to_assign_to_channel
    card, channels = call.driver.channels(
        side, request.physical_channel, names, request.min_val, request.max_val
    )
    for model in (channel.model for channel in channels if side == "ai"):
        if model.measures_current != (unit == ni.CurrentUnits.AMPS):
            raise DriverError(Code.CHANNEL_CANNOT_MEASURE_THIS_QUANTITY)
        allowed = (ni.TerminalConfiguration.DEFAULT.value, model.wiring.value)
        if _enum(request, "terminal_config") not in allowed:
            detail = f"Property: DAQmx_AI_TermCfg\nPossible: {model.wiring.name}"
            raise DriverError(Code.VALUE_IS_NOT_SUPPORTED, detail)
    task.add(card, channels)


def _configure_clock(_: RpcCall, task: Task, request: Any) -> None:
    if task.card is None:
        raise DriverError(Code.TASK_HAS_NO_CHANNELS)
    shared = [properties.clock_terminal(task.card, "ai")] if task.side == "ao" else []
    if request.source not in ("", "OnboardClock", *shared):
        detail = "Property: DAQmx_SampClk_Src\nPossible: OnboardClock"
        raise DriverError(Code.VALUE_IS_NOT_SUPPORTED, detail)
    for name, value in {
        "SAMP_TIMING_TYPE": ni.SampleTimingType.SAMPLE_CLOCK.value,
        "SAMP_CLK_RATE": request.rate,
        "SAMP_CLK_SRC": request.source or None,
        "SAMP_CLK_ACTIVE_EDGE": _enum(request, "active_edge"),
        "SAMP_QUANT_SAMP_MODE": _enum(request, "sample_mode"),
        "SAMP_QUANT_SAMP_PER_CHAN": request.samps_per_chan,
    }.items():
        properties.set_on_task(task, name, value)


def _report(task: Task, fault: str) -> None:
    if task.card and fault in task.card.faults:
        raise DriverError(Code.USB_TRANSFER_WAS_ABORTED, f"Task Name: {task.name}")


def _start(call: RpcCall, task: Task, _: Any) -> None:
    until_s = time.monotonic() + task.verify().quirks.start_s
    while (left_s := until_s - time.monotonic()) > 0:
        call.pause(left_s)
    call.task(task.name).start()


def _stop(_: RpcCall, task: Task, __: Any) -> None:
    task.stop()
    _report(task, "stop-error")


def _clear(call: RpcCall, task: Task, _: Any) -> None:
    """NI's server forgets the session before it asks the driver, which may then fail."""
    call.driver.end_session(task)
    _report(task, "close-error")
    call.driver.clear(task)


def _control(call: RpcCall, task: Task, request: Any) -> None:
    action, mode = _enum(request, "action"), ni.TaskMode
    if action == mode.TASK_START.value:
        _start(call, task, request)
    elif action == mode.TASK_STOP.value:
        _stop(call, task, request)
    elif action in (mode.TASK_RESERVE.value, mode.TASK_COMMIT.value):
        task.reserve()
        task.is_committed = True
    elif action in (mode.TASK_UNRESERVE.value, mode.TASK_ABORT.value):
        task.stop(release=True)
    else:
        task.verify()


def _wait_until_done(call: RpcCall, task: Task, request: Any) -> None:
    if not transfer.wait_until_done(call, task, request.time_to_wait):
        raise DriverError(Code.TASK_DID_NOT_FINISH_IN_TIME)


def _read(call: RpcCall, task: Task, request: Any, *, as_codes: bool = False) -> Fields:
    samples, is_whole = transfer.read(
        call, task, request.num_samps_per_chan, request.timeout, request.array_size_in_samps
    )
    count = samples.shape[1]
    if as_codes:
        steps_v = np.array([[channel.range_v / 2**15] for channel in task.channels])
        samples = np.rint(samples / steps_v).astype(int)
    if _enum(request, "fill_mode") == ni.FillMode.GROUP_BY_SCAN_NUMBER.value:
        samples = samples.T
    return {
        "status": 0 if is_whole else Code.SAMPLES_ARE_NOT_YET_AVAILABLE,
        "read_array": samples.ravel().tolist() if as_codes else samples.ravel(),
        "samps_per_chan_read": count,
    }


def _read_scalar(call: RpcCall, task: Task, request: Any) -> Fields:
    samples, is_whole = transfer.read(call, task, 1, request.timeout, 1)
    if not is_whole:
        raise DriverError(Code.SAMPLES_ARE_NOT_YET_AVAILABLE)
    return {"value": samples[0, 0]}


def _write_samples(call: RpcCall, task: Task, request: Any, volts: Floats) -> Fields:
    written = transfer.write(call, task, volts, request.auto_start, request.timeout)
    if written < volts.shape[1]:
        raise DriverError(Code.SAMPLES_CANNOT_YET_BE_WRITTEN, transferred=written)
    return {"samps_per_chan_written": written}


def _write(call: RpcCall, task: Task, request: Any) -> Fields:
    if task.side != "ao":
        raise DriverError(Code.TASK_HAS_NO_OUTPUTS)
    shape = (len(task.channels), request.num_samps_per_chan)
    if len(request.write_array) != shape[0] * shape[1]:
        raise DriverError(Code.VALUE_IS_NOT_SUPPORTED, "The array does not fit the channels.")
    by_scan = _enum(request, "data_layout") == ni.FillMode.GROUP_BY_SCAN_NUMBER.value
    volts = np.array(request.write_array).reshape(shape, order="F" if by_scan else "C")
    return _write_samples(call, task, request, volts)


def _write_scalar(call: RpcCall, task: Task, request: Any) -> None:
    if task.side != "ao":
        raise DriverError(Code.TASK_HAS_NO_OUTPUTS)
    _write_samples(call, task, request, np.full((len(task.channels), 1), request.value))


def _reset_device(call: RpcCall, request: Any) -> None:
    card = call.driver.card(request.device_name)
    card.check_present()
    for task in (call.driver.tasks | call.driver.stranded).values():
        if task.card is card:
            was_running = task.is_running
            task.stop(release=True)
            task.failure = Code.DEVICE_WAS_REMOVED_OR_TASK_WAS_ABORTED if was_running else None


def _error_string(_: RpcCall, request: Any) -> Fields:
    return {"error_string": next((c.text for c in Code if c == request.error_code), "")}


_HANDLERS: dict[str, Handler] = {
    "CreateTask": _create_task,
    "CreateAIVoltageChan": _on_task(partial(_create_channels, "ai", ni.VoltageUnits.VOLTS)),
    "CreateAICurrentChan": _on_task(partial(_create_channels, "ai", ni.CurrentUnits.AMPS)),
    "CreateAOVoltageChan": _on_task(partial(_create_channels, "ao", ni.VoltageUnits.VOLTS)),
    "CfgSampClkTiming": _on_task(_configure_clock),
    "StartTask": _on_task(_start),
    "StopTask": _on_task(_stop),
    "ClearTask": _on_task(_clear),
    "TaskControl": _on_task(_control),
    "IsTaskDone": _on_task(
        lambda call, task, _: {"is_task_done": transfer.wait_until_done(call, task, 0)}
    ),
    "WaitUntilTaskDone": _on_task(_wait_until_done),
    "ReadAnalogF64": _on_task(_read),
    "ReadBinaryI16": _on_task(partial(_read, as_codes=True)),
    "ReadAnalogScalarF64": _on_task(_read_scalar),
    "WriteAnalogF64": _on_task(_write),
    "WriteAnalogScalarF64": _on_task(_write_scalar),
    "ResetDevice": _reset_device,
    "SelfTestDevice": lambda call, request: call.driver.card(request.device_name).check_present(),
    "GetErrorString": _error_string,
}
