"""What each input carries, from about two seconds of samples."""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.phasors import sine_fit
from flickerd.measure.settings import MeterSettings

FULL = 0.999  # of the range: a converter's last step is short of it
FEWEST_CYCLES = 10
# Of the converter's range: less is noise, or pickup from the next input.
FAINT = 0.003
_IDLE_PU = 0.02
# Of the largest current: less is none.
NO_SHARE = 0.01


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


class Problem(NamedTuple):
    """A mistake in wiring or scaling, and the fields of a record that it puts in doubt."""

    # The channel, the cause and the fix.
    text: str
    affects: frozenset[str]


OF_V1 = frozenset({"line"})
# One factor on every phase of a signal changes the ohms, but no ratio of voltages.
OF_OHMS = OF_V1 | {"thevenin"}
OF_ATTRIBUTION = OF_OHMS | {"emission"}
OF_ALL = OF_ATTRIBUTION | {"pst"}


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
    if settings.delays_us:
        phasors *= np.exp(2j * math.pi * frequency_hz * np.array(settings.delays_us) / 1e6)[:, None]
    # Medians over the cycles, so that a passing dip or inrush is not taken for the wiring.
    fundamental = np.median(np.abs(phasors), axis=1)
    rms = np.sqrt(np.median(np.square(cycles).mean(axis=2), axis=1))
    full_scale = np.array(settings.full_scale or [0.0] * settings.rows)
    steadiness = np.abs((phasors[:, 1:] * phasors[:, :-1].conj()).mean(axis=1))
    alive = (fundamental > rms / 2) & (steadiness > rms**2 / 4)
    alive &= fundamental > np.maximum(FAINT * full_scale, 1e-9 * np.abs(samples).max(axis=1))
    reference = next((row for row in voltages if alive[row]), None)
    angle = np.angle((phasors * phasors[reference or 0].conj()).sum(axis=1))
    if settings.three_wire and alive[settings.i].any():
        # Means, so that the currents still add up to zero when a load pulses between two lines.
        turns = np.exp(-1j * np.angle(phasors[reference or 0]))
        means = (phasors[settings.i] * turns).mean(axis=1)
        fundamental[settings.i], angle[settings.i] = np.abs(means), np.angle(means)
        alive[settings.i] = np.abs(means) > NO_SHARE * np.abs(means).max()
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


def is_idle(current: Level, settings: MeterSettings) -> bool:
    """Whether there is too little current to tell its direction."""
    return abs(current.phasor) <= _IDLE_PU * settings.base_a
