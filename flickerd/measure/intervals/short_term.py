"""Gathers one interval's measurements from either chain, and writes its `flicker` records."""

import math
from typing import Any

import numpy as np

from flickerd._base.blocks import Floats, to_datetime
from flickerd.measure.chain import Chain, Measured, PhaseFields
from flickerd.measure.flicker.severity import NEGLIGIBLE_PST, Classifier, is_fast, most_values
from flickerd.measure.intervals.calendar import Interval
from flickerd.measure.settings import MeterSettings
from flickerd.records import Caution, Flicker, Referred

# Less than this says nothing about flicker.
_SHORTEST_S = 1.0
# A current under this share of its base is the converter's noise.
_NOISE = 1e-3
# When the supply has been off for this long, block 1's level is down to 1 % and magnifies noise.
_LONGEST_OFF_S = 120


class Averages:
    """The means of the per-cycle values over a stretch of time."""

    def __init__(self) -> None:
        self.cycles = self._timed = 0
        self._span = self._rate_hz = 0.0
        self._sums: dict[str, Floats] = {}

    def add(self, measured: Measured) -> None:
        self.cycles += measured.per_cycle["v2_rms"].shape[1]
        self._timed += measured.timed
        self._span, self._rate_hz = self._span + measured.span, measured.rate_hz
        for name, values in measured.per_cycle.items():
            total = np.vecdot(values, values) if name.endswith("_rms") else values.sum(axis=1)
            self._sums[name] = self._sums.get(name, 0) + total

    def mean(self, name: str, phase: int) -> float | None:
        """Rms values are combined as rms (IEC 61000-4-30, 4.4)."""
        if phase >= len(self._sums.get(name, ())):
            return None
        mean = float(self._sums[name][phase]) / self.cycles
        return mean**0.5 if name.endswith("_rms") else mean

    def fields(self, phase: int) -> dict[str, Any]:
        """Those that `flicker` and `live` share."""
        fields = {name: self.mean(name, phase) for name in ("v2_rms", "i_rms", "p_w", "q_var")}
        frequency_hz = float(self._timed * self._rate_hz / self._span) if self._span else None
        return {**fields, "frequency_hz": frequency_hz}


class IntervalAccumulator:
    """The statistics of one interval."""

    def __init__(self, chain: Chain) -> None:
        self._rows, self._pinst_hz = chain.metered, chain.pinst_hz
        self._total = "pst" if "pst" in self._rows else "pst_from_rms"
        self._phases = self._rows["tfl"].stop - self._rows["tfl"].start
        self._classifier = Classifier(self._rows.size)
        self._averages = Averages()
        # Block 3's output for the total, in pieces of (phases, values).
        self._weighted: list[Any] = []
        self._solved = True
        # For each phase of v2, its cycles with no voltage.
        self._off_cycles = np.zeros(self._phases, int)

    @property
    def _measured_s(self) -> float:
        return self._classifier.count / self._pinst_hz

    def add(self, measured: Measured, settings: MeterSettings) -> None:
        off = measured.per_cycle["v2_rms"][: settings.phases] <= settings.interruption_v
        self._off_cycles[: settings.phases] += off.sum(axis=1)
        pinst, weighted = measured.flicker
        if self._classifier.count < most_values(self._pinst_hz):
            self._weighted.append(weighted[self._rows[self._total]].astype(np.float32))
        self._classifier.add(pinst)
        self._averages.add(measured)
        self._solved &= measured.solved

    def so_far(self, settings: MeterSettings) -> PhaseFields:
        return [
            {field: self._pst(field, phase, settings) for field in ("pst", "tfl", "dfl")}
            | {"p_w": self._averages.mean("p_w", phase)}
            for phase in range(self._phases)
        ]

    def records(self, interval: Interval, settings: MeterSettings) -> list[Flicker]:
        """One for each phase name, or none. The chain adds its own fields; then `finalise`."""
        if self._measured_s < _SHORTEST_S:
            return []
        records, weighted = [], np.hstack(self._weighted, dtype=float)
        for index, phase in enumerate(settings.phase_names[: self._phases]):
            fields = self._averages.fields(index)
            fields |= {field: self._pst(field, index, settings) for field in self._rows}
            if fields.get("pst") is not None:
                fields["pinst_max"] = float(self._classifier.peak[self._rows["pst"]][index])
            cautions: list[str] = [] if self._solved else [Caution.IMPEDANCE_UNSETTLED]
            noticeable = (fields[self._total] or 0) >= NEGLIGIBLE_PST
            if noticeable and is_fast(weighted[index], self._pinst_hz):
                cautions.append(Caution.FAST_FLUCTUATION)
            records.append(
                Flicker(
                    point=settings.point,
                    phase=phase,
                    start=to_datetime(interval.start_ns),
                    end=to_datetime(interval.end_ns),
                    measured_s=round(self._measured_s, 2),
                    flags=sorted(interval.flags),
                    cautions=cautions,
                    clipped_signals=sorted(interval.clipped_signals),
                    **fields,
                )
            )
        return records

    def _pst(self, field: str, phase: int, settings: MeterSettings) -> float | None:
        """None if there is no such signal to meter, or it is dead."""
        rows = self._rows.get(field)
        if rows is None or rows.start + phase >= rows.stop or self._measured_s < _SHORTEST_S:
            return None
        phases = slice(phase, phase + 1) if phase < settings.phases else slice(None)
        off_s = self._off_cycles[phases].max() / self._averages.cycles * self._measured_s
        if off_s > _LONGEST_OFF_S:
            return None
        level = {"pst_i": "i_rms", "pst_v1": "v1_rms"}.get(field, "v2_rms")
        least = _NOISE * settings.base_a if field == "pst_i" else settings.interruption_v
        if field != "pst_i" and phase == settings.phases:
            least /= settings.voltage_ratio  # The positive sequence is line to neutral.
        if (self._averages.mean(level, phase) or 0) <= least:
            return None
        return self._classifier.pst(rows.start + phase) if self._solved or field != "dfl" else None


def finalise(records: list[Flicker], settings: MeterSettings) -> None:
    """Fills in what follows from the other fields of one interval's records."""
    fast = Caution.FAST_FLUCTUATION
    for record in records:
        cautions = {str(caution) for caution in record.cautions}
        if record.phase == "positive" and any(fast in other.cautions for other in records):
            cautions.add(fast.value)
        record.cautions = sorted(cautions, key=lambda caution: (caution == fast, caution))
        record.referred = _referred(record, settings)


def _referred(record: Flicker, settings: MeterSettings) -> Referred | None:
    """Across a transformer. The total there needs that side's own background, by the cubic law."""
    coefficient, background = settings.transfer_coefficient, settings.background_pst
    if coefficient is None:
        return None
    scaled: dict[str, Any] = {
        name: coefficient * value
        for name in ("dfl", "emission", "emission_low", "emission_high")
        if (value := getattr(record, name)) is not None
    }
    if "dfl" in scaled and background is not None:
        scaled["tfl"] = math.cbrt(scaled["dfl"] ** 3 + background**3)
    return Referred(**scaled)
