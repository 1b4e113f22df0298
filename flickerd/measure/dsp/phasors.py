"""Fundamental phasors through a two-cycle triangular window, about one a cycle."""

import math
from dataclasses import dataclass

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.fir import Fir


@dataclass(frozen=True, slots=True)
class Phasors:
    """Rms phasors against a carrier at the nominal frequency, so they turn as the mains drifts."""

    values: Complexes
    # The sample on which each is centred, and the carrier's phase there in turns.
    centres: Floats
    carrier: Floats


class PhasorMeter:
    """The triangle is a one-cycle mean taken twice.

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
        self._count = 0

    def push(self, samples: Floats) -> Phasors:
        local = np.ascontiguousarray(self._filter.push(samples)).view(np.complex128)
        index = np.arange(self._count, self._count + local.shape[1], dtype=float)
        self._count += local.shape[1]
        centres = self.first_centre + self.hop * index
        carrier = centres * self._turns_per_sample
        return Phasors(local * np.exp(-1j * math.tau * (carrier % 1)), centres, carrier)


_A = np.exp(1j * math.tau / 3)
_POSITIVE_SEQUENCE = np.array([1, _A, _A**2]) / 3


def positive_sequence(phases: Complexes) -> Complexes:
    """Of three rows a, b, c; a single phase stands for itself."""
    return np.asarray(phases[0] if len(phases) == 1 else _POSITIVE_SEQUENCE @ phases)
