"""One point's samples from the service's raw recordings, with the scales that were in force."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from flickerd._base.blocks import NS, Block, to_ns
from flickerd.errors import InputError
from flickerd.measure.settings import ROLES
from flickerd.records import Event
from flickerd.sources.files.raw import Raw
from flickerd.sources.files.recording import Hints

_NAME = re.compile(r".+-(?P<time>\d{8}T\d{6}Z)-[0-9a-f]+-\d+\.wav")


@dataclass(frozen=True)
class RawStretch:
    """Unbroken samples in volts and amperes, with a row for each of the settings' `signals`."""

    # As `in_force` gives them; and whether they were recorded, or are only today's.
    settings: Mapping[str, Any]
    recorded: bool
    blocks: Iterator[Block]


def by_row(settings: Mapping[str, Any], key: str) -> list[Any]:
    return [value for role in ROLES for value in settings.get(f"{role}.{key}", ())]


class Archive:
    """`events` are the point's `settings` events, and `today` stands in before the first."""

    def __init__(
        self, directory: Path, events: Sequence[Event], today: Mapping[str, Any] | None
    ) -> None:
        self._events, self._today = events, today
        named = ((_NAME.fullmatch(path.name), path) for path in directory.glob("*.wav"))
        self._files = sorted(
            (to_ns(datetime.fromisoformat(name["time"])), path) for name, path in named if name
        )
        # Why files that may hold a stretch could not be read.
        self.unreadable: list[str] = []

    @property
    def first_ns(self) -> int | None:
        return self._files[0][0] if self._files else None

    def stretches(self, start_ns: int, end_ns: int) -> Iterator[RawStretch]:
        """Each must be read before the next is asked for."""
        for _, group in groupby(self._numbered(start_ns, end_ns), lambda found: found[0]):
            _, settings, first = next(group)
            blocks = (found[2] for part in ([(0, settings, first)], group) for found in part)
            yield RawStretch(settings, settings is not self._today, blocks)

    def _numbered(
        self, start_ns: int, end_ns: int
    ) -> Iterator[tuple[int, Mapping[str, Any], Block]]:
        """Each block, with a number that rises at every gap or step of the clock."""
        number, follows = 0, None
        for file in self._opened(start_ns, end_ns):
            settings = self._settings_at(file.start_ns)
            names = [channel.name for channel in file.channels]
            if not settings or not set(inputs := by_row(settings, "channel")) <= set(names):
                continue
            scales, run = np.c_[by_row(settings, "scale")], (file.info.order_key or (0,))[0]
            for block in file.blocks([names.index(name) for name in inputs]):
                first, end = (
                    block.timebase.sample_at(ns) - block.first for ns in (start_ns, end_ns)
                )
                first = max(first, 0)
                if (samples := block.samples[:, first : max(end, 0)]).size:
                    broken = block.gap_reason or block.clock_step_s
                    number += bool(broken or follows != (run, block.first))
                    follows = run, block.end
                    cut = replace(block, samples=samples * scales, first=block.first + first)
                    yield number, settings, cut

    def _opened(self, start_ns: int, end_ns: int) -> list[Raw]:
        """A name has its file's start, cut down to the second."""
        before = {
            path.name.rsplit("-", 3)[0]: path for ns, path in self._files if ns + NS <= start_ns
        }
        during = [path for ns, path in self._files if start_ns - NS < ns < end_ns]
        files = []
        for path in (*before.values(), *during):
            try:
                files.append(Raw(path, Hints()))
            except (InputError, OSError) as error:
                self.unreadable.append(str(error))
        return sorted(files, key=lambda file: file.info.order_key or (0, 0))

    def _settings_at(self, utc_ns: int) -> Mapping[str, Any] | None:
        earlier = [event for event in self._events if to_ns(event.start) <= utc_ns + NS]
        return earlier[-1].settings if earlier else self._today
