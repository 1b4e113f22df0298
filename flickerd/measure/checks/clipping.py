"""Finds bursts of samples at the end of the converter's range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Floats
from flickerd.measure.checks.survey import FULL
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.settings import ROLES, MeterSettings, Role
from flickerd.records import EventKind

Dating = Callable[[float], int]

_QUIET_S = 0.5


class _Burst(NamedTuple):
    first: int
    last: int
    channel: str

    def occurrence(self, utc_ns: Dating) -> Occurrence:
        message = f"{self.channel} reached the end of the converter's range"
        start_ns, end_ns = utc_ns(self.first), utc_ns(self.last + 1)
        return Occurrence(EventKind.CLIPPING, start_ns, end_ns, message, {"channel": self.channel})


class Clipping:
    """Follows v2, i and v1 apart, since each one's clipping costs different results."""

    def __init__(self, settings: MeterSettings) -> None:
        self._settings, self._quiet = settings, _QUIET_S * settings.rate_hz
        self._limits = FULL * np.array(settings.full_scale or ())
        self._open: dict[Role, _Burst] = {}

    def push(self, samples: Floats, first: int, utc_ns: Dating) -> list[Occurrence]:
        """What has ended in (rows, samples), of which the first has the count `first`."""
        if not self._limits.size:
            return []
        clipped = np.maximum(samples.max(axis=1), -samples.min(axis=1)) >= self._limits
        ended: list[_Burst] = []
        for role in ROLES if self._open or clipped.any() else ():
            rows = getattr(self._settings, role)
            if clipped[rows].any():
                ended += self._follow(
                    role, np.abs(samples[rows]) >= self._limits[rows, None], first
                )
            burst = self._open.get(role)
            if burst and first + samples.shape[1] - burst.last > self._quiet:
                ended.append(self._open.pop(role))
        return [burst.occurrence(utc_ns) for burst in sorted(ended, key=lambda burst: burst.last)]

    def ongoing(self, utc_ns: Dating) -> list[Occurrence]:
        return [self._open[role].occurrence(utc_ns) for role in ROLES if role in self._open]

    def end(self, utc_ns: Dating) -> list[Occurrence]:
        ended, self._open = self.ongoing(utc_ns), {}
        return ended

    def _follow(self, role: Role, over: NDArray[np.bool_], first: int) -> list[_Burst]:
        names = self._settings.row_names[getattr(self._settings, role)]
        columns, ended = np.flatnonzero(over.any(axis=0)), []
        for run in np.split(columns, np.flatnonzero(np.diff(columns) > self._quiet) + 1):
            new = _Burst(first + int(run[0]), first + int(run[-1]), names[over[:, run[0]].argmax()])
            old = self._open.get(role)
            if old and new.first - old.last <= self._quiet:
                new = old._replace(last=new.last)
            elif old:
                ended.append(old)
            self._open[role] = new
        return ended
