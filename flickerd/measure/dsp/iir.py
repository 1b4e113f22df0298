"""Streaming recursive filters. The precision is double, as poles lie within a thousandth of 1."""

import math
from functools import lru_cache

import numpy as np

from flickerd._base.blocks import Floats

_BLOCK = 48
# In time constants.
_LONGEST_SUM = 100
_MOST_IN_SUM = 2**14


class Recursive:
    """Second-order sections along each row, in steady state for the inputs `steady`.

    A block of inputs and the state, as one row, times a matrix give the outputs and the next state.
    """

    def __init__(self, sections: Floats, steady: Floats) -> None:
        self._key = sections.tobytes()
        drive, keep = np.split(_matrix(self._key, 1)[:, 1:], [1])
        self._state = np.outer(steady, np.linalg.solve((np.eye(len(keep)) - keep).T, drive[0]))

    def push(self, values: Floats) -> Floats:
        count = values.shape[1]
        if count <= _BLOCK:
            return self._short(values)
        whole, result = count - count % _BLOCK, np.empty(values.shape)
        self._blocks(*(each[:, :whole].reshape(len(each), -1, _BLOCK) for each in (values, result)))
        if whole < count:
            result[:, whole:] = self._short(values[:, whole:])
        return result

    def _short(self, values: Floats) -> Floats:
        count = values.shape[1]
        both = np.concatenate([values, self._state], axis=1) @ _matrix(self._key, count)
        self._state = both[:, count:]
        return both[:, :count]

    def _blocks(self, blocks: Floats, out: Floats) -> None:
        """Both are (rows, blocks, values)."""
        (rows, order), matrix = self._state.shape, _matrix(self._key, _BLOCK)
        # Before each block and after the last. At first, only what the block before adds to it.
        states = np.empty((blocks.shape[1] + 1, rows, order))
        states[0] = self._state
        np.matmul(blocks, matrix[:_BLOCK, _BLOCK:], out=states[1:].swapaxes(0, 1))
        # A prefix scan: each round doubles the number of earlier blocks that a state takes in.
        flat = states.reshape(-1, order)
        for round_, keep in enumerate(_decays(self._key)[: blocks.shape[1].bit_length()]):
            flat[rows << round_ :] += flat[: -rows << round_] @ keep
        self._state = states[-1].copy()
        np.matmul(blocks, matrix[:_BLOCK, :_BLOCK], out=out)
        out += states[:-1].swapaxes(0, 1) @ matrix[_BLOCK:, :_BLOCK]


class LowPass:
    """A first-order low-pass along each row, in steady state for the inputs `steady`.

    It is a running sum of the inputs, each made to grow by as much as its successors will decay.
    """

    def __init__(self, time_constant_s: float, rate_hz: float, steady: Floats) -> None:
        self._ramps, self._last = _ramps(time_constant_s * rate_hz), np.c_[steady].astype(float)

    def push(self, values: Floats) -> Floats:
        grow, decay = self._ramps
        if (count := values.shape[1]) > len(grow):
            parts = np.split(values, range(len(grow), count, len(grow)), axis=1)
            return np.concatenate([self.push(part) for part in parts], axis=1)
        result = values * grow[:count]
        np.add.accumulate(result, axis=1, out=result)
        result += self._last
        result *= decay[:count]
        if count:
            self._last = result[:, -1:].copy()
        return result


@lru_cache(maxsize=16)
def _ramps(time_constant: float) -> tuple[Floats, Floats]:
    count = min(math.ceil(_LONGEST_SUM * time_constant), _MOST_IN_SUM)
    decay = np.exp(-np.arange(1, count + 1) / time_constant)
    return -math.expm1(-1 / time_constant) / decay, decay


@lru_cache(maxsize=16)
def _decays(key: bytes) -> list[Floats]:
    """What is left of the state after 1, 2, 4 ... blocks, until nothing is."""
    keep = _matrix(key, _BLOCK)[_BLOCK:, _BLOCK:]
    decays: list[Floats] = []
    while keep.any() and len(decays) < 32:
        decays.append(keep)
        keep = keep @ keep
        # Subnormal numbers are slow.
        keep[np.abs(keep) < 1e-60] = 0
    return decays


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
