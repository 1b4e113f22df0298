"""The smooth time base: the phase of the mains, without the quick jumps that loads cause."""

import math

import numpy as np
from scipy import signal

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.iir import Recursive

# A faster loop would follow a load step's change of angle, which is what carries the reactance.
_NATURAL_HZ = 0.15
_START_S = 0.4


class PhaseTracker:
    """A linear second-order loop, so a steady frequency offset leaves no error of phase."""

    def __init__(self, rate_hz: float) -> None:
        _, poles = signal.butter(2, _NATURAL_HZ, "highpass", fs=rate_hz)
        # The loop's error is a high-pass of the angle. Fed with steps, it holds no large number.
        self._error = Recursive(np.array([[1, -1, 0, *poles]]), np.zeros(1))
        self._start_count = round(_START_S * rate_hz)
        self._opening: Complexes | None = np.empty(0, dtype=complex)

    def push(self, phasors: Complexes) -> Floats:
        """The smoothed angle of each phasor in turns. The first ones come late, together."""
        if self._opening is not None:
            phasors = self._opening = np.concatenate([self._opening, phasors])
            if len(phasors) < self._start_count:
                return np.empty(0)
            self._opening = None
            start = phasors[: self._start_count]
            self._first_drift = float(np.median(np.angle(start[1:] * start[:-1].conj()))) / math.tau
            self._last = np.angle(phasors[:1]) / math.tau - self._first_drift
        if not len(phasors):
            return np.empty(0)
        angle = np.angle(phasors) / math.tau
        steps = angle - np.concatenate([self._last, angle[:-1]])
        wraps = np.rint(steps)
        angle -= np.cumsum(wraps)
        self._last = angle[-1:]
        error = self._error.push((steps - wraps - self._first_drift)[None])[0]
        return np.asarray(angle - error)
