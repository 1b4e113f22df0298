"""Three times: the wall's, the signal's, and that of a card's crystal."""

import math
import time
from collections.abc import Iterable

import numpy as np

from hwsim.draws import Floats

_FOR_EVER_S = 2.0**36


class Pace:
    """Signal time against wall time. It stands at zero until the first task starts."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self.is_max = math.isinf(speed)
        self._began_s: float | None = None

    def begin(self) -> None:
        if self._began_s is None:
            self._began_s = time.monotonic()

    @property
    def signal_s(self) -> float:
        return 0 if self._began_s is None else (time.monotonic() - self._began_s) * self.speed


class Crystal:
    """A card's own time. With a positive error the card samples faster than it says."""

    def __init__(self, ppm: float, changes: Iterable[tuple[float, float]]) -> None:
        """`changes` are (signal time, the error from then on), in order."""
        signal_s, card_s = [0.0], [0.0]
        for at_s, next_ppm in (*changes, (_FOR_EVER_S, 0)):
            card_s.append(card_s[-1] + (at_s - signal_s[-1]) * (1 + ppm * 1e-6))
            signal_s.append(at_s)
            ppm = next_ppm
        self._signal_s, self._card_s = np.array(signal_s), np.array(card_s)

    def card_s(self, signal_s: float) -> float:
        return float(np.interp(signal_s, self._signal_s, self._card_s))

    def signal_s(self, card_s: Floats) -> Floats:
        return np.asarray(np.interp(card_s, self._card_s, self._signal_s))


class SimulatedClock:
    """The ticks of one run of one task."""

    def __init__(self, crystal: Crystal, start_s: float, rate_hz: float) -> None:
        self.start_s = start_s
        self.rate_hz = rate_hz
        self._crystal = crystal
        self._origin_s = crystal.card_s(start_s)

    def card_s(self, ticks: Floats) -> Floats:
        return self._origin_s + ticks / self.rate_hz

    def signal_s(self, tick: float) -> float:
        return float(self._crystal.signal_s(self.card_s(np.array(tick))))

    def tick_at(self, card_s: Floats) -> Floats:
        """The latest tick, forgiving the rounding of a time that was itself made from a tick."""
        return np.floor((card_s - self._origin_s) * self.rate_hz + 1e-3)

    def ticks_by(self, signal_s: float) -> int:
        """The whole sample periods that have passed."""
        return max(int(self.tick_at(np.array(self._crystal.card_s(signal_s)))), 0)
