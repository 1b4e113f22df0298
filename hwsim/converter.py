"""The card's converters and its sample clock, and the anti-alias filter that it lacks."""

from functools import lru_cache

import numpy as np

from hwsim.draws import Floats

RANGES_V = (1.0, 2.0, 5.0, 10.0)
NOISE_V = 250e-6
TIMEBASE_HZ = 100e6
_CODES = 2**15
# The anti-alias filter reaches this many samples each way. It passes 0.35 of the rate, and is
# 90 dB down from half of it.
REACH = 20
_CUTOFF = 0.425
_KAISER_BETA = 9.2


def coerce_rate(rate_hz: float) -> float:
    """The driver truncates the divisor of the timebase."""
    # The allowance keeps a rate that was read back from the driver as it is.
    return TIMEBASE_HZ / int(TIMEBASE_HZ / rate_hz * (1 + 1e-12))


def quantise(volts: Floats, range_v: float | Floats) -> Floats:
    step_v = range_v / _CODES
    codes: Floats = np.rint(volts / step_v).clip(-_CODES, _CODES - 1)
    return codes * step_v


def digitise(volts: Floats, range_v: float | Floats, random: np.random.Generator) -> Floats:
    """(channels, samples) with noise, in 16-bit steps, clipped at the range."""
    # Drawn sample by sample, so that the noise does not depend on the size of the blocks.
    noise = random.standard_normal(volts.shape[::-1]).T
    return quantise(volts + noise * (NOISE_V / max(RANGES_V) * range_v), range_v)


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
