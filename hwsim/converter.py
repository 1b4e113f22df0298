"""The card's converters and its sample clock, and the anti-alias filter that it lacks."""

from functools import lru_cache

import numpy as np

from hwsim.draws import Floats

RANGES_V = (1.0, 2.0, 5.0, 10.0)
# Rms, as a share of the range: 250 µV on the widest.
NOISE = 250e-6 / max(RANGES_V)
TIMEBASE_HZ = 100e6
# The anti-alias filter reaches this many samples each way. It passes 0.35 of the rate, and is
# 90 dB down from half of it.
REACH = 20
_CUTOFF = 0.425
_KAISER_BETA = 9.2


def coerce_rate(rate_hz: float, timebase_hz: float = TIMEBASE_HZ) -> float:
    """The driver truncates the divisor of the timebase."""
    # The allowance keeps a rate that was read back from the driver as it is.
    return timebase_hz / int(timebase_hz / rate_hz * (1 + 1e-12))


def quantise(volts: Floats, range_v: float | Floats, bits: float | Floats = 16) -> Floats:
    most = 2 ** (bits - 1)
    step_v = range_v / most
    codes: Floats = np.rint(volts / step_v).clip(-most, most - 1)
    return codes * step_v


def digitise(
    volts: Floats,
    range_v: float | Floats,
    random: np.random.Generator,
    bits: float | Floats = 16,
    noise: float | Floats = NOISE,
) -> Floats:
    """(channels, samples) with noise, in the converter's steps, clipped at the range."""
    # Drawn sample by sample, so that the noise does not depend on the size of the blocks.
    draws = random.standard_normal(volts.shape[::-1]).T
    return quantise(volts + draws * (noise * range_v), range_v, bits)


def decimate(fine: Floats, factor: int) -> Floats:
    """From (signals, (samples + 2·REACH)·factor) to (signals, samples), filtered with no delay."""
    count = fine.shape[1] // factor - 2 * REACH
    coarse = np.zeros((len(fine), count))
    for row, signal in zip(coarse, fine, strict=True):
        for lag, products in enumerate(_taps(factor) @ signal.reshape(-1, factor).T):
            row += products[lag : lag + count]
    return coarse


@lru_cache(4)
def _taps(factor: int) -> Floats:
    """A Kaiser-windowed sinc, as (2·REACH, factor)."""
    offsets = np.arange(-REACH * factor, REACH * factor) / factor
    taps: Floats = np.sinc(2 * _CUTOFF * offsets) * np.kaiser(len(offsets) + 1, _KAISER_BETA)[:-1]
    taps[0] = 0
    return (taps / np.sum(taps)).reshape(-1, factor)
