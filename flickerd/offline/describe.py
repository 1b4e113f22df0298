"""What `flickerd inspect` says of a recording. It reads the whole file once."""

import math
from typing import Any

import numpy as np

from flickerd._base.blocks import to_datetime
from flickerd.sources.files.recording import MAX_VALUE, Recording


def summarise(file: Recording) -> dict[str, Any]:
    rows = 0
    squares, counts = np.zeros(len(file.channels)), np.zeros(len(file.channels), int)
    for samples in file.stored():
        present = np.abs(samples) < MAX_VALUE
        values = samples if present.all() else np.where(present, samples, 0)
        rows += samples.shape[1]
        squares += np.einsum("ij,ij->i", values, values)
        counts += present.sum(axis=1)
    warnings = [doubt for doubt in (file.rate_doubt, file.date_doubt) if doubt]
    warnings = [doubt[0].upper() + doubt[1:] for doubt in warnings] + file.warnings
    if not rows:
        warnings.append("It holds no samples.")
    if lacking := [
        f'{rows - n} in "{c.name}"' for c, n in zip(file.channels, counts, strict=True) if n < rows
    ]:
        warnings.append(f"Values are missing, and count as gaps: {', '.join(lacking[:12])}.")
    start = to_datetime(file.start_ns).isoformat().replace("+00:00", "Z")
    return {
        "format": file.format,
        "sample_rate_hz": None if file.rate_doubt else file.rate_hz,
        "samples": rows,
        "duration_s": None if file.rate_doubt else float(f"{file.span_s(rows):.11g}"),
        "start": start if file.dated and not file.date_doubt else None,
        "channels": [
            {"name": c.name, "unit": c.unit, "rms": math.sqrt(total / n) if n else None}
            for c, total, n in zip(file.channels, squares, counts, strict=True)
        ],
        "warnings": warnings,
    }
