"""Checks on the raw samples: lost samples, clipping and wiring."""

from collections.abc import Callable

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.checks.lost_samples import MissedSamples
from flickerd.measure.checks.survey import FULL
from flickerd.measure.checks.wiring import wiring_problems
from flickerd.measure.intervals.events import Occurrence, missed_samples
from flickerd.measure.settings import MeterSettings
from flickerd.records import EventKind

Dating = Callable[[float], int]

_CLIPPING_QUIET_S = 0.5
_WIRING_WINDOW_S = 2
_WIRING_EVERY_S = 60
_WIRING_AGAIN_S = 5


class Screening:
    """Checks raw samples for losses, clipping and wrong wiring."""

    def __init__(self, settings: MeterSettings) -> None:
        self._settings = settings
        self._full_scale = FULL * np.array(settings.full_scale or np.inf)
        self._missed: MissedSamples | None = None
        # The first and last clipped samples of the open burst, and its row.
        self._clipping: tuple[int, int, int] | None = None
        # The wiring problems that have shown twice running, and those of the last look.
        self.warnings: list[str] = []
        self._suspected: list[str] = []
        self._window: list[Floats] = []
        self._first = self._window_start = 0

    def restart(self) -> None:
        """The next samples open a run."""
        self._missed, self._suspected, self._window = None, self.warnings, []

    def reconfigure(self, settings: MeterSettings) -> None:
        self._settings = settings

    def take_shares(self) -> dict[str, float] | None:
        return self._missed.take_shares() if self._missed else None

    def push(self, samples: Floats, first: int, utc_ns: Dating) -> list[Occurrence]:
        """What has ended in (rows, samples), of which the first has the count `first`."""
        if self._missed is None:
            self._missed = MissedSamples(self._settings)
            self._first = self._window_start = first
        found = [
            missed_samples(utc_ns(self._first + miss.sample), miss.test, miss.samples)
            for miss in self._missed.push(samples, self._settings.events.derivative_s)
        ]
        if self._settings.full_scale:
            found += self._find_clipping(samples, first, utc_ns)
        return found + self._check_wiring(samples, first, utc_ns)

    def ongoing(self, utc_ns: Dating) -> list[Occurrence]:
        if self._clipping is None:
            return []
        start, last, row = self._clipping
        name = self._settings.row_names[row]
        message = f"{name} reached the end of the converter's range"
        start_ns, end_ns = utc_ns(start), utc_ns(last + 1)
        return [Occurrence(EventKind.CLIPPING, start_ns, end_ns, message, {"channel": name})]

    def end(self, utc_ns: Dating) -> list[Occurrence]:
        ended, self._clipping = self.ongoing(utc_ns), None
        return ended

    def _find_clipping(self, samples: Floats, first: int, utc_ns: Dating) -> list[Occurrence]:
        quiet = _CLIPPING_QUIET_S * self._settings.rate_hz
        ended = []
        if (np.maximum(samples.max(axis=1), -samples.min(axis=1)) >= self._full_scale).any():
            over = np.abs(samples) >= self._full_scale[:, None]
            columns = np.flatnonzero(over.any(axis=0))
            for burst in np.split(columns, np.flatnonzero(np.diff(columns) > quiet) + 1):
                start, row = first + int(burst[0]), int(over[:, burst[0]].argmax())
                if self._clipping and start - self._clipping[1] <= quiet:
                    start, _, row = self._clipping
                else:
                    ended += self.end(utc_ns)
                self._clipping = start, first + int(burst[-1]), row
        if self._clipping and first + samples.shape[1] - self._clipping[1] > quiet:
            ended += self.end(utc_ns)
        return ended

    def _check_wiring(self, samples: Floats, first: int, utc_ns: Dating) -> list[Occurrence]:
        """A problem must show twice running, so that a passing fault is not taken for one."""
        settings, found, after = self._settings, [], first + samples.shape[1]
        while self._window_start < after:
            end = self._window_start + round(_WIRING_WINDOW_S * settings.rate_hz)
            self._window.append(samples[:, max(self._window_start - first, 0) : end - first])
            if end > after:
                break
            window, self._window = np.hstack(self._window), []
            problems = wiring_problems(window, settings)
            confirmed = [problem for problem in problems if problem in self._suspected]
            new = [problem for problem in confirmed if problem not in self.warnings]
            # An outage has an event of its own.
            if new and window[settings.v2].std() >= settings.interruption_v:
                found.append(Occurrence(EventKind.WIRING, utc_ns(end), utc_ns(end), " ".join(new)))
            self.warnings, self._suspected = confirmed, problems
            wait_s = _WIRING_AGAIN_S if problems else _WIRING_EVERY_S
            self._window_start += round(wait_s * settings.rate_hz)
        return found
