"""One run of an analog output task: its buffer, and the voltage that it holds at any time."""

import math
import time

import numpy as np

from hwsim.daq.clock import SimulatedClock
from hwsim.draws import Floats

_LEAST_PATIENCE_S = 2


class Generation:
    def __init__(
        self,
        outputs: list[int],
        clock: SimulatedClock,
        samples: Floats,
        *,
        buffer: int = 1,
        total: float = 1,
        regenerates: bool = True,
    ) -> None:
        """With the defaults it holds one value. `total` is infinite for a continuous task."""
        self.outputs = outputs
        self.clock = clock
        self.buffer = buffer
        self.total = total
        self.regenerates = regenerates
        self.written = samples.shape[1]
        self._samples = samples
        self._first = 0
        self._fed_s = time.monotonic()

    @property
    def horizon_s(self) -> float:
        """The signal time to which an accelerated card may run before it waits for the writer.

        It waits as long as the buffer would last in real time, so only a writer that would have
        starved a real card starves this one.
        """
        patience_s = max(self.buffer / self.clock.rate_hz, _LEAST_PATIENCE_S)
        if not self._can_starve or time.monotonic() > self._fed_s + patience_s:
            return math.inf
        return self.clock.signal_s(self.written)

    def generated(self, now_s: float) -> int:
        return int(min(self.clock.ticks_by(now_s), self._end))

    def has_starved(self, now_s: float) -> bool:
        return self._can_starve and self.clock.ticks_by(now_s) > self.written

    def space(self, now_s: float) -> int:
        return self.buffer - max(self.written - self.generated(now_s), 0)

    def append(self, samples: Floats) -> None:
        self._samples = np.hstack([self._samples, samples])
        self.written += samples.shape[1]
        self._fed_s = time.monotonic()

    def stop(self, now_s: float) -> None:
        """The outputs keep their last value."""
        self.total = min(self.generated(now_s) + 1, self._end)

    def volts(self, output: int, card_s: Floats) -> Floats:
        ticks = self.clock.tick_at(card_s).clip(self._first, self._end - 1).astype(np.int64)
        row: Floats = self._samples[self.outputs.index(output)]
        return row[ticks % len(row) if self.regenerates else ticks - self._first]

    def forget(self, before_s: float) -> None:
        if not self.regenerates:
            first = max(self.generated(before_s) - 1, self._first)
            self._samples, self._first = self._samples[:, first - self._first :], first

    @property
    def _end(self) -> float:
        return self.total if self.regenerates else min(self.total, self.written)

    @property
    def _can_starve(self) -> bool:
        return not self.regenerates and self.written < self.total
