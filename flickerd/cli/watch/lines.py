"""`watch` as lines of text or JSON, and the wording that the screen shares with them."""

import math
import sys
import time
from collections.abc import Collection
from datetime import UTC, tzinfo

from flickerd.cli import _terminal
from flickerd.cli._terminal import bounds, direction, printable
from flickerd.records import Event, Flicker, Impedance, Live, Plt, Record, Status

LEVELS_EVERY_S = 10.0
NOTHING = "-"


def label(record: Record) -> str:
    phase = "+" if record.phase == "positive" else record.phase
    return f"{record.point} {phase}" if phase else record.point


def number(value: float | None, decimals: int = 2) -> str:
    if value is None:
        return NOTHING
    return f"{value:.{decimals if abs(value) < 1000 else 0}f}"


def quantity(value: float | None, unit: str) -> str:
    if value is None:
        return NOTHING
    prefix, scale = next(
        (prefix, scale)
        for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1))
        if abs(value) >= scale or scale == 1
    )
    return f"{value / scale:.{1 if abs(value) >= 100 * scale else 2}f} {prefix}{unit}"


def impedance(z: Impedance | None) -> str:
    return f"{_terminal.impedance(z, 3) or 'unknown'}, {z.state}" if z else NOTHING


def happening(event: Event) -> str:
    times = f" ×{event.count}" if event.count > 1 else ""
    return f"{event.kind}{times}" + (f": {event.message}" if event.message else "")


def condition(status: Status) -> str:
    return status.state + (f": {status.reason}" if status.reason else "")


class Lines:
    def __init__(self) -> None:
        self._problem: str | None = None

    def refresh(self, problem: str | None) -> None:
        if problem and problem != self._problem:
            print(f"flickerd: {printable(problem)}", file=sys.stderr, flush=True)
        self._problem = problem

    def close(self) -> None:
        """Every line is out already."""


class JsonLines(Lines):
    def __init__(self, topics: Collection[str]) -> None:
        super().__init__()
        self._topics = topics

    def add(self, record: Record) -> None:
        if record.topic in self._topics:
            sys.stdout.buffer.write(record.model_dump_json().encode() + b"\n")
            sys.stdout.buffer.flush()


class PlainLines(Lines):
    """Every result and event, each change of state, and the levels now and then."""

    def __init__(self, zone: tzinfo = UTC) -> None:
        super().__init__()
        self._zone = zone
        self._conditions: dict[str, str] = {}
        self._levels_shown: dict[str, float] = {}

    def add(self, record: Record) -> None:
        if text := self._describe(record):
            moment = record.start if isinstance(record, Event) else record.end
            stamp = moment.astimezone(self._zone).isoformat(timespec="seconds")
            print(printable(f"{stamp.replace('+00:00', 'Z')}  {label(record)}  {text}"), flush=True)

    def _describe(self, record: Record) -> str | None:
        if isinstance(record, Flicker | Plt):
            return _result(record)
        if isinstance(record, Event):
            return happening(record)
        if isinstance(record, Status):
            text = "; ".join([condition(record), *record.warnings])
            before, self._conditions[record.point] = self._conditions.get(record.point), text
            return None if text == before else text
        now = time.monotonic()
        shown = self._levels_shown.get(label(record), -math.inf)
        if isinstance(record, Live) and now >= shown + LEVELS_EVERY_S:
            self._levels_shown[label(record)] = now
            return (
                f"v2 {quantity(record.v2_rms, 'V')}  i {quantity(record.i_rms, 'A')}  "
                f"f {number(record.frequency_hz)} Hz  Pinst {number(record.pinst)}  "
                f"Z {impedance(record.thevenin)}"
            )
        return None


def _result(record: Flicker | Plt) -> str:
    ends = bounds(record)
    parts = [
        f"{'Pst' if isinstance(record, Flicker) else 'long-term: Plt'} {number(record.pst)}",
        f"TFL {number(record.tfl)}",
        f"DFL {number(record.dfl)}",
        f"emission {number(record.emission)}" + (f" ({ends})" if ends else ""),
        f"background {number(record.background)}",
    ]
    if record.emission_reference is not None:
        parts.append(f"reference emission {number(record.emission_reference)}")
    if isinstance(record, Flicker) and direction(record):
        parts.append(f"direction {direction(record)}")
    for name, words in (("flags", record.flags), ("cautions", record.cautions)):
        if words:
            parts.append(f"{name} {','.join(words)}")
    return "  ".join(parts)
