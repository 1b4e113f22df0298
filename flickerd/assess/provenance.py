"""Which settings one point's records were measured with, from its `settings` events."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from flickerd.records import Event, Flicker


class SettingChange(NamedTuple):
    at_s: float
    key: str
    before: Any
    after: Any


class Provenance(NamedTuple):
    """The settings at the start, each change since, and the stretches that have none recorded."""

    first: Mapping[str, Any] | None
    changes: list[SettingChange]
    unrecorded: list[tuple[float, float]]

    @property
    def last(self) -> Mapping[str, Any]:
        return {**(self.first or {}), **{change.key: change.after for change in self.changes}}


def settings_of(event: Event) -> dict[str, Any]:
    """With the release and the hardware among them."""
    hardware = [f"{each.model}, serial number {each.serial}" for each in event.hardware or ()]
    return {"release": event.release, "hardware": hardware, **(event.settings or {})}


class SettingsHistory:
    """A record belongs to the events of its own start of the service, since times can repeat."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        # By `run`: when its first interval began and its last one ended.
        self._spans: dict[str, tuple[float, float]] = {}

    def add(self, record: Flicker | Event) -> None:
        if isinstance(record, Event):
            self.events.append(record)
            return
        start_s, end_s = record.start.timestamp(), record.end.timestamp()
        first_s, last_s = self._spans.get(record.run, (start_s, end_s))
        self._spans[record.run] = min(first_s, start_s), max(last_s, end_s)

    def provenance(self) -> Provenance:
        by_run: dict[str, list[Event]] = defaultdict(list)
        for event in self.events:
            by_run[event.run].append(event)
        applied: list[Event] = []
        unrecorded: list[tuple[float, float]] = []
        for run, (first_s, last_s) in self._spans.items():
            events = [event for event in by_run[run] if event.start.timestamp() < last_s]
            before = [event for event in events if event.start.timestamp() <= first_s + 1]
            applied += events[max(len(before) - 1, 0) :]
            if not before:
                end_s = events[0].start.timestamp() if events else last_s
                # Restarts of an earlier release make one stretch.
                start_s = unrecorded.pop()[0] if unrecorded and not applied else first_s
                unrecorded.append((start_s, end_s))
        changes = [change for pair in pairwise(applied) for change in _changes(*pair)]
        return Provenance(settings_of(applied[0]) if applied else None, changes, unrecorded)


def _changes(earlier: Event, later: Event) -> Iterator[SettingChange]:
    before, after = settings_of(earlier), settings_of(later)
    for key in before | after:
        if before.get(key) != after.get(key):
            yield SettingChange(later.start.timestamp(), key, before.get(key), after.get(key))
