import numpy as np
import pytest

import flickerd
from flickerd.measure.flicker.iec_tables import TABLE_1
from tests.support.measuring import SINE_PST, measure, of, settings_for


def series(records, name, phase=None):
    return np.concatenate([getattr(r, name) for r in of(records, "cycles", phase=phase)])


@pytest.mark.parametrize(
    ("rate_hz", "mains_hz", "true_hz"),
    [(1920, 60, 60), (1920.123, 60, 59.5), (2000, 60, 60.3), (400, 50, 50.4), (50_000, 50, 49.6)],
)
def test_each_cycle_has_the_true_rms_power_and_frequency(rate_hz, mains_hz, true_hz):
    angle = 2 * np.pi * true_hz * np.arange(int(5 * rate_hz)) / rate_hz + 0.7
    v = np.sqrt(2) * (120 * np.sin(angle) + 6 * np.sin(3 * angle))
    i = np.sqrt(2) * 10 * np.sin(angle - 0.5)
    settings = settings_for(rate_hz=rate_hz, mains_hz=mains_hz, has_i=True)
    records = measure([v, i], settings, topics=["cycles"])
    assert len(series(records, "v2_rms")) > 4.7 * true_hz
    assert series(records, "v2_rms") == pytest.approx(np.hypot(120, 6), rel=5e-5)
    assert series(records, "p_w") == pytest.approx(1200 * np.cos(0.5), rel=2e-4)
    assert series(records, "q_var") == pytest.approx(1200 * np.sin(0.5), rel=2e-4)
    assert series(records, "frequency_hz") == pytest.approx(true_hz, abs=2e-3)


def test_the_positive_sequence_leaves_out_the_negative():
    angle = 2 * np.pi * 60.1 * np.arange(6000) / 1920
    shift = 2 * np.pi / 3 * np.arange(3)[:, None]
    v = np.sqrt(2) * (120 * np.sin(angle - shift) + 6 * np.sin(angle + shift))
    records = measure(v, settings_for(phases=3), topics=["cycles"])
    assert series(records, "v2_rms", "positive") == pytest.approx(120, rel=1e-4)
    assert series(records, "v2_rms", "a") == pytest.approx(126, rel=1e-4)


@pytest.mark.parametrize("rate_hz", [1920, 2000])
def test_a_wandering_frequency_is_not_flicker(rate_hz):
    t = np.arange(100 * rate_hz) / rate_hz
    turns = np.cumsum(60.1 + 0.05 * np.sin(2 * np.pi * t / 40)) / rate_hz
    (record,) = of(
        measure(170 * np.sin(2 * np.pi * turns), settings_for(rate_hz=rate_hz)), "flicker"
    )
    assert max(record.pst, record.tfl) < 0.01


@pytest.mark.parametrize(
    ("dead", "from_s", "to_s"), [(1, 0, 80), (1, 30, 80), (1, 0, 40), (1, 25, 45), (2, 30, 80)]
)
def test_the_time_base_follows_a_live_phase(dead, from_s, to_s):
    t = np.arange(80 * 1920) / 1920
    level = 1 + TABLE_1[120, 60][8.8] / 200 * np.sin(2 * np.pi * 8.8 * t)
    v = 170 * level * np.sin(2 * np.pi * (60.2 * t - np.arange(3)[:, None] / 3))
    off = (t >= from_s) & (t < to_s)
    v[:dead, off] = np.random.default_rng(0).normal(0, 0.05, (dead, off.sum()))
    records = measure(v, settings_for(phases=3), topics=["cycles"])
    assert series(records, "frequency_hz", "c") == pytest.approx(60.2, abs=0.05)
    for record in of(records, "flicker")[dead:3]:
        # Averaging over a cycle and holding each multiply 8.8 Hz by sinc(8.8 / 60).
        assert record.tfl == pytest.approx(SINE_PST * np.sinc(8.8 / 60) ** 2, rel=0.02)


def test_arrays_with_phase_a_dead_are_metered():
    t = np.arange(40 * 1920) / 1920
    level = 1 + TABLE_1[120, 60][8.8] / 200 * np.sin(2 * np.pi * 8.8 * t)
    v = 170 * level * np.sin(2 * np.pi * (60.2 * t - np.arange(3)[:, None] / 3))
    v[0] = 0
    a, b, c, _ = flickerd.meter(v, 1920, settle_s=10)
    assert a.pst is None
    assert [b.tfl, c.tfl] == pytest.approx([SINE_PST * np.sinc(8.8 / 60) ** 2] * 2, rel=0.02)
