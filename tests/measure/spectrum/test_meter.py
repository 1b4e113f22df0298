import json
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd.measure.spectrum import SpectrumMeter
from flickerd.records import Spectrum
from tests.support.spectrum import RATE_HZ, feed, measure, modulated, settings_of, times, tones

WAVE = modulated(8, {3: 0.4, 8.8: 0.7}, 59.83) + np.random.default_rng(0).normal(
    0, 0.05, 8 * RATE_HZ
)


def leaves(value):
    if isinstance(value, dict):
        return leaves(list(value.values()))
    if isinstance(value, list):
        return [leaf for item in value for leaf in leaves(item)]
    return [] if isinstance(value, str) else [-1 if value is None else value]


@settings(max_examples=15)
@given(st.lists(st.integers(0, 40) | st.integers(0, len(WAVE)), max_size=30))
def test_results_do_not_depend_on_how_the_input_is_cut(cuts):
    whole, cut = (measure(WAVE, frequency_hz=59.83, cuts=c) for c in ((), cuts))
    assert leaves(cut) == pytest.approx(leaves(whole), rel=2e-5)


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        ("interharmonics", {"components", "groups", "subgroups", "interharmonics"}),
        ("envelope", {"dominant_hz", "envelope", "curves"}),
        ("legacy", {"legacy", "curves"}),
        ("histograms", set()),
    ],
)
def test_a_part_fills_only_its_own_fields(part, expected):
    fields = measure(WAVE, (part,), 59.83)
    assert {name for name, value in fields.items() if value is not None} == expected


@pytest.mark.parametrize("seconds", [0, 0.01, 0.3, 1.2, 4.3, 5])
@pytest.mark.parametrize("volts", [0, 100])
def test_a_short_or_dead_interval_makes_a_record_without_nan(seconds, volts):
    fields = measure(tones(seconds, (60, volts, 0)))
    json.dumps(fields, allow_nan=False)
    now = datetime(2026, 1, 5, tzinfo=UTC)
    record = Spectrum(point="p", start=now, end=now, **fields)
    assert not record.model_extra
    assert (record.pairs is None) == (not volts or seconds < 0.2)


def test_the_join_at_a_gap_is_not_measured_and_both_sides_count():
    meter = SpectrumMeter(settings_of(), RATE_HZ)
    for volts, degrees in ((100, 0), (95, 77)):
        feed(meter, tones(5.1, (60, volts, degrees)), 60)
        meter.restart()
    fields = meter.take()
    assert fields["interharmonics"]["windows"] == 50
    assert fields["phasor_group"] < 1e-6
    assert fields["legacy"]["gauge_point"]["rms_pct"] < 1e-4
    assert fields["legacy"]["flicker_curve"]["changes_per_minute"] == 0


def test_an_interruption_does_not_spoil_the_next_interval():
    meter = SpectrumMeter(settings_of(), RATE_HZ)
    wave = modulated(60, {10: 0.5}) * (abs(times(60) - 25) > 20)
    edges, split = np.arange(0, len(wave), 32.0), 48 * RATE_HZ
    meter.push(wave[:split], edges[edges < split], {})
    json.dumps(meter.take(), allow_nan=False)
    meter.push(wave[split:], edges[edges >= split], {})
    fields = meter.take()
    assert fields["pairs"][1] == pytest.approx(0.0025, rel=0.02)
    assert fields["envelope"]["dominant_pct"] == pytest.approx(0.5, rel=0.01)
