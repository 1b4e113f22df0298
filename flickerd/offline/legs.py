"""One task of a split recording: meters some legs, and hands its meters on.

A leg is the blocks that begin within some ten minutes' samples.
"""

import math
import pickle
import socket
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from flickerd.errors import FlickerdError
from flickerd.measure.memory import Memory
from flickerd.measure.meter import Meter
from flickerd.offline.infer import Series
from flickerd.offline.metering import Batch, batches_for, blocks_of, last_batches, new_meters

# A later piece begins with short intervals, whose peaks no whole one has. They end in these legs.
_ODD_LEGS = 2


class Leg(NamedTuple):
    """What the meters found in a leg, and what they then remembered."""

    batches: list[Batch]
    memories: list[Memory]
    # For each `Peak` of each meter: its value, and its headroom in this leg.
    peaks: list[float]
    headroom: list[float]
    # What reading has found odd so far, by the file's place in the series.
    warned: dict[int, dict[str, str]]
    # Why reading stopped in this leg, if it did.
    error: FlickerdError | OSError | None


class LegTask(NamedTuple):
    """Positions are counts of the series' samples."""

    series: Series
    topics: frozenset[str]
    # As the last task left them, or None for new ones.
    meters: bytes | None
    # What each `Peak` has been at least, if that is known.
    peaks: Sequence[float]
    first: int
    # Where each leg ends. The series' last ends at infinity.
    ends: Sequence[float]


def run(task: LegTask) -> tuple[list[Leg], bytes]:
    """The legs, as far as any with an error; and the meters."""
    files = task.series.files.recordings
    if unseen := next((file for file in (files[0], files[-1]) if not file.path.exists()), None):
        raise unseen.error(
            f"a worker on {socket.gethostname()} does not see it. Put the recordings, unpacked, "
            "where every worker has them under the same path."
        )
    meters: list[Meter] = pickle.loads(task.meters) if task.meters else _begin(task)
    peaks = [peak for meter in meters for peak in meter.peaks]
    for peak, value in zip(peaks, task.peaks, strict=False):
        peak.raise_to(value)
    legs: list[Leg] = []
    for batches, error in _each_leg(task, meters):
        if task.first and not task.meters and len(legs) == _ODD_LEGS - 1:
            for peak in peaks:
                peak.value = 0.0
        memories = [meter.memory() for meter in meters]
        values, headroom = [peak.value for peak in peaks], [peak.take_headroom() for peak in peaks]
        warned = {place: dict(file.warned) for place, file in enumerate(files) if file.warned}
        legs.append(Leg(batches, memories, values, headroom, warned, error))
    return legs, pickle.dumps(meters)


def _each_leg(
    task: LegTask, meters: list[Meter]
) -> Iterator[tuple[list[Batch], FlickerdError | OSError | None]]:
    series, ends = task.series, task.ends
    batches: list[Batch] = []
    try:
        for count, block in blocks_of(series, task.first):
            while count >= ends[0]:
                yield batches, None
                batches, ends = [], ends[1:]
                if not ends:
                    return
            batches += batches_for(series, meters, block)
    except (FlickerdError, OSError) as error:
        yield batches, error
        return
    for end in ends:
        yield batches + (last_batches(meters) if end == math.inf else []), None
        batches = []


def _begin(task: LegTask) -> list[Meter]:
    """New meters that have the series' raster. To them, the rest before `first` is a gap."""
    meters = new_meters(task.series, task.topics)
    # The first piece meets any error here too, and gives it in its place among the records.
    with suppress(FlickerdError, OSError):
        for count, block in blocks_of(task.series):
            if count >= task.first or all(meter.has_raster for meter in meters):
                break
            list(batches_for(task.series, meters, block))
    return meters
