"""Names mistakes in wiring and scaling from about two seconds of samples.

A message holds no measured number, so the same mistake always reads the same.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.phasors import sine_fit
from flickerd.measure.settings import MeterSettings

FULL = 0.999  # of the range: a converter's last step is short of it
_FEWEST_CYCLES = 10
# Of the converter's range: less is noise, or pickup from the next input.
_FAINT = 0.003
_IDLE_PU = 0.02
_MOST_CURRENT_PU = 5
_MOST_OFF_NOMINAL = 0.15
_MOST_UNBALANCE = 0.08
_MOST_CURRENT_RATIO = 6
# A reactor or capacitor lies at 90°, and transformers add a few degrees of error.
_MOST_LOAD_ANGLE_DEG = 100
_MOST_FEEDER_ANGLE_DEG = 25
_TURN = cmath.rect(1, 2 * math.pi / 3)


@dataclass(frozen=True, slots=True)
class Level:
    """What one channel carries."""

    name: str
    rms: float
    # The fundamental in rms, with its angle from the first live voltage. 0 when there is none.
    phasor: complex
    clipped: bool
    # The highest sample as a share of the converter's range; 0 when that is not known.
    range_used: float


@dataclass(frozen=True, slots=True)
class WiringReading:
    """The frequency, and what each channel carries."""

    # None when no voltage is alive.
    frequency_hz: float | None
    levels: tuple[Level, ...]


def wiring_problems(samples: Floats, settings: MeterSettings) -> list[str]:
    """One sentence for each problem, with the channel, the cause and the fix."""
    if samples.shape[1] < _FEWEST_CYCLES * settings.rate_hz / settings.mains_hz:
        return []
    return problems_in(survey(samples, settings), settings)


def survey(samples: Floats, settings: MeterSettings) -> WiringReading:
    rows = range(settings.rows)
    voltages = [*rows[settings.v2], *rows[settings.v1]]
    alternating = samples - samples.mean(axis=1, keepdims=True)
    frequency_hz = _strongest_hz(alternating[voltages], settings.rate_hz)
    size = round(settings.rate_hz / frequency_hz)
    count = samples.shape[1] // size
    cycles = alternating[:, : count * size].reshape(settings.rows, count, size)
    fit = sine_fit(size, 2 * math.pi * frequency_hz / settings.rate_hz)
    phasors = (cycles @ fit).view(np.complex128)[..., 0] / math.sqrt(2)
    # Medians over the cycles, so that a passing dip or inrush is not taken for the wiring.
    fundamental = np.median(np.abs(phasors), axis=1)
    rms = np.sqrt(np.median(np.square(cycles).mean(axis=2), axis=1))
    full_scale = np.array(settings.full_scale or [0.0] * settings.rows)
    steadiness = np.abs((phasors[:, 1:] * phasors[:, :-1].conj()).mean(axis=1))
    alive = (fundamental > rms / 2) & (steadiness > rms**2 / 4)
    alive &= fundamental > np.maximum(_FAINT * full_scale, 1e-9 * np.abs(samples).max(axis=1))
    reference = next((row for row in voltages if alive[row]), None)
    angle = np.angle((phasors * phasors[reference or 0].conj()).sum(axis=1))
    peaks = np.abs(samples[:, : count * size]).reshape(cycles.shape).max(axis=2)
    used = peaks / np.where(full_scale > 0, full_scale, np.inf)[:, None]
    clipped = (used >= FULL).mean(axis=1) > 0.1
    levels = tuple(
        Level(
            name,
            float(rms[row]),
            cmath.rect(fundamental[row] * alive[row], angle[row]),
            bool(clipped[row]),
            float(used[row].max()),
        )
        for row, name in enumerate(settings.row_names)
    )
    return WiringReading(None if reference is None else frequency_hz, levels)


def _strongest_hz(volts: Floats, rate_hz: float) -> float:
    """Between 15 and 100 Hz, which takes in railway supplies."""
    count = volts.shape[1]
    spectrum = np.abs(np.fft.rfft(volts * np.hanning(count))).sum(axis=0)
    low, high = (math.ceil(hz * count / rate_hz) for hz in (15, 100))
    peak = low + int(spectrum[low:high].argmax())
    before, at, after = spectrum[peak - 1 : peak + 2]
    # For a Hann window, this ratio of three bins is the tone's offset from the middle one.
    offset = 2 * (after - before) / (before + 2 * at + after) if at > 0 else 0
    return float((peak + offset) * rate_hz / count)


def problems_in(found: WiringReading, settings: MeterSettings) -> list[str]:
    v2, i, v1 = (found.levels[rows] for rows in (settings.v2, settings.i, settings.v1))
    problems = [
        f"{level.name} is clipping at the card's range: raise range_v, or turn the transducer down "
        "and correct its scale."
        for level in found.levels
        if level.clipped
    ]
    problems += [
        f"{level.name} is dead, with no mains voltage: if the supply is on, check its fuse, its "
        "wires and the channel name."
        for level in v2 + v1
        if not level.phasor
    ]
    if found.frequency_hz is None:
        return problems
    if abs(found.frequency_hz - settings.mains_hz) > 5:
        actual_hz = round(found.frequency_hz, -1)
        fix = f"set mains_hz = {actual_hz:g}" if actual_hz in (50, 60) else "check what is wired"
        problems.append(
            f"The voltage's frequency is near {actual_hz:g} Hz, not {settings.mains_hz} Hz: {fix}."
        )
    problems += [*_voltage_scales(v2, v1, settings.nominal_v), *_current_scales(i, settings)]
    if rotation := _rotation(v2):
        return [*problems, rotation]
    loaded = [replace(level, phasor=0) if is_idle(level, settings) else level for level in i]
    return [*problems, *_pairing(v2, loaded, v1)]


def _voltage_scales(v2: Sequence[Level], v1: Sequence[Level], nominal_v: float) -> Iterator[str]:
    live = [level for level in (*v2, *v1) if level.phasor]
    wrong = [level for level in live if abs(level.rms / nominal_v - 1) > _MOST_OFF_NOMINAL]
    for level in wrong:
        ratio = level.rms / nominal_v
        hint = ""
        if abs(abs(math.log(ratio)) - math.log(math.sqrt(3))) < 0.08:
            hint = " (a factor of √3: both must be line to neutral)"
        side = "above" if ratio > 1 else "below"
        yield f"{level.name} reads far {side} nominal_v: correct its scale, or nominal_v{hint}."
    if wrong or len(live) < len(v2) + len(v1):
        return
    for phases in (v2, v1):
        if len(phases) == 3:
            middle = sorted(level.rms for level in phases)[1]
            for level in phases:
                if abs(level.rms / middle - 1) > _MOST_UNBALANCE:
                    yield f"{level.name} differs in size from the other phases: check its scale."
    for supply, load in zip(v1, v2, strict=False):
        # A loaded feeder may drop a good deal, but a capacitor lifts its end only a little.
        if not 0.94 < supply.rms / load.rms < 1.15:
            yield (
                f"{supply.name} and {load.name} differ by more than a feeder explains: "
                "check the scale of each."
            )


def _current_scales(i: Sequence[Level], settings: MeterSettings) -> Iterator[str]:
    if settings.base_va is None:
        return
    ranges_a = (settings.full_scale or (math.inf,) * settings.rows)[settings.i]
    for level, range_a in zip(i, ranges_a, strict=True):
        if level.rms > _MOST_CURRENT_PU * settings.base_a:
            yield (
                f"{level.name} reads over {_MOST_CURRENT_PU} times the base current: "
                "correct its scale, or base_va (for one phase)."
            )
        elif range_a < settings.base_a:
            yield (
                f"{level.name} has a scale so low that the base current would not fit the card's "
                "range: correct the scale, or base_va (for one phase)."
            )


def is_idle(current: Level, settings: MeterSettings) -> bool:
    """Whether there is too little current to tell its direction."""
    return abs(current.phasor) <= _IDLE_PU * settings.base_a


def _forward_share(phasors: Sequence[complex]) -> float:
    """The positive sequence against the whole: 1 for a balanced set in the order a, b, c."""
    a, b, c = phasors
    return abs(a + _TURN * b + _TURN**2 * c) / math.sqrt(3 * sum(abs(p) ** 2 for p in phasors))


def _rotation(phases: Sequence[Level]) -> str | None:
    """For a set of three that is far from balanced, the mistake that would explain it."""
    if len(phases) < 3 or not all(level.phasor for level in phases):
        return None
    a, b, c = (level.phasor for level in phases)
    if _forward_share((a, b, c)) > 0.6:
        return None
    role = phases[0].name.split()[0]
    balanced = 0.85 if role == "i" else 0.95
    if _forward_share((a, c, b)) > balanced:
        return (
            f"Two phases of {role} are swapped, so that it rotates a, c, b: "
            "list its channels in the order a, b, c."
        )
    for level, mended in zip(phases, ((-a, b, c), (a, -b, c), (a, b, -c)), strict=True):
        if _forward_share(mended) > balanced:
            return _reversed(level)
    if role == "i" and min(map(abs, (a, b, c))) < max(map(abs, (a, b, c))) / 2:
        return None
    return f"The phases of {role} are not 120° apart: look for swapped, repeated or reversed wires."


def _reversed(level: Level) -> str:
    fix = "swap its two wires, or change the sign of its scale"
    if level.name.startswith("i"):
        return (
            f"{level.name} shows power flowing out of the load: unless it generates, "
            f"the current transformer is reversed; {fix}."
        )
    return f"{level.name} is reversed: {fix}."


def _lag_deg(level: Level, voltage: Level) -> float:
    return math.degrees(cmath.phase(voltage.phasor * level.phasor.conjugate()))


def _pairing(v2: Sequence[Level], i: Sequence[Level], v1: Sequence[Level]) -> Iterator[str]:
    feeders = [(a, b) for a, b in zip(v1, v2, strict=False) if a.phasor and b.phasor]
    loads = [(a, b) for a, b in zip(i, v2, strict=False) if a.phasor and b.phasor]
    backward = [(a, b) for a, b in loads if abs(_lag_deg(a, b)) > _MOST_LOAD_ANGLE_DEG]
    opposed = [a for a, b in feeders if abs(_lag_deg(a, b)) > 180 - _MOST_FEEDER_ANGLE_DEG]
    if len(opposed) == len(backward) == len(v2):
        yield from map(_reversed, v2)
        return
    for supply, load in feeders:
        if supply in opposed:
            yield _reversed(supply)
        elif abs(_lag_deg(supply, load)) > _MOST_FEEDER_ANGLE_DEG:
            yield (
                f"{supply.name} is not on the same phase as {load.name}: "
                "look for swapped phases, and wire both line to neutral."
            )
    yield from _currents(i, backward)


def _currents(i: Sequence[Level], backward: Sequence[tuple[Level, Level]]) -> Iterator[str]:
    if rotation := _rotation(i):
        yield rotation
        return
    flowing = [level.phasor for level in i if level.phasor]
    # A load between two lines has equal and opposite currents, at any angle to their voltages.
    if len(flowing) == 2 and abs(sum(flowing)) < abs(flowing[0]) / 2:
        return
    if len(flowing) == 3:
        # A three-wire load may be unbalanced, but its currents still add up to nothing.
        least, middle, most = sorted(i, key=lambda level: level.rms)
        if abs(sum(flowing)) > most.rms / 2:
            for odd, ratio in ((least, middle.rms / least.rms), (most, most.rms / middle.rms)):
                if ratio > _MOST_CURRENT_RATIO:
                    yield f"{odd.name} differs in size from the other phases: check its scale."
    if len(flowing) == 2:
        dead = next(level for level in i if not level.phasor)
        if dead.rms < min(map(abs, flowing)) / 20:
            yield (
                f"{dead.name} is dead while the other phases carry load: "
                "check its current transformer, shorting link and channel name."
            )
    # An unbalanced load may send power back on one phase; reversed wiring does so in total.
    if len(flowing) == 3 and len(backward) < 2:
        return
    for current, voltage in backward:
        if 0 < _lag_deg(current, voltage) < 170:
            yield (
                f"{current.name} lags {voltage.name} by more than any load: it is paired with the "
                "wrong phase, or reversed; look for swapped phases, then check its polarity."
            )
        else:
            yield _reversed(current)
