"""A plant's waveforms at any instants, from a run that moves on a frame at a time."""

import math
from collections.abc import Sequence

import numpy as np

from hwsim.draws import Floats
from hwsim.linear.switching import segments
from hwsim.plant import elements, kernel
from hwsim.plant.parts import CUSTOMER, CapacitorBank, PassiveLoad
from hwsim.plant.run import PlantRun
from hwsim.plant.scenario import PlantScenario
from hwsim.plant.schedule import position_at

_FRAME_S = 4
# A run begins with this frame, and has settled by t = 0.
_FIRST_FRAME = -1
# Up to this many unwanted frames are solved. Past more, or backwards, a new run begins
# `_SETTLING_FRAMES` early: the sources are functions of time, and the circuit forgets the rest.
_MOST_SKIPPED_FRAMES = 15
_SETTLING_FRAMES = 3
# Interpolation needs these steps from the frame before.
_OVERLAP = 4


class PlantSolver:
    def __init__(self, scenario: PlantScenario) -> None:
        self._scenario = scenario
        self._step_hz = scenario.mains_hz * scenario.steps_per_cycle
        shape = _OVERLAP + _FRAME_S * self._step_hz, 3 * len(scenario.quantities)
        # The two newest frames, so that a reader may step back across a frame's edge.
        self._waves = [np.zeros(shape), np.zeros(shape)]
        self._begin(_FIRST_FRAME)
        # The kernel is compiled now, and a circuit that cannot be simulated is refused now.
        self.at(np.array([-_FRAME_S / 2]), [(0, 0)])

    @property
    def peak_a(self) -> float:
        """About the largest current that any signal has while the plant runs."""
        parts, nominal_v = self._scenario.part, self._scenario.nominal_v
        each_a = [elements.usual_a(part, nominal_v) for part in parts]
        own_a = sum(usual_a for usual_a, part in zip(each_a, parts, strict=True) if part.customer)
        return math.sqrt(2) * max(own_a, *each_a)

    def at(self, times_s: Floats, places: Sequence[tuple[int, int]]) -> Floats:
        """(places, instants), where a place is a phase and the index of a quantity."""
        columns = np.array([3 * quantity + phase for phase, quantity in places])
        values = np.empty((len(places), len(times_s)))
        low = 0
        while low < len(times_s):
            # An instant belongs to the frame that holds the second step after it.
            early_s = 2.5 / self._step_hz
            frame = math.floor((times_s[low] + early_s) / _FRAME_S)
            high = max(int(np.searchsorted(times_s, (frame + 1) * _FRAME_S - early_s)), low + 1)
            steps = (times_s[low:high] - frame * _FRAME_S) * self._step_hz + _OVERLAP
            kernel.sample(self._frame(frame), steps, columns, values, low)
            low = high
        return values

    def thevenin_ohm(self, load: str | None, at_s: float) -> complex:
        """The supply beside the loads and banks of others. No other part has one impedance."""
        scenario, supply = self._scenario, self._scenario.supply
        own = scenario.members(CUSTOMER if load in (None, "i") else str(load))
        siemens = {"v1": 0j, "v2": 0j}
        for part in scenario.part:
            position = part.name not in own and position_at(supply, part, at_s)
            if position and isinstance(part, PassiveLoad | CapacitorBank):
                siemens[part.bus] += 1 / elements.arms(part, scenario.nominal_v, position).ohm
        ohm = scenario.supply_ohm(bool(segments(supply, 0, at_s, at_s).position[0]))[0]
        if any(part.name in own and part.bus == "v1" for part in scenario.part):
            beyond = siemens["v2"] / (1 + siemens["v2"] * scenario.line_ohm)
            return ohm / (1 + ohm * (siemens["v1"] + beyond))
        ohm = ohm / (1 + ohm * siemens["v1"]) + scenario.line_ohm
        return ohm / (1 + ohm * siemens["v2"])

    def _begin(self, frame: int) -> None:
        self._run = PlantRun(self._scenario, frame * _FRAME_S, _FRAME_S)
        self._first = frame
        for waves in self._waves:
            waves[-_OVERLAP:] = 0

    def _frame(self, frame: int) -> Floats:
        """(steps, columns), from `_OVERLAP` steps before the frame."""
        coming = self._run.next_s // _FRAME_S
        if not max(self._first, coming - 2) <= frame <= coming + _MOST_SKIPPED_FRAMES:
            is_early = 0 <= frame - _FIRST_FRAME <= _MOST_SKIPPED_FRAMES
            self._begin(_FIRST_FRAME if is_early else frame - _SETTLING_FRAMES)
        for solving in range(self._run.next_s // _FRAME_S, frame + 1):
            waves = self._waves[solving % 2]
            waves[:_OVERLAP] = self._waves[(solving - 1) % 2][-_OVERLAP:]
            self._run.advance(waves[_OVERLAP:])
        return self._waves[frame % 2]
