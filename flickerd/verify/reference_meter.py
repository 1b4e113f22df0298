"""The IEC 61000-4-15 flickermeter on one whole array, sharing no code with `measure`.

It needs 24 samples a cycle or more. The filters start in steady state; skip the first two seconds
where the signal fluctuates from its first sample.
"""

import numpy as np
from scipy import ndimage, signal

from flickerd._base.blocks import Floats

# K; then λ and ω1 to ω4 in Hz; then the sinusoidal ΔV/V at 8.8 Hz for which Pinst peaks at 1.
LAMPS = {
    120: (1.6357, 4.167375, 9.077169, 2.939902, 1.394468, 17.31512, 0.00321),
    230: (1.74802, 4.05981, 9.15494, 2.27979, 1.22535, 21.9, 0.00250),
}


def _low_pass(x: Floats, time_constant_s: float, rate_hz: float) -> Floats:
    keep, second = np.exp(-1 / (time_constant_s * rate_hz)), round(rate_hz)
    start = np.average(x[:second], weights=np.hanning(second))
    return np.asarray(start + signal.lfilter([1 - keep], [1, -keep], x - start))


def pinst(v: Floats, rate_hz: float, mains_hz: int, lamp_v: int) -> Floats:
    """Blocks 1 to 4: a value for each sample of `v`."""
    half_cycle = ndimage.uniform_filter1d(np.square(v, dtype=float), round(rate_hz / mains_hz / 2))
    level = _low_pass(np.sqrt(np.maximum(half_cycle, 0)), 27.3, rate_hz)
    fluctuation = (v / level) ** 2 - 1
    # Faded in, or the carrier's abrupt start would ring in the filters.
    fade = round(rate_hz / 2)
    fluctuation[:fade] *= np.hanning(2 * fade)[:fade]

    k, *corners_hz, depth = LAMPS[lamp_v]
    damping, w1, w2, w3, w4 = 2 * np.pi * np.array(corners_hz)
    poles = [-2 * np.pi * 0.05, -w3, -w4, *np.roots([1, 2 * damping, w1**2])]
    lamp = signal.bilinear_zpk([0, 0, -w2], poles, k * w1 * w3 * w4 / w2, rate_hz)
    butterworth = signal.butter(6, {50: 35, 60: 42}[mains_hz], fs=rate_hz, output="sos")
    weighting = np.vstack([signal.zpk2sos(*lamp), butterworth])

    gain = abs(signal.sosfreqz(weighting, [8.8], fs=rate_hz)[1][0])
    reference_peak = (depth * gain) ** 2 / 2 * (1 + 1 / np.hypot(1, 2 * np.pi * 17.6 * 0.3))
    smoothed = _low_pass(signal.sosfilt(weighting, fluctuation) ** 2, 0.3, rate_hz)
    return smoothed / float(reference_peak)


def pst(v: Floats, rate_hz: float, mains_hz: int, lamp_v: int, skip_s: float) -> float:
    """Of everything after the first `skip_s`."""
    return severity(pinst(v, rate_hz, mains_hz, lamp_v)[round(skip_s * rate_hz) :])


def severity(values: Floats) -> float:
    """Block 5: Pst from Pinst."""
    percents = [0.1, 0.7, 1, 1.5, 2.2, 3, 4, 6, 8, 10, 13, 17, 30, 50, 80]
    terms = np.split(np.percentile(values, 100 - np.array(percents)), [1, 4, 7, 12])
    return float(np.sqrt(np.dot([0.0314, 0.0525, 0.0657, 0.28, 0.08], [t.mean() for t in terms])))
