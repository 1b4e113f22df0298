"""Plays test cases through the pipeline that the service and `analyze` use."""

import math
from dataclasses import dataclass
from typing import Any

from flickerd._base.blocks import Block, Timebase
from flickerd.measure.intervals.calendar import INTERVAL_NS
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.records import Flicker, Record
from flickerd.verify import waveforms as signals
from flickerd.verify.cases import Case, tone_pairs


@dataclass(frozen=True)
class Result:
    case: Case
    measured: float | None

    @property
    def passed(self) -> bool:
        return self.measured is not None and self.case.low <= self.measured <= self.case.high

    @property
    def error_pct(self) -> float | None:
        if self.measured is None or not self.case.expected:
            return None
        return (self.measured / self.case.expected - 1) * 100

    def as_json(self) -> dict[str, Any]:
        case = self.case
        return case.system._asdict() | {
            "point": case.point,
            "rate_hz": case.rate_hz,
            "oversample": case.oversample,
            "quantity": case.quantity,
            "expected": case.expected,
            "measured": self.measured,
            "error_pct": self.error_pct,
            "low": case.low,
            "high": case.high if math.isfinite(case.high) else None,
            "passed": self.passed,
        }


def run(case: Case) -> Result:
    if case.quantity == "bandwidth_hz":
        return Result(case, _bandwidth_hz(case))
    record = _interval(case)
    return Result(case, getattr(record, case.quantity, None))


def _bandwidth_hz(case: Case) -> float | None:
    highest_hz = None
    for harmonic_hz, pair in tone_pairs(case):
        if not run(pair).passed:
            break
        highest_hz = harmonic_hz
    return highest_hz


def _interval(case: Case) -> Flicker | None:
    """The record of the interval that begins when the case has settled."""
    lamp_v, mains_hz = case.system
    pipeline = Meter(
        MeterSettings(
            rate_hz=case.rate_hz,
            oversample=case.oversample,
            mains_hz=mains_hz,
            lamp_v=lamp_v,
            nominal_v=lamp_v,
            settle_s=case.settle_s,
        )
    )
    timebase = Timebase(round(case.settle_s * case.rate_hz), INTERVAL_NS, case.rate_hz)
    records: list[Record] = []
    first = 0
    for wave in signals.stream(case.signal, case.rate_hz, case.settle_s + case.measure_s):
        records += pipeline.push(Block(math.sqrt(2) * lamp_v * wave[None], first, timebase))
        first += len(wave)
    records += pipeline.finish()
    return next((record for record in records if isinstance(record, Flicker)), None)
