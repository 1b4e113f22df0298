"""A scenario's waveforms, in volts and amperes, as a pure function of time.

    scenario = catalog.load("two-furnaces", seed=3)
    for v1, v2, i in Circuit(scenario).blocks(1920, seconds=720, noise=True): ...
    true_emission = Circuit(scenario.only("furnace1")).blocks(1920, 720, ["v2"])

A signal is `v1`, `v2`, a load's name for its current, or `i` for the first load's. With three
phases, add `.a`, `.b` or `.c`. The source is a sine that rises through zero at t = 0.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise

import numpy as np

from hwsim.converter import RANGES_V, digitise
from hwsim.draws import Floats
from hwsim.linear.frame import FRAME_S, Frame
from hwsim.linear.network import Network
from hwsim.linear.switching import segments
from hwsim.scenario import Scenario

# Pieces of this many samples stay in the processor's cache.
_PIECE = 8192
_USUAL_PEAK_V = 7


class Circuit:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._network = cache(partial(Network, scenario))
        self._frame = lru_cache(3 * scenario.phases)(
            partial(Frame, scenario, network=self._network)
        )
        every_load_stepped = 2 ** (len(scenario.load) + 1) - 2
        networks = [self._network(position) for position in (0, every_load_stepped)]
        if scenario.load and scenario.mode == "time":
            for network in networks:
                _ = network.modes  # A circuit that cannot be simulated is refused now.
        peak_v = math.sqrt(2) * scenario.source.voltage_v
        peak_a = peak_v * max(np.abs(network.per_volt[2:]).max() for network in networks)
        self._voltage_scale = scenario.voltage_scale or _round_scale(peak_v)
        self._current_scale = scenario.current_scale or _round_scale(2 * peak_a)

    def at(self, times_s: Floats, signals: Sequence[str] | None = None) -> Floats:
        """(signals, instants), with no filter before the sampling. Times must not decrease."""
        places = [self.scenario.locate(name) for name in signals or self.scenario.default_signals]
        values = np.empty((len(places), len(times_s)))
        index = np.floor(times_s / FRAME_S)
        cuts = {*range(0, len(index), _PIECE), *(np.flatnonzero(np.diff(index)) + 1), len(index)}
        for low, high in pairwise(sorted(cuts)):
            solved = {
                phase: self._frame(phase, int(index[low])).at(times_s[low:high])
                for phase in {phase for phase, _ in places}
            }
            for row, (phase, place) in enumerate(places):
                values[row, low:high] = solved[phase][:, place]
        return values

    def blocks(
        self,
        rate_hz: float,
        seconds: float,
        signals: Sequence[str] | None = None,
        *,
        block_s: float = 10,
        start_s: float = 0,
        noise: bool = False,
    ) -> Iterator[Floats]:
        """(signals, samples) blocks. With `noise`, as a card on its 10 V range would give them."""
        signals = signals or self.scenario.default_signals
        scales = np.array([[self.scale(name)] for name in signals])
        random = np.random.default_rng(self.scenario.seed)
        total, size = round(seconds * rate_hz), max(round(block_s * rate_hz), 1)
        for first in range(0, total, size):
            block = self.at(start_s + np.arange(first, min(first + size, total)) / rate_hz, signals)
            yield digitise(block / scales, max(RANGES_V), random) * scales if noise else block

    def record(
        self,
        rate_hz: float,
        seconds: float,
        signals: Sequence[str] | None = None,
        *,
        start_s: float = 0,
        noise: bool = False,
    ) -> Floats:
        """All the blocks in one array."""
        return np.hstack(list(self.blocks(rate_hz, seconds, signals, start_s=start_s, noise=noise)))

    def thevenin_ohm(self, load: str | None = None, at_s: float = 0) -> complex:
        """The true impedance that a load (the first by default) sees at its terminals."""
        k = self.scenario.locate(self.scenario.each_phase(load or "i")[0])[1] - 2
        position = segments(self.scenario, 0, at_s, at_s).position[0]
        return self._network(int(position)).thevenin_ohm(k)

    def scale(self, signal: str) -> float:
        """Volts or amperes for each volt at the card."""
        return self._voltage_scale if self.scenario.locate(signal)[1] < 2 else self._current_scale

    @property
    def wiring(self) -> dict[str, dict[str, str]]:
        """The signal on each input of each card."""
        scenario = self.scenario
        if scenario.card:
            return {card.device: dict(card.inputs) for card in scenario.card}
        quantities = ["v1", "v2", *(scenario.load_names or ["i"])]
        if scenario.phases == 3:
            quantities = quantities[1:3]
        signals = [name for quantity in quantities for name in scenario.each_phase(quantity)]
        return {"Dev1": {f"ai{k}": signal for k, signal in enumerate(signals[:8])}}


def _round_scale(peak: float) -> float:
    least = (peak or _USUAL_PEAK_V) / _USUAL_PEAK_V
    decade = 10.0 ** math.floor(math.log10(least))
    return next(step * decade for step in (1, 1.5, 2, 3, 5, 10) if step * decade >= least)
