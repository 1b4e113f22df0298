"""One run of an analog input task. Samples are computed when read, so the buffer is only counts."""

import math
from dataclasses import dataclass

import numpy as np

from hwsim.converter import digitise
from hwsim.daq.card import SimulatedCard
from hwsim.daq.clock import SimulatedClock
from hwsim.daq.inputs import Instants
from hwsim.draws import Floats

_BACKLOG_S = 10
# Reading the whole backlog must fit the 4 MB that a gRPC client accepts by default.
_MOST_BACKLOG_VALUES = 500_000


@dataclass(frozen=True)
class Loss:
    tick: int
    count: int
    is_counted: bool


class SimulatedAcquisition:
    def __init__(
        self,
        card: SimulatedCard,
        clock: SimulatedClock,
        inputs: list[int],
        ranges_v: list[float],
        *,
        asked_hz: float,
        buffer: int,
        total: float,
    ) -> None:
        self.clock = clock
        self.position = 0
        """The driver's `curr_read_pos`."""
        self.left = total
        self._card = card
        self._inputs = inputs
        self._ranges_v = np.array(ranges_v)[:, None]
        self._asked_hz = asked_hz
        self._buffer = buffer
        self._tick = 0
        self._losses: list[Loss] = []
        free = 0
        for fault in card.faults.faults:
            if fault.kind in ("drop", "lost") and fault.at_s >= clock.start_s:
                tick = max(clock.ticks_by(fault.at_s), free)
                self._losses.append(Loss(tick, int(fault.amount), fault.kind == "lost"))
                free = tick + int(fault.amount)
        self._mark()

    @property
    def waiting(self) -> int:
        """Samples that have been taken and not read."""
        return self._delivered_by(self._card.now_s)

    @property
    def has_overflowed(self) -> bool:
        # An accelerated card's buffer lasts as long in wall time as a real card's.
        return self.waiting > self._buffer * max(self._card.pace.speed, 1)

    @property
    def available(self) -> int:
        """What the driver says is waiting. At full speed there is always plenty."""
        card = self._card
        if not card.pace.is_max:
            return min(self.waiting, self._buffer)
        plenty = min(
            self._buffer // 2,
            math.ceil(_BACKLOG_S * self.clock.rate_hz),
            _MOST_BACKLOG_VALUES // len(self._inputs),
        )
        past_fault_s = card.faults.next_interruption_s + 1 / self.clock.rate_hz
        reach_s = min(self.ready_s(plenty), card.horizon_s, past_fault_s)
        return self._delivered_by(max(reach_s, card.now_s))

    @property
    def acquired(self) -> int:
        available = self.available
        return self.position + available + sum(x.count * x.is_counted for x in self._in(available))

    def ready_s(self, count: int) -> float:
        """The signal time at which `count` more samples have been taken."""
        return self.clock.signal_s(self._tick + count + sum(x.count for x in self._in(count)))

    def skip_to_now(self) -> None:
        self._tick = max(self._tick, self.clock.ticks_by(self._card.now_s))

    def take(self, count: int) -> Floats:
        if not count:
            return np.empty((len(self._inputs), 0))
        ticks = self._tick + np.arange(count)
        for loss in self._in(count):
            ticks[ticks >= loss.tick] += loss.count
            self.position += loss.count * loss.is_counted
        self._tick = int(ticks[-1]) + 1
        self._losses = [loss for loss in self._losses if loss.tick >= self._tick]
        self.position += count
        self.left -= count
        card, card_s = self._card, self.clock.card_s(ticks.astype(float))
        instants = Instants(
            card.crystal.signal_s(card_s), ticks, self.clock.start_s, self._asked_hz
        )
        volts = digitise(card.volts(self._inputs, instants, card_s), self._ranges_v, card.random)
        self._mark()
        return volts

    def _in(self, count: int) -> list[Loss]:
        """The losses among the next `count` samples."""
        end, found = self._tick + count, []
        for loss in self._losses:
            if loss.tick >= end:
                break
            found.append(loss)
            end += loss.count
        return found

    def _delivered_by(self, signal_s: float) -> int:
        end = self.clock.ticks_by(signal_s)
        lost = sum(min(loss.count, end - loss.tick) for loss in self._losses if loss.tick < end)
        return int(min(max(end - self._tick - lost, 0), self.left))

    def _mark(self) -> None:
        self._card.unread_s = self.clock.signal_s(self._tick)
        self._card.half_full_s = self.clock.signal_s(self._tick + self._buffer // 2)
        self._card.forget()
