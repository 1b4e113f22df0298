"""Faults, written `KIND@T[+N][:DEVICE]` with T in seconds of signal, and when each is in force."""

import math
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

from flickerd.errors import InputError

WALL, SIGNAL = "seconds of wall time", "seconds of signal"
SAMPLES, PPM = "samples", "ppm"
# What N counts, for each kind.
KINDS: dict[str, str | None] = {
    "drop": SAMPLES,
    "lost": SAMPLES,
    "overflow": None,
    "fifo": None,
    "short": None,
    "leftover": None,
    "unplug": WALL,
    "hang": WALL,
    "disconnect": WALL,
    "usb": WALL,
    "hardware": WALL,
    "reserved": WALL,
    "restart": WALL,
    "no-driver": WALL,
    "stop-error": WALL,
    "close-error": WALL,
    "clip": SIGNAL,
    "clock": PPM,
}
# These change the samples themselves, so a read need not stop where they begin.
_IN_THE_SAMPLES = ("drop", "lost", "clip", "clock")
LARGEST_PPM = 100_000
_NUMBER = r"\d+(?:\.\d*)?"
_SPEC = re.compile(rf"([a-z-]+)@({_NUMBER})(?:\+?(-{_NUMBER})|\+({_NUMBER}))?(?::(\w+))?")


class WhenFull(StrEnum):
    """What follows when the driver's buffer is full of unread samples."""

    ERROR = "error"
    FIFO = "fifo"
    STOP = "stop"


@dataclass(frozen=True)
class Fault:
    spec: str
    kind: str
    at_s: float
    amount: float
    device: str | None


def parse(spec: str) -> Fault:
    match = _SPEC.fullmatch(spec.strip())
    if not match or match[1] not in KINDS:
        raise InputError(
            f"--fault {spec}: write KIND@T[+N][:DEVICE], such as drop@30+1, where KIND is one of "
            + ", ".join(KINDS)
        )
    kind, unit, given = match[1], KINDS[match[1]], match[3] or match[4]
    at_s, amount = float(match[2]), float(given or 0)
    if unit is None and given:
        raise InputError(f"--fault {spec}: {kind} has no length; write {kind}@T")
    sound = 0 < abs(amount) <= LARGEST_PPM if unit == PPM else 0 < amount < 1e12
    if unit and (not sound or (unit == SAMPLES and not amount.is_integer())):
        raise InputError(f"--fault {spec}: write {kind}@T+N, where N counts {unit}")
    if at_s > 1e9:
        raise InputError(f"--fault {spec}: give a time under 1e9 seconds")
    return Fault(spec.strip(), kind, at_s, amount, match[5])


class Schedule:
    """One card's faults. Announces `fault begins SPEC on DEVICE`, and `fault ends` likewise."""

    def __init__(
        self, device: str, faults: Iterable[Fault], announce: Callable[[str], None]
    ) -> None:
        mine = (f for f in faults if (f.device or device).lower() == device.lower())
        self.faults = sorted(mine, key=lambda fault: fault.at_s)
        self._waiting = list(self.faults)
        self._active: list[tuple[Fault, float]] = []
        self._device = device
        self._announce = announce

    @property
    def is_over(self) -> bool:
        return not (self._waiting or self._active)

    @property
    def next_interruption_s(self) -> float:
        return next((f.at_s for f in self._waiting if f.kind not in _IN_THE_SAMPLES), math.inf)

    def __contains__(self, kind: str) -> bool:
        return any(fault.kind == kind for fault, _ in self._active)

    def advance(self, signal_s: float) -> list[Fault]:
        """Returns the faults that begin now."""
        begun = []
        while self._waiting and self._waiting[0].at_s <= signal_s:
            begun.append(self._waiting.pop(0))
            self._active.append((begun[-1], time.monotonic()))
            self._announce(f"fault begins {begun[-1].spec} on {self._device}")
        self._end(lambda fault, began_s: _has_run_out(fault, began_s, signal_s))
        return begun

    def end(self, kind: str) -> None:
        self._end(lambda fault, _: fault.kind == kind)

    def _end(self, is_due: Callable[[Fault, float], bool]) -> None:
        for entry in [entry for entry in self._active if is_due(*entry)]:
            self._active.remove(entry)
            self._announce(f"fault ends {entry[0].spec} on {self._device}")


def _has_run_out(fault: Fault, began_s: float, signal_s: float) -> bool:
    if KINDS[fault.kind] == WALL:
        return time.monotonic() >= began_s + fault.amount
    if KINDS[fault.kind] == SIGNAL:
        return signal_s >= fault.at_s + fault.amount
    # These two last until the client has met them.
    return fault.kind not in ("short", "leftover")
