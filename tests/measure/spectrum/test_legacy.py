"""Each method against its formula, worked out here for one tone and for two."""

import numpy as np
import pytest

from flickerd.measure.settings import Curve
from flickerd.measure.spectrum import SpectrumMeter
from flickerd.verify import waveforms as signals
from tests.support.spectrum import RATE_HZ, feed, measure, modulated, settings_of, times, tones

PART = ("legacy",)
TABLE_1 = {60: {4: 0.570, 10: 0.341, 16: 0.660}, 50: {4: 0.497, 10: 0.261, 16: 0.486}}
LOWEST = {60: 0.321, 50: 0.250}
G = {0.5: 0.2, 4: 0.6, 10: 1.0, 16: 0.5, 30: 0.1}
CURVES = {"dose_curve": Curve("g.csv", tuple(G), tuple(2 * g for g in G.values()))}


def root_sum(values):
    return np.sqrt(sum(value**2 for value in values))


@pytest.fixture(
    scope="module",
    params=[(60, {10: 0.5}), (60, {4: 0.3, 16: 0.9}), (50, {4: 0.6, 10: 0.2})],
    ids=str,
)
def case(request):
    mains_hz, sizes = request.param
    wave = modulated(302, sizes, mains_hz + 0.02)
    return mains_hz, sizes, measure(wave, PART, mains_hz + 0.02, curves=CURVES)["legacy"]


def test_the_flicker_curve_judges_the_largest_tone(case):
    mains_hz, sizes, legacy = case
    hz = max(sizes, key=sizes.get)
    found = legacy["flicker_curve"]
    assert found["dominant_hz"] == pytest.approx(hz, rel=1e-3)
    assert found["dominant_ratio"] == pytest.approx(sizes[hz] / TABLE_1[mains_hz][hz], rel=5e-3)


@pytest.mark.parametrize("sizes", [{10: 0.5}, {1: 0.3, 4: 0.9}], ids=str)
def test_changes_run_from_each_extreme_of_the_modulation_to_the_next(sizes):
    t = times(10)
    modulation = sum(dv / 2 * np.sin(2 * np.pi * hz * t) for hz, dv in sizes.items())
    swings = np.abs(np.diff(modulation[1:-1][np.diff(np.diff(modulation) > 0)]))
    found = measure(modulated(30, sizes), PART)["legacy"]["flicker_curve"]
    assert found["changes_per_minute"] == pytest.approx(120 * max(sizes), rel=0.01)
    assert found["change_pct"] == pytest.approx(np.cbrt(np.mean(swings**3)), rel=0.02)


@pytest.mark.parametrize(("per_minute", "dv_pct"), [(39, 1.040), (110, 0.844), (1620, 0.548)])
def test_table_5_lies_on_the_built_in_curve(per_minute, dv_pct):
    wave = 141 * signals.changes(60, per_minute, dv_pct, 0)(0, 60 * RATE_HZ, RATE_HZ)
    found = measure(wave, PART)["legacy"]["flicker_curve"]
    assert found["change_pct"] == pytest.approx(dv_pct, rel=0.01)
    assert found["changes_per_minute"] == pytest.approx(per_minute, rel=0.02)
    assert found["ratio"] == pytest.approx(1, rel=0.02)


def test_rare_large_steps_do_not_hide_behind_many_small_changes():
    steps = 1 + 0.04 * (times(60) % 30 > 20)
    found = measure(modulated(60, {5: 0.1}) * steps, PART)["legacy"]["flicker_curve"]
    assert found["changes_per_minute"] == pytest.approx(3, rel=0.02)
    assert found["change_pct"] == pytest.approx(4, rel=0.03)


def test_the_gauge_point_is_the_rms_of_the_fluctuation(case):
    _, sizes, legacy = case
    expected = root_sum(sizes.values()) / (2 * np.sqrt(2))
    assert legacy["gauge_point"]["rms_pct"] == pytest.approx(expected, rel=5e-3)
    assert legacy["gauge_point"]["gauge_point_pct"] == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(("system_v", "limit_pct"), [(138e3, 0.25), (161e3, 0.2)])
def test_the_gauge_limit_is_lower_above_138_kv(system_v, limit_pct):
    legacy = measure(np.zeros(0), PART, nominal_v=system_v / np.sqrt(3))["legacy"]
    assert legacy["gauge_point"]["limit_pct"] == limit_pct


def test_the_french_dose_is_the_integral_of_the_weighted_square(case):
    _, sizes, legacy = case
    a10 = root_sum(dv * G[hz] for hz, dv in sizes.items())
    dose = legacy["french_dose"]
    assert (dose["a10_pct"], dose["dose_1min"]) == pytest.approx((a10, a10**2), rel=5e-3)
    assert (dose["dose_15min"], dose["curve"]) == (None, "g.csv")


def test_the_15_minute_dose_reaches_back_across_intervals():
    meter = SpectrumMeter(settings_of(PART, curves=CURVES), RATE_HZ)
    edges = np.arange(0, 500 * RATE_HZ, 32.0)
    for count, dv_pct in enumerate((0.3, 0.6)):
        meter.push(modulated(500, {10: dv_pct}), edges + count * 500 * RATE_HZ, {})
        dose = meter.take()["legacy"]["french_dose"]
    assert dose["dose_15min"] == pytest.approx((500 * 0.36 + 400 * 0.09) / 60, rel=5e-3)


def test_the_dose_is_null_without_its_curve():
    dose = measure(modulated(20, {10: 0.5}), PART)["legacy"]["french_dose"]
    assert (dose["a10_pct"], dose["curve"]) == (None, None)
    assert "dose_curve_file" in dose["reason"]


def test_uhp_is_the_iec_chain_less_what_its_level_follows(case):
    mains_hz, sizes, legacy = case
    level_s = 20 / mains_hz
    left = {
        hz: dv * abs(1 - np.sinc(hz * level_s) * np.exp(-1j * np.pi * hz * level_s))
        for hz, dv in sizes.items()
    }
    seen = {hz: dv * LOWEST[mains_hz] / TABLE_1[mains_hz][hz] for hz, dv in left.items()}
    assert legacy["uhp"]["unweighted_pct"] == pytest.approx(root_sum(left.values()), rel=5e-3)
    # Table 1 is for the peak of a Pinst that ripples more at low frequencies.
    assert legacy["uhp"]["weighted_pct"] == pytest.approx(root_sum(seen.values()), rel=0.025)
    assert legacy["uhp"]["dominant_hz"] == pytest.approx(max(seen, key=seen.get), rel=1e-3)


def test_v_flicker_refers_each_tone_to_the_lowest_point_of_the_curve(case):
    mains_hz, sizes, legacy = case
    w = root_sum(dv * LOWEST[mains_hz] / TABLE_1[mains_hz][hz] for hz, dv in sizes.items())
    assert legacy["v_flicker"]["w_pct"] == pytest.approx(w, rel=0.01)
    assert legacy["v_flicker"]["index"] == pytest.approx(np.sqrt(0.5096) * w, rel=0.01)


def test_each_window_counts_the_tone_that_exceeds_table_1(case):
    mains_hz, sizes, legacy = case
    (hz,) = (hz for hz, dv in sizes.items() if dv > TABLE_1[mains_hz][hz])
    expected = 0.1 * np.sqrt(3.14 * (0.6 + 6 + 18 + 60 + 300) / hz)
    assert legacy["multi_window"]["index"] == pytest.approx(expected, rel=1e-3)


def test_a_tone_under_table_1_exceeds_no_window():
    found = measure(modulated(302, {10: 0.33}), PART)["legacy"]["multi_window"]
    assert found["index"] == 0


def test_given_curves_are_used_and_named():
    curves = {
        "flicker_curve": Curve("ge.csv", (1, 5, 20), (2, 0.5, 1)),
        "uhp_curve": Curve("half.csv", (1, 30), (0.5, 0.5)),
    }
    fields = measure(modulated(30, {5: 1}), PART, curves=curves)
    legacy = fields["legacy"]
    assert legacy["flicker_curve"]["ratio"] == pytest.approx(2, rel=0.01)
    assert legacy["uhp"]["weighted_pct"] == pytest.approx(legacy["uhp"]["unweighted_pct"] / 2, 1e-3)
    named = [fields["curves"][use] for use in ("flicker_curve", "v_flicker", "uhp")]
    assert named == ["ge.csv", "ge.csv", "half.csv"]


def test_no_field_is_called_pst():
    meter = SpectrumMeter(settings_of(PART), RATE_HZ)
    feed(meter, tones(5, (60, 100, 0)), 60)
    legacy = meter.take()["legacy"]
    assert len(legacy) == 6
    assert "pst" not in str(legacy).lower()
