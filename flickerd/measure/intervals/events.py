"""The meter's `event` records: occurrences, with a storm merged into few; and limits exceeded."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from flickerd._base.blocks import NS, to_datetime
from flickerd.config.schema import Limits
from flickerd.measure.intervals.allocation import judged, left_out_for
from flickerd.records import Event, EventKind, Flicker, Plt

# Occurrences of a kind that end this close together are one disturbance.
QUIET_NS = 3 * NS
# After this many events of a kind in one interval, the rest of that kind become one.
EVENTS_PER_INTERVAL = 40
# Rapid changes can go on for months, so their allowance grows back by only this many an interval.
RAPID_CHANGES_PER_INTERVAL = 3
# No detector takes longer than this to report an occurrence that has ended.
_DETECTION_NS = NS
# The counters and the waveform show the same loss if they agree on its time to within a read; or
# on its size, while the counters, which may be asked only every 2 s, are no later than this.
_READ_NS = NS
_COUNTERS_LATE_NS = 5 * NS // 2


@dataclass
class Occurrence:
    """Something that happened, before it is merged into an event."""

    kind: EventKind
    start_ns: int
    end_ns: int
    message: str
    details: dict[str, Any] = field(default_factory=dict)
    count: int = 1

    def absorb(self, later: "Occurrence") -> None:
        self.end_ns = max(self.end_ns, later.end_ns)
        if later.details.get("test") == "counter":
            self.message, self.details["test"] = later.message, "counter"
        self.count += later.count
        for name, value in later.details.items():
            mine = self.details.get(name)
            if mine is None or value is None:
                continue
            if name in ("duration_s", "samples"):
                self.details[name] = mine + value
            elif name == "extreme_pct" and abs(value - 100) > abs(mine - 100):
                self.message, self.details[name] = later.message, value
            elif name == "change_pct" and value > mine:
                self.message, self.details[name] = later.message, value
                self.details["steady_pct"] = later.details["steady_pct"]
            elif name == "by_size":
                self.details[name] = dict(Counter(mine) + Counter(value))
            elif name == "after_ohm":
                self.details[name] = value
                self.message = _change_message(self.details["before_ohm"], value)

    def record(self, point: str) -> Event:
        return Event(
            point=point,
            kind=self.kind,
            start=to_datetime(self.start_ns),
            end=to_datetime(self.end_ns),
            message=self.message,
            count=self.count,
            **self.details,
        )


def impedance_change(start_ns: int, end_ns: int, before: complex, after: complex) -> Occurrence:
    ohms = {"before_ohm": (before.real, before.imag), "after_ohm": (after.real, after.imag)}
    message = _change_message(*ohms.values())
    return Occurrence(EventKind.IMPEDANCE_CHANGE, start_ns, end_ns, message, ohms)


def _change_message(before_ohm: tuple[float, float], after_ohm: tuple[float, float]) -> str:
    before, after = (abs(complex(*ohm)) for ohm in (before_ohm, after_ohm))
    return f"the source impedance went from {before:.3g} to {after:.3g} Ω"


def gap(start_ns: int, end_ns: int, reason: str, what: str = "nothing was measured") -> Occurrence:
    end_ns = max(start_ns, end_ns)
    details = {"duration_s": (end_ns - start_ns) / NS, "reason": reason}
    return Occurrence(EventKind.GAP, start_ns, end_ns, f"{what}: {reason}", details)


def not_stored(start_ns: int, end_ns: int) -> Occurrence:
    message = "these results were published, but the store could not be written before the restart"
    details = {"duration_s": (end_ns - start_ns) / NS}
    return Occurrence(EventKind.NOT_STORED, start_ns, end_ns, message, details)


def missed_samples(utc_ns: int, test: str, count: int) -> Occurrence:
    message, details = f"the {test} test found samples missing", {"test": test, "samples": count}
    return Occurrence(EventKind.MISSED_SAMPLES, utc_ns, utc_ns, message, details)


class EventLog:
    """Merges occurrences into events, holding each until nothing more can join it."""

    def __init__(self, point: str) -> None:
        self._point = point
        self._held: list[Occurrence] = []
        self._opened: Counter[str] = Counter()
        # The latest losses that only the counters, or only the waveform, have shown: their time,
        # whether it was the counters, and their samples.
        self._unpaired: deque[tuple[int, bool, int]] = deque(maxlen=256)

    def add(self, occurrence: Occurrence) -> None:
        kind = occurrence.kind
        last = next((held for held in reversed(self._held) if held.kind == kind), None)
        if kind == EventKind.MISSED_SAMPLES:
            if last is None:
                self._unpaired.clear()
            occurrence = self._counted_once(occurrence)
        # A rapid change ends only when the voltage is steady, so the next is another disturbance.
        quiet_ns = 0 if kind == EventKind.RAPID_CHANGE else QUIET_NS
        if last and (self._is_overflow(last) or occurrence.end_ns - last.end_ns <= quiet_ns):
            last.absorb(occurrence)
        else:
            self._held.append(occurrence)
            self._opened[kind] += 1

    def due(self, now_ns: int) -> list[Event]:
        limit_ns = now_ns - QUIET_NS - _DETECTION_NS
        return self._release(
            [held for held in self._held if held.end_ns < limit_ns and not self._is_overflow(held)]
        )

    def flush(self) -> list[Event]:
        """At the end of an interval."""
        spent = self._opened[EventKind.RAPID_CHANGE] - RAPID_CHANGES_PER_INTERVAL
        self._opened = Counter({EventKind.RAPID_CHANGE: max(spent, 0)})
        return self._release(list(self._held))

    def _counted_once(self, loss: Occurrence) -> Occurrence:
        """The second report of one loss adds no count, and the counters' number of samples wins."""
        exact, samples = loss.details["test"] == "counter", loss.details["samples"]
        for other in reversed(self._unpaired):
            other_ns, other_exact, other_samples = other
            late_ns = (loss.end_ns - other_ns) * (1 if exact else -1)
            latest_ns = _COUNTERS_LATE_NS if samples == other_samples else _READ_NS
            if exact != other_exact and -_READ_NS <= late_ns <= latest_ns:
                self._unpaired.remove(other)
                details = {**loss.details, "samples": samples - other_samples if exact else 0}
                return replace(loss, count=0, details=details)
        self._unpaired.append((loss.end_ns, exact, samples))
        return loss

    def _is_overflow(self, held: Occurrence) -> bool:
        return self._opened[held.kind] > EVENTS_PER_INTERVAL and held is next(
            other for other in reversed(self._held) if other.kind == held.kind
        )

    def _release(self, ready: list[Occurrence]) -> list[Event]:
        for occurrence in ready:
            self._held.remove(occurrence)
        ready.sort(key=lambda occurrence: (occurrence.end_ns, occurrence.kind))
        return [occurrence.record(self._point) for occurrence in ready]


def exceedances(records: Iterable[Flicker | Plt], limits: Limits) -> Iterator[Event]:
    """The values of valid intervals over their limits. An rms log's estimate stands for Pst."""
    for record in records:
        if left_out_for(record):
            continue
        term = "pst" if isinstance(record, Flicker) else "plt"
        estimated = record.pst is None
        total = record.pst_from_rms if estimated else record.pst
        agreed = ", through the reference impedance," * (record.emission_reference is not None)
        for quantity, key, (value, low, high), origin in (
            (term, f"bus_{term}", (total, None, None), ", estimated from rms," * estimated),
            (f"emission_{term}", f"allocated_{term}", judged(record), agreed),
        ):
            limit = getattr(limits, key)
            if limit is not None and value is not None and value > limit:
                message = f"{quantity}{origin} is {value:.2f}, over its limit of {limit:g}"
                if low is not None and high is not None and low <= limit:
                    message += f", but may be within it: its bounds are {low:.2f} to {high:.2f}"
                yield Event(
                    point=record.point,
                    phase=record.phase,
                    start=record.start,
                    end=record.end,
                    kind=EventKind.LIMIT,
                    message=message,
                    quantity=quantity,
                    value=value,
                    limit=limit,
                )
