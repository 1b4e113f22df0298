"""An observation's waveforms, each at its own rate, on the times of the fastest."""

from bisect import bisect_left

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.sources.files.pqdif.observations import Points, Quantity

_SPLINE_ORDER = 5
_SPLINE_MARGIN = 48
_FLOAT32_ERROR = 2.0**-23


class Sampling:
    """When a waveform was sampled. Times that are even but for their rounding are made even."""

    def __init__(self, times: Points) -> None:
        seconds, self.times, self.count = times.read(), times, times.count
        self.first_s, self.span_s = float(seconds[0]), float(seconds[-1] - seconds[0])
        self.rate_hz, self.even, self.rising = 0.0, False, False
        if self.count <= _SPLINE_ORDER or not self.span_s > 1e-12:
            return
        step_s = self.span_s / (self.count - 1)
        rounding_s = _FLOAT32_ERROR * float(abs(seconds[[0, -1]]).max())
        off_s = abs(seconds - self.first_s - step_s * np.arange(self.count)).max()
        self.even = bool(off_s <= max(step_s / 4, 2 * rounding_s * (times.stored.itemsize == 4)))
        self.rising = self.even or bool((np.diff(seconds) > 0).all())
        if self.even:
            # A step of four bytes gives 15359.9992 Hz for 15360.
            self.rate_hz = round_hz = float(f"{1 / step_s:.6g}")
            if abs(round_hz * step_s - 1) > _FLOAT32_ERROR:
                self.rate_hz = 1 / step_s
            runs = np.array([1, self.count, 1 / self.rate_hz])
            self.times = Points(runs, self.count, 1.0, self.first_s, stepped=True)
        elif self.rising:
            self.rate_hz = 1 / max(float(np.median(np.diff(seconds))), 1e-12)

    def row_at(self, time_s: float) -> int:
        return bisect_left(range(self.count), time_s, key=self._time_s)

    def _time_s(self, row: int) -> float:
        return float(self.times.read(slice(row, row + 1))[0])

    def is_like(self, other: "Sampling") -> bool:
        if not (self.even and other.even):
            return self is other
        same = (self.count, self.rate_hz) == (other.count, other.rate_hz)
        return same and abs(self.first_s - other.first_s) * self.rate_hz < 1e-4


def samplings_of(quantities: list[Quantity]) -> list[Sampling]:
    """One for each waveform; the same one for those with the same times."""
    made: dict[object, Sampling] = {}
    samplings = []
    for times in (quantity.times for quantity in quantities):
        key = hash(times.stored[: times.count].tobytes()), times.count, times.scale, times.offset
        samplings.append(made.setdefault(key, made.get(key) or Sampling(times)))
    return samplings


def interpolated(values: Points, own: Sampling, times_s: Floats) -> Floats:
    """A waveform at other times, which rise. NaN in its gaps, and over a step beyond its ends."""
    from scipy.interpolate import make_interp_spline

    first = max(0, own.row_at(times_s[0]) - _SPLINE_MARGIN)
    part = slice(first, min(own.row_at(times_s[-1]) + _SPLINE_MARGIN, own.count))
    x, y = (own.times.read(part) - own.first_s) * own.rate_hz, values.read(part)
    wanted, result = (times_s - own.first_s) * own.rate_hz, np.full(len(times_s), np.nan)
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    steps = np.diff(x)
    for run in np.split(np.arange(len(x)), np.flatnonzero((steps > 1.5) | (steps < 0.1)) + 1):
        if len(run) > _SPLINE_ORDER:
            inside = slice(*np.searchsorted(wanted, [x[run[0]] - 1e-3, x[run[-1]] + 0.999]))
            result[inside] = make_interp_spline(x[run], y[run], _SPLINE_ORDER)(wanted[inside])
    return result
