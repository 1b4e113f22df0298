"""A DAQmx task: its channels, its settings and its life from creation to stop."""

import math
from functools import partial
from typing import Any

import numpy as np
from nidaqmx.constants import AcquisitionType, RegenerationMode, SampleTimingType

from hwsim.converter import coerce_rate
from hwsim.daq.acquisition import SimulatedAcquisition
from hwsim.daq.card import SimulatedCard, TaskChannel
from hwsim.daq.clock import SimulatedClock
from hwsim.daq.codes import Code, DriverError
from hwsim.daq.generation import Generation
from hwsim.daq.models import DELTA_SIGMA_DIVISORS, DELTA_SIGMA_HZ
from hwsim.draws import Floats

SLOWEST_HZ = 100e6 / 2**32
# (up to this rate, this many samples): the driver's choice for a continuous input.
_DEFAULT_BUFFERS = ((100, 1000), (10_000, 10_000), (1e6, 100_000), (math.inf, 1_000_000))
_ON_DEMAND_HZ = 10_000


class Task:
    def __init__(self, name: str) -> None:
        self.name = name
        self.card: SimulatedCard | None = None
        self.channels: list[TaskChannel] = []
        # What the client has set, by the name of the attribute in the protocol.
        self.settings: dict[str, Any] = {}
        self.acquisition: SimulatedAcquisition | None = None
        self.generation: Generation | None = None
        self.unsent: Floats | None = None
        self.failure: Code | None = None
        self.is_running = self.started_itself = self.is_committed = self.is_orphaned = False

    @property
    def side(self) -> str | None:
        return self.channels[0].side if self.channels else None

    @property
    def is_timed(self) -> bool:
        return bool(self.settings.get("SAMP_TIMING_TYPE") == SampleTimingType.SAMPLE_CLOCK.value)

    @property
    def is_finite(self) -> bool:
        mode = self.settings.get("SAMP_QUANT_SAMP_MODE", AcquisitionType.FINITE.value)
        return self.is_timed and mode == AcquisitionType.FINITE.value

    @property
    def regenerates(self) -> bool:
        refused: int = RegenerationMode.DONT_ALLOW_REGENERATION.value
        return self.settings.get("REGEN_MODE") != refused

    @property
    def asked_hz(self) -> float:
        return float(self.settings.get("SAMP_CLK_RATE", 1000))

    @property
    def fastest_hz(self) -> float:
        return min((each.model.fastest_hz[each.side] for each in self.channels), default=math.inf)

    @property
    def follows_inputs(self) -> bool:
        return bool(self.settings.get("SAMP_CLK_SRC", "").endswith("/ai/SampleClock"))

    @property
    def rate_hz(self) -> float:
        if not SLOWEST_HZ <= self.asked_hz <= self.fastest_hz:
            raise DriverError(
                Code.VALUE_IS_NOT_SUPPORTED,
                f"Property: DAQmx_SampClk_Rate\nRequested: {self.asked_hz}\n"
                f"Maximum: {self.fastest_hz}",
            )
        if self.follows_inputs:
            return self.asked_hz
        if any(channel.model.delay_samples for channel in self.channels):
            slowest_hz = DELTA_SIGMA_HZ / DELTA_SIGMA_DIVISORS
            return coerce_rate(max(self.asked_hz, slowest_hz), DELTA_SIGMA_HZ)
        if self.card and self.side == "ao":
            return coerce_rate(self.asked_hz, self.card.quirks.output_timebase_hz)
        return coerce_rate(self.asked_hz)

    @property
    def offset(self) -> int:
        return int(self.settings.get("OFFSET", 0))

    @property
    def samples(self) -> int:
        return int(self.settings.get("SAMP_QUANT_SAMP_PER_CHAN", 1000))

    @property
    def unsent_count(self) -> int:
        return 0 if self.unsent is None else len(self.unsent[0])

    @property
    def buffer(self) -> int:
        if self.generation:
            return self.generation.buffer
        if self.side == "ao":
            return int(self.settings.get("OUTPUT_BUF_SIZE", self.unsent_count))
        least = next(size for up_to_hz, size in _DEFAULT_BUFFERS if self.asked_hz <= up_to_hz)
        default = self.samples if self.is_finite else max(self.samples, least)
        return int(self.settings.get("INPUT_BUF_SIZE", default if self.is_timed else 0))

    def add(self, card: SimulatedCard, channels: list[TaskChannel]) -> None:
        if self.is_running:
            raise DriverError(Code.TASK_IS_RUNNING)
        if self.card not in (None, card):
            raise DriverError(Code.TASK_CANNOT_SPAN_DEVICES)
        names = [channel.name.lower() for channel in self.channels]
        for channel in channels:
            if self.side not in (None, channel.side):
                raise DriverError(Code.TASK_CANNOT_MIX_INPUTS_AND_OUTPUTS)
            if channel.name.lower() in names:
                raise DriverError(Code.CHANNEL_IS_ALREADY_IN_THE_TASK, f"Channel: {channel.name}")
            names.append(channel.name.lower())
            _ = channel.range_v
        self.card = card
        self.channels += channels

    def verify(self) -> SimulatedCard:
        if self.card is None:
            raise DriverError(Code.TASK_HAS_NO_CHANNELS)
        _ = self.rate_hz, [channel.range_v for channel in self.channels]
        return self.card

    def reserve(self) -> SimulatedCard:
        card = self.verify()
        card.reserve(self.channels[0].side, self.name)
        return card

    def start(self) -> None:
        if self.is_running:
            raise DriverError(Code.TASK_IS_RUNNING)
        if self.side == "ao" and self.is_timed and self.unsent is None:
            raise DriverError(Code.OUTPUT_BUFFER_IS_EMPTY)
        card = self.reserve()
        total = self.samples if self.is_finite else math.inf
        rate_hz = self.rate_hz if self.is_timed else _ON_DEMAND_HZ
        clock = SimulatedClock(card.crystal, card.next_cycle_s(), rate_hz)
        if self.side == "ai":
            self.acquisition = SimulatedAcquisition(
                card, clock, self.channels, asked_hz=self.asked_hz, buffer=self.buffer, total=total
            )
            follower, card.follower = card.follower, None
            if follower:
                follower(clock)
        elif self.is_timed and self.unsent is not None:
            begin = partial(self._generate, card, volts=self.unsent, total=total)
            if self.follows_inputs:
                card.follower = begin
            else:
                begin(clock)
        self.is_running, self.started_itself, self.failure = True, False, None

    def regenerate(self, volts: Floats) -> None:
        """Goes over to another waveform when the present one has been played to its end."""
        card, old = self.verify(), self.generation
        assert old
        tick = (old.generated(card.now_s) // old.written + 1) * old.written
        if tick < old.total:
            clock = SimulatedClock(card.crystal, old.clock.signal_s(tick), old.clock.rate_hz)
            self._generate(card, clock, volts, old.total - tick)

    def _generate(
        self, card: SimulatedCard, clock: SimulatedClock, volts: Floats, total: float
    ) -> None:
        numbers = [channel.number for channel in self.channels]
        self.generation = Generation(
            numbers, clock, volts, buffer=self.buffer, total=total, regenerates=self.regenerates
        )
        card.generate(self.generation)
        self.unsent = volts if self.regenerates else None

    def hold(self, volts: Floats) -> None:
        """Puts one value on each output, at once."""
        card = self.reserve()
        clock = SimulatedClock(card.crystal, card.now_s, _ON_DEMAND_HZ)
        card.generate(Generation([c.number for c in self.channels], clock, np.array(volts)))
        if not self.is_running:
            self.stop()

    def fail(self, code: Code) -> None:
        """Reads and writes give this error until the task is stopped."""
        if self.is_running and self.failure is None:
            self.failure = code
            if self.generation and self.card:
                self.generation.stop(self.card.now_s)

    def check(self) -> None:
        if self.generation and self.card and self.generation.has_starved(self.card.now_s):
            self.fail(Code.GENERATION_RAN_OUT_OF_SAMPLES)
        if self.failure:
            raise DriverError(self.failure, f"Task Name: {self.name}")

    def stop(self, *, release: bool = False) -> None:
        self.is_committed &= not release
        if self.card and self.side:
            if self.generation:
                self.generation.stop(self.card.now_s)
            if self.is_running and self.follows_inputs:
                self.card.follower = None
            if self.acquisition:
                self.card.unread_s = self.card.half_full_s = math.inf
            if not self.is_committed and self.card.holders.get(self.side) == self.name:
                del self.card.holders[self.side]
        self.acquisition = self.generation = self.failure = None
        self.is_running = False
