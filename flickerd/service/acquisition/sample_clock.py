"""The service's one map from a card's sample count to UTC.

The card gives no timestamps, and its crystal may be 50 ppm off. Each read gives one bound: the
newest sample was taken no later than now. A busy machine only makes that bound looser, so the
smallest offset in a window of reads is the true one. A slow loop steers the timebase's rate by
it, and time never jumps unless that is reported as a step. A read with a long backlog is not
counted, since every bound of a window could then be loose.

With `clock.start`, the count alone tells the time, and an outage lasts its wall time.
"""

import ctypes
import math
import os
import struct
import time
from typing import NamedTuple

from flickerd._base.blocks import NS, Timebase, to_ns
from flickerd.config.schema import Clock

WINDOW_S = 10.0
WINDOW_READS = 8
# Further behind than this, the driver's count of what waits may leave out what is in the card.
CAUGHT_UP_S = 1.0
# A critically damped loop, which meets a 50 ppm crystal with 4 ms of error at worst.
LOOP_S = 100.0
MAX_SLEW = 500e-6
# The system clock was set if it moves this far against the steady clock. Less is slewed away.
SYSTEM_STEP_S = 0.05
# Too much to slew in one interval. Only lost samples or an accelerated simulator build it up,
# and they go on doing so, hence the pause between such steps.
DRIFT_STEP_S = 0.25
DRIFT_STEP_PAUSE_S = 600

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised
_libc = ctypes.CDLL(None)


class Instant(NamedTuple):
    """The system clock, beside one that runs at the same rate but is never set."""

    utc_ns: int
    steady_ns: int

    @classmethod
    def now(cls) -> "Instant":
        while True:
            before = time.monotonic_ns()
            utc_ns = time.time_ns()
            # Losing the processor between the two readings would look like a step.
            if time.monotonic_ns() - before < SYSTEM_STEP_S * NS / 10:
                return cls(utc_ns, before)


class ClockPosition(NamedTuple):
    """The time that the samples had reached, and when they were read."""

    end_ns: int
    read_at: Instant


class SharedClockPosition:
    """A card's latest `ClockPosition`, in shared memory so that it outlives its writer."""

    _LAYOUT = struct.Struct("3q")

    def __init__(self, descriptor: int | None = None) -> None:
        self.descriptor = os.memfd_create("clock-position") if descriptor is None else descriptor

    def write(self, position: ClockPosition) -> None:
        os.pwrite(self.descriptor, self._LAYOUT.pack(position.end_ns, *position.read_at), 0)

    def read(self) -> ClockPosition | None:
        data = os.pread(self.descriptor, self._LAYOUT.size, 0)
        if not data:
            return None
        end_ns, *read_at = self._LAYOUT.unpack(data)
        return ClockPosition(end_ns, Instant(*read_at))

    def close(self) -> None:
        os.close(self.descriptor)


def system_clock_synchronised() -> bool | None:
    """The kernel's word on whether NTP or PTP is steering the clock; None if it will not say."""
    state = _libc.adjtimex(ctypes.create_string_buffer(512))  # a zeroed struct timex only reads
    return None if state < 0 else bool(state != _TIME_ERROR)


def present_ns(settings: Clock, position: ClockPosition | None, now: Instant) -> int:
    """The time on a card's clock, whether or not samples are coming."""
    if settings.start is None:
        return now.utc_ns
    if position is None:
        return to_ns(settings.start)
    return position.end_ns + now.steady_ns - position.read_at.steady_ns


class SampleClock:
    """Dates a card's samples: `begin` each time it counts from 0, and `date` after each read."""

    def __init__(self, settings: Clock, position: ClockPosition | None = None) -> None:
        self.position = position
        # The system clock less the samples' time.
        self.offset_s: float | None = None
        self._settings = settings
        self._crystal_error = 0.0
        self._next_drift_step_ns = 0
        self._least_offset_s = math.inf

    @property
    def warning(self) -> str | None:
        if self.offset_s is None or abs(self.offset_s) < DRIFT_STEP_S:
            return None
        return (
            "the card does not keep pace with the system clock, so the records' times are wrong;"
            " with an accelerated simulator, set clock.start"
        )

    def begin(self, rate_hz: float, now: Instant) -> None:
        self._rate_hz = rate_hz
        start_ns = present_ns(self._settings, self.position, now)
        self._timebase = Timebase(0, start_ns, rate_hz / (1 + self._crystal_error))
        self._last_read = now
        self._unreported_step_ns = 0
        self._open_window(0)
        # How much earlier the first read may show the start to have been.
        self._leeway_s = math.inf
        if self.position and self._settings.start is None:
            step_ns = _system_step_ns(self.position.read_at, now)
            # Samples that ran ahead of the system clock come back to it here.
            self._unreported_step_ns = min(step_ns, start_ns - self.position.end_ns)
            self._leeway_s = (start_ns - self._unreported_step_ns - self.position.end_ns) / NS

    def idle_until_ns(self, now: Instant) -> int:
        """How far an outage has got. A step of the clock in it is told with the next samples."""
        until_ns = present_ns(self._settings, self.position, now)
        if self.position and self._settings.start is None:
            until_ns -= _system_step_ns(self.position.read_at, now)
        return until_ns

    def date(self, first: int, end: int, backlog: int, now: Instant) -> tuple[Timebase, float]:
        """The timebase of the samples `first` to `end`, and the step just before them."""
        step_ns = 0
        if self._settings.start is None:
            step_ns = self._follow(first, end, backlog, now) + self._unreported_step_ns
            self._unreported_step_ns = 0
        self.position = ClockPosition(self._timebase.utc_ns(end), now)
        return self._timebase, step_ns / NS

    def _follow(self, first: int, end: int, backlog: int, now: Instant) -> int:
        step_ns = _system_step_ns(self._last_read, now)
        self._last_read = now
        if step_ns:
            self._move(first, step_ns, self._timebase.rate_hz)
        offset_s = (now.utc_ns - self._timebase.utc_ns(end + backlog)) / NS
        if (late_s := min(-offset_s, self._leeway_s)) > 0:
            # The samples cannot be from the future, so the card started earlier than we heard.
            self._move(first, -round(late_s * NS), self._timebase.rate_hz)
            offset_s += late_s
        self._leeway_s = 0.0
        if offset_s > 0 and backlog > CAUGHT_UP_S * self._rate_hz:
            return step_ns
        self._least_offset_s = min(self._least_offset_s, offset_s)
        self._reads += 1
        window_s = (first - self._window_first) / self._rate_hz
        if window_s >= WINDOW_S and self._reads >= WINDOW_READS:
            step_ns += self._steer(first, self._least_offset_s, window_s, now)
            self._open_window(first)
        return step_ns

    def _steer(self, sample: int, offset_s: float, window_s: float, now: Instant) -> int:
        if abs(offset_s) >= DRIFT_STEP_S and now.steady_ns >= self._next_drift_step_ns:
            self._next_drift_step_ns = now.steady_ns + DRIFT_STEP_PAUSE_S * NS
            self.offset_s, step_ns = 0.0, round(offset_s * NS)
            self._move(sample, step_ns, self._timebase.rate_hz)
            return step_ns
        self.offset_s = offset_s
        slew = self._crystal_error + offset_s / LOOP_S
        if abs(slew) < MAX_SLEW:
            self._crystal_error += offset_s * window_s / (2 * LOOP_S) ** 2
        self._move(sample, 0, self._rate_hz / (1 + max(-MAX_SLEW, min(slew, MAX_SLEW))))
        return 0

    def _move(self, sample: int, step_ns: int, rate_hz: float) -> None:
        self._timebase = Timebase(sample, self._timebase.utc_ns(sample) + step_ns, rate_hz)

    def _open_window(self, sample: int) -> None:
        self._window_first, self._reads, self._least_offset_s = sample, 0, math.inf


def _system_step_ns(before: Instant, after: Instant) -> int:
    step_ns = (after.utc_ns - before.utc_ns) - (after.steady_ns - before.steady_ns)
    return step_ns if abs(step_ns) >= SYSTEM_STEP_S * NS else 0
