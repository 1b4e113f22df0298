"""Tells a loss of samples from switching, given seven cycles around a suspect frame.

Lost samples move every channel ahead in time, at one instant, and change neither size nor shape.
A network cannot turn its voltage far without changing its size too, so a large shift needs only
that. A small one is what any load step gives, so it must also look like a splice in every channel.

Changes are complex logarithms of a ratio of phasors: relative size + j·radians.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from flickerd.measure.block import Complexes, Floats

FRAMES_AROUND = 3
# Turning this far takes a step of an eighth of the short-circuit power.
CLEAR_SHIFT_RAD = math.radians(7)
# Beyond this change of size, it is a dip or a swell.
MOST_RESIZE = 0.1

# No fluctuating load turns its bus this far in one cycle.
_SURE_SHIFT_RAD = math.radians(25)
# A load draws at most this share of the short-circuit current.
_MOST_DROP = 0.3
_MEDIAN_TO_SIGMA = 1.4826


def wrap(angle_rad: Any) -> Any:
    return (angle_rad + math.pi) % (2 * math.pi) - math.pi


def sine_fit(size: int, step_rad: float) -> Floats:
    """The matrix that takes `size` samples to the real and imaginary parts of their phasor."""
    basis = _sine_basis(size, step_rad)
    return np.ascontiguousarray(np.linalg.solve(basis @ basis.T, basis).T)


def _sine_basis(size: int, step_rad: float) -> Floats:
    angle = step_rad * np.arange(size)
    return np.array([np.cos(angle), -np.sin(angle)])


def changes(phasors: Complexes, lag: int, alive_v: float) -> Complexes:
    """From each frame to the one `lag` later, over all voltages. A dead frame gives a large one."""
    turn = (phasors[:, lag:] * phasors[:, :-lag].conj()).sum(axis=0)
    power = (phasors * phasors.conj()).real.sum(axis=0)
    level = np.log(np.maximum(power, alive_v**2)) / 2
    result = np.empty_like(turn)
    result.real = np.where(power[lag:] > alive_v**2, level[lag:] - level[:-lag], 1.0)
    result.imag = np.arctan2(turn.imag, turn.real)
    return result


@dataclass(frozen=True, slots=True)
class Habit:
    """What the voltages did before the suspect frame."""

    voltages: int
    frame_size: int
    alive_v: float
    # The fundamental's advance in one sample.
    step_rad: float
    # The standard deviation of the change from one cycle to the next, in size or in angle.
    unrest: float

    @classmethod
    def of(cls, phasors: Complexes, size: int, nominal_step_rad: float, alive_v: float) -> "Habit":
        change = changes(phasors, 1, alive_v)
        slip = wrap(change.imag - nominal_step_rad * size)
        # Medians, so that earlier losses and steps do not count as the habit.
        usual_slip = _median(slip[-15:])
        spread = max(_median(np.abs(slip - _median(slip))), _median(np.abs(change.real)))
        step_rad = nominal_step_rad + usual_slip / size
        return cls(len(phasors), size, alive_v, step_rad, _MEDIAN_TO_SIGMA * spread)


def _median(values: Floats) -> float:
    return float(sorted(values.tolist())[len(values) // 2])


@dataclass(frozen=True, slots=True)
class Join:
    column: int
    lost: int
    # Whether the step at the join fails the derivative test.
    steep: bool


def find(samples: Floats, habit: Habit, derivative_s: float) -> Join | None:
    """The loss in the middle frame of `samples`, whose rows are voltages and then currents."""
    size = habit.frame_size
    period = 2 * math.pi / habit.step_rad
    if abs(period - size) > 0.2 * size:
        return None
    volts = samples[: habit.voltages]
    column = _where_the_wave_changes(volts, habit)
    steep_column = _too_steep(volts, size, derivative_s)
    if column is not None:
        shift = _Shift(samples, column, habit)
        if shift.is_clear():
            steep = steep_column is not None and abs(steep_column - column) <= size / 4
            lost = max(round(shift.angle_rad % (2 * math.pi) / habit.step_rad), 1)
            return Join(steep_column if steep and steep_column else column, lost, steep)
    if habit.step_rad >= CLEAR_SHIFT_RAD:
        return None
    column = steep_column or column
    if column is None:
        return None
    lost = _spliced(samples, column, habit, _Shift(samples, column, habit))
    return Join(column, lost, steep_column is not None) if lost else None


def _where_the_wave_changes(volts: Floats, habit: Habit) -> int | None:
    """For one cycle after a join, the wave differs from the cycle before. None if not mid-frame."""
    size, step = habit.frame_size, habit.step_rad
    whole, part = divmod(2 * math.pi / step, 1)
    lag, length = int(whole), round(whole + part)
    first = FRAMES_AROUND * size - size // 2
    stop = first + 2 * size + length
    # Interpolation that is exact for the fundamental, however few the samples in a cycle.
    cycle_before = (
        math.sin((1 - part) * step) * volts[:, first - lag : stop - lag]
        + math.sin(part * step) * volts[:, first - lag - 1 : stop - lag - 1]
    ) / math.sin(step)
    energy = np.cumsum(np.square(volts[:, first:stop] - cycle_before).sum(axis=0))
    column = first + 1 + int(np.argmax(energy[length:] - energy[:-length]))
    return column if -size / 4 <= column - FRAMES_AROUND * size <= 1.25 * size else None


def _too_steep(volts: Floats, size: int, derivative_s: float) -> int | None:
    """The derivative test. Harmonics add slope, so the bound is the wave's own steepest step."""
    first = FRAMES_AROUND * size - size // 4
    steps = np.abs(np.diff(volts[:, : first + size + size // 2]))
    usual = steps[:, :first].max(axis=1, keepdims=True)
    excess = (steps[:, first:] - derivative_s * np.maximum(usual, usual.max() / 2)).max(axis=0)
    return first + 1 + int(excess.argmax()) if excess.max() > 0 else None


class _Shift:
    """The two cycles before a column and the two after it, compared."""

    def __init__(self, samples: Floats, column: int, habit: Habit) -> None:
        self._habit = habit
        size, step = habit.frame_size, habit.step_rad
        cycles = samples[:, column - 2 * size : column + 2 * size].reshape(-1, 4, size)
        parts = cycles @ sine_fit(size, step)
        # As the peak of a sine with the same power, to compare with the phasors.
        rest = np.sqrt(2 * np.square(cycles - parts @ _sine_basis(size, step)).mean(axis=2))
        phasors = parts.view(np.complex128)[..., 0] * np.exp(-1j * step * size * np.arange(4))
        self.before: Complexes = phasors[:, 1]
        sizes, count = np.abs(phasors), habit.voltages
        is_wave = rest < sizes / 2
        alive = is_wave[:count].all(axis=1) & (sizes[:count] > habit.alive_v).all(axis=1)
        self.alive = bool(alive.any()) and bool(
            (sizes[:count][~alive, 1:3] < 2 * habit.alive_v).all()
        )
        if not self.alive:
            return
        volts = phasors[:count][alive]
        self.angle_rad = float(np.angle((volts[:, 2] * volts[:, 1].conj()).sum()))
        back = np.exp(-1j * self.angle_rad)
        # What the shift leaves unexplained in the worst voltage, next to the join and a cycle away.
        self.misfit = float(np.abs(np.log(volts[:, 2] / volts[:, 1] * back)).max())
        self.far_misfit = float(np.abs(np.log(volts[:, 3] / volts[:, 0] * back)).max())
        self.far_angle_rad = float(np.angle((volts[:, 3] * volts[:, 0].conj()).sum() * back))
        shape = (rest[:count] / np.maximum(sizes[:count], habit.alive_v))[alive]
        self.reshape = float((shape[:, 1:3].max(axis=1) - shape[:, [0, 3]].max(axis=1)).max())
        amps = phasors[count:][is_wave[count:, 1:3].any(axis=1)]
        moved = np.abs(amps[:, 2] * back - amps[:, 1]) / np.abs(amps[:, 1:3]).max(axis=1)
        self.current_step = float(moved.max(initial=0))

    def is_clear(self) -> bool:
        if not self.alive:
            return False
        angle, unrest = abs(self.angle_rad), self._habit.unrest
        explained_by_load = min(_MOST_DROP * self.current_step, _SURE_SHIFT_RAD)
        if angle < max(CLEAR_SHIFT_RAD, min(4 * unrest, _SURE_SHIFT_RAD), explained_by_load):
            return False
        # The load's own step at the same moment excuses some change of size.
        allowed = max(0.1 * angle, 4 * unrest, _MOST_DROP / 4 * self.current_step)
        return (
            self.misfit < min(allowed, 0.35 * angle, MOST_RESIZE)
            and self.reshape < 0.3 * angle
            and abs(self.angle_rad + self.far_angle_rad) > angle / 2
        )


def _spliced(samples: Floats, column: int, habit: Habit, shift: _Shift) -> int:
    """The n samples lost at a fast rate, or 0. Every channel must make n + 1 steps in one."""
    if not shift.alive:
        return 0
    size = habit.frame_size
    steps = np.diff(samples[:, column - 2 * size : column + 2 * size])
    slope = (steps[:, :-2] + steps[:, 2:]) / 2
    excess = steps[:, 1:-1] - slope
    at = 2 * size - 2
    others = np.abs(np.delete(excess, slice(at - 1, at + 2), axis=1))
    roughness = others.max(axis=1) + 1e-3 * np.abs(slope).max(axis=1) + 1e-12
    slope, excess = slope[:, at] / roughness, excess[:, at] / roughness

    quiet = 8 * habit.unrest < abs(shift.angle_rad)
    if quiet:
        lost = round(shift.angle_rad / habit.step_rad)
    else:
        lost = round(float(excess @ slope) / (float(slope @ slope) + 1e-12))
    if lost < 1 or (np.abs(excess - lost * slope) > 1 + 0.02 * np.abs(excess)).any():
        return 0
    expected_rad = lost * habit.step_rad
    tolerance = max(0.04 * expected_rad, 4 * habit.unrest)
    if math.hypot(shift.angle_rad - expected_rad, shift.misfit) > tolerance:
        return 0
    if quiet and shift.far_misfit < 2 * tolerance:
        return lost
    # On a restless bus the angle proves little, so two channels must show the splice, and be far
    # enough out of phase that one is no mere copy of the other.
    witnesses = np.angle(shift.before[np.abs(excess) > 4])
    return lost if (np.abs(np.sin(witnesses[:, None] - witnesses)) > 0.25).any() else 0
