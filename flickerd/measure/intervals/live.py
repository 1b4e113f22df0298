"""The `cycles` and `live` records, which are only made while someone wants them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flickerd._base.blocks import NS, to_datetime
from flickerd.measure.intervals.levels import Levels
from flickerd.measure.intervals.short_term import IntervalAccumulator
from flickerd.measure.settings import MeterSettings
from flickerd.measure.waveform import Measured, WaveformChain
from flickerd.records import Cycles, Impedance, Live


class Telemetry:
    """For one chain. Where a method takes `rate_hz`, that is the true working rate."""

    def __init__(self, settings: MeterSettings, chain: WaveformChain) -> None:
        self._settings, self._chain = settings, chain
        self._last_pinst = np.full((settings.phases, 1), np.nan)
        self._begin_second()

    def _begin_second(self) -> None:
        self._levels = Levels()
        self._pinst_max = np.full(self._settings.phases, np.nan)

    def cycles(
        self, measured: Measured, utc_ns: Callable[[float], int], rate_hz: float
    ) -> list[Cycles]:
        chain, edges = self._chain, measured.cycles.edges
        # Each cycle gets the newest Pinst that was out when it ended.
        counts = [chain.meter.outputs_for(round(edge) - chain.origin) for edge in edges.tolist()]
        pinst = np.hstack([self._last_pinst, measured.pinst[self._settings.v2]])
        self._last_pinst = pinst[:, -1:]
        values = {**measured.per_cycle, "pinst": pinst[:, np.array(counts[1:]) - counts[0]]}
        if not measured.solved:
            del values["equivalent_v"]
        start, end = (to_datetime(utc_ns(chain.sample_at(edge))) for edge in edges[[0, -1]])
        frequency_hz = (rate_hz / np.diff(edges)).tolist()
        return [
            Cycles(
                point=self._settings.point,
                phase=phase,
                start=start,
                end=end,
                frequency_hz=frequency_hz,
                **{
                    name: rows[index].tolist() for name, rows in values.items() if index < len(rows)
                },
            )
            for index, phase in enumerate(self._settings.phase_names)
        ]

    def add(self, measured: Measured) -> None:
        self._levels.add(measured)
        if measured.pinst.size:
            peak = measured.pinst[self._settings.v2].max(axis=1)
            self._pinst_max = np.fmax(self._pinst_max, peak)

    def live(
        self,
        end_ns: int,
        rate_hz: float,
        tally: IntervalAccumulator | None,
        impedance: Impedance | None,
        over_bound: dict[str, float],
    ) -> list[Live]:
        """The second that ends at `end_ns`. There is no tally while the meter settles."""
        records = []
        for index, phase in enumerate(self._settings.phase_names if self._levels.cycles else ()):
            fields: dict[str, Any] = self._levels.fields(index, rate_hz)
            if tally:
                for field, name in (("pst", "v2"), ("tfl", "tfl"), ("dfl", "dfl")):
                    fields[field] = tally.level(name, index)
            if phase != "positive" and np.isfinite(self._pinst_max[index]):
                fields["pinst"] = float(self._pinst_max[index])
            records.append(
                Live(
                    point=self._settings.point,
                    phase=phase,
                    start=to_datetime(end_ns - NS),
                    end=to_datetime(end_ns),
                    v1_rms=self._levels.mean("v1_rms", index),
                    thevenin=impedance,
                    over_bound=over_bound,
                    **fields,
                )
            )
        self._begin_second()
        return records
