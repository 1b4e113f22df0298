"""The published method: low-pass −ΔV/ΔI over the cycles in which the power steps."""

import cmath
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.impedance import Estimator
from flickerd.measure.attribution.regression.frames import LEAST_VOLTAGE
from flickerd.measure.dsp.phasors import positive_sequence
from flickerd.measure.memory import Memory
from flickerd.measure.settings import MeterSettings

_HISTORY = 16  # cycles before a step, from which the frequency is taken
_SETTLED_SHARE = 0.05  # of the first guess left in the estimate
# A load's own change moves its voltage by a small share of what it moves its current. When the
# supply changes instead, the share is 1 for an impedance and 1/2 for a constant-power load.
_MOST_VOLTAGE_PER_CURRENT = 0.4


class Threshold(Estimator):
    """The `threshold` method.

    A step is found between adjacent cycles, as published, but measured one cycle further out on
    each side: the cycle that holds a step is a mixture, and its phasors fit neither state.
    """

    def __init__(self, settings: MeterSettings) -> None:
        assert settings.base_va, "MeterSettings requires it, and initial_ohm"
        super().__init__(settings)
        self._base_va = settings.base_va
        self._guess_share = 1.0
        self.restart()

    @property
    def settled(self) -> bool:
        return super().settled and self._guess_share < _SETTLED_SHARE

    def memory(self) -> Memory:
        return {**super().memory(), "guess_share": max(self._guess_share, _SETTLED_SHARE)}

    def restart(self) -> None:
        self._cycles = np.empty((2, 0), dtype=complex)
        self._middles_s = np.empty(0)

    def update(self, v2: Complexes, i: Complexes, edges_s: Floats) -> Complexes:
        z_ohm = super().update(v2, i, edges_s)
        old = self._cycles.shape[1]
        cycles = self._cycles = np.hstack([self._cycles, [*map(positive_sequence, (v2, i))]])
        middles_s = (edges_s[1:] + edges_s[:-1]) / 2
        self._middles_s = np.concatenate([self._middles_s, middles_s])

        tuning = self.settings.thevenin
        weight = -math.expm1(-1 / (tuning.time_constant_s * self.settings.mains_hz))
        power = (cycles[0] * cycles[1].conj()).real
        after_steps = np.flatnonzero(abs(np.diff(power)) > tuning.threshold_pu * self._base_va) + 2
        for last in after_steps[(after_steps >= max(old, _HISTORY)) & (after_steps < len(power))]:
            reading = self._reading(int(last))
            if reading is not None:
                self.z_ohm = self._z_or_nan + weight * (reading - self._z_or_nan)
                self._guess_share *= 1 - weight
                self._confirmed_s = float(self._middles_s[last])
                z_ohm[last - old :] = self.z_ohm
        self._cycles, self._middles_s = cycles[:, -_HISTORY:], self._middles_s[-_HISTORY:]
        return z_ohm

    def _reading(self, last: int) -> complex | None:
        """−ΔV/ΔI for the step between cycles `last` − 2 and `last` − 1."""
        span = slice(last - _HISTORY, last + 1)
        (v, i), times_s = self._cycles[:, span], self._middles_s[span]
        if abs(v).min() < LEAST_VOLTAGE * self.settings.nominal_v:
            return None
        # The time base leans a little into each step. The median frequency does not.
        speed = float(np.median((np.angle(v[1:] / v[:-1]) + math.tau) / np.diff(times_s)))

        def change(before: int, after: int) -> tuple[complex, complex]:
            turn = cmath.exp(-1j * speed * (times_s[after] - times_s[before]))
            return complex(v[after] * turn - v[before]), complex(i[after] * turn - i[before])

        wide, adjacent = change(-4, -1), change(-3, -2)
        # A load that steps back within two cycles leaves nothing across the wide span.
        dv, di = wide if abs(wide[1]) > abs(adjacent[1]) / 2 else adjacent
        if abs(dv) * abs(i[-4:]).max() >= _MOST_VOLTAGE_PER_CURRENT * abs(di * v[-1]):
            return None
        return -dv / di

    def save(self) -> dict[str, Any] | None:
        saved = super().save()
        return saved and {**saved, "guess_share": self._guess_share}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        self._guess_share = saved.get("guess_share", 1.0)
