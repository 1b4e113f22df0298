import numpy as np
import pytest

from flickerd.measure.settings import Curve
from tests.support.spectrum import measure, modulated, times, tones

PART = ("groups",)
# A steady Pinst of 1: the root of the sum of the Pst formula's weights.
STEADY_PST = np.sqrt(0.5096)
PUBLISHED = (60, 100, 150), (55, 0.3, 93), (65, 0.2, -118)


def test_the_published_signal_gives_its_pair_and_groups():
    fields = measure(tones(3, *PUBLISHED), PART)
    root_w = np.sqrt(1.4493)
    assert fields["pairs"] == pytest.approx([0.00477806] + [0] * 6, abs=1e-7)
    assert fields["phasor_group"] == pytest.approx(root_w * 0.00477806, rel=1e-4)
    assert fields["magnitude_group"] == pytest.approx(root_w * np.hypot(0.003, 0.002), rel=1e-4)
    assert fields["pair_sum_group"] == pytest.approx(root_w * 0.005, rel=1e-4)
    assert fields["pst_scaled"] == pytest.approx(429 * root_w * 0.00477806, rel=1e-4)
    assert fields["pst_modelled"] == pytest.approx(1.456, rel=0.03)


def test_phase_modulation_has_magnitudes_but_no_phasor_group():
    t = times(3)
    fields = measure(141 * np.cos(2 * np.pi * 60 * t + 0.01 * np.sin(2 * np.pi * 10 * t)), PART)
    assert fields["magnitude_group"] == pytest.approx(np.sqrt(2.1322 * 2) * 0.005, rel=1e-3)
    assert fields["phasor_group"] < fields["magnitude_group"] / 100


@pytest.mark.parametrize(
    ("mains_hz", "hz", "table_1_pct"),
    [(60, 10, 0.341), (60, 25, 1.464), (60, 40, 4.393), (50, 10, 0.261), (50, 20, 0.704)],
)
def test_the_model_reads_table_1_as_the_meter_does(mains_hz, hz, table_1_pct):
    fields = measure(modulated(3, {hz: table_1_pct}, mains_hz), PART, mains_hz)
    assert fields["pst_modelled"] == pytest.approx(STEADY_PST, rel=0.02)


def test_equally_visible_tones_scale_alike_for_both_lamps():
    for_120 = measure(modulated(3, {15: 0.592}), PART)
    for_230 = measure(modulated(3, {15: 0.438}, 50), PART, 50)
    assert for_230["pst_scaled"] == pytest.approx(for_120["pst_scaled"], rel=1e-3)
    assert "230 V" in for_230["curves"]["weights"]


def test_weights_from_a_curve_replace_the_built_in_ones_and_end_where_it_ends():
    curves = {"weights": Curve("motor.csv", (5, 10), (1, 4))}
    fields = measure(modulated(3, {10: 1, 20: 1}), PART, curves=curves)
    assert fields["phasor_group"] == pytest.approx(2 * 0.005, rel=1e-3)
    assert fields["curves"] == {"weights": "motor.csv"}


def test_steps_on_the_edges_of_windows_are_all_but_unseen():
    # Table 5 puts these steps at a Pst over 1. The first window begins with the second cycle.
    steps = 1 + 0.012 * ((times(20) - 1 / 60) % 2 >= 1)
    assert measure(tones(20, (60, 100, -90)) * steps, PART)["pst_modelled"] < 0.05
