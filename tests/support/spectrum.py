from itertools import pairwise

import numpy as np

from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum import SpectrumMeter

ALL_PARTS = ("interharmonics", "groups", "histograms", "envelope", "legacy")
RATE_HZ = 1920


def settings_of(parts=ALL_PARTS, mains_hz=60, **changes):
    lamp_v = {50: 230, 60: 120}[mains_hz]
    usual = {"rate_hz": RATE_HZ, "lamp_v": lamp_v, "nominal_v": 100.0}
    return MeterSettings(mains_hz=mains_hz, spectrum_parts=parts, **(usual | changes))


def times(seconds, rate_hz=RATE_HZ):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def tones(seconds, *added, rate_hz=RATE_HZ):
    """The sum of tones, each (Hz, volts rms, degrees)."""
    t = times(seconds, rate_hz)
    return sum(
        np.sqrt(2) * v * np.cos(2 * np.pi * hz * t + np.radians(deg)) for hz, v, deg in added
    )


def modulated(seconds, dv_pct_by_hz, frequency_hz=60):
    """100 V, modulated by sines."""
    t = times(seconds)
    depth = sum(dv / 200 * np.sin(2 * np.pi * hz * t) for hz, dv in dv_pct_by_hz.items())
    return tones(seconds, (frequency_hz, 100, 0)) * (1 + depth)


def feed(meter, wave, frequency_hz, rate_hz=RATE_HZ, cuts=()):
    """Push a wave with its exact cycle starts."""
    edges = np.arange(0.3, len(wave) - 1, rate_hz / frequency_hz)
    bounds = [0, *sorted(cuts), len(wave)]
    for start, stop in pairwise(bounds):
        meter.push(wave[start:stop], edges[(edges >= start - 1) & (edges < stop - 1)], {})


def measure(wave, parts=ALL_PARTS, frequency_hz=60, cuts=(), **changes):
    settings = settings_of(parts, 50 if frequency_hz < 55 else 60, **changes)
    meter = SpectrumMeter(settings, settings.rate_hz)
    feed(meter, wave, frequency_hz, settings.rate_hz, cuts)
    return meter.take()
