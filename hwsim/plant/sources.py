"""What drives a plant, as pure functions of time: the supply's emf, arcs' U, torques and powers.

Each is worked out at a few knots a cycle, and interpolated to the solver's steps.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from hwsim.draws import Complexes, Draws, Floats
from hwsim.linear.envelopes import TimeGrid, drives, grid_rate_hz
from hwsim.linear.frame import cubic_weights
from hwsim.linear.network import Network
from hwsim.linear.switching import segments
from hwsim.plant.parts import (
    ArcFurnace,
    Fluctuation,
    InductionMotor,
    Inverter,
    PlantPart,
    TowerShadow,
)
from hwsim.plant.scenario import PlantScenario

_KNOTS_PER_CYCLE = 8
# The filter that shapes a fluctuation is this long, which makes its edges about 0.25 Hz wide.
_SHAPING_S = 8
_SLOW_WAVES = 32
_SLOW_KNOTS_HZ = 16
# An arc's U does not fall below this share of its mean: the electrode then touches the scrap.
_SHORTEST_ARC = 0.05
# A blade is in the tower's shadow for about a quarter of the time between two blades.
_SHADOW_SHARPNESS = 2.5
_ROTOR_SPEED_SWING = 0.05
_ROTOR_SPEED_PERIOD_S = 37


@dataclass(frozen=True)
class Stretch:
    """Whole seconds of a run."""

    start_s: int
    span_s: int


def rows_of(part: PlantPart) -> int:
    """How many rows of the drive belong to a part. They follow the supply's three, in order."""
    return 3 if isinstance(part, ArcFurnace) else int(isinstance(part, InductionMotor | Inverter))


class PlantDrive:
    """The knots of one stretch, from which any whole seconds of it can be interpolated."""

    def __init__(self, scenario: PlantScenario, stretch: Stretch) -> None:
        self.stretch = stretch
        self._supply = scenario.supply
        self._step_hz = scenario.mains_hz * scenario.steps_per_cycle
        self._tones = [_tones(scenario, phase, stretch) for phase in range(3)]
        self._weights = _weights(scenario.steps_per_cycle // _KNOTS_PER_CYCLE)
        self._windows = [
            sliding_window_view(row, 4).copy()
            for part in scenario.part
            for row in _part_knots(scenario, part, stretch)
        ]

    def fill(self, drive: Floats, start_s: int) -> None:
        """Fills `drive`, (rows, steps): the emf in volts, then each part's multiple of its mean."""
        first = (start_s - self.stretch.start_s) * self._step_hz
        for phase, row in enumerate(drive[:3]):
            self._fill_emf(row, phase, start_s, first)
        for row, windows in zip(drive[3:], self._windows, strict=True):
            _interpolate(windows, self._weights, first, row)

    def _fill_emf(self, emf_v: Floats, phase: int, start_s: int, first: int) -> None:
        cut = segments(self._supply, phase, start_s, start_s + len(emf_v) / self._step_hz)
        first_steps = np.rint((cut.start_s - start_s) * self._step_hz).astype(np.int64)
        lengths = np.diff(first_steps, append=len(emf_v))
        for order, (windows, weights) in self._tones[phase].items():
            tone_v = emf_v if order == 1 else np.empty_like(emf_v)
            gains = cut.level * np.exp(1j * order * cut.shift_rad)
            if (gains == 1).all():
                # The imaginary part alone, at half the cost.
                pairs = np.stack([weights.imag, weights.real], axis=1).reshape(8, -1)
                _interpolate(windows.view(np.float64), pairs, first, tone_v)
            else:
                turning_v = np.empty(len(emf_v), complex)
                _interpolate(windows, weights, first, turning_v)
                tone_v[:] = (turning_v * np.repeat(gains, lengths)).imag
            if order != 1:
                emf_v += tone_v


def _weights(steps_per_knot: int) -> Floats:
    """(4, steps): from the knots at -1, 0, 1 and 2 to the steps between 0 and 1."""
    return np.ascontiguousarray(cubic_weights(np.arange(steps_per_knot) / steps_per_knot).T)


def _interpolate(
    windows: NDArray[Any], weights: NDArray[Any], first: int, steps: NDArray[Any]
) -> None:
    """Fills `steps`, from the step `first` on. `windows` has a row for each knot."""
    by_knot = steps.reshape(-1, weights.shape[1])
    np.matmul(windows[first // weights.shape[1] :][: len(by_knot)], weights, out=by_knot)


def _tones(
    scenario: PlantScenario, phase: int, stretch: Stretch
) -> dict[float, tuple[Complexes, Complexes]]:
    """Windows and weights for each order, the fundamental first. Each holds part of the carrier."""
    supply = scenario.supply
    knots_per_cycle = grid_rate_hz(supply) // 64
    knot_hz = knots_per_cycle * scenario.mains_hz
    steps = scenario.steps_per_cycle // knots_per_cycle
    grid = TimeGrid(stretch.start_s - 0.5, stretch.span_s + 1, knot_hz)
    kept = slice(knot_hz // 2 - 1, knot_hz // 2 + stretch.span_s * knot_hz + 2)
    tones = {}
    for order, tone in drives(supply, phase, grid, Network(supply)).items():
        rad_s = 2 * np.pi * order * (scenario.mains_hz + scenario.source.offset_hz)
        each_second = np.exp(1j * rad_s * (stretch.start_s + np.arange(stretch.span_s)))
        each_knot = np.exp(1j * rad_s / knot_hz * np.arange(knot_hz))
        each_step = np.exp(1j * rad_s / (knot_hz * steps) * np.arange(steps))
        carrier = np.outer(each_second, each_knot).reshape(-1, 1)
        windows = np.multiply(sliding_window_view(tone.source_v[kept], 4), carrier, order="C")
        tones[order] = windows, _weights(steps) * each_step
    return tones


def _part_knots(scenario: PlantScenario, part: PlantPart, stretch: Stretch) -> Floats:
    """(rows, knots), with one knot before the stretch and two after it."""
    knot_hz = _KNOTS_PER_CYCLE * scenario.mains_hz
    times_s = stretch.start_s + np.arange(-1, stretch.span_s * knot_hz + 2) / knot_hz
    knots = np.ones((rows_of(part), len(times_s)))
    if not isinstance(part, ArcFurnace | InductionMotor | Inverter):
        return knots
    if fluctuation := part.fluctuation:

        def white(stream: object) -> Floats:
            return _white(Draws(scenario.seed, part.name, stream), scenario.mains_hz, stretch)

        streams = white("common")[None]
        if isinstance(part, ArcFurnace):
            own = np.array([white(phase) for phase in range(3)])
            streams = math.sqrt(part.common) * streams + math.sqrt(1 - part.common) * own
        size = _size(fluctuation, Draws(scenario.seed, part.name, "variation"), times_s)
        knots += size * _shaped(streams, fluctuation, knot_hz)[:, : len(times_s)]
    if isinstance(part, Inverter) and part.shadow:
        knots *= _shadow(part.shadow, Draws(scenario.seed, part.name, "shadow"), times_s)
    return np.maximum(knots, _SHORTEST_ARC if isinstance(part, ArcFurnace) else 0)


def _white(draws: Draws, mains_hz: int, stretch: Stretch) -> Floats:
    """One Gaussian draw a cycle, over the stretch, the filter's length and one second more."""
    index = stretch.start_s * mains_hz + np.arange((stretch.span_s + _SHAPING_S + 1) * mains_hz)
    radius = np.sqrt(-2 * np.log(draws.uniform(2 * index)))
    white: Floats = radius * np.cos(2 * np.pi * draws.uniform(2 * index + 1))
    return white


def _shaped(white: Floats, fluctuation: Fluctuation, knot_hz: int) -> Floats:
    """(rows, knots) of rms 1. The filter is finite, so stretches join exactly."""
    count = white.shape[1] * _KNOTS_PER_CYCLE
    response = _response(fluctuation.band_hz, fluctuation.corner_hz, knot_hz, count)
    # Zeros between the draws repeat their spectrum.
    spectrum = np.tile(fft.fft(white), _KNOTS_PER_CYCLE // 2 + 1)[:, : len(response)]
    shaped: Floats = fft.irfft(spectrum * response, count)
    return shaped[:, _SHAPING_S * knot_hz :]


@lru_cache(32)
def _response(
    band_hz: tuple[float, float], corner_hz: float | None, knot_hz: int, count: int
) -> Floats:
    taps = _SHAPING_S * knot_hz
    hz = fft.rfftfreq(taps, 1 / knot_hz)
    half_bin_hz = hz[1] / 2
    inside = np.minimum(hz + half_bin_hz, band_hz[1]) - np.maximum(hz - half_bin_hz, band_hz[0])
    gain = inside.clip(0) / np.hypot(1, hz / (corner_hz or math.inf))
    pulse = fft.fftshift(fft.irfft(gain)) * np.hanning(taps)
    response: Floats = fft.rfft(pulse * math.sqrt(_KNOTS_PER_CYCLE / (pulse @ pulse)), count)
    return response


def _size(fluctuation: Fluctuation, draws: Draws, times_s: Floats) -> Floats:
    """The rms at each time. Its logarithm is a sum of sines, with equal power in each octave."""
    shortest_s, longest_s = fluctuation.variation_s
    index = np.arange(_SLOW_WAVES)
    spread = (index + draws.uniform(2 * index)) / _SLOW_WAVES
    periods_s = shortest_s * (longest_s / shortest_s) ** spread
    first, last = (math.floor(edge_s * _SLOW_KNOTS_HZ) for edge_s in times_s[[0, -1]])
    knots_s = np.arange(first, last + 2) / _SLOW_KNOTS_HZ
    waves = np.sin(2 * np.pi * (knots_s[:, None] / periods_s + draws.uniform(2 * index + 1)))
    logarithm = fluctuation.variation * math.sqrt(2 / _SLOW_WAVES) * waves.sum(axis=1)
    size: Floats = fluctuation.percent / 100 * np.exp(np.interp(times_s, knots_s, logarithm))
    return size


def _shadow(shadow: TowerShadow, draws: Draws, times_s: Floats) -> Floats:
    """A dip as each blade passes the tower, around a mean of 1. The rotor's speed drifts."""
    blade_rad, drift_rad = 2 * np.pi * draws.uniform(np.arange(2))
    drift = np.sin(2 * np.pi * times_s / _ROTOR_SPEED_PERIOD_S + drift_rad)
    ahead_s = _ROTOR_SPEED_SWING * _ROTOR_SPEED_PERIOD_S / (2 * np.pi) * drift
    passing = np.cos(2 * np.pi * shadow.hz * (times_s + ahead_s) + blade_rad)
    dips = np.exp(_SHADOW_SHARPNESS * passing) - np.i0(_SHADOW_SHARPNESS)
    share: Floats = 1 - shadow.percent / 100 * dips / (2 * math.sinh(_SHADOW_SHARPNESS))
    return share
