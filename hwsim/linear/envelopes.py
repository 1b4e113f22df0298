"""Everything that changes smoothly: the phasors of the source and the furnaces against time."""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from hwsim.draws import Complexes, Draws, Floats
from hwsim.linear.network import Network
from hwsim.linear.switching import edges
from hwsim.scenario import Furnace, Modulation, Scenario, Wander

# A band-limited edge passes 250 Hz, all that a flickermeter can see of it, and stops 550 Hz.
_EDGE_CUTOFF_HZ = 400
_EDGE_HALF_S = 0.008
# The share of a furnace's fluctuating power that its three phases have in common.
_COMMON_SHARE = 0.6
# A furnace's active current, as a mix of its reactive fluctuation and an independent one.
_ACTIVE_MIX = (0.2, 0.67)
_ACTIVITY_PERIODS_S = np.array([47.0, 173.0, 710.0, 3300.0, 19_000.0, 130_000.0])


@dataclass(frozen=True)
class TimeGrid:
    start_s: float
    span_s: int
    rate_hz: int

    @property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(self.span_s * self.rate_hz) / self.rate_hz


@dataclass
class Drive:
    """Peak phasors around one carrier: the source's voltage, and currents drawn by loads."""

    source_v: Complexes
    drawn_a: dict[int, Complexes] = field(default_factory=dict)


def grid_rate_hz(scenario: Scenario) -> int:
    """Fast enough for cubic interpolation of the envelopes to be right to about 1 in 10,000."""
    rates = [
        4096 if m.band_limited else 2048 if m.frequency_hz > 40 else 1024
        for m in scenario.source.modulation
        if m.shape == "sine" or m.band_limited
    ]
    return max(rates, default=512)


def drives(scenario: Scenario, phase: int, grid: TimeGrid, network: Network) -> dict[float, Drive]:
    """The drive at each harmonic order, the fundamental first."""
    source, times_s = scenario.source, grid.times_s
    peak_v = np.full(len(times_s), np.sqrt(2) * source.voltage_v)
    for index, modulation in enumerate(source.modulation):
        peak_v *= 1 + _modulation(modulation, Draws(scenario.seed, "source", index), grid)
    lag_rad = 2 * np.pi / 3 * phase
    unbalance = 1 + source.unbalance_pct / 100 * np.exp(2j * lag_rad)
    wander_rad = _wander_rad(source.wander, Draws(scenario.seed, "wander"), times_s)

    @cache
    def carrier(order: float) -> Complexes:
        return np.asarray(peak_v * np.exp(1j * order * (wander_rad - lag_rad)))

    result = {1.0: Drive(carrier(1.0) * unbalance)}

    def drive(order: float) -> Drive:
        return result.setdefault(order, Drive(np.zeros(len(times_s), complex)))

    for h in source.harmonics:
        drive(h.order).source_v += carrier(h.order) * _share(h.percent, h.phase_deg)
    for k, load in enumerate(scenario.load):
        if load.furnace is None:
            continue
        active, reactive = _furnace(scenario, load.name, load.furnace, phase, grid)
        seen = network.thevenin_ohm(k)
        # A compensator injects the reactive current that holds the voltage's magnitude.
        holding = reactive + active * (seen.real / seen.imag if seen.imag > 0 else 0)
        left = reactive - load.furnace.compensation * holding
        size = abs(network.per_volt[2 + k])
        along_bus = np.exp(1j * np.angle(network.per_volt[int(load.bus == "v2")]))
        result[1].drawn_a[k] = carrier(1.0) * (active - 1j * left) * (size * along_bus * unbalance)
        for h in load.furnace.harmonics:
            drawn = carrier(h.order) * (1 + reactive) * (size * _share(h.percent, h.phase_deg))
            drive(h.order).drawn_a[k] = drive(h.order).drawn_a.get(k, 0) + drawn
    return result


def _share(percent: float, phase_deg: float) -> complex:
    return complex(percent / 100 * np.exp(1j * np.radians(phase_deg)))


def _furnace(
    scenario: Scenario, name: str, furnace: Furnace, phase: int, grid: TimeGrid
) -> tuple[Floats, Floats]:
    """The changes of active and reactive current, as shares of the furnace's mean current."""

    def noise(*stream: object) -> Floats:
        return Draws(scenario.seed, name, *stream).noise(
            grid.start_s, grid.span_s, grid.rate_hz, furnace.corner_hz, furnace.band_hz
        )

    def on_this_phase(stream: str) -> Floats:
        if scenario.phases == 1:
            return noise(stream)
        common, own = noise(stream), noise(stream, phase)
        return math.sqrt(_COMMON_SHARE) * common + math.sqrt(1 - _COMMON_SHARE) * own

    # The activity is so slow that straight lines between eighths of a second follow it.
    knots_s = grid.start_s + np.arange(8 * grid.span_s + 1) / 8
    turns = Draws(scenario.seed, name, "activity").uniform(np.arange(len(_ACTIVITY_PERIODS_S)))
    waves = np.sin(2 * np.pi * (knots_s[:, None] / _ACTIVITY_PERIODS_S + turns))
    activity = np.interp(grid.times_s, knots_s, waves.sum(axis=1) * np.sqrt(2 / len(turns)))
    activity *= furnace.variation
    depth = furnace.fluctuation_pct / 100 * np.exp(activity)
    first, second = depth * on_this_phase("reactive"), depth * on_this_phase("active")
    load = 0.4 * np.tanh(activity)
    return _ACTIVE_MIX[0] * first + _ACTIVE_MIX[1] * second + 0.8 * load, first + 0.6 * load


def _modulation(modulation: Modulation, draws: Draws, grid: TimeGrid) -> Floats | float:
    if modulation.shape == "random":
        noise = draws.noise(grid.start_s, grid.span_s, grid.rate_hz, corner_hz=4, band_hz=25)
        return modulation.percent / 100 * noise
    if modulation.shape == "sine":
        turns = modulation.frequency_hz * (grid.times_s - modulation.first_s)
        return modulation.percent / 200 * np.sin(2 * np.pi * turns)
    if modulation.band_limited:
        return modulation.percent / 200 * _band_limited_square(modulation, grid)
    return 0


@cache
def _smooth_step() -> tuple[Floats, Floats]:
    """The step response of a Kaiser-windowed low-pass filter."""
    offsets_s = np.linspace(-_EDGE_HALF_S, _EDGE_HALF_S, 4001)
    pulse = np.sinc(2 * _EDGE_CUTOFF_HZ * offsets_s) * np.kaiser(len(offsets_s), 7.5)
    return offsets_s, (np.cumsum(pulse) - pulse / 2) / pulse.sum()


def _band_limited_square(modulation: Modulation, grid: TimeGrid) -> Floats:
    times_s = grid.times_s
    toggles = edges(modulation, times_s[0], times_s[-1])
    square = 2.0 * toggles.state(times_s) - 1
    reach = int(_EDGE_HALF_S * grid.rate_hz) + 1
    near = np.searchsorted(times_s, toggles.times_s)[:, None] + np.arange(-reach, reach)
    inside = (near >= 0) & (near < len(times_s))
    since_s = times_s[near.clip(0, len(times_s) - 1)] - toggles.times_s[:, None]
    rise = 4.0 * toggles.state(toggles.times_s)[:, None] - 2
    rounding = rise * (np.interp(since_s, *_smooth_step()) - (since_s >= 0))
    return square + np.bincount(near[inside], rounding[inside], len(times_s))


def _wander_rad(wander: Wander | None, draws: Draws, times_s: Floats) -> Floats:
    """The integral of the frequency's departure from its mean, which is zero at t = 0."""
    if wander is None:
        return np.zeros(len(times_s))
    if wander.shape == "rectangular":
        half_s = wander.period_s / 2
        return 2 * np.pi * wander.hz * (np.abs(times_s % wander.period_s - half_s) - half_s)
    parts = [(1.0, 1.0, 0.0)]
    if wander.shape == "random":
        starts_rad = 2 * np.pi * draws.uniform(np.arange(3))
        parts = list(zip((0.6, 0.3, 0.1), (1, 0.382, 0.137), starts_rad, strict=True))
    total_rad = np.zeros(len(times_s))
    for share, stretch, start_rad in parts:
        period_s = wander.period_s * stretch
        swing = np.cos(start_rad) - np.cos(2 * np.pi / period_s * times_s + start_rad)
        total_rad += wander.hz * share * period_s * swing
    return total_rad
