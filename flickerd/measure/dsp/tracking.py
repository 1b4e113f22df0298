"""The smooth time base: the phase of the mains, without the quick jumps that loads cause."""

import math

import numpy as np
from scipy import signal

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.dsp.iir import Recursive

# A faster loop would follow a load step's change of angle, which is what carries the reactance.
_NATURAL_HZ = 0.15
_START_S = 0.4


class PhaseTracker:
    """A linear second-order loop, so a steady frequency offset leaves no error of phase.

    It takes each step of angle from the first phase that is alive, so it goes on without a jump
    when a phase dies or returns.
    """

    def __init__(self, rate_hz: float, phases: int) -> None:
        _, poles = signal.butter(2, _NATURAL_HZ, "highpass", fs=rate_hz)
        # The loop's error is a high-pass of the angle. Fed with steps, it holds no large number.
        self._error = Recursive(np.array([[1, -1, 0, *poles]]), np.zeros(1))
        self._start_count = round(_START_S * rate_hz)
        self._opening: Complexes | None = np.empty((phases, 0), dtype=complex)
        self._last_angle = self._last_size = np.zeros((phases, 1))
        # The first steady step; and the followed angle less that of the first phase. In turns.
        self._drift = self._offset = 0.0

    def push(self, phasors: Complexes) -> Floats:
        """The smoothed angle in turns for each of (phases, values). The first ones come late."""
        if self._opening is not None:
            phasors = self._opening = np.hstack([self._opening, phasors])
            if phasors.shape[1] < self._start_count:
                return np.empty(0)
            self._start(phasors[:, : self._start_count])
        if not phasors.size:
            return np.empty(0)
        angles = np.angle(phasors) / math.tau
        steps = angles - np.concatenate([self._last_angle, angles[:, :-1]], axis=1)
        wraps = np.rint(steps)
        angles -= wraps.cumsum(axis=1)
        steps -= wraps
        self._last_angle = angles[:, -1:]
        angle, step = angles[0], steps[0]
        if len(phasors) > 1:
            sizes = np.concatenate([self._last_size, np.abs(phasors)], axis=1)
            step = _first_alive(np.minimum(sizes[:, 1:], sizes[:, :-1])).choose(steps)
            offset = self._offset + (step - steps[0]).cumsum()
            angle, self._offset, self._last_size = angle + offset, offset[-1], sizes[:, -1:]
        return np.asarray(angle - self._error.push((step - self._drift)[None])[0])

    def _start(self, opening: Complexes) -> None:
        self._opening, self._last_size = None, np.abs(opening[:, :1])
        alive = opening[_first_alive(np.abs(opening).min(axis=1))]
        self._drift = float(np.median(np.angle(alive[1:] * alive[:-1].conj()))) / math.tau
        self._last_angle = np.angle(opening[:, :1]) / math.tau - self._drift
        self._offset = float(np.angle(alive[0]) - np.angle(opening[0, 0])) / math.tau


def _first_alive(sizes: Floats) -> Counts:
    """For each column, the first phase with at least half the size of the largest."""
    return np.asarray((sizes >= sizes.max(axis=0) / 2).argmax(axis=0))
