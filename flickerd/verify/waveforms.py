"""The test signals of IEC 61000-4-15 and IEC 61400-21-1, with a carrier of peak 1.

A signal is a function of the sample numbers and the rate, so any stretch can be made on its own.
Each abrupt edge is replaced by a band-limited one at its exact time. That is what sampling much
faster and filtering down would give, at no more than the cost of the samples kept.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.flicker import iec_tables

# (first sample, number of samples, rate in Hz) → samples
Signal = Callable[[int, int, float], Floats]

# An edge is flat to 0.27 of the sample rate and gone by 0.43, which leaves room for the carrier
# to shift it upward at 16 samples a cycle or more.
_EDGE_CUTOFF = 0.35
_EDGE_REACH = 16
_EDGE_KAISER_BETA = 8.0


def stream(
    signal: Signal, rate_hz: float, seconds: float, block_s: float = 10.0
) -> Iterator[Floats]:
    total, size = round(seconds * rate_hz), max(1, round(block_s * rate_hz))
    for first in range(0, total, size):
        yield signal(first, min(size, total - first), rate_hz)


def tones(mains_hz: float, added: Mapping[float, float] | None = None) -> Signal:
    """The carrier, with tones added to it: frequency in Hz → percent of the carrier."""

    def signal(first: int, count: int, rate_hz: float) -> Floats:
        angle = 2 * np.pi * _times(first, count, rate_hz)
        wave = np.sin(mains_hz * angle)
        for frequency_hz, percent in (added or {}).items():
            wave += percent / 100 * np.sin(frequency_hz * angle)
        return wave

    return signal


def sinusoidal(
    mains_hz: float, modulation_hz: float, dv_percent: float, *, distorted: bool = False
) -> Signal:
    """Table 1, or Table 8 when the carrier is `distorted` by Table 7's harmonics."""
    harmonics = {order * mains_hz: -percent for order, percent in iec_tables.TABLE_7.items()}
    carrier = tones(mains_hz, harmonics if distorted else None)

    def signal(first: int, count: int, rate_hz: float) -> Floats:
        modulation = np.sin(2 * np.pi * modulation_hz * _times(first, count, rate_hz))
        return np.asarray(carrier(first, count, rate_hz) * (1 + dv_percent / 200 * modulation))

    return signal


def rectangular(
    mains_hz: float, modulation_hz: float, dv_percent: float, rise_s: float = 0.0
) -> Signal:
    """Table 2. The voltage steps up at `rise_s`, and every period before and after."""
    carrier = tones(mains_hz)

    def signal(first: int, count: int, rate_hz: float) -> Floats:
        half, rise = rate_hz / modulation_hz / 2, rise_s * rate_hz
        numbers = np.arange(
            math.floor((first - _EDGE_REACH - rise) / half),
            math.ceil((first + count + _EDGE_REACH - rise) / half) + 1,
        )
        steps = np.where(numbers % 2, -2.0, 2.0)
        modulation = _staircase(rise + numbers * half - first, steps, count) - steps[0] / 2
        return np.asarray(carrier(first, count, rate_hz) * (1 + dv_percent / 200 * modulation))

    return signal


def changes(mains_hz: float, per_minute: float, dv_percent: float, settle_s: float) -> Signal:
    """Table 5, for an interval that begins `settle_s` into the signal."""
    return rectangular(mains_hz, per_minute / 120, dv_percent, settle_s + iec_tables.TABLE_5_EDGE_S)


def bursts(mains_hz: float, dv_percent: float) -> Signal:
    """Table 11. Each burst is whole periods, about the level that holds between bursts."""
    carrier, every_s = tones(mains_hz), iec_tables.TABLE_11_EVERY_S
    halves = round(2 * iec_tables.TABLE_11_HZ * iec_tables.TABLE_11_ON_S)
    edges_s = np.linspace(0, iec_tables.TABLE_11_ON_S, halves + 1)
    steps = np.diff(np.r_[0, (-1.0) ** np.arange(halves), 0])

    def signal(first: int, count: int, rate_hz: float) -> Floats:
        every = every_s * rate_hz
        starts = every * np.arange(first // every, (first + count + _EDGE_REACH) // every + 1)
        edges = (starts[:, None] + edges_s * rate_hz - first).ravel()
        modulation = _staircase(edges, np.tile(steps, len(starts)), count)
        return np.asarray(carrier(first, count, rate_hz) * (1 + dv_percent / 200 * modulation))

    return signal


def alternating(mains_hz: float, ratio: float) -> Signal:
    """Table 6. The second state has the higher frequency, and `ratio` times the voltage."""
    every_s, offset_hz = iec_tables.TABLE_6_EVERY_S, iec_tables.TABLE_6_OFFSET_HZ

    def signal(first: int, count: int, rate_hz: float) -> Floats:
        # Each state lasts a whole number of its own cycles, so they join at zero crossings.
        state, within_s = np.divmod(_times(first, count, rate_hz), every_s)
        second = state % 2 == 1
        frequency_hz = mains_hz + np.where(second, offset_hz, -offset_hz)
        return np.where(second, ratio, 1.0) * np.sin(2 * np.pi * frequency_hz * within_s)

    return signal


def beating(mains_hz: float, order: int, percent: float) -> Signal:
    """Table 9: a harmonic, and a tone of the same size just below it."""
    harmonic_hz = order * mains_hz
    return tones(
        mains_hz, {harmonic_hz: percent, harmonic_hz - iec_tables.TABLE_9_BEAT_HZ: percent}
    )


def phase_jumps(mains_hz: float, jump_deg: float, times_s: Sequence[float]) -> Signal:
    """Table 10. Each jump waits for a rising zero crossing of the wave as shifted so far."""
    turns = jump_deg / 360 * np.arange(len(times_s) + 1)
    edges_s = (np.ceil(np.array(times_s) * mains_hz + turns[:-1]) - turns[:-1]) / mains_hz
    steps = np.diff(np.exp(2j * np.pi * turns))

    def signal(first: int, count: int, rate_hz: float) -> Floats:
        edges = edges_s * rate_hz - first
        angle = 2 * np.pi * mains_hz * _times(first, count, rate_hz)
        in_phase = 1 + _staircase(edges, steps.real, count)
        wave: Floats = in_phase * np.sin(angle)
        return np.asarray(wave + _staircase(edges, steps.imag, count) * np.cos(angle))

    return signal


def generator(
    mains_hz: float, modulation_hz: float, di_percent: float, z_pu: complex
) -> tuple[Signal, Signal]:
    """IEC 61400-21-1, B.3.2: v = u0 + R·i + L·di/dt, and the current into the generator, −i.

    i is the rated current, in phase with u0 and modulated. `z_pu` is the supply, on that rating.
    """
    flowing_out = sinusoidal(mains_hz, modulation_hz, di_percent)

    def voltage(first: int, count: int, rate_hz: float) -> Floats:
        angle = 2 * np.pi * _times(first, count, rate_hz)
        u0, depth = np.sin(mains_hz * angle), di_percent / 200
        size = 1 + depth * np.sin(modulation_hz * angle)
        growth = depth * modulation_hz / mains_hz * np.cos(modulation_hz * angle)
        slope = size * np.cos(mains_hz * angle) + growth * u0  # (di/dt)/ω
        return np.asarray(u0 + z_pu.real * size * u0 + z_pu.imag * slope)

    return voltage, lambda first, count, rate_hz: -flowing_out(first, count, rate_hz)


def _times(first: int, count: int, rate_hz: float) -> Floats:
    return np.arange(first, first + count, dtype=np.float64) / rate_hz


def _staircase(edges: Floats, steps: Floats, count: int) -> Floats:
    """The sum of band-limited `steps` at `edges`, which are in samples and need not be whole."""
    after = np.ceil(edges).astype(np.int64)
    sharp = np.cumsum(np.bincount(np.clip(after, 0, count), steps, count + 1))[:count]
    near = after[:, None] + np.arange(-_EDGE_REACH, _EDGE_REACH)
    rounding = np.interp(near - edges[:, None], *_unit_step()) - (near >= after[:, None])
    inside = (near >= 0) & (near < count)
    rounded = np.bincount(near[inside], (steps[:, None] * rounding)[inside], count)
    return np.asarray(sharp + rounded, dtype=np.float64)


@cache
def _unit_step() -> tuple[Floats, Floats]:
    """The step response of a windowed-sinc low-pass, against the offset in samples."""
    offsets = np.linspace(-_EDGE_REACH, _EDGE_REACH, 2 * _EDGE_REACH * 256 + 1)
    impulse = np.sinc(2 * _EDGE_CUTOFF * offsets) * np.kaiser(len(offsets), _EDGE_KAISER_BETA)
    response = np.concatenate([[0.0], np.cumsum(impulse[1:] + impulse[:-1])])
    return offsets, response / response[-1]
