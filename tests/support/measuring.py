"""Runs arrays through the meter, with the first interval beginning `settle_s` in."""

from datetime import UTC, datetime

import numpy as np

from flickerd._base.blocks import NS, Block, Timebase, to_ns
from flickerd.measure.checks.survey import survey
from flickerd.measure.checks.wiring import problems_in
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings

FIRST_TICK = datetime(2026, 1, 5, tzinfo=UTC)
RATE_HZ = 1920
# Of Table 1's 8.8 Hz point: Pinst is 1 at the top of a 3 % ripple, and the weights add up to 0.51.
SINE_PST = 0.71


def settings_for(**changes):
    defaults = {"rate_hz": RATE_HZ, "mains_hz": 60, "lamp_v": 120, "nominal_v": 120, "settle_s": 10}
    return MeterSettings(**(defaults | changes))


def timebase_for(settings, offset_s=0):
    start_ns = to_ns(FIRST_TICK) + round((offset_s - settings.settle_s) * NS)
    return Timebase(0, start_ns, settings.rate_hz)


def measure(samples, settings, cuts=(), topics=(), meter=None, offset_s=0):
    meter = meter or Meter(settings)
    meter.subscribe(topics)
    timebase, samples = timebase_for(settings, offset_s), np.atleast_2d(samples)
    records = []
    for first, part in zip([0, *cuts], np.split(samples, cuts, axis=1), strict=True):
        records += meter.push(Block(part, first, timebase))
    return records + meter.finish()


def flatten(value):
    if isinstance(value, dict):
        value = list(value.values())
    return (
        [leaf for part in value for leaf in flatten(part)] if isinstance(value, list) else [value]
    )


def of(records, topic, **fields):
    return [
        record
        for record in records
        if record.topic == topic and all(getattr(record, k) == v for k, v in fields.items())
    ]


def troubles(records):
    """The events, less the rapid changes that any large step of a load rightly gives."""
    return [event for event in of(records, "event") if event.kind != "rapid_change"]


def seconds_in(moment):
    """Since the first tick."""
    return (moment - FIRST_TICK).total_seconds()


def impedance_of(record):
    return complex(record.thevenin.r_ohm, record.thevenin.x_ohm)


def wiring_problems(samples, settings):
    return problems_in(survey(samples, settings), settings)
