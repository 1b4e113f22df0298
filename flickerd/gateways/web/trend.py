"""Thins a period's intervals to a number of steps, keeping each step's extremes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flickerd.gateways.bits import flags_in
from flickerd.gateways.web.columns import PHASES, SERIES, RecordColumns
from flickerd.records import Phase

_US = 10**6


def thinned(
    columns: RecordColumns,
    starts_us: tuple[int, int],
    interval_s: int,
    steps: int,
    phase: Phase | None,
) -> dict[str, Any]:
    """Only steps that hold a record are given. With no `phase`, a step takes in every phase.

    `highest` and `lowest` are of the valid intervals; a flagged one's Pst is in `flagged`.
    """
    step_s = interval_s * math.ceil((starts_us[1] - starts_us[0]) / (steps * interval_s * _US))
    rows = columns.rows
    rows = rows[rows["phase"] == PHASES.index(phase)] if phase else rows
    rows = rows[np.argsort(rows["start_us"], kind="stable")]
    numbers, firsts = np.unique(rows["start_us"] // (step_s * _US), return_index=True)
    is_flagged = rows["flags"] != 0
    valid = np.where(is_flagged[:, None], np.nan, rows["values"])
    flagged_pst = np.where(is_flagged, rows["values"][:, SERIES.index("pst")], np.nan)
    start_s = (numbers * step_s).tolist()
    flagged = zip(
        start_s,
        np.bitwise_or.reduceat(rows["flags"], firsts).tolist(),
        _listed(np.fmax.reduceat(flagged_pst, firsts)),
        strict=True,
    )
    known = np.isfinite(valid).sum(axis=0).tolist()
    return {
        "step_s": step_s,
        "start_s": start_s,
        **{
            end: {
                name: _listed(values)
                for name, values, has_any in zip(
                    SERIES, extreme.reduceat(valid, firsts).T, known, strict=True
                )
                if has_any
            }
            for end, extreme in (("highest", np.fmax), ("lowest", np.fmin))
        },
        "flagged": [
            {"start_s": at_s, "flags": flags_in(bits), "pst": pst}
            for at_s, bits, pst in flagged
            if bits
        ],
        "miswired_s": (step_s * numbers[np.logical_or.reduceat(rows["miswired"], firsts)]).tolist(),
        "damaged": columns.damaged,
    }


def _listed(values: NDArray[np.floating[Any]]) -> list[float | None]:
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values.tolist()]
