"""Averages of the per-cycle values over a stretch of time."""

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.waveform import Measured


class Levels:
    def __init__(self) -> None:
        self.cycles = 0
        self._samples = 0.0
        self._sums: dict[str, Floats] = {}

    def add(self, measured: Measured) -> None:
        edges = measured.cycles.edges
        self.cycles += len(edges) - 1
        self._samples += edges[-1] - edges[0]
        for name, values in measured.per_cycle.items():
            total = np.vecdot(values, values) if name.endswith("_rms") else values.sum(axis=1)
            self._sums[name] = self._sums.get(name, 0) + total

    def mean(self, name: str, phase: int) -> float | None:
        """Rms values are combined as rms (IEC 61000-4-30, 4.4)."""
        if phase >= len(self._sums.get(name, ())):
            return None
        mean = float(self._sums[name][phase]) / self.cycles
        return mean**0.5 if name.endswith("_rms") else mean

    def fields(self, phase: int, rate_hz: float) -> dict[str, float | None]:
        """Those that `flicker` and `live` share. `rate_hz` is the true working rate."""
        fields = {name: self.mean(name, phase) for name in ("v2_rms", "i_rms", "p_w", "q_var")}
        frequency_hz = float(self.cycles * rate_hz / self._samples) if self.cycles else None
        return {**fields, "frequency_hz": frequency_hz}
