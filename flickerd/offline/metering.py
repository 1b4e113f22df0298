"""The meters of one series of files: blocks in, entries out."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import NS, Block
from flickerd.measure.intervals.ledger import Entry
from flickerd.measure.meter import Meter
from flickerd.offline.infer import Job, Series
from flickerd.sources.files.recording import Recording


class Batch(NamedTuple):
    """What one point's meter made of a block."""

    # Its place among the series' points.
    point: int
    entries: list[Entry]
    warnings: list[str]
    # From the series' start to the block's end.
    span_s: float


def new_meters(series: Series, topics: frozenset[str]) -> list[Meter]:
    meters = [Meter(job.settings) for job in series.jobs]
    for meter in meters:
        meter.subscribe(topics)
    return meters


def meter_whole(
    series: Series, topics: frozenset[str], advance: Callable[[int], None]
) -> Iterator[Batch]:
    """In this process. `advance` gets each block's length."""
    meters = new_meters(series, topics)
    for _, block in blocks_of(series):
        advance(block.samples.shape[1])
        yield from batches_for(series, meters, block)
    yield from last_batches(meters)


def blocks_of(series: Series, skip: int = 0) -> Iterator[tuple[int, Block]]:
    """As `Joined.blocks`, for the channels of every point."""
    # glibc keeps freed memory up to twice the largest block, under 32 MiB, that it has had to
    # unmap. Without this one, each pass would fault every page of its arrays in again.
    np.empty(31 << 20, np.uint8)
    return series.files.blocks(_channels(series), series.start_ns, skip)


def batches_for(series: Series, meters: list[Meter], block: Block) -> Iterator[Batch]:
    channels = _channels(series)
    span_s = (block.timebase.utc_ns(block.end) - series.start_ns) / NS
    for index, (job, meter) in enumerate(zip(series.jobs, meters, strict=True)):
        rows = _rows_of(job, block, channels)
        if job.most_rms_v:
            rows = _possible(rows, job, series.files.head)
        yield Batch(index, meter.entries_for(rows), meter.warnings, span_s)


def last_batches(meters: list[Meter]) -> list[Batch]:
    return [Batch(k, meter.last_entries(), meter.warnings, 0) for k, meter in enumerate(meters)]


def _channels(series: Series) -> list[int]:
    return list(dict.fromkeys(k for job in series.jobs for k in job.channels))


def _rows_of(job: Job, block: Block, channels: list[int]) -> Block:
    samples = block.samples
    if list(job.channels) != channels:
        samples = samples[[channels.index(k) for k in job.channels]]
    if (job.factors != 1).any():
        samples = samples * job.factors.astype(samples.dtype)
    return replace(block, samples=samples)


def _possible(block: Block, job: Job, file: Recording) -> Block:
    """An rms log's block, with a gap for each voltage that no supply can have."""
    samples = block.samples.copy()
    volts = samples[: job.settings.phases]
    if (impossible := (volts < 0) | (volts > job.most_rms_v)).any():
        message = (
            f"{volts[impossible][0]:.6g} V cannot be an rms voltage here, and counts as a gap."
        )
        file.warn(message, "impossible")
        volts[impossible] = np.nan
    return replace(block, samples=samples)
