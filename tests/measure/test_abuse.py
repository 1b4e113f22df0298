"""Whatever comes in, the meter gives finite records and is right again afterwards."""

import json
import math
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from flickerd._base.blocks import NS, Block
from flickerd.config.schema import SpectrumPart, Thevenin
from flickerd.measure.flicker.iec_tables import TABLE_1
from flickerd.measure.meter import Meter
from flickerd.verify import waveforms as signals
from tests.support.measuring import SINE_PST, flatten, of, settings_for, timebase_for

DAMAGE = (
    lambda x, draw: x,
    lambda x, draw: x * 0,
    lambda x, draw: x * 0 + 100,
    lambda x, draw: x * draw.choice([1e-200, 1e-6, 0.5, -1, 10, 1e8, 1e200]),
    lambda x, draw: draw.normal(0, 100, x.shape),
    lambda x, draw: np.where(draw.random(x.shape) < 1e-3, np.nan, x),
    lambda x, draw: x * draw.choice([0, 1], (len(x), 1)),
    lambda x, draw: np.sign(x) * 150,
    lambda x, draw: x * 0 + 170 * np.sin(np.arange(x.shape[1]) * draw.uniform(0, np.pi)),
)


def healthy(settings, first, count):
    modulated = signals.sinusoidal(60, 8.8, TABLE_1[120, 60][8.8])
    third = settings.rate_hz / 180
    volts = [
        170 * modulated(first - round(k * third), count, settings.rate_hz)
        for k in range(settings.phases)
    ]
    return np.array(volts + [v / 50 for v in volts] * settings.has_i + volts * settings.has_v1)


@pytest.mark.parametrize("seed", range(12))
def test_any_abuse_gives_finite_records_and_leaves_the_next_interval_right(seed):
    draw = np.random.default_rng(seed)
    method = str(draw.choice(["regression", "threshold", "fixed"]))
    settings = settings_for(
        rate_hz=float(draw.choice([400, 1920, 2000])),
        phases=int(draw.choice([1, 1, 3])),
        has_i=bool(draw.random() < 0.8),
        has_v1=bool(draw.random() < 0.5),
        base_va=300,
        settle_s=float(draw.choice([0, 3])),
        thevenin=Thevenin(method=method, initial_ohm=(0.1, 0.4)),
        spectrum_parts=get_args(SpectrumPart) * (seed % 4 == 0),
    )
    settings = replace(settings, full_scale=(400.0,) * settings.rows)
    meter, timebase, first = Meter(settings), timebase_for(settings, 570), 0
    records = []
    for _ in range(25):
        count, step_s = int(draw.choice([0, 1, 50, 700, 3000, 20_000])), 0.0
        match draw.integers(12):
            case 0:
                first += int(draw.choice([3, 5000, 3_000_000]))
            case 1:
                step_s = float(draw.choice([-700, -1, 1, 700]))
                timebase = replace(timebase, anchor_ns=timebase.anchor_ns + int(step_s * NS))
            case 2:
                first += 4000
                records += meter.idle(timebase.utc_ns(first))
            case 3:
                meter = Meter(settings, json.loads(json.dumps(meter.state())))
        meter.subscribe(t for t in ("cycles", "live") if draw.random() < 0.3)
        samples = draw.choice(DAMAGE)(healthy(settings, first, count), draw)
        records += meter.push(Block(samples, first, timebase, clock_step_s=step_s))
        first += count

    # Good samples from 4 s before a tick to 15 s after it.
    meter.subscribe(())
    tick_ns = math.ceil((timebase.utc_ns(first) + 4 * NS) / (600 * NS)) * 600 * NS
    timebase = replace(timebase, anchor_sample=first, anchor_ns=tick_ns - 4 * NS)
    samples = healthy(settings, first, round(19 * settings.rate_hz))
    records += meter.push(Block(samples, first, timebase, "test")) + meter.finish()

    stored = [r.model_dump() for r in records if r.topic not in ("cycles", "live")]
    assert all(math.isfinite(x) for x in flatten(stored) if isinstance(x, float))
    assert all(record.start <= record.end for record in records)
    last = of(records, "flicker", phase=settings.phase_names[0])[-1]
    assert last.flags == ["partial"]
    assert last.pst == pytest.approx(SINE_PST, rel=0.01)
