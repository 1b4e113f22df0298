"""Plays test cases through the meter that the service and `analyze` use."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flickerd._base.blocks import Block, Floats, Timebase
from flickerd.measure.intervals.calendar import INTERVAL_NS
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.records import Flicker, Record
from flickerd.verify import reference_meter
from flickerd.verify import waveforms as signals
from flickerd.verify.cases import Case, tone_pairs

# Samples, (rows, count), and how many were lost just before them.
Read = tuple[Floats, int]


class Result(NamedTuple):
    """What the meter read for one case."""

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


def run(case: Case, **changes: Any) -> Result:
    """`changes` are to the meter's settings. With a current, 1 pu of impedance is 1 Ω."""
    if case.quantity == "bandwidth_hz":
        return Result(case, _bandwidth_hz(case))
    seconds = case.settle_s + case.measure_s
    if case.reference_pct:
        case = _near_reference(case, seconds, case.reference_pct / 100)
    rows = [signals.stream(s, case.rate_hz, seconds) for s in (case.signal, case.current) if s]
    peak = math.sqrt(2) * case.system.lamp_v
    reads = ((peak * np.array(waves), 0) for waves in zip(*rows, strict=True))
    settings = replace(settings_of(case), **changes)
    return play(case, Meter(settings), case.rate_hz, reads)[0]


def _near_reference(case: Case, seconds: float, share: float) -> Case:
    """Narrows what is allowed to within `share` of the reference meter's Pst on the same signal."""
    wave = case.signal(0, round(seconds * case.rate_hz), case.rate_hz)
    lamp_v, mains_hz = case.system
    pst = reference_meter.pst(wave, case.rate_hz, mains_hz, lamp_v, case.settle_s)
    low, high = max(case.low, (1 - share) * pst), min(case.high, (1 + share) * pst)
    return replace(case, low=low, high=high)


def _bandwidth_hz(case: Case) -> float | None:
    highest_hz = None
    for harmonic_hz, pair in tone_pairs(case):
        if not run(pair).passed:
            break
        highest_hz = harmonic_hz
    return highest_hz


def settings_of(case: Case) -> MeterSettings:
    lamp_v, mains_hz = case.system
    return MeterSettings(
        rate_hz=case.rate_hz,
        oversample=case.oversample,
        mains_hz=mains_hz,
        lamp_v=lamp_v,
        nominal_v=lamp_v,
        has_i=case.current is not None,
        settle_s=case.settle_s,
    )


def play(
    case: Case, meter: Meter, rate_hz: float, reads: Iterable[Read]
) -> tuple[Result, list[Record]]:
    """Meters the interval that begins when the case has settled."""
    timebase = Timebase(round(case.settle_s * rate_hz), INTERVAL_NS, rate_hz)
    total = round((case.settle_s + case.measure_s) * rate_hz)
    records: list[Record] = []
    first = 0
    for samples, lost in reads:
        first += lost
        records += meter.note_missed(first, lost) if lost else []
        records += meter.push(Block(samples[:, : max(total - first, 0)], first, timebase))
        first += samples.shape[1]
        if first >= total:
            break
    records += meter.finish()
    interval = next((record for record in records if isinstance(record, Flicker)), None)
    if case.quantity == "flicker_coefficient" and interval and interval.emission is not None:
        return Result(case, interval.emission * case.short_circuit_ratio), records
    return Result(case, getattr(interval, case.quantity, None)), records
