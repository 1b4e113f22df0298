"""IEC 61000-4-7: components, interharmonic groups and subgroups, smoothing and aggregation."""

from typing import Any

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.fir import FLAT_SHARE, PASSBAND
from flickerd.measure.dsp.iir import Smoother
from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum.windows import BIN_HZ, WINDOWS_PER_S, cycles_in_window

HIGHEST_ORDER = 50
SMOOTHING_S = 1.5  # From window to window, y = (x + 7.012 y) / 8.012.
_RATE_TOLERANCE = 0.01  # A coerced rate must not lose a whole group.
WINDOWS_IN_3_S = 15  # IEC 61000-4-30: 150 or 180 cycles.


class Interharmonics:
    """One interval's components and groups, in volts rms. Group h is above harmonic h."""

    def __init__(self, settings: MeterSettings, rate_hz: float) -> None:
        # Above this, a rate change or the resampling would make a bin read low.
        real_rate_hz = min(rate_hz, settings.rate_hz / settings.oversample)
        flat_hz = min(FLAT_SHARE * rate_hz, PASSBAND * real_rate_hz / 2)
        self._orders = min(int(flat_hz / settings.mains_hz + _RATE_TOLERANCE), HIGHEST_ORDER)
        self._cycles = cycles_in_window(settings.mains_hz)
        self._smoother = Smoother(SMOOTHING_S, WINDOWS_PER_S)
        self._reset()

    def _reset(self) -> None:
        self._windows = 0
        self._power_sum = np.zeros(self._orders * self._cycles + 1)
        self._smoothed_max = np.zeros((2, self._orders))
        self._power_3s_max: Floats | None = None
        self._unaggregated: Floats = np.empty((0, 2, self._orders))

    def restart(self) -> None:
        self._smoother.restart()
        self._unaggregated = self._unaggregated[:0]

    def _grouped(self, power: Floats) -> Floats:
        """Squares of the groups and of the subgroups: (windows, 2, orders)."""
        between = power[:, :-1].reshape(len(power), self._orders, self._cycles)[:, :, 1:]
        return np.stack([between.sum(axis=2), between[:, :, 1:-1].sum(axis=2)], axis=1)

    def push(self, bins: Complexes) -> None:
        power = np.abs(bins[:, : len(self._power_sum)]) ** 2
        self._windows += len(power)
        self._power_sum += power.sum(axis=0)
        grouped = self._grouped(power)
        smoothed = self._smoother.push(np.sqrt(grouped))
        self._smoothed_max = np.maximum(self._smoothed_max, smoothed.max(axis=0))

        waiting = np.concatenate([self._unaggregated, grouped])
        whole = len(waiting) - len(waiting) % WINDOWS_IN_3_S
        self._unaggregated = waiting[whole:]
        if whole:
            blocks = waiting[:whole].reshape(-1, WINDOWS_IN_3_S, 2, self._orders)
            highest = blocks.mean(axis=1).max(axis=0)
            before = self._power_3s_max
            self._power_3s_max = highest if before is None else np.maximum(before, highest)

    def take(self) -> dict[str, Any]:
        if not self._windows:
            return dict.fromkeys(("components", "groups", "subgroups", "interharmonics"))
        power = self._power_sum / self._windows
        groups, subgroups = np.sqrt(self._grouped(power[None])[0]).tolist()
        max_3s = [None] * 2 if self._power_3s_max is None else np.sqrt(self._power_3s_max).tolist()
        fields = {
            "components": np.sqrt(power).tolist(),
            "groups": groups,
            "subgroups": subgroups,
            "interharmonics": {
                "bin_hz": BIN_HZ,
                "windows": self._windows,
                "fundamental_v": float(np.sqrt(power[self._cycles])),
                "groups_3s_max": max_3s[0],
                "subgroups_3s_max": max_3s[1],
                "groups_smoothed_max": self._smoothed_max[0].tolist(),
                "subgroups_smoothed_max": self._smoothed_max[1].tolist(),
            },
        }
        self._reset()
        return fields
