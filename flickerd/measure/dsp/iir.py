"""Streaming recursive filters, as matrix products on blocks of the input.

Everything is a row vector: the inputs and the state, times a matrix, give the outputs and the next
state. The precision is double, as poles lie within a thousandth of 1.
"""

import math
from functools import lru_cache

import numpy as np

from flickerd._base.blocks import Floats

_BLOCK = 64


class Recursive:
    """Second-order sections along each row, in steady state for the inputs `steady`."""

    def __init__(self, sections: Floats, steady: Floats) -> None:
        self._key = sections.tobytes()
        drive, keep = np.split(_matrix(self._key, 1)[:, 1:], [1])
        self._state = np.outer(steady, np.linalg.solve((np.eye(len(keep)) - keep).T, drive[0]))

    def push(self, values: Floats) -> Floats:
        count = values.shape[1]
        if count <= _BLOCK:
            return self._short(values)
        whole, result = count - count % _BLOCK, np.empty(values.shape)
        result[:, :whole] = self._blocks(values[:, :whole])
        result[:, whole:] = self._short(values[:, whole:])
        return result

    def _short(self, values: Floats) -> Floats:
        count = values.shape[1]
        both = np.concatenate([values, self._state], axis=1) @ _matrix(self._key, count)
        self._state = both[:, count:]
        return both[:, :count]

    def _blocks(self, values: Floats) -> Floats:
        (rows, order), matrix = self._state.shape, _matrix(self._key, _BLOCK)
        # Each block of each row, in order of time, and the state that it begins in.
        both = np.empty((values.shape[1] // _BLOCK, rows, _BLOCK + order))
        both[..., :_BLOCK] = values.reshape(rows, -1, _BLOCK).swapaxes(0, 1)
        both = both.reshape(-1, _BLOCK + order)
        states = np.concatenate([self._state, both[:, :_BLOCK] @ matrix[:_BLOCK, _BLOCK:]])
        # A prefix scan: each round doubles the number of earlier blocks that a state takes in.
        keep, back = matrix[_BLOCK:, _BLOCK:], rows
        while back < len(states) and keep.any():
            states[back:] += states[:-back] @ keep
            keep, back = _flushed(keep @ keep), 2 * back
        both[:, _BLOCK:], self._state = states[:-rows], states[-rows:].copy()
        outputs = both @ matrix[:, :_BLOCK]
        return np.reshape(outputs.reshape(-1, rows, _BLOCK).swapaxes(0, 1), values.shape)


class LowPass(Recursive):
    """A first-order low-pass along each row."""

    def __init__(self, time_constant_s: float, rate_hz: float, steady: Floats) -> None:
        keep = math.exp(-1 / (time_constant_s * rate_hz))
        super().__init__(np.array([[1 - keep, 0, 0, 1, -keep, 0]]), steady)


def _flushed(matrix: Floats) -> Floats:
    """Without what has died away, which would sink into slow subnormal numbers."""
    return np.where(np.abs(matrix) < 1e-60, 0, matrix)


@lru_cache(maxsize=16)
def _whole_block(key: bytes) -> tuple[Floats, list[Floats]]:
    """The transposed direct form II, run on unit vectors: each output, and the state before it."""
    sections = np.frombuffer(key).reshape(-1, 6).tolist()
    unit = np.eye(_BLOCK + 2 * len(sections))
    state, outputs = list(unit[_BLOCK:]), []
    states = [np.transpose(state)]
    for x in unit[:_BLOCK]:
        for k, (b0, b1, b2, _, a1, a2) in enumerate(sections):
            y = b0 * x + state[2 * k]
            state[2 * k], state[2 * k + 1] = b1 * x - a1 * y + state[2 * k + 1], b2 * x - a2 * y
            x = y
        outputs.append(x)
        states.append(np.transpose(state))
    return np.transpose(outputs), states


@lru_cache(maxsize=256)
def _matrix(key: bytes, count: int) -> Floats:
    """Takes `count` inputs and the state to the outputs and the next state."""
    outputs, states = _whole_block(key)
    return np.delete(np.hstack([outputs[:, :count], states[count]]), np.s_[count:_BLOCK], axis=0)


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
