"""Tells missing time from jitter and rounding in a column of timestamps.

Everything works on the lateness of each row: its stamp, in sample periods, minus its number.
Jitter and rounding move lateness up and down within a band. Missing time moves it up for good.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from flickerd._base.blocks import Floats

Ints = NDArray[np.int64]

# How far ahead, in distinct stamps, lateness may take to fall back.
_REACH = 256
# The stamps averaged on each side of a loss that is smaller than the jitter.
_MEAN = 128
# The mains, and so an rms log's rate, wanders this much from one row to another.
_WANDER = 2e-3
# A rate that moves by more than this has changed, and is not drifting.
_RATE_CHANGE = 0.02


@dataclass(frozen=True)
class Jumps:
    """The rows before which time jumps, and by how many sample periods."""

    rows: Ints
    periods: Floats
    # How far, in periods, a stamp may be from the truth.
    band: float = 0.0
    uneven: bool = False


def _distinct(times: Floats) -> tuple[Ints, Floats]:
    """The first and the middle row of each group of equal stamps. A stamp fits the middle best."""
    firsts = np.flatnonzero(np.diff(times, prepend=np.nan) != 0)
    middles = (firsts + np.append(firsts[1:], len(times)) - 1) / 2
    # The groups at the two ends are cut, so their middles are not known.
    whole = slice(1, -1) if 4 <= len(firsts) < len(times) else slice(None)
    return firsts[whole], middles[whole]


def find_jumps(times: Floats, period_s: float) -> Jumps:
    steps = np.diff(times) / period_s - 1
    if not len(steps) or abs(steps).max() < _RATE_CHANGE:
        return Jumps(np.empty(0, np.int64), np.empty(0))
    firsts, middles = _distinct(times)
    if len(firsts) < 2:
        return Jumps(np.empty(0, np.int64), np.empty(0), len(times))
    # One or two stamps out of line are wrong stamps, not missing time.
    late = ndimage.median_filter(times[firsts] / period_s - middles, 5, mode="nearest")
    rise, apart = np.diff(late), np.diff(middles)
    least = 0.5 + _WANDER * apart
    jumps = np.where(rise < -(least + 2 + 8 * np.quantile(abs(rise), 0.9, method="lower")), rise, 0)
    late[1:] -= np.cumsum(jumps)
    fall = late - ndimage.minimum_filter1d(late, _REACH, mode="nearest", origin=-_REACH // 2)
    band = ndimage.maximum_filter1d(fall, 2 * _REACH + 1)
    sharp = np.where(rise > least + 1.5 * band[1:], rise, 0)
    late[1:] -= np.cumsum(sharp)
    uneven = _rate_changes(late, middles, sharp > 0, float(np.quantile(fall, 0.9)))
    jumps += sharp
    if not uneven:
        jumps += _buried_jumps(late, middles, band, sharp > 0)
    at = np.flatnonzero(jumps)
    return Jumps(firsts[at + 1], jumps[at], float(band.max() + apart.max() - 1), uneven)


def _rate_changes(late: Floats, middles: Floats, jumped: NDArray[np.bool_], band: float) -> bool:
    if ndimage.minimum_filter1d(jumped.view(np.uint8), 32, mode="constant").any():
        return True
    lag = min(8 * _REACH, len(late) // 2)
    allowed = _RATE_CHANGE * (middles[lag:] - middles[:-lag]) + 2 * band + 1
    return bool((abs(late[lag:] - late[:-lag]) > allowed).any())


def _buried_jumps(late: Floats, middles: Floats, band: Floats, sharp: NDArray[np.bool_]) -> Floats:
    """What the mean lateness before and after adds: losses smaller than the jitter, and the
    errors in the sizes of the sharp ones.
    """
    jumps = np.zeros(len(late) - 1)
    if len(late) < 4 * _MEAN:
        return jumps

    def step_in_mean(values: Floats) -> Floats:
        total = np.append(0, np.cumsum(values - values[0]))
        before, here, after = total[: -2 * _MEAN], total[_MEAN:-_MEAN], total[2 * _MEAN :]
        return np.asarray((after - 2 * here + before) / _MEAN)

    step, rows = step_in_mean(late), step_in_mean(middles)
    step -= np.median(step / rows) * rows
    least = 0.5 + _WANDER * rows / 2 + 0.2 * band[_MEAN : _MEAN + len(step)]
    peaks = np.flatnonzero((step > least) & (step == ndimage.maximum_filter1d(step, 2 * _MEAN)))
    peaks = peaks[np.diff(peaks, prepend=-_MEAN - 1) > _MEAN]
    jumps[peaks + _MEAN - 1] = step[peaks]
    near = ndimage.convolve1d(sharp.astype(int), np.ones(2 * _MEAN + 1, int), mode="constant")
    jumps[near > 0] = 0
    alone = np.flatnonzero((sharp & (near == 1))[_MEAN - 1 : _MEAN - 1 + len(step)])
    jumps[alone + _MEAN - 1] = step[alone]
    return jumps


def find_rate(times: Floats) -> float | None:
    """The rate between the gaps, rounded as far as the stamps allow. None if time does not rise."""
    firsts, middles = _distinct(times)
    if len(firsts) < 2:
        return None
    stamps = times[firsts]
    period_s = _exact_period(times)
    if not period_s:
        lag = max(1, min(64, len(firsts) // 4))
        periods_s = (stamps[lag:] - stamps[:-lag]) / (middles[lag:] - middles[:-lag])
        period_s = float(np.median(periods_s))
    for _ in range(2):
        if not 1e-13 < period_s < 1e9:
            return None
        jumps = find_jumps(times, period_s)
        if jumps.uneven:
            lag = max(1, min(16, len(times) // 4))
            fastest = float(np.quantile(times[lag:] - times[:-lag], 0.05)) / lag
            return float(f"{1 / max(fastest, period_s / 64):.4g}")
        # One slope through all the stretches between the gaps.
        jumps_before = np.searchsorted(jumps.rows, firsts, side="right")
        _, stretch = np.unique(jumps_before, return_inverse=True)
        counts = np.bincount(stretch)
        x, y = (v - (np.bincount(stretch, v) / counts)[stretch] for v in (middles, stamps))
        if not x.any():
            return 1 / period_s
        period_s = float(x @ y / (x @ x))
    if not period_s > 1e-13:
        return None
    doubt = 1e-11 + min(float(np.std(y / period_s - x) / np.ptp(x)), 1e-3)
    roundings = (float(f"{1 / period_s:.{digits}g}") for digits in range(2, 18))
    return next(rate for rate in roundings if abs(rate * period_s - 1) <= doubt)


def _exact_period(times: Floats) -> float | None:
    """The period, if every step is a whole number of them. Then no share of lost rows biases it."""
    steps = np.diff(times)
    period_s = float(np.quantile(steps, 0.2, method="lower"))
    if period_s <= 1e-13:
        return None
    whole = np.rint(steps / period_s)
    short = whole <= 4
    if np.mean((abs(steps / period_s - whole) > 0.1)[short] | (whole[short] < 1)) > 1e-3:
        return None
    # 960 Hz stamped in milliseconds looks like 1000 Hz with rows lost, but at even spacing.
    doubles = np.flatnonzero(whole == 2)
    if len(doubles) > 8 and abs(math.remainder(math.log10(period_s), 1)) < 1e-3:
        spacing = np.diff(doubles)
        if np.mean(abs(spacing - np.median(spacing)) <= 1 + 0.02 * spacing) > 0.7:
            return None
    return float(steps[whole == 1].mean())


def _is_smoother_at(times: Floats, values: Floats) -> bool:
    """Whether a wave is far smoother against its times than its rows, as a simulator's is."""
    roughness: list[float] = []
    for axis in (times, np.arange(len(times))):
        near, wave = (sliding_window_view(each, 5) for each in (axis, values))
        # The cubic through each value's four neighbours, in Lagrange's form.
        error, offsets, others = -wave[:, 2], near - near[:, 2:3], (0, 1, 3, 4)
        for k in others:
            weights = [offsets[:, j] / (offsets[:, j] - offsets[:, k]) for j in others if j != k]
            error = error + wave[:, k] * np.prod(weights, axis=0)
        roughness.append(float(np.median(np.nan_to_num(np.abs(error)))))
    return roughness[0] < roughness[1] / 2


def are_true_instants(times: Floats, values: Floats, period_s: float) -> bool:
    """Whether the stamps' scatter is in the samples too, so that they were taken just then."""
    if len(times) < 64 or not (np.diff(times) > 0).all():
        return False
    if not _exact_period(times) and any(_is_smoother_at(times, row) for row in values[:16]):
        return True
    late = times / period_s - np.arange(len(times))
    late -= ndimage.uniform_filter1d(late, 17, mode="nearest")
    late[find_jumps(times, period_s).rows] = np.inf
    near = ndimage.maximum_filter1d(abs(late), 41) < 1
    late[~near] = 0
    for row in values[:16]:
        # A fourth difference leaves almost nothing of an evenly sampled mains wave.
        rough, expected = np.diff(row, 4), np.diff(np.gradient(row) * late, 4)
        usable = near[:-4] & near[4:] & np.isfinite(rough + expected)
        rough, expected = rough[usable], expected[usable]
        both, power = rough @ expected, expected @ expected
        if len(rough) > 32 and both > 0.5 * math.sqrt(power * (rough @ rough)) and both > power / 2:
            return True
    return False
