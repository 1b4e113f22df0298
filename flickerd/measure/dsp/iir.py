"""Streaming recursive filters."""

import math
from functools import lru_cache

import numpy as np
from scipy import signal

from flickerd._base.blocks import Floats

# Up to this length, calling scipy costs more than the filtering, and a matrix does it instead.
_SHORT = 128


class Recursive:
    """Second-order sections along each row, in steady state for the inputs `steady`."""

    def __init__(self, sections: Floats, steady: Floats) -> None:
        self._sections, self._key = sections, sections.tobytes()
        self._state = np.outer(steady, signal.sosfilt_zi(sections))

    def push(self, values: Floats) -> Floats:
        count = values.shape[1]
        if count > _SHORT:
            result, self._state = _filter(self._sections, values, self._state)
            return result
        if not count:
            return values
        both = np.concatenate([values, self._state], axis=1) @ _matrix(self._key, count)
        self._state = both[:, count:]
        return both[:, :count]


class LowPass(Recursive):
    """A first-order low-pass along each row."""

    def __init__(self, time_constant_s: float, rate_hz: float, steady: Floats) -> None:
        keep = math.exp(-1 / (time_constant_s * rate_hz))
        super().__init__(np.array([[1 - keep, 0, 0, 1, -keep, 0]]), steady)


def _filter(sections: Floats, values: Floats, state: Floats) -> tuple[Floats, Floats]:
    rows = len(values)
    if len(sections) == 1:
        # For one section this is the faster, and its state has the same form.
        result, after = signal.lfilter(sections[0, :3], sections[0, 3:], values, zi=state)
        return result, after
    result, after = signal.sosfilt(sections, values, zi=state.reshape(rows, -1, 2).swapaxes(0, 1))
    return result, after.swapaxes(0, 1).reshape(rows, -1)


@lru_cache(maxsize=64)
def _matrix(key: bytes, count: int) -> Floats:
    """Takes `count` inputs and the state to the outputs and the next state."""
    sections = np.frombuffer(key).reshape(-1, 6).copy()
    unit = np.eye(count + 2 * len(sections))
    return np.hstack(_filter(sections, unit[:, :count], unit[:, count:]))


class Smoother:
    """A first-order low-pass down the first axis, which starts steady at the first value."""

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
