"""Rows that carry their own times, turned into evenly sampled blocks."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

import numpy as np
from scipy import ndimage

from flickerd._base.blocks import NS, Block, Floats, Timebase
from flickerd.sources.files.recording import MAX_VALUE, TIME_RANGE_NS, Recording
from flickerd.sources.files.timestamps.gaps import are_true_instants, find_jumps, find_rate

# Times in seconds from the first sample, and the values, one row for each channel.
Rows = tuple[Floats, Floats]

_MARGIN_ROWS = 4096
_SPLINE_ORDER = 5
_SPLINE_MARGIN = 48
# Longer steps are under 8 samples a cycle, and no longer describe the wave.
_LONGEST_STEP_S = 2.6e-3
_MAX_UPSAMPLING = 64
_LEFT_OVER_S = 0.05
_MISSING = "time is missing in the file"


class Timed(Recording):
    """A recording whose rows carry their own times.

    Rows are counted as evenly spaced, and their times only show gaps and correct the clock.
    Where the rate really changes, the rows are resampled to `rate_hz` instead.
    """

    resampled = False
    _respaced = False
    _last_s = 0.0

    @abstractmethod
    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        """The whole file in pieces. Every time is finite."""

    def rate_from(self, times: Floats, values: Floats) -> float | None:
        """The rate of the file's first rows."""
        rate_hz = find_rate(times)
        if rate_hz and abs(np.diff(times) * rate_hz - 1).max() > 0.01:
            changes = find_jumps(times, 1 / rate_hz).uneven and _is_fine(times)
            self.resampled = changes or are_true_instants(times, _finite(values), 1 / rate_hz)
        return rate_hz

    def evened(self, times: Floats, values: Floats, rows: int) -> Floats:
        """A rough resampling, good enough for an excerpt."""
        if not len(times):
            return values
        count = int(np.clip((times[-1] - times[0]) * self.rate_hz, 0, rows))
        grid = times[0] + np.arange(count) / self.rate_hz
        return np.array([np.interp(grid, times, row) for row in _finite(values)])

    def blocks(self, channels: Sequence[int]) -> Iterator[Block]:
        return self._evenly(self.timed_rows(channels))

    def stored(self) -> Iterator[Floats]:
        pieces: list[Floats] = []

        def noted() -> Iterator[Rows]:
            for rows in self.timed_rows(range(len(self.channels))):
                pieces.append(rows[1])
                # Pass on the times alone: `_evenly` is run only for its warnings.
                yield rows[0], rows[1][:0]

        for _ in self._evenly(noted()):
            yield from pieces
            pieces.clear()
        yield from pieces

    def span_s(self, stored_rows: int) -> float:
        return self._last_s + 1 / self.rate_hz if stored_rows else 0.0

    def _evenly(self, source: Iterator[Rows]) -> Iterator[Block]:
        source = map(self._checked, source)
        blocks = self._resample(source, 0) if self.resampled else self._count(source)
        count, missing_s, first_s, end = 0, 0.0, 0.0, 0
        for block in blocks:
            if block.first > end:
                first_s = first_s if count else end / self.rate_hz
                count, missing_s = count + 1, missing_s + (block.first - end) / self.rate_hz
            end = block.end
            yield block
        if count:
            self.warn(
                f"{missing_s:.6g} s is missing in {count} gap{'s' * (count > 1)}, "
                f"the first at {first_s:.6g} s."
            )
        if (left_s := self._last_s - end / self.rate_hz) > _LEFT_OVER_S and self._respaced:
            self.warn(f"Its last {left_s:.4g} s cannot be metered: the samples are too far apart.")

    def _checked(self, rows: Rows) -> Rows:
        times = rows[0]
        if len(times):
            for end_s in (float(times.min()), float(times.max())):
                is_date = abs(end_s) < 1e10 and self.start_ns + round(end_s * NS) in TIME_RANGE_NS
                if not is_date or abs(end_s) * self.rate_hz > 2**52:
                    raise self.error("one of its times is absurdly far from the first. Correct it.")
            self._last_s = max(self._last_s, float(times[-1]))
        return rows

    def _count(self, source: Iterator[Rows]) -> Iterator[Block]:
        first, timebase, period_s = 0, self.timebase, 1 / self.rate_hz
        for (times, values), start, stop, rest in _windows(source, _MARGIN_ROWS, self.block_rows):
            jumps = find_jumps(times, period_s)
            if jumps.uneven:
                self._require_fine(times)
                yield from self._resample(chain([(times, values)], rest), first, times[start])
                return
            sizes = dict(zip(jumps.rows.tolist(), jumps.periods.tolist(), strict=True))
            edges = sorted({start, stop, *(row for row in sizes if start < row < stop)})
            for row, end in pairwise(edges):
                periods = sizes.get(row, 0.0)
                first += max(1, round(periods)) if periods > 0 else 0
                near = times[row : min(end, row + 64)]
                stamp_s = float(np.median(near - np.arange(len(near)) * period_s))
                stamp_ns = self.start_ns + round(stamp_s * NS)
                off_s = (stamp_ns - timebase.utc_ns(first)) / NS
                if periods < 0 or abs(off_s) > (0.25 + jumps.band) * period_s:
                    timebase = Timebase(first, stamp_ns, self.rate_hz)
                if periods < 0:
                    self.warn(
                        f"Time runs back by {-off_s:.6g} s to {stamp_s:.6g} s. It is taken as a "
                        "step of the clock.",
                        "backwards",
                    )
                reason = None if not periods else _MISSING if periods > 0 else "time runs back"
                step_s = off_s if periods < 0 else 0
                yield Block(values[:, row:end], first, timebase, reason, step_s)
                first += end - row

    def _require_fine(self, times: Floats) -> None:
        if not _is_fine(times):
            raise self.error(
                f"its sample rate changes between {times[0]:.6g} s and {times[-1]:.6g} s, and its "
                "times are too coarse to follow. Split it there, or export finer times."
            )

    def _resample(self, source: Iterator[Rows], first: int, from_s: float = 0) -> Iterator[Block]:
        from scipy.interpolate import make_interp_spline

        self.warn(f"Its samples are not evenly spaced, and are resampled to {self.rate_hz:.9g} Hz.")
        self._respaced = True
        timebase = Timebase(first, self.start_ns + round(from_s * NS), self.rate_hz)
        done = 0
        for (times, values), _, stop, _ in _windows(source, _SPLINE_MARGIN, self.block_rows // 4):
            places = (times - from_s) * self.rate_hz
            values = _finite(values)
            until = places[min(stop, len(places) - 1)]
            for stretch in self._unbroken(times, values):
                x = places[stretch]
                low = max(done, int(np.ceil(x[0] - 1e-6)))
                high = int(np.floor(min(x[-1], until) + 1e-6)) + 1
                if low >= high:
                    continue
                spline = None
                if len(values):
                    spline = make_interp_spline(x, values[:, stretch], _SPLINE_ORDER, axis=1)
                for k in range(low, high, self.block_rows):
                    grid = np.arange(k, min(k + self.block_rows, high))
                    samples = spline(grid) if spline else np.empty((0, len(grid)))
                    yield Block(samples, first + k, timebase, _MISSING if k > done else None)
                    done = int(grid[-1]) + 1

    def _unbroken(self, times: Floats, values: Floats) -> Iterator[slice]:
        """The stretches that can be interpolated: no gap, no missing value, and long enough."""
        if len(times) <= _SPLINE_ORDER:
            return
        steps = np.diff(times)
        usual = ndimage.rank_filter(steps, -4, 33, mode="mirror") if len(steps) > 33 else steps
        longest_s = min(max(_LONGEST_STEP_S, 2 / self.rate_hz), _MAX_UPSAMPLING / self.rate_hz)
        present = np.asarray(np.isfinite(values).all(axis=0))
        broken = (steps * self.rate_hz < 1e-4) | (steps > np.minimum(1.5 * usual, longest_s))
        breaks = np.flatnonzero(broken | ~present[1:] | ~present[:-1]) + 1
        edges = np.concatenate([[0], breaks, [len(times)]])
        for k in np.flatnonzero(np.diff(edges) > _SPLINE_ORDER):
            yield slice(edges[k], edges[k + 1])


def _is_fine(times: Floats) -> bool:
    """Resampling at stamps that are rounded or jittered would read as flicker."""
    steps = np.diff(times)
    return bool(np.quantile(abs(np.diff(steps)), 0.8) <= 0.02 * np.median(abs(steps)))


def _finite(values: Floats) -> Floats:
    return np.where(np.abs(values) < MAX_VALUE, values, np.nan)


def _windows(
    source: Iterator[Rows], margin: int, size: int
) -> Iterator[tuple[Rows, int, int, Iterator[Rows]]]:
    """Overlapping windows, the part of each that is new and has its margins, and what is unread."""
    held: list[Rows] = []
    start = 0
    while True:
        piece = next(source, None)
        held += [piece] if piece else []
        count = sum(len(times) for times, _ in held)
        if piece and count < 2 * margin + size:
            continue
        if count <= start:
            return
        times = np.concatenate([times for times, _ in held])
        values = np.concatenate([values for _, values in held], axis=1)
        yield (times, values), start, count - margin if piece else count, source
        if not piece:
            return
        held, start = [(times[-2 * margin :], values[:, -2 * margin :])], margin
