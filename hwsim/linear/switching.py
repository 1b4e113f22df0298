"""Everything that happens at an instant: load steps, source steps, dips and network switching."""

import math
from dataclasses import dataclass

import numpy as np

from hwsim.draws import Draws, Floats, Integers
from hwsim.scenario import PHASES, Changes, Modulation, Scenario

# A sample that falls on a change, but for rounding, belongs after it.
_TIE_S = 1e-8


@dataclass(frozen=True)
class Segments:
    """Stretches of time in which the network is linear and the source's gain is constant."""

    start_s: Floats
    position: Integers
    level: Floats
    shift_rad: Floats

    def at(self, times_s: Floats) -> Integers:
        return np.searchsorted(self.start_s[1:] - _TIE_S, times_s, side="right")


@dataclass(frozen=True)
class Toggles:
    """The changes of a two-state thing around a span of time."""

    times_s: Floats
    before: int

    def state(self, times_s: Floats) -> Integers:
        return (self.before + np.searchsorted(self.times_s, times_s, side="right")) % 2


def edges(modulation: Modulation, start_s: float, end_s: float) -> Toggles:
    """The edges of a rectangular modulation; state 1 is its crest."""
    interval_s = 0.5 / modulation.frequency_hz
    index = _indices(modulation.first_s, interval_s, start_s, end_s)
    return Toggles(modulation.first_s + index * interval_s, int(index[0]))


def segments(scenario: Scenario, phase: int, start_s: float, end_s: float) -> Segments:
    source = scenario.source

    def snapped(toggles: Toggles) -> Toggles:
        if scenario.mode == "time":
            return toggles
        hz = scenario.mains_hz + source.offset_hz
        return Toggles(np.ceil((toggles.times_s - _TIE_S) * hz) / hz, toggles.before)

    schedules = [("source", source.switching), *((load.name, load.step) for load in scenario.load)]
    switches = [
        (bit, snapped(scheduled(scenario, name, changes, start_s, end_s)))
        for bit, (name, changes) in enumerate(schedules)
        if changes
    ]
    gains = [
        (1 - m.percent / 200, 1 + m.percent / 200, 0.0, snapped(edges(m, start_s, end_s)))
        for m in source.modulation
        if m.shape == "rectangular" and not m.band_limited
    ]
    for event in source.disturbance:
        if PHASES[phase] in event.phases:
            span_s = np.array([event.at_s, event.at_s + (event.duration_s or math.inf)])
            gains.append((1, event.level, event.phase_deg, snapped(Toggles(span_s, 0))))

    every = [toggles for _, toggles in switches] + [gain[-1] for gain in gains]
    times_s = np.unique(np.concatenate([[start_s], *(toggles.times_s for toggles in every)]))
    times_s = times_s[(times_s >= start_s) & (times_s <= end_s)]
    position = np.zeros(len(times_s), np.int64)
    level, shift_rad = np.ones(len(times_s)), np.zeros(len(times_s))
    for bit, toggles in switches:
        position |= toggles.state(times_s) << bit
    for low, high, shift_deg, toggles in gains:
        state = toggles.state(times_s)
        level *= np.where(state, high, low)
        shift_rad += state * math.radians(shift_deg)
    return Segments(times_s, position, level, shift_rad)


def scheduled(
    scenario: Scenario, name: str, changes: Changes, start_s: float, end_s: float
) -> Toggles:
    if changes.changes_per_minute is None:
        return Toggles(np.sort(changes.at_s), 0)
    interval_s = 60 / changes.changes_per_minute
    draws = Draws(scenario.seed, name, "changes")
    first_s = changes.first_s
    if first_s is None:
        share = 1.0 if scenario.mode == "phasor" else float(draws.uniform(np.array([-1]))[0])
        first_s = interval_s * share
    index = _indices(first_s, interval_s, start_s, end_s)
    index = index[index >= 0]
    times_s = first_s + (index + changes.jitter * (draws.uniform(index) - 0.5)) * interval_s
    return Toggles(times_s, int(index[0]) if len(index) else 0)


def _indices(first_s: float, interval_s: float, start_s: float, end_s: float) -> Integers:
    # Snapping to cycles and jitter can move a change into the span from just outside it.
    spare = 2 + math.ceil(0.03 / interval_s)
    low, high = (math.floor((edge_s - first_s) / interval_s) for edge_s in (start_s, end_s))
    return np.arange(low - spare, high + spare + 1)
