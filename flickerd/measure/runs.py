"""Sorts blocks into unbroken runs of usable samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from flickerd._base.blocks import Block, Floats, side_by_side

# No instrument transformer gives this, and sums of its square stay within single precision.
_LARGEST = 1e12


@dataclass(frozen=True, slots=True)
class RunPart:
    """Usable samples, (rows, samples), that follow on from the last part or open a run."""

    samples: Floats
    first: int
    opens_run: bool
    # Why the run before it ended, if there was one.
    reason: str | None


class RunSplitter:
    """Finds the runs. One under `shortest` samples cannot start the filters, and counts as gap."""

    def __init__(self, shortest: int, precision: DTypeLike) -> None:
        self.reason: str | None = None
        self._shortest, self._precision = shortest, precision
        self._next: int | None = None
        self._held: list[Floats] = []
        # How many of the latest samples may yet become a run.
        self.undecided = 0
        self.flowing = False

    def push(self, block: Block) -> Iterator[RunPart | None]:
        """Gives None where a run ends."""
        if block.gap_reason or self._next not in (None, block.first):
            yield from self.interrupt(block.gap_reason or "samples are missing")
        self._next = block.end
        samples = block.samples
        if not samples.size:
            return
        if samples.min() > -_LARGEST and samples.max() < _LARGEST:
            yield from self._take(samples, block.first)
            return
        bad = np.flatnonzero(~(np.abs(samples) < _LARGEST).all(axis=0))
        yield from self._take(samples[:, : bad[0]], block.first)
        starts, stops = bad + 1, np.append(bad[1:], samples.shape[1])
        worth = stops - starts >= self._shortest
        worth[-1] = True
        for start, stop in zip(starts[worth].tolist(), stops[worth].tolist(), strict=True):
            yield from self.interrupt("samples are empty or not numbers")
            yield from self._take(samples[:, start:stop], block.first + start)

    def interrupt(self, reason: str | None) -> Iterator[None]:
        self._held, self.undecided = [], 0
        self.reason = self.reason or reason
        if self.flowing:
            self.flowing = False
            yield None

    def _take(self, samples: Floats, first: int) -> Iterator[RunPart]:
        if not samples.size:
            return
        # The caller may reuse its array, and the meter keeps samples from one push to the next.
        samples = np.array(samples, self._precision, order="C")
        if self.flowing:
            yield RunPart(samples, first, False, None)
            return
        self._held.append(samples)
        first -= self.undecided
        self.undecided += samples.shape[1]
        if self.undecided >= self._shortest:
            part = RunPart(np.hstack(self._held), first, True, self.reason)
            self._held, self.undecided, self.reason, self.flowing = [], 0, None, True
            yield part


class SampleBuffer:
    """Consecutive samples that wait to be worked on."""

    def __init__(self) -> None:
        self.first = self.end = 0
        self._parts: list[Floats] = []

    def __len__(self) -> int:
        return self.end - self.first

    def add(self, samples: Floats, first: int) -> None:
        """The count may jump only while the buffer is empty."""
        self._parts.append(samples)
        self.first, self.end = first - len(self), first + samples.shape[1]

    def put_back(self, samples: Floats) -> None:
        """Undoes the last `take`."""
        self._parts.insert(0, samples)
        self.first -= samples.shape[1]

    def take(self, count: int) -> Floats:
        self.first += count
        taken = []
        while count:
            part = self._parts.pop(0)
            if part.shape[1] > count:
                self._parts.insert(0, part[:, count:])
            taken.append(part[:, :count])
            count -= taken[-1].shape[1]
        return side_by_side(taken)
