"""One whole ten-minute interval of a simulated circuit, through the production meter."""

from datetime import UTC, datetime

from flickerd._base.blocks import Block, Timebase, to_ns
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from hwsim.circuit import Circuit

RATE_HZ, SETTLE_S, INTERVAL_S = 1920, 120, 600
TICK = datetime(2026, 1, 5, tzinfo=UTC)


def measure(scenario, signals, parts, lamp_v=120, start=TICK):
    """The `flicker` and the `spectrum` record. `signals` are the first of v2, i and v1."""
    settings = MeterSettings(
        rate_hz=RATE_HZ,
        mains_hz=scenario.mains_hz,
        lamp_v=lamp_v,
        nominal_v=scenario.source.voltage_v,
        has_i="i" in signals,
        has_v1="v1" in signals,
        settle_s=SETTLE_S,
        spectrum_parts=parts,
    )
    meter, records, first = Meter(settings), [], 0
    timebase = Timebase(SETTLE_S * RATE_HZ, to_ns(start), RATE_HZ)
    seconds = SETTLE_S + INTERVAL_S + 5
    for samples in Circuit(scenario).blocks(RATE_HZ, seconds, signals, noise=True):
        records += meter.push(Block(samples, first, timebase))
        first += samples.shape[1]
    records += meter.finish()
    return tuple(next(r for r in records if r.topic == topic) for topic in ("flicker", "spectrum"))
