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

from flickerd._base.blocks import Complexes, Floats

FRAMES_AROUND = 3
# Turning this far takes a step of an eighth of the short-circuit power.
CLEAR_SHIFT_RAD = math.radians(7)
# A loss of one sample that turns the wave less than this may fall short of a clear shift.
LARGEST_SMALL_STEP_RAD = math.radians(9)
# Beyond this change of size, it is a dip or a swell.
MOST_RESIZE = 0.1

# No fluctuating load turns its bus this far in one cycle.
_SURE_SHIFT_RAD = math.radians(25)
# A load draws at most this share of the short-circuit current.
_MOST_DROP = 0.3
# In units of the largest step that the signal's own unrest made in the cycle before.
_PLAIN_STEP = 4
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
    result: Complexes = np.empty_like(turn)
    result.real = np.where(power[lag:] > alive_v**2, level[lag:] - level[:-lag], 1.0)
    result.imag = np.arctan2(turn.imag, turn.real)
    return result


@dataclass(frozen=True, slots=True)
class Baseline:
    """What the voltages did before the suspect frame."""

    voltages: int
    frame_size: int
    alive_v: float
    # The fundamental's advance in one sample.
    step_rad: float
    # The standard deviation of the change from one cycle to the next, in size or in angle.
    unrest: float

    @classmethod
    def of(
        cls, phasors: Complexes, size: int, nominal_step_rad: float, alive_v: float
    ) -> "Baseline":
        change = changes(phasors, 1, alive_v)
        # Frames in and around a dip or an interruption say nothing of the habit.
        steady = np.abs(change.real) < 2 * MOST_RESIZE
        change = change[steady] if steady.any() else change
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


def find(samples: Floats, habit: Baseline, derivative_s: float) -> Join | None:
    """The loss in the middle frame of `samples`, whose rows are voltages and then currents."""
    size = habit.frame_size
    period = 2 * math.pi / habit.step_rad
    if abs(period - size) > 0.2 * size:
        return None
    repeat = _cycle_before(samples, habit)
    found = _large_loss(samples, repeat, habit)
    if found is None and habit.step_rad < LARGEST_SMALL_STEP_RAD:
        found = _small_loss(samples, repeat, habit)
    if found is None:
        return None
    column, lost = found
    steep_column = _too_steep(samples[: habit.voltages], column, size, derivative_s)
    return Join(steep_column or column, lost, steep_column is not None)


def _cycle_before(samples: Floats, habit: Baseline) -> Floats:
    """Each sample as it was one period earlier. The first period is filled with zeros."""
    step = habit.step_rad
    whole, part = divmod(2 * math.pi / step, 1)
    lag = int(whole)
    # Interpolation that is exact for the fundamental, however few the samples in a cycle.
    near, far = (math.sin(share * step) / math.sin(step) for share in (1 - part, part))
    repeat = np.zeros_like(samples)
    repeat[:, lag + 1 :] = near * samples[:, 1:-lag] + far * samples[:, : -lag - 1]
    return repeat


def _large_loss(samples: Floats, repeat: Floats, habit: Baseline) -> tuple[int, int] | None:
    """The column after the join, to within a few samples, and the number lost."""
    size, length = habit.frame_size, round(2 * math.pi / habit.step_rad)
    first = FRAMES_AROUND * size - size // 2
    span = np.s_[: habit.voltages, first : first + 2 * size + length]
    # The wave differs from the cycle before for just one cycle, which starts at the join.
    energy = np.cumsum(np.square(samples[span] - repeat[span]).sum(axis=0))
    column = first + 1 + int(np.argmax(energy[length:] - energy[:-length]))
    if not -size / 4 <= column - FRAMES_AROUND * size <= 1.25 * size:
        return None
    shift = _Shift(samples, column, habit)
    if not shift.is_clear():
        return None
    return column, max(round(shift.angle_rad % (2 * math.pi) / habit.step_rad), 1)


def _small_loss(samples: Floats, repeat: Floats, habit: Baseline) -> tuple[int, int] | None:
    """Every channel must step at one sample by just what it moved in n samples a cycle ago."""
    size = habit.frame_size
    first = FRAMES_AROUND * size - size // 4
    steps = np.diff(samples - repeat, prepend=0)
    roughness = np.abs(steps[:, first - size : first]).max(axis=1)
    roughness += 1e-3 * habit.step_rad * np.abs(samples).max(axis=1) + 1e-12
    steps /= roughness[:, None]
    plain = np.abs(steps[:, first : first + 3 * size // 2]).max(axis=0) > _PLAIN_STEP
    if not plain.any():
        return None
    column = first + int(plain.argmax())

    most = math.ceil(LARGEST_SMALL_STEP_RAD / habit.step_rad)
    moved = repeat[:, column + 1 : column + most + 1] - repeat[:, column, None]
    errors = np.abs(steps[:, column, None] - moved / roughness[:, None])
    # The step spans n + 1 sample periods, each with its own roughness.
    allowed = np.arange(2, most + 2) + 0.1 * np.abs(steps[:, column, None])
    # Near a crest the step is too small to show at once, and the column may be a sample late.
    bend = np.abs(np.diff(repeat[:, column - 1 : column + 2], 2)) / roughness[:, None]
    fits = (errors < allowed + bend * np.arange(1, most + 1)).all(axis=0)
    if not fits.any():
        return None
    shift = _Shift(samples, column, habit)
    if not shift.alive:
        return None
    quiet = 6 * habit.unrest < shift.angle_rad
    best = shift.angle_rad / habit.step_rad if quiet else np.square(errors).sum(axis=0).argmin() + 1
    lost = round(float(best))
    if not 1 <= lost <= most or not fits[lost - 1]:
        return None
    tolerance = max(0.04 * lost * habit.step_rad, 4 * habit.unrest)
    if math.hypot(shift.angle_rad - lost * habit.step_rad, shift.misfit) > tolerance:
        return None
    # Switching rings or decays afterwards; after a loss the wave goes on as smoothly as before.
    after = samples[:, column : column + size // 2]
    rest = np.diff(after - repeat[:, column + lost : column + lost + size // 2])
    if (np.abs(rest).max(axis=1) > 4 * roughness).any():
        return None
    if quiet and shift.far_misfit < 3 * tolerance:
        return column, lost
    # On a restless bus the angle proves little, so two channels must show the step, and be far
    # enough out of phase that one is no mere copy of the other.
    witnesses = np.angle(shift.before[np.abs(steps[:, column]) > 2.5 * (lost + 1)])
    return (column, lost) if (np.abs(np.sin(witnesses[:, None] - witnesses)) > 0.25).any() else None


def _too_steep(volts: Floats, column: int, size: int, derivative_s: float) -> int | None:
    """The derivative test. Harmonics add slope, so the bound is the wave's own steepest step."""
    reach = max(size // 8, 1)
    steps = np.abs(np.diff(volts[:, column - 2 * size : column + reach + 1]))
    near = 2 * size - 1 - reach
    usual = steps[:, :near].max(axis=1, keepdims=True)
    excess = (steps[:, near:] - derivative_s * np.maximum(usual, usual.max() / 2)).max(axis=0)
    return column - reach + int(excess.argmax()) if excess.max() > 0 else None


class _Shift:
    """The two cycles before a column and the two after it, compared."""

    def __init__(self, samples: Floats, column: int, habit: Baseline) -> None:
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
        # A turn that goes on in every cycle is a change of frequency.
        self.drift_rad = float(
            np.abs(np.angle((volts[:, 1::2] * volts[:, ::2].conj()).sum(axis=0))).min()
        )
        self.resize = float(np.ptp(np.log(np.abs(volts)), axis=1).max())
        shape = (rest[:count] / np.maximum(sizes[:count], habit.alive_v))[alive]
        self.reshape = float((shape[:, 1:3].max(axis=1) - shape[:, [0, 3]].max(axis=1)).max())
        amps = phasors[count:][is_wave[count:, 1:3].any(axis=1)]
        amps[:, 2:] *= back
        moved = np.abs(np.diff(amps)) / np.abs(amps).max(axis=1, keepdims=True)
        # How much more the current changed at the join than a cycle before and after it.
        self.current_step = float((moved[:, 1] - moved[:, 0] - moved[:, 2]).max(initial=0))

    def is_clear(self) -> bool:
        if not self.alive:
            return False
        angle, unrest = abs(self.angle_rad), self._habit.unrest
        explained_by_load = min(_MOST_DROP * self.current_step, _SURE_SHIFT_RAD)
        if angle < max(CLEAR_SHIFT_RAD, min(4 * unrest, _SURE_SHIFT_RAD), explained_by_load):
            return False
        # The load's own step at the same moment excuses some change of size.
        allowed = max(0.06 * angle, 6 * unrest, _MOST_DROP / 4 * self.current_step)
        if angle < 0.6 * self._habit.step_rad:
            # Less than a sample: only a loss of nearly whole cycles does that, so it must be clean.
            allowed = 0.06 * angle
        return (
            self.misfit < min(allowed, 0.35 * angle, MOST_RESIZE)
            and self.resize < min(2 * allowed, MOST_RESIZE + 4 * unrest)
            and self.drift_rad < angle / 2
            and self.reshape < 0.3 * angle
            # A shift that is taken back was a passing fault. A second loss may add to it.
            and abs(self.angle_rad + self.far_angle_rad) > max(angle / 2, angle - 2 * allowed)
        )
