import numpy as np
import pytest

from flickerd.measure.spectrum import SpectrumMeter
from tests.support.spectrum import feed, measure, settings_of, times, tones

PART = ("interharmonics",)
LEAKAGE_V = 0.01  # 0.01 % of the fundamental


@pytest.mark.parametrize("frequency_hz", [49.5, 49.99, 50.5, 59.5, 59.99, 60.5])
@pytest.mark.parametrize("rate_hz", [1600, 1920, 1923.08, 8000])
def test_a_clean_sine_leaks_under_a_hundredth_of_a_percent(frequency_hz, rate_hz):
    wave = tones(2, (frequency_hz, 100, 40), rate_hz=rate_hz)
    components = measure(wave, PART, frequency_hz, rate_hz=rate_hz)["components"]
    assert components.pop(round(frequency_hz / 10) * 2) == pytest.approx(100, rel=1e-4)
    assert max(components) < LEAKAGE_V


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_a_subgroup_leaves_out_the_bins_beside_the_harmonics(mains_hz):
    third = 3 * mains_hz
    added = (third, 5, 0), (third + 5, 0.3, 10), (third + 20, 0.4, 20), (third - 5, 0.2, 0)
    fields = measure(tones(2, (mains_hz, 100, 0), *added), PART, mains_hz)
    assert fields["groups"][:5] == pytest.approx([0, 0, 0.2, 0.5, 0], abs=LEAKAGE_V)
    assert fields["subgroups"][:5] == pytest.approx([0, 0, 0, 0.4, 0], abs=LEAKAGE_V)


def test_the_highest_group_reads_true():
    fields = measure(tones(2, (60, 100, 0), (715, 1, 0)), PART)
    assert fields["groups"][11:] == pytest.approx([1], rel=2e-3)


def test_an_upsampled_recording_has_no_bins_above_its_own_band():
    meter = SpectrumMeter(settings_of(PART, 50, rate_hz=400), 1200)
    feed(meter, tones(2, (50, 100, 0), rate_hz=1200), 50, 1200)
    assert 5 * (len(meter.take()["components"]) - 1) == 150


def test_a_burst_follows_the_smoothing_and_the_two_aggregations():
    # The first window begins with the second cycle; the burst fills windows 15 to 19.
    t = times(6.1) - 1 / 60
    fields = measure(tones(6.1, (60, 100, 0)) + tones(6.1, (90, 1, 0)) * (abs(t - 3.5) < 0.5), PART)
    detail = fields["interharmonics"]
    assert detail["windows"] == 30
    assert fields["groups"][1] == pytest.approx(np.sqrt(5 / 30), rel=5e-3)
    assert detail["groups_3s_max"][1] == pytest.approx(np.sqrt(5 / 15), rel=5e-3)
    assert detail["groups_smoothed_max"][1] == pytest.approx(1 - (7.012 / 8.012) ** 5, rel=5e-3)
