"""The card's converters and its sample clock."""

import numpy as np

from hwsim.draws import Floats

RANGES_V = (1.0, 2.0, 5.0, 10.0)
NOISE_V = 250e-6
TIMEBASE_HZ = 100e6
_CODES = 2**15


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
