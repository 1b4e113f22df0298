"""One run of an analog input task. Samples are computed when first read, and kept for a while."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from hwsim.converter import digitise
from hwsim.daq.card import SimulatedCard, TaskChannel
from hwsim.daq.clock import SimulatedClock
from hwsim.daq.codes import Code, DriverError
from hwsim.daq.faults import WhenFull
from hwsim.daq.inputs import Instants
from hwsim.draws import Floats

_BACKLOG_S = 10
# Reading the whole backlog must fit the 4 MB that a gRPC client accepts by default.
_MOST_BACKLOG_VALUES = 500_000
_FIFO_VALUES = 32_000_000


@dataclass(frozen=True)
class Loss:
    tick: int
    count: int


class SimulatedAcquisition:
    """Samples are numbered as they reach the driver's buffer, so a dropped one has no number."""

    def __init__(
        self,
        card: SimulatedCard,
        clock: SimulatedClock,
        channels: list[TaskChannel],
        *,
        asked_hz: float,
        buffer: int,
        total: float,
    ) -> None:
        self.clock = clock
        self.position = 0
        """The driver's `curr_read_pos`: where the last read left it."""
        self.total = total
        self.has_stopped = self.is_being_read = False
        self._card = card
        self._inputs = [channel.number for channel in channels]
        self._ranges, self._bits, self._noise = np.array(
            [[each.range_v, each.model.bits, each.model.noise] for each in channels]
        ).T[:, :, None]
        self._asked_hz = asked_hz
        self._buffer = buffer
        # An accelerated card's buffer lasts as long in wall time as a real card's.
        self._capacity = buffer * max(card.pace.speed, 1)
        # The samples from `_kept_from` up to `_made` are in `_kept`. The next is taken at `_tick`.
        self._kept: deque[Floats] = deque()
        self._kept_from = self._made = self._tick = 0
        self._drops: list[Loss] = []
        self._strays: list[Loss] = []
        free = 0
        for fault in card.faults.faults:
            if fault.kind in ("drop", "lost") and fault.at_s >= clock.start_s:
                loss = Loss(max(clock.ticks_by(fault.at_s), free), int(fault.amount))
                (self._drops if fault.kind == "drop" else self._strays).append(loss)
                free = loss.tick + loss.count
        self._mark()

    @property
    def left(self) -> float:
        return self.total - self.position

    @property
    def taken(self) -> int:
        """Samples that the converters have taken, wherever they are now."""
        return self._taken_by(self._card.now_s)

    @property
    def acquired(self) -> int:
        """What the driver says has reached its buffer. At full speed there is always plenty."""
        card = self._card
        if not card.pace.is_max:
            return min(self.taken, self.position + self._buffer)
        plenty = min(
            self._buffer // 2,
            math.ceil(_BACKLOG_S * self.clock.rate_hz),
            _MOST_BACKLOG_VALUES // len(self._inputs),
        )
        past_fault_s = card.faults.next_interruption_s + 1 / self.clock.rate_hz
        reach_s = min(self.ready_s(self.position + plenty), card.horizon_s, past_fault_s)
        return self._taken_by(max(reach_s, card.now_s))

    def overflow(self) -> Code | None:
        """The error that ends the task, if the buffer has been left full."""
        excess, when_full = self.taken - self.position - self._capacity, self._card.quirks.when_full
        if excess <= 0:
            return None
        if when_full == WhenFull.STOP:
            self.total, self.has_stopped = self.position + self._capacity, True
            return None
        if when_full == WhenFull.ERROR:
            return Code.BUFFER_OVERFLOWED
        return Code.ONBOARD_MEMORY_OVERFLOWED if excess * len(self._inputs) > _FIFO_VALUES else None

    def serve_strays(self) -> None:
        """The reads of another client, which the `lost` fault stands for."""
        while self._strays and self._strays[0].tick <= self._tick:
            self.position += min(self._strays.pop(0).count, self._buffer)

    def ready_s(self, end: int) -> float:
        """The signal time at which the samples before `end` have been taken."""
        count = max(end - self._made, 0)
        return self.clock.signal_s(self._tick + count + sum(x.count for x in self._in(count)))

    def skip_to_now(self) -> None:
        self._tick = max(self._tick, self.clock.ticks_by(self._card.now_s))

    def take(self, first: int, count: int) -> Floats:
        if first < 0:
            raise DriverError(Code.READ_BEGINS_BEFORE_THE_FIRST_SAMPLE)
        if first < self.position and first < max(self._kept_from, self.taken - self._capacity):
            raise DriverError(Code.BUFFER_OVERFLOWED)
        if not count:
            return np.empty((len(self._inputs), 0))
        if first + count > self._made:
            self._make(first + count - self._made)
        pieces, start = [], self._made
        for piece in reversed(self._kept):
            if start <= first:
                break
            pieces.append(piece)
            start -= piece.shape[1]
        self.position = first + count
        while self._kept_from + self._kept[0].shape[1] < self.position - self._buffer:
            self._kept_from += self._kept.popleft().shape[1]
        return np.hstack(pieces[::-1])[:, first - start : first - start + count]

    def _make(self, count: int) -> None:
        ticks = self._tick + np.arange(count)
        for loss in self._in(count):
            ticks[ticks >= loss.tick] += loss.count
        self._tick = int(ticks[-1]) + 1
        self._drops = [loss for loss in self._drops if loss.tick >= self._tick]
        self._made += count
        card, clock = self._card, self.clock
        card_s = clock.card_s(ticks.astype(float))
        instants = Instants(
            card.crystal.signal_s(card_s), ticks, clock.start_s, self._asked_hz, clock.rate_hz
        )
        volts = card.volts(self._inputs, instants, card_s)
        self._kept.append(digitise(volts, self._ranges, card.random, self._bits, self._noise))
        self._mark()

    def _in(self, count: int) -> list[Loss]:
        """The drops among the next `count` samples."""
        end, found = self._tick + count, []
        for loss in self._drops:
            if loss.tick >= end:
                break
            found.append(loss)
            end += loss.count
        return found

    def _taken_by(self, signal_s: float) -> int:
        end = self.clock.ticks_by(signal_s)
        lost = sum(min(loss.count, end - loss.tick) for loss in self._drops if loss.tick < end)
        return int(min(self._made + max(end - self._tick - lost, 0), self.total))

    def _mark(self) -> None:
        self._card.unread_s = self.clock.signal_s(self._tick)
        self._card.half_full_s = self.clock.signal_s(self._tick + self._buffer // 2)
        self._card.forget()
