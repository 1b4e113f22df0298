"""The `cycles` and `live` records, which are only made while someone wants them."""

import math
from typing import Any

import numpy as np

from flickerd._base.blocks import NS, Floats, to_datetime
from flickerd.measure.chain import Measured, PhaseFields
from flickerd.measure.intervals.short_term import Averages
from flickerd.measure.settings import MeterSettings
from flickerd.records import Cycles, Live


def cycle_records(
    settings: MeterSettings, values: dict[str, Floats], start_ns: int, end_ns: int
) -> list[Cycles]:
    """One for each phase name. Each of `values` is (phase names or phases, cycles).

    The frequency has one row for them all.
    """
    start, end = to_datetime(start_ns), to_datetime(end_ns)
    listed = {name: [_known(row) for row in rows.tolist()] for name, rows in values.items()}
    listed["frequency_hz"] *= len(settings.phase_names)
    return [
        Cycles(
            point=settings.point,
            phase=phase,
            start=start,
            end=end,
            **{name: rows[index] for name, rows in listed.items() if index < len(rows)},
        )
        for index, phase in enumerate(settings.phase_names)
    ]


def _known(values: list[float]) -> Any:
    """With None for each NaN."""
    return [None if math.isnan(v) else v for v in values] if math.isnan(sum(values)) else values


class LiveSecond:
    """The averages and the highest Pinst of one second."""

    def __init__(self, settings: MeterSettings) -> None:
        self._settings, self._averages = settings, Averages()
        self._pinst_max = np.full(settings.phases, np.nan)

    def add(self, measured: Measured, pinst: Floats) -> None:
        """`pinst` is that of v2: (phases, values)."""
        self._averages.add(measured)
        if pinst.size:
            self._pinst_max = np.fmax(self._pinst_max, pinst.max(axis=1))

    def records(self, end_ns: int, so_far: PhaseFields | None, **shared: Any) -> list[Live]:
        """One for each phase name, with the `shared` fields too. A dead phase has no flicker."""
        records = []
        for index, phase in enumerate(self._settings.phase_names):
            fields = self._averages.fields(index) | shared
            ratio = self._settings.voltage_ratio if phase == "positive" else 1
            if fields["v2_rms"] * ratio > self._settings.interruption_v:
                fields |= so_far[index] if so_far else {}
                if phase != "positive" and np.isfinite(self._pinst_max[index]):
                    fields["pinst"] = float(self._pinst_max[index])
            records.append(
                Live(
                    point=self._settings.point,
                    phase=phase,
                    start=to_datetime(end_ns - NS),
                    end=to_datetime(end_ns),
                    v1_rms=self._averages.mean("v1_rms", index),
                    **fields,
                )
            )
        return records
