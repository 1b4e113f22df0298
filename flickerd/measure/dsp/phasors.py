"""Phasors of the fundamental, and the smooth time base that follows their angle."""

import math
from dataclasses import dataclass

import numpy as np

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.dsp.design import high_pass
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.dsp.iir import Recursive

# A faster loop would follow a load step's change of angle, which is what carries the reactance.
_NATURAL_HZ = 0.15
_START_S = 0.4


@dataclass(frozen=True, slots=True)
class Phasors:
    """Rms phasors against a carrier at the nominal frequency, so they turn as the mains drifts."""

    values: Complexes
    # The carrier's phase, in turns, at the sample on which each is centred.
    carrier: Floats


class PhasorMeter:
    """Gives a phasor about every cycle, through a triangle: a one-cycle mean taken twice.

    Its zeros at the harmonics are therefore double, and stay deep when the mains is off its
    nominal frequency: at 0.5 Hz off, the fundamental's image leaks 2 parts in 100 000.
    """

    def __init__(self, samples_per_cycle: float) -> None:
        self.hop = round(samples_per_cycle)
        self._turns_per_sample = 1 / samples_per_cycle
        mean = np.ones(math.ceil(samples_per_cycle))
        mean[[0, -1]] -= (len(mean) - samples_per_cycle) / 2
        window = np.convolve(mean, mean)
        self.first_centre = len(mean) - 1
        angle = math.tau * (np.arange(len(window)) - self.first_centre) / samples_per_cycle
        window *= math.sqrt(2) / window.sum()
        self._filter = Fir(np.array([window * np.cos(angle), -window * np.sin(angle)]), self.hop)
        self._next_centre = self.first_centre
        # Against the carrier, if that has the same phase at every centre.
        self._back = np.exp(-1j * math.tau * self.first_centre / samples_per_cycle)

    def push(self, samples: Floats) -> Phasors:
        local = self._filter.push(samples).astype(float).view(complex)
        first = self._next_centre
        self._next_centre += self.hop * local.shape[1]
        carrier = np.arange(first, self._next_centre, self.hop) * self._turns_per_sample
        if self._turns_per_sample * self.hop != 1:
            local *= np.exp(-1j * math.tau * (carrier % 1))
        else:
            local *= self._back
        return Phasors(local, carrier)


_A = np.exp(1j * math.tau / 3)
_POSITIVE_SEQUENCE = np.array([1, _A, _A**2]) / 3


def positive_sequence(phases: Complexes) -> Complexes:
    """Of three rows a, b, c; a single phase stands for itself."""
    return np.asarray(phases[0] if len(phases) == 1 else _POSITIVE_SEQUENCE @ phases)


class PhaseTracker:
    """The phase of the mains, without the quick jumps that loads cause.

    A linear second-order loop, so a steady frequency offset leaves no error of phase. It takes each
    step of angle from the first live phase, and so does not jump when a phase dies or returns.
    """

    def __init__(self, rate_hz: float, phases: int) -> None:
        poles = high_pass(2, _NATURAL_HZ, rate_hz)[0, 3:]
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
        angles = np.arctan2(phasors.imag, phasors.real) / math.tau
        steps = angles - np.concatenate([self._last_angle, angles[:, :-1]], axis=1)
        wraps = np.rint(steps)
        angles -= np.add.accumulate(wraps, axis=1)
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


def sine_basis(size: int, step_rad: float) -> Floats:
    """(2, size): the waves that a phasor's real and imaginary parts stand for."""
    angle = step_rad * np.arange(size)
    return np.array([np.cos(angle), -np.sin(angle)])


def sine_fit(size: int, step_rad: float) -> Floats:
    """(size, 2): takes samples to the real and imaginary parts of their phasor."""
    basis = sine_basis(size, step_rad)
    return np.ascontiguousarray(np.linalg.solve(basis @ basis.T, basis).T)
