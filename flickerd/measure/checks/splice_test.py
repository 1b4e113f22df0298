"""Tells a loss of samples from switching, given seven cycles around a suspect frame.

Lost samples move every channel ahead in time, at one instant, and change neither size nor shape.
A network cannot turn its voltage far without changing its size too, so a large shift needs only
that. A small one is what any load step gives, so it must also look like a splice in every channel.

Changes are complex logarithms of a ratio of phasors: relative size + j·radians.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.phasors import sine_basis, sine_fit

FRAMES_AROUND = 3
# Turning this far takes a step of an eighth of the short-circuit power.
CLEAR_SHIFT_RAD = math.radians(7)
# A loss of one sample that turns the wave less than this may fall short of a clear shift.
LARGEST_SMALL_STEP_RAD = math.radians(9)
# Beyond this change of size, it is a dip or a swell.
MOST_RESIZE = 0.1

# The thresholds below are empirical. For the baseline:
_MEDIAN_TO_SIGMA = 1.4826
_FREQUENCY_FRAMES = 15  # Few enough to follow a drifting frequency.
_MOST_OFF_FREQUENCY = 0.2  # Of nominal. Beyond it, a frame is no cycle.
_NOISE_SIGMAS = 4  # The bus's own scatter stays within this,
_CERTAIN_SIGMAS = 6  # and never reaches this.
# A large loss. Each share is of the shift's angle.
_SURE_SHIFT_RAD = math.radians(25)  # No fluctuating load turns its bus this far in one cycle.
_MOST_DROP = 0.3  # A load draws at most this share of the short-circuit current.
_RESIZE_PER_DROP = 1 / 4  # Of a load step's drop, the part that may show as a change of size.
_CLEAN_MISFIT_SHARE = 0.06  # A network's resistance gives more change of size than this.
_MOST_MISFIT_SHARE = 0.35  # However much the bus scatters.
_MOST_RESHAPE_SHARE = 0.3  # Switching rings, and so distorts the cycles next to it.
_LEAST_SAMPLES = 0.6  # A smaller shift is no single lost sample.
# A small loss. Roughness is a channel's largest step against the cycle before.
_LEAST_ROUGHNESS = 1e-3  # Of the steepest step, so that a noiseless signal has a scale.
_SMOOTH_ROUGHNESSES = 4  # A splice steps by more than this, and what follows it by less.
_STEP_ERROR_SHARE = 0.1  # The slope differs this much from one cycle to the next.
_ANGLE_ERROR_SHARE = 0.04  # How closely a shift must be a whole number of samples.
_FAR_TOLERANCES = 3  # A cycle further out, the bus has had longer to move.
_SHOWING_ROUGHNESSES = 2.5  # For each sample period in the step, for a channel to show it.
_LEAST_APART_SINE = 0.25  # About 15°: channels nearer in phase may be copies of each other.


def wrap(angle_rad: Any) -> Any:
    return (angle_rad + math.pi) % (2 * math.pi) - math.pi


def changes(phasors: Complexes, lag: int, alive_v: float) -> Complexes:
    """From each frame to the one `lag` later, over all voltages. A dead frame gives a large one."""
    turn = (phasors[:, lag:] * phasors[:, :-lag].conj()).sum(axis=0)
    power = (phasors * phasors.conj()).real.sum(axis=0)
    level = np.log(np.maximum(power, alive_v**2)) / 2
    result: Complexes = np.empty_like(turn)
    result.real = np.where(power[lag:] > alive_v**2, level[lag:] - level[:-lag], 1.0)
    result.imag = np.arctan2(turn.imag, turn.real)
    return result


class Baseline(NamedTuple):
    """What the voltages did before the suspect frame."""

    voltages: int
    frame_size: int
    alive_v: float
    # The fundamental's advance in one sample.
    step_rad: float
    # The standard deviation of the change from one cycle to the next, in size or in angle.
    scatter: float

    @classmethod
    def of(
        cls, phasors: Complexes, size: int, nominal_step_rad: float, alive_v: float
    ) -> "Baseline":
        change = changes(phasors, 1, alive_v)
        # Frames in and around a dip or an interruption say nothing of the baseline.
        steady = np.abs(change.real) < 2 * MOST_RESIZE
        change = change[steady] if steady.any() else change
        slip = wrap(change.imag - nominal_step_rad * size)
        # Medians, so that earlier losses and steps do not count as the baseline.
        usual_slip = _median(slip[-_FREQUENCY_FRAMES:])
        spread = max(_median(np.abs(slip - _median(slip))), _median(np.abs(change.real)))
        step_rad = nominal_step_rad + usual_slip / size
        return cls(len(phasors), size, alive_v, step_rad, _MEDIAN_TO_SIGMA * spread)


def _median(values: Floats) -> float:
    return float(sorted(values.tolist())[len(values) // 2])


class Miss(NamedTuple):
    """One loss of samples."""

    # The first sample after it, to within part of a cycle.
    sample: int
    test: Literal["derivative", "phase"]
    # The fewest lost samples that explain the shift: whole cycles leave no trace.
    samples: int


def find(samples: Floats, baseline: Baseline, derivative_s: float) -> Miss | None:
    """The loss in the middle frame of `samples`, whose rows are voltages and then currents."""
    size = baseline.frame_size
    period = 2 * math.pi / baseline.step_rad
    if abs(period - size) > _MOST_OFF_FREQUENCY * size:
        return None
    repeat = _cycle_before(samples, baseline)
    found = _large_loss(samples, repeat, baseline)
    if found is None and baseline.step_rad < LARGEST_SMALL_STEP_RAD:
        found = _small_loss(samples, repeat, baseline)
    if found is None:
        return None
    column, lost = found
    steep_column = _too_steep(samples[: baseline.voltages], column, size, derivative_s)
    return Miss(steep_column or column, "phase" if steep_column is None else "derivative", lost)


def _cycle_before(samples: Floats, baseline: Baseline) -> Floats:
    """Each sample as it was one period earlier. The first period is filled with zeros."""
    step = baseline.step_rad
    whole, part = divmod(2 * math.pi / step, 1)
    lag = int(whole)
    # Interpolation that is exact for the fundamental, however few the samples in a cycle.
    near, far = (math.sin(share * step) / math.sin(step) for share in (1 - part, part))
    repeat = np.zeros_like(samples)
    repeat[:, lag + 1 :] = near * samples[:, 1:-lag] + far * samples[:, : -lag - 1]
    return repeat


def _large_loss(samples: Floats, repeat: Floats, baseline: Baseline) -> tuple[int, int] | None:
    """The column after the splice, to within a few samples, and the number lost."""
    size, length = baseline.frame_size, round(2 * math.pi / baseline.step_rad)
    first = FRAMES_AROUND * size - size // 2
    span = np.s_[: baseline.voltages, first : first + 2 * size + length]
    # The wave differs from the cycle before for just one cycle, which starts at the splice.
    energy = np.cumsum(np.square(samples[span] - repeat[span]).sum(axis=0))
    column = first + 1 + int(np.argmax(energy[length:] - energy[:-length]))
    if not -size / 4 <= column - FRAMES_AROUND * size <= 1.25 * size:
        return None
    shift = _shift_at(samples, column, baseline)
    if shift is None or not _is_loss(shift, baseline):
        return None
    return column, max(round(shift.angle_rad % (2 * math.pi) / baseline.step_rad), 1)


def _small_loss(samples: Floats, repeat: Floats, baseline: Baseline) -> tuple[int, int] | None:
    """Every channel must step at one sample by just what it moved in n samples a cycle ago."""
    size = baseline.frame_size
    first = FRAMES_AROUND * size - size // 4
    apart = (samples - repeat)[:, : first + 3 * size // 2]
    steps = apart.copy()
    steps[:, 1:] -= apart[:, :-1]
    roughness = np.abs(steps[:, first - size : first]).max(axis=1)
    roughness += _LEAST_ROUGHNESS * baseline.step_rad * np.abs(samples).max(axis=1) + 1e-12
    steps *= 1 / roughness[:, None]
    stepped = np.abs(steps[:, first : first + 3 * size // 2]).max(axis=0) > _SMOOTH_ROUGHNESSES
    if not stepped.any():
        return None
    column = first + int(stepped.argmax())

    most = math.ceil(LARGEST_SMALL_STEP_RAD / baseline.step_rad)
    moved = repeat[:, column + 1 : column + most + 1] - repeat[:, column, None]
    errors = np.abs(steps[:, column, None] - moved / roughness[:, None])
    # The step spans n + 1 sample periods, each with its own roughness.
    allowed = np.arange(2, most + 2) + _STEP_ERROR_SHARE * np.abs(steps[:, column, None])
    # Near a crest the step is too small to show at once, and the column may be a sample late.
    bend = np.abs(np.diff(repeat[:, column - 1 : column + 2], 2)) / roughness[:, None]
    fits = (errors < allowed + bend * np.arange(1, most + 1)).all(axis=0)
    if not fits.any() or (shift := _shift_at(samples, column, baseline)) is None:
        return None
    quiet = _CERTAIN_SIGMAS * baseline.scatter < shift.angle_rad
    by_steps = int(np.square(errors).sum(axis=0).argmin()) + 1
    lost = round(shift.angle_rad / baseline.step_rad) if quiet else by_steps
    if not 1 <= lost <= most or not fits[lost - 1]:
        return None
    tolerance = max(_ANGLE_ERROR_SHARE * lost * baseline.step_rad, _NOISE_SIGMAS * baseline.scatter)
    if math.hypot(shift.angle_rad - lost * baseline.step_rad, shift.misfit) > tolerance:
        return None
    # Switching rings or decays afterwards; after a loss the wave goes on as smoothly as before.
    after = samples[:, column : column + size // 2]
    rest = np.diff(after - repeat[:, column + lost : column + lost + size // 2])
    if (np.abs(rest).max(axis=1) > _SMOOTH_ROUGHNESSES * roughness).any():
        return None
    if quiet and shift.far_misfit < _FAR_TOLERANCES * tolerance:
        return column, lost
    # With much scatter the angle proves little, so two channels must show the step, and be far
    # enough out of phase that one is no mere copy of the other.
    angles = np.angle(shift.before[np.abs(steps[:, column]) > _SHOWING_ROUGHNESSES * (lost + 1)])
    out_of_phase = np.abs(np.sin(angles[:, None] - angles)) > _LEAST_APART_SINE
    return (column, lost) if out_of_phase.any() else None


def _too_steep(volts: Floats, column: int, size: int, derivative_s: float) -> int | None:
    """The derivative test. Harmonics add slope, so the bound is the wave's own steepest step."""
    reach = max(size // 8, 1)
    steps = np.abs(np.diff(volts[:, column - 2 * size : column + reach + 1]))
    near = 2 * size - 1 - reach
    usual = steps[:, :near].max(axis=1, keepdims=True)
    excess = (steps[:, near:] - derivative_s * np.maximum(usual, usual.max() / 2)).max(axis=0)
    return column - reach + int(excess.argmax()) if excess.max() > 0 else None


class _Shift(NamedTuple):
    """The two cycles before a column and the two after it, compared."""

    # Each channel's phasor just before.
    before: Complexes
    angle_rad: float
    # What the shift leaves unexplained in the worst voltage, next to the column and a cycle away.
    misfit: float
    far_misfit: float
    far_angle_rad: float
    # A turn that goes on in every cycle is a change of frequency.
    drift_rad: float
    resize: float
    reshape: float
    # How much more the current changed at the column than a cycle before and after it.
    current_step: float


def _shift_at(samples: Floats, column: int, baseline: Baseline) -> _Shift | None:
    """None unless some voltage is a sine throughout, and the others are dead."""
    size, step, count = baseline.frame_size, baseline.step_rad, baseline.voltages
    cycles = samples[:, column - 2 * size : column + 2 * size].reshape(-1, 4, size)
    parts = cycles @ sine_fit(size, step)
    # As the peak of a sine with the same power, to compare with the phasors.
    rest = np.sqrt(2 * np.square(cycles - parts @ sine_basis(size, step)).mean(axis=2))
    phasors = parts.view(np.complex128)[..., 0] * np.exp(-1j * step * size * np.arange(4))
    sizes = np.abs(phasors)
    is_wave = rest < sizes / 2
    alive = is_wave[:count].all(axis=1) & (sizes[:count] > baseline.alive_v).all(axis=1)
    if not alive.any() or (sizes[:count][~alive, 1:3] >= 2 * baseline.alive_v).any():
        return None
    volts = phasors[:count][alive]
    angle_rad = float(np.angle((volts[:, 2] * volts[:, 1].conj()).sum()))
    back = np.exp(-1j * angle_rad)
    shape = (rest[:count] / np.maximum(sizes[:count], baseline.alive_v))[alive]
    amps = phasors[count:][is_wave[count:, 1:3].any(axis=1)]
    amps[:, 2:] *= back
    moved = np.abs(np.diff(amps)) / np.abs(amps).max(axis=1, keepdims=True)
    return _Shift(
        before=phasors[:, 1],
        angle_rad=angle_rad,
        misfit=np.abs(np.log(volts[:, 2] / volts[:, 1] * back)).max(),
        far_misfit=np.abs(np.log(volts[:, 3] / volts[:, 0] * back)).max(),
        far_angle_rad=np.angle((volts[:, 3] * volts[:, 0].conj()).sum() * back),
        drift_rad=np.abs(np.angle((volts[:, 1::2] * volts[:, ::2].conj()).sum(axis=0))).min(),
        resize=np.ptp(np.log(np.abs(volts)), axis=1).max(),
        reshape=(shape[:, 1:3].max(axis=1) - shape[:, [0, 3]].max(axis=1)).max(),
        current_step=(moved[:, 1] - moved[:, 0] - moved[:, 2]).max(initial=0),
    )


def _is_loss(shift: _Shift, baseline: Baseline) -> bool:
    """Whether the shift is too large, and too clean, for the network or the load to have made."""
    angle, noise = abs(shift.angle_rad), _NOISE_SIGMAS * baseline.scatter
    drop = _MOST_DROP * shift.current_step
    if angle < max(CLEAR_SHIFT_RAD, min(max(noise, drop), _SURE_SHIFT_RAD)):
        return False
    allowed = _CLEAN_MISFIT_SHARE * angle
    # Less than a sample is a loss of nearly whole cycles, and must be clean. Otherwise the bus's
    # scatter, or the load's own step at the same moment, excuses some change of size.
    if angle >= _LEAST_SAMPLES * baseline.step_rad:
        allowed = max(allowed, _CERTAIN_SIGMAS * baseline.scatter, _RESIZE_PER_DROP * drop)
    return (
        shift.misfit < min(allowed, _MOST_MISFIT_SHARE * angle, MOST_RESIZE)
        and shift.resize < min(2 * allowed, MOST_RESIZE + noise)
        and shift.drift_rad < angle / 2
        and shift.reshape < _MOST_RESHAPE_SHARE * angle
        # A shift that is taken back was a passing fault. A second loss may add to it.
        and abs(shift.angle_rad + shift.far_angle_rad) > max(angle / 2, angle - 2 * allowed)
    )
