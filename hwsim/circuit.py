"""A scenario's waveforms, in volts and amperes, as a pure function of time.

    scenario = catalog.load("two-furnaces", seed=3)
    for v1, v2, i in Circuit(scenario).blocks(1920, seconds=720, noise=True): ...
    true_emission = Circuit(scenario.only("furnace1")).blocks(1920, 720, ["v2"])

A signal is `v1`, `v2`, a load's or part's name for its current, or `i`: the first load's current,
or in a plant the customer's. With three phases, add `.a`, `.b` or `.c`, or to a voltage `.ab`,
`.bc` or `.ca`. The source is a sine that rises through zero at t = 0.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from hwsim.catalog import AnyScenario
from hwsim.converter import RANGES_V, REACH, decimate, digitise
from hwsim.draws import Floats
from hwsim.linear.solver import LinearSolver
from hwsim.scenario import Scenario

_USUAL_PEAK_V = 7
# Before band-limiting, a waveform is sampled at least this often a cycle, and this many times
# faster than is asked for.
_FINE_PER_CYCLE = 256
_LEAST_FACTOR = 4
_FINE_PIECE = 2**14


class WaveSolver(Protocol):
    @property
    def peak_a(self) -> float: ...

    def at(self, times_s: Floats, places: Sequence[tuple[int, int]]) -> Floats: ...

    def thevenin_ohm(self, load: str | None, at_s: float) -> complex: ...


class Circuit:
    def __init__(self, scenario: AnyScenario) -> None:
        self.scenario = scenario
        self._solver = _solver(scenario)
        peak_v = math.sqrt(2) * scenario.source.voltage_v
        self._voltage_scale = scenario.voltage_scale or _round_scale(peak_v)
        self._current_scale = scenario.current_scale or _round_scale(2 * self._solver.peak_a)

    def at(self, times_s: Floats, signals: Sequence[str] | None = None) -> Floats:
        """(signals, instants), with no filter before the sampling. Times must not decrease."""
        terms = [self.scenario.terms(name) for name in signals or self.scenario.default_signals]
        differences = [row for row, places in enumerate(terms) if len(places) == 2]
        places = [places[0] for places in terms] + [terms[row][1] for row in differences]
        values = self._solver.at(times_s, places)
        values[differences] -= values[len(terms) :]
        return values[: len(terms)]

    def blocks(
        self,
        rate_hz: float,
        seconds: float,
        signals: Sequence[str] | None = None,
        *,
        block_s: float = 10,
        start_s: float = 0,
        noise: bool = False,
        band_limited: bool = False,
    ) -> Iterator[Floats]:
        """(signals, samples) blocks. With `noise`, as a card on its 10 V range would give them.

        With `band_limited`, nothing aliases: a filter with no delay passes up to 0.35 of the rate.
        """
        signals = signals or self.scenario.default_signals
        scales = np.array([[self.scale(name)] for name in signals])
        random = np.random.default_rng(self.scenario.seed)
        total, size = round(seconds * rate_hz), max(round(block_s * rate_hz), 1)
        for first in range(0, total, size):
            end = min(first + size, total)
            if band_limited:
                block = self._band_limited(rate_hz, start_s, first, end, signals)
            else:
                block = self.at(start_s + np.arange(first, end) / rate_hz, signals)
            yield digitise(block / scales, max(RANGES_V), random) * scales if noise else block

    def record(
        self,
        rate_hz: float,
        seconds: float,
        signals: Sequence[str] | None = None,
        *,
        start_s: float = 0,
        noise: bool = False,
        band_limited: bool = False,
    ) -> Floats:
        """All the blocks in one array."""
        blocks = self.blocks(
            rate_hz, seconds, signals, start_s=start_s, noise=noise, band_limited=band_limited
        )
        return np.hstack(list(blocks))

    def thevenin_ohm(self, load: str | None = None, at_s: float = 0) -> complex:
        """The true impedance that a load (by default, the one whose current is i) sees."""
        return self._solver.thevenin_ohm(load, at_s)

    def scale(self, signal: str) -> float:
        """Volts or amperes for each volt at the card. Between lines it is twice that to neutral."""
        terms = self.scenario.terms(signal)
        return self._voltage_scale * len(terms) if terms[0][1] < 2 else self._current_scale

    @property
    def wiring(self) -> dict[str, dict[str, str]]:
        """The signal on each input of each card."""
        scenario = self.scenario
        if scenario.card:
            return {card.device: dict(card.inputs) for card in scenario.card}
        quantities = scenario.quantities
        if scenario.phases == 3:
            quantities = quantities[1:3]
        signals = [name for quantity in quantities for name in scenario.each_phase(quantity)]
        return {"Dev1": {f"ai{k}": signal for k, signal in enumerate(signals[:8])}}

    def _band_limited(
        self, rate_hz: float, start_s: float, first: int, end: int, signals: Sequence[str]
    ) -> Floats:
        factor = max(math.ceil(_FINE_PER_CYCLE * self.scenario.mains_hz / rate_hz), _LEAST_FACTOR)
        size = max(_FINE_PIECE // factor, 2 * REACH)
        pieces = []
        for low in range(first, end, size):
            high = min(low + size, end)
            ticks = np.arange((low - REACH) * factor, (high + REACH) * factor, dtype=float)
            pieces.append(decimate(self.at(start_s + ticks / (rate_hz * factor), signals), factor))
        return np.hstack(pieces)


def _solver(scenario: AnyScenario) -> WaveSolver:
    if isinstance(scenario, Scenario):
        return LinearSolver(scenario)
    # Only a plant needs numba, which is slow to import.
    from hwsim.plant.solver import PlantSolver

    return PlantSolver(scenario)


def _round_scale(peak: float) -> float:
    least = (peak or _USUAL_PEAK_V) / _USUAL_PEAK_V
    decade = 10.0 ** math.floor(math.log10(least))
    return next(step * decade for step in (1, 1.5, 2, 3, 5, 10) if step * decade >= least)
