"""Gathers one interval's measurements, and writes its `flicker` records."""

import math
from typing import Any

from flickerd._base.blocks import to_datetime
from flickerd.measure.attribution.emission import WeightedProducts
from flickerd.measure.attribution.feeder import LineFit
from flickerd.measure.attribution.impedance import Estimator
from flickerd.measure.flicker.severity import Classifier
from flickerd.measure.intervals.calendar import Interval
from flickerd.measure.intervals.levels import Levels
from flickerd.measure.settings import MeterSettings
from flickerd.measure.waveform import Measured, WaveformChain, meter_rows
from flickerd.records import Flicker, Referred

# Less than this says nothing about flicker.
_SHORTEST_S = 1.0
# A current or a drop under this share of its base is the converter's noise.
_NOISE = 1e-3
_SETTLED_PCT = 10.0


class IntervalAccumulator:
    def __init__(
        self, settings: MeterSettings, estimator: Estimator | None, chain: WaveformChain
    ) -> None:
        self.settings, self._estimator = settings, estimator
        self._rows, self._metered = meter_rows(settings), chain.metered
        self._pinst_hz = chain.meter.output_hz
        self._ledger = WeightedProducts(settings, chain.products, chain.spike_lag, self._pinst_hz)
        self.clear()

    def clear(self) -> None:
        self._classifier = Classifier(self._metered)
        self._levels = Levels()
        self._ledger.clear()
        self.line = LineFit()
        self._solved = True
        self._began_unsettled = False
        if self._estimator:
            self._estimator.changes.clear()
            self._began_unsettled = not self._estimator.settled

    def restart(self) -> None:
        self._ledger.restart()

    @property
    def measured_s(self) -> float:
        return self._classifier.count / self._pinst_hz

    def add(self, measured: Measured) -> None:
        self._classifier.add(measured.pinst)
        self._levels.add(measured)
        self._ledger.add(measured.weighted, measured.slow_mean, measured.pinst_start_s)
        self._solved &= measured.solved

    def level(self, name: str, phase: int) -> float | None:
        """Pst so far of one of `meter_rows`; None if there is no such signal to meter."""
        rows = self._rows.get(name)
        if rows is None or rows.start + phase >= rows.stop or self.measured_s < _SHORTEST_S:
            return None
        settings = self.settings
        if name == "i":
            base_a = (settings.base_va or 0) / settings.nominal_v
            present = (self._levels.mean("i_rms", phase) or 0) > _NOISE * base_a
        else:
            volts = self._levels.mean("v1_rms" if name == "v1" else "v2_rms", phase) or 0
            present = volts > settings.nominal_v * settings.events.interruption_pct / 100
        if not present or (name == "dfl" and not self._solved):
            return None
        return self._classifier.pst(rows.start + phase)

    def records(self, interval: Interval, rate_hz: float, miswired: bool) -> list[Flicker]:
        if self.measured_s < _SHORTEST_S:
            return []
        records: list[Flicker] = []
        for index, phase in enumerate(self.settings.phase_names):
            fields: dict[str, Any] = self._levels.fields(index, rate_hz)
            record = Flicker(
                point=self.settings.point,
                phase=phase,
                start=to_datetime(interval.start_ns),
                end=to_datetime(interval.end_ns),
                pst=self.level("v2", index),
                tfl=self.level("tfl", index),
                dfl=self.level("dfl", index),
                pst_v1=self.level("v1", index),
                pst_i=self.level("i", index),
                pst_drop=self.level("drop", index),
                thevenin=self._estimator.report() if self._estimator else None,
                line=self.line.result() if self.level("v1", 0) is not None else None,
                measured_s=round(self.measured_s, 2),
                flags=sorted(interval.flags),
                cautions=["impedance_unsettled"] * self._unsettled() + ["wiring"] * miswired,
                **fields,
            )
            if record.pst is not None:
                record.pinst_max = float(self._classifier.peak[index])
                self._attribute(record, index, record.pst)
            elif phase == "positive" and any("fast_fluctuation" in r.cautions for r in records):
                record.cautions.append("fast_fluctuation")
            if miswired and self._may_be_reversed(record):
                record.dfl = record.emission = record.background = None
            record.referred = referred(record, self.settings)
            records.append(record)
        return records

    def _unsettled(self) -> bool:
        estimator = self._estimator
        if estimator is None:
            return False
        return (
            self._began_unsettled
            or not estimator.settled
            or (estimator.uncertainty_pct or 0) > _SETTLED_PCT
            or bool(estimator.changes)
            or not self._solved
        )

    def _may_be_reversed(self, record: Flicker) -> bool:
        """A reversed current swaps the blame. Only a measured impedance shows that it is export."""
        unmeasured = self._estimator is not None and self._estimator.state in ("initial", "fixed")
        return unmeasured and (record.p_w or 0) < 0

    def _attribute(self, record: Flicker, phase: int, pst: float) -> None:
        estimator = self._estimator
        if estimator is None:
            shares = self._ledger.shares(phase, pst, None, False, [])
        else:
            measured = estimator.state != "initial"
            shares = self._ledger.shares(phase, pst, estimator.z_ohm, measured, estimator.changes)
        record.emission, record.background = shares.emission, shares.background
        record.direction = shares.direction
        if shares.fast:
            record.cautions.append("fast_fluctuation")


def referred(record: Flicker, settings: MeterSettings) -> Referred | None:
    """Across a transformer. The total there needs that side's own background, by the cubic law."""
    coefficient, background = settings.transfer_coefficient, settings.background_pst
    if coefficient is None:
        return None
    dfl = None if record.dfl is None else coefficient * record.dfl
    return Referred(
        dfl=dfl,
        emission=None if record.emission is None else coefficient * record.emission,
        tfl=None if dfl is None or background is None else math.cbrt(dfl**3 + background**3),
    )
