"""Streaming FIR filters: rate changes, the derivative, delays, and reading between samples."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.design import kaiser_length, kaiser_low_pass

# The shape of one matrix product. A filter that is over `_LONG` steps long has twice of each.
_FRAMES, _COLUMNS, _LONG = 12, 8, 32
# The share of the slower side's Nyquist frequency that a rate change passes unharmed.
PASSBAND = 0.8
_STOPBAND_DB = 90
HALF_TAPS = 16
# The gain is within 0.1 % of 1 up to this share of the sample rate.
FLAT_SHARE = 0.42
_KAISER_BETA = 8.0
_PHASES = 4096
_POINTS_AT_ONCE = 2048  # Keeps the gathered taps in the processor's cache.


class Fir:
    """A streaming FIR filter along each row of (rows, samples).

    Output k is the dot product of `taps` with the input from sample k × `step` on. Nothing is
    padded, so there is no start-up transient, and it is centred `delay` samples further on. Several
    rows of taps give as many outputs for each k, interleaved. There must be at least `step` taps.
    Outputs come in multiples of `group`, and in the precision of the input. The first `skip`
    samples are passed over, and not counted.

    The work is done as matrix products, which is several times faster than a convolution. A frame
    of input gives a few outputs. Frames overlap, and BLAS takes no rows that do, so one product
    takes every n-th frame, and n of them make a tile. All products have one shape, and each output
    has a fixed place in its tile: so rounding does not depend on how the input is cut.
    """

    def __init__(self, taps: Floats, step: int = 1, group: int = 1, skip: int = 0) -> None:
        bank = np.atleast_2d(taps)
        self._width, self._length = bank.shape
        self._step, self._group, self._skip = step, group, skip
        self.delay = (self._length - 1) / 2
        size = 2 if self._length > _LONG * step else 1
        outputs, self._frames = max(size * _COLUMNS // self._width, 1), size * _FRAMES
        # From one frame to the next, and what each reaches over.
        self._hop, self._reach = outputs * step, (outputs - 1) * step + self._length
        self._products = math.ceil(self._reach / self._hop)
        self._in_tile = self._frames * self._products * outputs
        matrix = np.zeros((self._reach, outputs, self._width))
        for k in range(outputs):
            matrix[k * step : k * step + self._length, k] = bank.T
        self._matrix: Floats = matrix.reshape(self._reach, -1)
        self._held: Floats | None = None
        # How many outputs of the present tile are out.
        self._given = 0

    def push(self, samples: Floats) -> Floats:
        if self._skip:
            samples, self._skip = samples[:, self._skip :], max(self._skip - samples.shape[1], 0)
        (rows, new), kind, size = samples.shape, samples.dtype, samples.itemsize
        if self._held is None:
            self._held, self._matrix = samples[:, :0], self._matrix.astype(kind)
        held, given, step = self._held.shape[1], self._given, self._step
        count, tile = max((held + new - self._length) // step + 1, 0), self._in_tile * step
        count -= count % self._group
        tiles, start = -(-(given + count) // self._in_tile), given * step
        end = start + held + new
        data = np.empty((rows, max(tiles * tile + self._reach, end)), kind)
        data[:, :start] = data[:, end:] = 0
        data[:, start : start + held], data[:, start + held : end] = self._held, samples
        self._held = data[:, start + count * step : end].copy()
        self._given = (given + count) % self._in_tile

        products, hop = self._products, self._hop * size
        strides = data.strides[0], tile * size, hop, products * hop, size
        frames = np.ndarray(
            (rows, tiles, products, self._frames, self._reach), kind, data, 0, strides
        )
        result = np.empty((rows, tiles, self._frames, products, self._matrix.shape[1]), kind)
        np.matmul(frames, self._matrix, out=result.swapaxes(2, 3))
        return result.reshape(rows, -1)[:, given * self._width : (given + count) * self._width]


@cache
def _low_pass(factor: int, stop: float) -> Floats:
    """`stop`, like `PASSBAND`, is a share of the slower side's Nyquist frequency."""
    length = kaiser_length(_STOPBAND_DB, (stop - PASSBAND) / factor)
    length = 2 * factor * math.ceil(length / (2 * factor)) + 1
    return kaiser_low_pass(length, (PASSBAND + stop) / 2 / factor, _STOPBAND_DB)


class Decimator(Fir):
    """Keeps one sample in `factor`. Nothing folds: two folded harmonics could beat as flicker."""

    def __init__(self, factor: int) -> None:
        super().__init__(_low_pass(factor, 1.0), step=factor)


class Interpolator(Fir):
    """Gives `factor` samples for each one."""

    def __init__(self, factor: int) -> None:
        taps = np.concatenate([_low_pass(factor, 2 - PASSBAND) * factor, np.zeros(factor - 1)])
        super().__init__(taps.reshape(-1, factor)[::-1].T)


class RateChange(NamedTuple):
    """Keeps one sample in `down`, and then makes `up` of each."""

    down: int
    up: int

    @property
    def inputs_each(self) -> float:
        return self.down / self.up

    @property
    def delay(self) -> float:
        """In input samples."""
        stages = self.stages()
        return sum(s.delay * (self.down if isinstance(s, Interpolator) else 1) for s in stages)

    def stages(self) -> list[Fir]:
        stages: list[Fir] = [Decimator(self.down)] if self.down > 1 else []
        return [*stages, Interpolator(self.up)] if self.up > 1 else stages


class Differentiator(Fir):
    """The derivative times `gain`, with time counted in samples."""

    HALF = 16

    def __init__(self, gain: float) -> None:
        offset = np.arange(-self.HALF, self.HALF + 1)
        ideal = -((-1.0) ** offset) / np.where(offset == 0, np.inf, offset)
        taps = ideal * np.kaiser(len(offset), 9)
        super().__init__(taps * gain / (taps @ offset))


def _windowed_sinc(offsets: Floats) -> Floats:
    """Taps that read between samples. `offsets` are theirs from that place, along the last axis."""
    inside = 1 - (offsets / HALF_TAPS) ** 2
    taps = np.sinc(offsets) * np.i0(_KAISER_BETA * np.sqrt(np.maximum(inside, 0))) * (inside >= 0)
    return np.asarray(taps / taps.sum(axis=-1, keepdims=True))


class Aligner:
    """Brings into step rows that are each `late` by some samples, whole or not, of either sign.

    As with `Fir`, output k is centred on sample k + `delay`.
    """

    def __init__(self, late: Sequence[float]) -> None:
        self.delay = HALF_TAPS + math.ceil(max(map(abs, late)))
        offsets = np.arange(-self.delay, self.delay + 1.0)
        self._filters = [
            (np.flatnonzero(np.equal(late, shift)), Fir(_windowed_sinc(offsets - shift)))
            for shift in set(late)
        ]
        self._order = np.argsort(np.concatenate([rows for rows, _ in self._filters]))

    def push(self, samples: Floats) -> Floats:
        return np.vstack([fir.push(samples[rows]) for rows, fir in self._filters])[self._order]


@cache
def _taps() -> Floats:
    """One row for each fraction of a sample."""
    fractions = np.arange(_PHASES + 1)[:, None] / _PHASES
    return _windowed_sinc(np.arange(1 - HALF_TAPS, HALF_TAPS + 1) - fractions)


class Sampler:
    """Reads a stream between its samples, by a windowed sinc. Positions count from its first."""

    def __init__(self) -> None:
        self._samples: Floats = np.empty(0)
        self._first = 0

    @property
    def earliest(self) -> int:
        return self._first + HALF_TAPS - 1

    @property
    def limit(self) -> int:
        """Positions from `earliest` up to this one, and not including it, can be read."""
        return self._first + len(self._samples) - HALF_TAPS

    def append(self, samples: Floats) -> None:
        self._samples = np.concatenate([self._samples, samples])

    def forget_before(self, position: float) -> None:
        count = min(max(int(position) - self.earliest, 0), len(self._samples))
        self._samples = self._samples[count:]
        self._first += count

    def at(self, positions: Floats) -> Floats:
        values = np.empty(len(positions))
        if not len(positions):
            return values
        whole = positions.astype(np.intp)
        phases = np.rint((positions - whole) * _PHASES).astype(np.intp)
        rows = whole - self.earliest
        neighbours = sliding_window_view(self._samples, 2 * HALF_TAPS)
        for start in range(0, len(positions), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            values[part] = np.einsum("ij,ij->i", neighbours[rows[part]], _taps()[phases[part]])
        return values
