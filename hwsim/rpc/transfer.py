"""The calls that wait for the card: read, write, and wait until done."""

import math

import numpy as np

from hwsim.converter import quantise
from hwsim.daq.acquisition import SimulatedAcquisition
from hwsim.daq.codes import Code, DriverError
from hwsim.draws import Floats
from hwsim.rpc.driver import RpcCall
from hwsim.rpc.task import Task

ALL_AVAILABLE = -1
_MOST_VALUES_IN_A_READ = 2**24


def default_count(task: Task) -> int:
    """How many samples a read of all that are available returns."""
    run = task.acquisition
    if not task.is_timed:
        return 1
    if task.is_finite and not task.settings.get("READ_ALL_AVAIL_SAMP"):
        return int(run.left) if run else task.samples
    return available(task)


def available(task: Task) -> int:
    run = task.acquisition
    return max(run.acquired - run.position - task.offset, 0) if run else 0


def read(call: RpcCall, task: Task, count: int, timeout_s: float, room: int) -> tuple[Floats, bool]:
    """The samples, and whether they are all that was asked for. `room` counts values."""
    if task.side != "ai":
        raise DriverError(Code.TASK_HAS_NO_INPUTS)
    if not task.is_running:
        if not task.settings.get("AUTO_START", True):
            raise DriverError(Code.TASK_IS_NOT_RUNNING_AND_AUTO_START_IS_OFF)
        task.start()
        task.started_itself = True
    run = task.acquisition
    assert run
    # NI's server looks for a cancellation only before it calls the driver.
    call.go_on_alone()
    while run.is_being_read:
        call.pause(math.inf)
    run.is_being_read = True
    try:
        samples, is_whole = _read(call, task, run, count, timeout_s, room)
    finally:
        run.is_being_read = False
    if task.started_itself and not (task.is_timed and run.left):
        task.stop()
    return samples, is_whole


def _read(
    call: RpcCall, task: Task, run: SimulatedAcquisition, count: int, timeout_s: float, room: int
) -> tuple[Floats, bool]:
    card = task.verify()
    if not task.is_timed:
        run.skip_to_now()
    _check_buffer(task, run)
    run.serve_strays()
    most = min(room, _MOST_VALUES_IN_A_READ) // len(task.channels)
    count = min(default_count(task), most) if count <= ALL_AVAILABLE else count
    if count > most:
        raise DriverError(Code.ARRAY_IS_TOO_SMALL_FOR_THE_READ)
    first = run.position + task.offset
    if first + count > run.total:
        stopped = Code.ACQUISITION_STOPPED_TO_PREVENT_AN_OVERWRITE
        raise DriverError(stopped if run.has_stopped else Code.READ_GOES_PAST_THE_LAST_SAMPLE)
    in_time = call.wait_for(task, run.ready_s(first + count) if count else 0, timeout_s)
    _check_buffer(task, run)
    got = count if in_time else min(max(run.taken - first, 0), count)
    if "short" in card.faults and count:
        got //= 2
        card.faults.end("short")
    return run.take(first, got), got == count


def _check_buffer(task: Task, run: SimulatedAcquisition) -> None:
    if task.is_timed and (code := run.overflow()):
        task.fail(code)
    task.check()


def write(call: RpcCall, task: Task, volts: Floats, auto_start: bool, timeout_s: float) -> int:
    """Returns how many of the (channels, samples) went into the buffer in time."""
    limits_v = np.array([[c.low_v, c.high_v, c.range_v] for c in task.channels]).T[:, :, None]
    if not np.all((volts >= limits_v[0]) & (volts <= limits_v[1])):
        raise DriverError(Code.OUTPUT_VALUE_IS_OUT_OF_RANGE)
    volts, count = quantise(volts, limits_v[2]), len(volts[0])
    task.check()
    if not count:
        return 0
    if not task.is_timed:
        task.hold(volts[:, -1:])
        return count
    if task.generation:
        return _stream(call, task, volts, timeout_s)
    joined = volts if task.unsent is None else np.hstack([task.unsent, volts])
    size = task.buffer or count
    if joined.shape[1] > size and count >= size and task.regenerates:
        joined = volts
    if joined.shape[1] > size:
        return 0
    task.unsent = joined
    if auto_start:
        task.start()
    return count


def _stream(call: RpcCall, task: Task, volts: Floats, timeout_s: float) -> int:
    card, run = task.verify(), task.generation
    assert run
    if run.regenerates:
        task.regenerate(volts)
        return len(volts[0])
    done = 0
    while done < volts.shape[1]:
        # Half a buffer at a time, so that a long write does not itself drain the buffer.
        piece = volts[:, done : done + max(run.buffer // 2, 1)]
        room_at = run.written + piece.shape[1] - run.buffer
        due_s = run.clock.signal_s(room_at) if room_at > 0 else 0
        if not call.wait_for(task, due_s, timeout_s, limit_s=lambda: card.half_full_s):
            break
        run.append(piece)
        card.forget()
        call.driver.changed.notify_all()
        done += piece.shape[1]
    return done


def wait_until_done(call: RpcCall, task: Task, timeout_s: float) -> bool:
    task.check()
    if not (task.is_running and task.is_timed):
        return True
    if not task.is_finite:
        return call.wait_for(task, math.inf, timeout_s, limit_s=lambda: 0)
    if task.acquisition:
        return call.wait_for(task, task.acquisition.ready_s(task.samples), timeout_s)
    run = task.generation
    assert run
    return call.wait_for(task, run.clock.signal_s(run.total), timeout_s)
