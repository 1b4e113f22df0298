"""A first-order low-pass that starts afresh after each gap."""

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.iir import LowPass


class Smoother:
    """Works down the first axis, and starts in steady state at the first value."""

    def __init__(self, time_constant_s: float, rate_hz: float) -> None:
        self._design = time_constant_s, rate_hz
        self._filter: LowPass | None = None

    def restart(self) -> None:
        self._filter = None

    def push(self, values: Floats) -> Floats:
        rows = values.reshape(len(values), -1).T
        if self._filter is None:
            self._filter = LowPass(*self._design, steady=rows[:, 0])
        return self._filter.push(rows).T.reshape(values.shape)
