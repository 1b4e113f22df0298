"""Meters a series in pieces at once, with the results that one meter would give.

Each piece has meters of its own, which begin some legs early. Its legs count only from one at whose
end those meters remember what the meters before them do. Until then the earlier ones go on: a load
that has been idle all night leaves the later ones no impedance, however early they began.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from operator import le

from flickerd._base.blocks import NS
from flickerd.measure.intervals.calendar import INTERVAL_NS, INTERVAL_S
from flickerd.measure.memory import agree, is_no_higher
from flickerd.offline import legs
from flickerd.offline.infer import Series
from flickerd.offline.legs import Leg, LegTask
from flickerd.offline.metering import Batch, meter_whole
from flickerd.offline.pools import JobPool

# The lead-in: this many legs, after this long for the filters to settle.
_LEAD_LEGS, _SETTLE_S = 3, 240
# So that records come as the work goes on. The lead-in then adds a twenty-fifth.
_MOST_LEGS = 96
# Of a task, which is what a killed process loses, and how often the progress moves.
_TASK_LEGS = 6
# Until the first gap, a leg ends in the block after a tick, so that pieces compare fresh results.
_AFTER_TICK_S = 2
# This share of a leg's progress waits until its records are given, as it may be metered again.
_WHEN_GIVEN = 0.2


def batches_of(
    series: Series,
    topics: frozenset[str],
    pool: JobPool | None,
    advance: Callable[[float], None],
) -> Iterator[Batch]:
    """In order. `advance` gets counts of samples that have been metered."""
    if not pool:
        return meter_whole(series, topics, advance)
    return _Split(series, topics, pool, advance).batches()


@dataclass
class _Piece:
    """One set of meters. Legs are numbered through the series."""

    share: range
    # It is to meter the legs from `next` up to `stop`, and has metered `legs`.
    next: int
    stop: int
    legs: dict[int, Leg] = field(default_factory=dict)
    meters: bytes | None = None
    running: bool = False
    failed: bool = False

    def is_due(self, number: float = math.inf) -> bool:
        """Whether it has yet to meter this leg or an earlier one."""
        return self.next < min(self.stop, number + 1) and not self.failed


class _Split:
    """Keeps the pool busy with the earliest pieces, and joins the pieces' legs."""

    def __init__(
        self,
        series: Series,
        topics: frozenset[str],
        pool: JobPool,
        advance: Callable[[float], None],
    ) -> None:
        self._series, self._topics, self._pool, self._advance = series, topics, pool, advance
        files = series.files
        length = round(INTERVAL_S * files.rate_hz)
        first_s = -series.start_ns % INTERVAL_NS / NS + _AFTER_TICK_S
        # Where each leg begins, and where the last ends.
        inner = range(round(first_s * files.rate_hz), files.rows, length)
        self._edges: list[float] = [0, *inner, math.inf]
        self._pieces = _pieces(len(self._edges) - 1, pool.jobs, files.seekable)
        self._running: dict[Future[tuple[list[Leg], bytes]], _Piece] = {}
        # The highest that each `Peak` has been in the legs that count.
        self._peaks: list[float] = []

    def batches(self) -> Iterator[Batch]:
        """The legs that count are always those of the first piece."""
        for number in range(len(self._edges) - 1):
            piece = self._pieces[0]
            if number == piece.stop:
                # Beyond its share, each time twice as far.
                piece.stop = min(2 * number - piece.share.stop + 1, self._pieces[1].share.stop)
            leg = self._wait_for(piece, number).pop(number)
            self._peaks = list(map(max, leg.peaks, self._peaks or leg.peaks))
            for place, warned in leg.warned.items():
                for kind, message in warned.items():
                    self._series.files.recordings[place].warn(message, kind)
            self._advance(_WHEN_GIVEN * self._samples_in(number, number + 1))
            yield from leg.batches
            if leg.error:
                raise leg.error
            self._pieces[1:] = [each for each in self._pieces[1:] if each.share.stop > number + 1]
            if len(self._pieces) > 1 and self._can_take_over(self._pieces[1], number, leg):
                del self._pieces[0]

    def _can_take_over(self, later: _Piece, number: int, leg: Leg) -> bool:
        if number + 1 < later.share.start or number not in self._wait_for(later, number):
            return False
        theirs = later.legs[number]
        if not all(map(agree, leg.memories, theirs.memories)):
            return False
        if not all(map(is_no_higher, theirs.peaks, self._peaks)):
            return False
        coming = (each for k, each in self._wait_for(later).items() if k > number)
        return not later.failed and all(all(map(le, self._peaks, c.headroom)) for c in coming)

    def _wait_for(self, piece: _Piece, number: float = math.inf) -> dict[int, Leg]:
        """Its legs, once it has got past this one. Idle processes take the earliest pieces."""
        while piece.is_due(number):
            for each in self._pieces:
                if each.is_due() and not each.running and len(self._running) < self._pool.jobs:
                    each.running = True
                    self._running[self._pool.executor.submit(legs.run, self._task(each))] = each
            for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                self._take(self._running.pop(future), *future.result())
        return piece.legs

    def _task(self, piece: _Piece) -> LegTask:
        files, first = self._series.files, round(self._edges[piece.next])
        if piece.meters is None:
            first = max(first - round(_SETTLE_S * files.rate_hz), 0)
        # A file that cannot be sought in is read from its start for each task.
        stop = min(piece.next + _TASK_LEGS, piece.stop) if files.seekable else piece.stop
        ends = self._edges[piece.next + 1 : stop + 1]
        peaks = self._peaks if piece is self._pieces[0] else []
        return LegTask(self._series, self._topics, piece.meters, peaks, first, ends)

    def _take(self, piece: _Piece, done: list[Leg], meters: bytes) -> None:
        first = piece.next
        piece.legs.update(enumerate(done, first))
        piece.next, piece.meters = first + len(done), meters
        piece.running, piece.failed = False, done[-1].error is not None
        own = self._samples_in(max(first, piece.share.start), min(piece.next, piece.share.stop))
        self._advance((1 - _WHEN_GIVEN) * own)

    def _samples_in(self, first: int, stop: int) -> float:
        start, end = (min(self._edges[k], self._series.files.rows) for k in (first, stop))
        return max(end - start, 0)


def _pieces(count: int, jobs: int, seekable: bool) -> list[_Piece]:
    """For `count` legs. Each has as many to meter as the others, its lead-in included."""
    rounds = math.ceil(count / (jobs * _MOST_LEGS)) if seekable else 1
    shares = max(min(jobs * rounds, count - _LEAD_LEGS - 1), 1)
    stops = [_LEAD_LEGS + round(k * (count - _LEAD_LEGS) / shares) for k in range(1, shares + 1)]
    return [
        _Piece(range(first, stop), max(first - _LEAD_LEGS, 0), stop)
        for first, stop in zip([0, *stops], stops, strict=False)
    ]
