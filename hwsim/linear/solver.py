"""A linear circuit's waveforms at any instants, from frames that are solved when needed."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise

import numpy as np

from hwsim.draws import Floats
from hwsim.linear.frame import FRAME_S, Frame
from hwsim.linear.network import Network
from hwsim.linear.switching import segments
from hwsim.scenario import Scenario

# Pieces of this many samples stay in the processor's cache.
_PIECE = 8192


class LinearSolver:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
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
        self.peak_a: float = peak_v * max(np.abs(net.per_volt[2:]).max() for net in networks)

    def at(self, times_s: Floats, places: Sequence[tuple[int, int]]) -> Floats:
        """(places, instants), where a place is a phase and the index of a quantity."""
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

    def thevenin_ohm(self, load: str | None, at_s: float) -> complex:
        k = self._scenario.locate(self._scenario.each_phase(load or "i")[0])[1] - 2
        position = segments(self._scenario, 0, at_s, at_s).position[0]
        return self._network(int(position)).thevenin_ohm(k)
