"""The two-bus power flow behind DFL: the voltage that this load alone would leave on its bus."""

import numpy as np
from numpy.typing import ArrayLike

from flickerd._base.blocks import Complexes, Floats

# How slowly a change of the estimated impedance is let into the voltage: too slowly to be seen.
_FADE_S = 60.0


def terminal_voltage(source_v: float, z_ohm: ArrayLike, s_va: ArrayLike) -> Floats:
    """|V| where a source behind `z_ohm` delivers `s_va`; NaN where it cannot deliver that much.

    This is the upper root, to which a Newton-Raphson power flow converges from a flat start.
    """
    drop = np.asarray(z_ohm) * np.conj(s_va)
    b = source_v**2 / 2 - drop.real
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(b + np.sqrt(b**2 - np.abs(drop) ** 2)))


class EquivalentVoltage:
    """`terminal_voltage` for each cycle, made safe to meter.

    Only a change of power steps the result: the step that a new impedance would cause is taken
    out and then faded in. A cycle with no solution holds the value before it.
    """

    def __init__(self, source_v: float, mains_hz: int, rows: int) -> None:
        self._source_v = source_v
        # The logarithm of the factor that still takes out the impedance's steps.
        self._taken_out = np.zeros((rows, 1))
        self._fade = -1 / (_FADE_S * mains_hz)
        self._z_ohm: complex | None = None
        self._last_v = np.full((rows, 1), source_v)

    def push(self, z_ohm: Complexes, s_va: Complexes) -> tuple[Floats, bool]:
        """The voltages, and whether each had a solution. An unknown impedance is NaN."""
        unknown = np.isnan(z_ohm)
        known = np.where(unknown, 0, z_ohm) if (is_unknown := unknown.any()) else z_ohm
        last_ohm, self._z_ohm = known[0] if self._z_ohm is None else self._z_ohm, known[-1]
        voltage = terminal_voltage(self._source_v, known, s_va)
        fading = np.exp(self._fade * np.arange(1, len(known) + 1))
        taken_out = self._taken_out * fading
        if (known != last_ohm).any():
            before = np.append(last_ohm, known[:-1])
            moved = np.flatnonzero(known != before)
            unmoved = terminal_voltage(self._source_v, before[moved], s_va[:, moved])
            steps = np.zeros(voltage.shape)
            steps[:, moved] = np.nan_to_num(np.log(unmoved / voltage[:, moved]))
            taken_out += (steps / fading).cumsum(axis=1) * fading * fading[0]
        solved, self._taken_out = np.isfinite(voltage), taken_out[:, -1:]
        voltage *= np.exp(taken_out)
        if not (is_solved := solved.all()):
            latest = np.maximum.accumulate(solved * np.arange(1, len(z_ohm) + 1), axis=1)
            voltage = np.take_along_axis(np.hstack([self._last_v, voltage]), latest, axis=1)
        self._last_v = voltage[:, -1:]
        return voltage, bool(is_solved and not is_unknown)
