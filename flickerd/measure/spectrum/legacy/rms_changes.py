"""The size and the rate of changes in rms, against a flicker curve."""

from typing import Any

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.settings import Curve, MeterSettings
from flickerd.measure.spectrum.curves import CHANGES_PER_MINUTE_AT_1_HZ, values_at
from flickerd.measure.spectrum.envelope import Runs
from flickerd.measure.spectrum.windows import cycles_in_window

LEAST_CHANGE_PCT = 0.05  # A fifth of the lowest point of any IEC curve.
_STEPS_IN_CYCLE = 4
_HALF_CYCLE = _STEPS_IN_CYCLE // 2


class RmsChanges:
    """Counts changes in one-cycle rms, which unlike the envelope never overshoots a step."""

    def __init__(self, settings: MeterSettings) -> None:
        self._steps_in_window = cycles_in_window(settings.mains_hz) * _STEPS_IN_CYCLE
        self._rate_hz = settings.mains_hz * _STEPS_IN_CYCLE
        self._runs = Runs(settings, self._rate_hz)
        self.restart()

    def restart(self) -> None:
        self._tail: Floats = np.empty(0)
        self._runs.cut()

    def push(self, windows: Floats) -> None:
        steps = (windows**2).reshape(len(windows) * self._steps_in_window, -1).mean(axis=1)
        steps = np.concatenate([self._tail, steps])
        self._tail = steps[1 - _STEPS_IN_CYCLE :].copy()
        cycle = np.full(_STEPS_IN_CYCLE, 1 / _STEPS_IN_CYCLE)
        self._runs.append(np.sqrt(np.convolve(steps, cycle, "valid")))

    def take(self, curve: Curve) -> dict[str, Any]:
        """The class of changes that comes nearest to the curve, or goes furthest over it."""
        runs = self._runs.take()
        if not runs:
            empty = dict.fromkeys(("change_pct", "changes_per_minute", "limit_pct", "ratio"))
            return empty | {"reason": "too little signal"}
        minutes = sum(map(len, runs)) / self._rate_hz / 60
        sizes = np.concatenate([_changes_pct(run) for run in runs])
        if not len(sizes):
            return {"change_pct": 0.0, "changes_per_minute": 0.0, "limit_pct": None, "ratio": 0.0}
        # Each class is every change above a floor: half the largest, a quarter, and so on.
        floors = sizes.max() / 2.0 ** np.arange(1, np.log2(sizes.max() / LEAST_CHANGE_PCT) + 2)
        classes = [sizes[sizes >= floor] for floor in floors]
        # Flicker adds by cubes.
        size_pct = np.array([np.cbrt(np.mean(members**3)) for members in classes])
        per_minute = np.array([len(members) for members in classes]) / minutes
        limit_pct = values_at(curve, per_minute / CHANGES_PER_MINUTE_AT_1_HZ)
        # A rare large change must not hide behind many small ones, so below the curve's
        # slowest rate its first point holds. That errs on the strict side.
        slower = per_minute / CHANGES_PER_MINUTE_AT_1_HZ < curve.frequency_hz[0]
        limit_pct[slower] = curve.values[0]
        worst = np.nan_to_num(size_pct / limit_pct).argmax()
        size, limit = float(size_pct[worst]), float(limit_pct[worst])
        fields: dict[str, Any] = {
            "change_pct": size,
            "changes_per_minute": float(per_minute[worst]),
            "limit_pct": limit,
            "ratio": size / limit,
        }
        if np.isnan(limit):
            fields |= {"limit_pct": None, "ratio": None, "reason": "faster than the curve reaches"}
        elif slower[worst]:
            fields["reason"] = "slower than the curve reaches, so judged by its first point"
        return fields


def _changes_pct(rms_pu: Floats) -> Floats:
    """From each peak to the next trough, and from each trough to the next peak."""
    at = np.array(_turning_points(rms_pu), dtype=int)
    before = rms_pu[at] - rms_pu[np.maximum(at - _HALF_CYCLE, 0)]
    after = rms_pu[at] - rms_pu[np.minimum(at + _HALF_CYCLE, len(rms_pu) - 1)]
    # Averaging over a cycle lowers a rounded peak by a third of its fall over half a cycle.
    # A step is flat on one side, and is left as it is.
    lost = np.where(np.abs(before) < np.abs(after), before, after) / 3
    sizes: Floats = 100 * np.abs(np.diff(rms_pu[at] + lost))
    return sizes[sizes >= LEAST_CHANGE_PCT]


def _turning_points(rms_pu: Floats) -> list[int]:
    """Where the rms turns back by `LEAST_CHANGE_PCT` or more, and its last extreme."""
    least = LEAST_CHANGE_PCT / 100
    candidates = np.r_[0, np.flatnonzero(np.diff(np.diff(rms_pu) > 0)) + 1, len(rms_pu) - 1]
    turns: list[int] = []
    direction, low_at, high_at = 0, 0, 0
    low = high = float(rms_pu[0])
    for at, value in zip(candidates.tolist(), rms_pu[candidates].tolist(), strict=True):
        if value > high:
            high, high_at = value, at
        elif value < low:
            low, low_at = value, at
        if direction <= 0 and value - low >= least:
            turns.append(low_at)
            direction, high, high_at = 1, value, at
        elif direction >= 0 and high - value >= least:
            turns.append(high_at)
            direction, low, low_at = -1, value, at
    return [*turns, high_at if direction > 0 else low_at]
