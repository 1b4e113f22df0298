"""`flickerd.inspect`: what a recording holds."""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from flickerd._base.blocks import to_datetime
from flickerd.offline.options import AnalysisOptions, PathName
from flickerd.sources.files.formats import open_recording
from flickerd.sources.files.recording import MAX_VALUE, ObservationSummary


@dataclass(frozen=True)
class ChannelSummary:
    name: str
    unit: str
    # In the file's own units. None if the channel has no values.
    rms: float | None


@dataclass(frozen=True)
class Inspection:
    """What `flickerd inspect` prints. None stands for what the file does not say."""

    format: str
    sample_rate_hz: float | None
    samples: int
    duration_s: float | None
    start: datetime | None
    channels: list[ChannelSummary]
    warnings: list[str]
    # All those of a PQDIF file. The fields above are of the one that was chosen.
    observations: list[ObservationSummary]


def inspect(
    path: PathName,
    *,
    rate_hz: float | None = None,
    time_zone: str | None = None,
    observation: int | None = None,
) -> Inspection:
    """Reads a whole recording once, and describes it. The options are as for `analyze`."""
    options = AnalysisOptions(
        {"rate_hz": rate_hz, "time_zone": time_zone, "observation": observation}
    )
    file = open_recording(Path(path), options.hints)
    rows = 0
    squares, counts = np.zeros(len(file.channels)), np.zeros(len(file.channels), int)
    for samples in file.stored():
        present = np.abs(samples) < MAX_VALUE
        values = samples if present.all() else np.where(present, samples, 0)
        rows += samples.shape[1]
        squares += np.einsum("ij,ij->i", values, values, dtype=float)
        counts += present.sum(axis=1)
    warnings = [doubt for doubt in (file.rate_doubt, file.date_doubt) if doubt]
    warnings = [doubt[0].upper() + doubt[1:] for doubt in warnings] + file.warnings
    if not rows:
        warnings.append("It holds no samples.")
    if lacking := [
        f'{missing} in "{c.name}"'
        for c, n in zip(file.channels, counts, strict=True)
        if (missing := (c.samples or rows) - n)
    ]:
        warnings.append(f"Values are missing, and count as gaps: {', '.join(lacking[:12])}.")
    return Inspection(
        format=file.info.format,
        sample_rate_hz=None if file.rate_doubt else file.rate_hz,
        samples=rows,
        duration_s=None if file.rate_doubt else float(f"{file.span_s(rows):.11g}"),
        start=to_datetime(file.start_ns) if file.dated and not file.date_doubt else None,
        channels=[
            ChannelSummary(c.name, c.unit, math.sqrt(total / n) if n else None)
            for c, total, n in zip(file.channels, squares, counts, strict=True)
        ],
        warnings=warnings,
        observations=list(file.observations),
    )
