"""The few filter designs that the meter needs.

scipy.signal has them all, and the tests compare with it. But it takes a second and 50 MB to import,
in every process that meters.
"""

import math
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Floats


class Zpk(NamedTuple):
    """A transfer function by its zeros, poles and gain."""

    zeros: Complexes
    poles: Complexes
    gain: float

    def at(self, points: Complexes) -> Complexes:
        """Its value at each s, or each z."""
        above, below = (np.prod(points[..., None] - roots, axis=-1) for roots in self[:2])
        return np.asarray(self.gain * above / below)

    def digital(self, rate_hz: float) -> "Zpk":
        """The bilinear transform of an analog filter."""
        twice = 2 * rate_hz
        zeros, poles = ((twice + roots) / (twice - roots) for roots in self[:2])
        zeros = np.append(zeros, -np.ones(len(poles) - len(zeros)))
        return Zpk(zeros, poles, float(self.at(np.array(twice + 0j)).real))

    def sections(self) -> Floats:
        """Rows of b0 b1 b2 1 a1 a2, for a digital filter whose zeros are real."""
        real = np.sort(self.poles[self.poles.imag == 0])[::-1]
        pairs = [real[k : k + 2] for k in range(0, len(real), 2)]
        pairs += [np.array([pole, pole.conjugate()]) for pole in self.poles[self.poles.imag > 0]]
        zeros, rows = np.sort(self.zeros)[::-1], np.zeros((len(pairs), 2, 3))
        for row, poles in zip(rows, pairs, strict=True):
            order = len(poles)
            row[:, : order + 1] = np.poly(zeros[:order]).real, np.poly(poles).real
            zeros = zeros[order:]
        rows[0, 0] *= self.gain
        return rows.reshape(-1, 6)


def butterworth(order: int, cutoff_hz: float) -> Zpk:
    """An analog low-pass."""
    radius = math.tau * cutoff_hz
    poles = -radius * np.exp(1j * math.pi * np.arange(1 - order, order, 2) / (2 * order))
    return Zpk(np.empty(0, complex), poles.astype(complex), radius**order)


def prewarped(cutoff_hz: float, rate_hz: float) -> float:
    """The analog frequency that the bilinear transform takes to `cutoff_hz`."""
    return rate_hz / math.pi * math.tan(math.pi * cutoff_hz / rate_hz)


def high_pass(order: int, cutoff_hz: float, rate_hz: float) -> Floats:
    """A digital Butterworth filter, as sections."""
    poles = butterworth(order, prewarped(cutoff_hz, rate_hz)).poles
    return Zpk(np.zeros(order, complex), poles, 1).digital(rate_hz).sections()


def kaiser_length(stop_db: float, width: float) -> int:
    """Kaiser's estimate of the taps for a transition of `width`, as a share of Nyquist."""
    return math.ceil((stop_db - 7.95) / 2.285 / (math.pi * width) + 1)


def kaiser_low_pass(length: int, cutoff: float, stop_db: float) -> Floats:
    """Taps with a gain of 1 at 0 Hz. `cutoff` is a share of Nyquist, and `stop_db` is over 50."""
    window = np.kaiser(length, 0.1102 * (stop_db - 8.7))
    taps = np.sinc(cutoff * (np.arange(length) - (length - 1) / 2)) * window
    return np.asarray(taps / taps.sum())
