"""Checks on the raw samples of one unbroken run: lost samples, clipping and wiring."""

from collections.abc import Callable

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.checks.lost_samples import MissedSamples
from flickerd.measure.checks.wiring import FULL, wiring_problems
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.settings import MeterSettings

Dating = Callable[[float], int]

_CLIPPING_QUIET_S = 0.5
_WIRING_WINDOW_S = 2
_WIRING_EVERY_S = 60
_WIRING_AGAIN_S = 5


def missed_samples(utc_ns: int, test: str, count: int | None) -> Occurrence:
    message = f"the {test} test found samples missing"
    return Occurrence("missed_samples", utc_ns, utc_ns, message, {"test": test, "samples": count})


class Screening:
    def __init__(self, settings: MeterSettings, first: int, warnings: list[str]) -> None:
        self._settings, self._first = settings, first
        self._next = first
        self.missed = MissedSamples(settings)
        self._full_scale = FULL * np.array(settings.full_scale or np.inf)
        self._clipping: tuple[int, int, int] | None = None
        self.warnings = warnings
        self._suspected = warnings
        self._window: list[Floats] = []
        self._window_start = first

    def push(self, samples: Floats, utc_ns: Dating) -> list[Occurrence]:
        first, self._next = self._next, self._next + samples.shape[1]
        found = [
            missed_samples(utc_ns(self._first + miss.sample), miss.test, miss.samples)
            for miss in self.missed.push(samples)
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
        return [Occurrence("clipping", utc_ns(start), utc_ns(last + 1), message, {"channel": name})]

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
        if self._clipping and self._next - self._clipping[1] > quiet:
            ended += self.end(utc_ns)
        return ended

    def _check_wiring(self, samples: Floats, first: int, utc_ns: Dating) -> list[Occurrence]:
        """A problem must show twice running, so that a passing fault is not taken for one."""
        settings, found = self._settings, []
        while self._window_start < self._next:
            end = self._window_start + round(_WIRING_WINDOW_S * settings.rate_hz)
            self._window.append(samples[:, max(self._window_start - first, 0) : end - first])
            if end > self._next:
                break
            window, self._window = np.hstack(self._window), []
            problems = wiring_problems(window, settings)
            confirmed = [problem for problem in problems if problem in self._suspected]
            new = [problem for problem in confirmed if problem not in self.warnings]
            # An outage has an event of its own.
            least_v = settings.nominal_v * settings.events.interruption_pct / 100
            if new and window[settings.v2].std() >= least_v:
                found.append(Occurrence("wiring", utc_ns(end), utc_ns(end), " ".join(new)))
            self.warnings, self._suspected = confirmed, problems
            wait_s = _WIRING_AGAIN_S if problems else _WIRING_EVERY_S
            self._window_start += round(wait_s * settings.rate_hz)
        return found
