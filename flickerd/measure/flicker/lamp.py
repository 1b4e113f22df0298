"""The analog filters of IEC 61000-4-15's block 3, and the scale that block 4 needs after them."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flickerd._base.blocks import Complexes
from flickerd.measure.dsp.design import Zpk, butterworth

HIGH_PASS_HZ = 0.05
BUTTERWORTH_ORDER = 6
BUTTERWORTH_HZ = {50: 35.0, 60: 42.0}
SMOOTHING_S = 0.3
REFERENCE_HZ = 8.8


class Lamp(NamedTuple):
    """The constants of one lamp's weighting filter."""

    k: float
    lambda_hz: float
    f1_hz: float
    f2_hz: float
    f3_hz: float
    f4_hz: float
    # Table 1: the sinusoidal ΔV/V at 8.8 Hz for which Pinst peaks at 1.
    reference_pct: float


LAMPS = {
    120: Lamp(1.6357, 4.167375, 9.077169, 2.939902, 1.394468, 17.31512, 0.321),
    230: Lamp(1.74802, 4.05981, 9.15494, 2.27979, 1.22535, 21.9, 0.250),
}


def weighting_zpk(butterworth_hz: float, lamp_v: int) -> Zpk:
    """High-pass × Butterworth × Kω1·s/(s² + 2λs + ω1²) × (1 + s/ω2)/((1 + s/ω3)(1 + s/ω4))."""
    lamp = LAMPS[lamp_v]
    damping, w1, w2, w3, w4 = (math.tau * hz for hz in lamp[1:6])
    low_pass = butterworth(BUTTERWORTH_ORDER, butterworth_hz)
    zeros = np.array([0, 0, -w2], dtype=complex)
    resonance = np.roots([1, 2 * damping, w1**2])
    poles = np.concatenate([[-math.tau * HIGH_PASS_HZ, -w3, -w4], resonance, low_pass.poles])
    return Zpk(zeros, poles.astype(complex), low_pass.gain * lamp.k * w1 * w3 * w4 / w2)


def response(frequency_hz: ArrayLike, mains_hz: int, lamp_v: int) -> Complexes:
    """Block 3's gain for a fluctuation of the squared voltage."""
    s = 1j * math.tau * np.asarray(frequency_hz, dtype=float)
    return weighting_zpk(BUTTERWORTH_HZ[mains_hz], lamp_v).at(s)


@cache
def pinst_scale(lamp_v: int) -> float:
    """The factor that makes the reference fluctuation peak at 1, for a carrier of rms 1."""
    # The Butterworth filter is flat at 8.8 Hz on either mains.
    amplitude = LAMPS[lamp_v].reference_pct / 100 * abs(response(REFERENCE_HZ, 50, lamp_v))
    ripple = 1 / math.hypot(1, math.tau * 2 * REFERENCE_HZ * SMOOTHING_S)
    return float(2 / (amplitude**2 * (1 + ripple)))
