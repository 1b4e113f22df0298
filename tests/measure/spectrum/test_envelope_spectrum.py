import numpy as np
import pytest

from tests.support.spectrum import measure, modulated, tones

PART = ("envelope",)


@pytest.mark.parametrize(
    ("mains_hz", "hz"), [(60, 0.37), (60.4, 8.8), (60, 40), (49.6, 13.1), (50, 33.3)]
)
def test_a_tone_is_found_at_its_frequency_and_size(mains_hz, hz):
    fields = measure(modulated(35, {hz: 0.5}, mains_hz), PART, mains_hz)
    assert fields["dominant_hz"] == pytest.approx(hz, rel=1e-3)
    assert fields["envelope"]["dominant_pct"] == pytest.approx(0.5, rel=2e-3)


def test_the_largest_tone_need_not_be_the_most_visible():
    fields = measure(modulated(35, {1: 0.8, 10: 0.4}), PART)
    envelope = fields["envelope"]
    assert (fields["dominant_hz"], envelope["most_visible_hz"]) == pytest.approx((1, 10), rel=1e-3)
    assert envelope["most_visible_ratio"] == pytest.approx(0.4 / 0.341, rel=2e-3)
    expected = np.zeros(84)
    expected[[1, 19]] = 0.8, 0.4
    assert envelope["dv_pct"] == pytest.approx(expected, abs=2e-3)
    assert envelope["threshold_pct"][19] == 0.341


@pytest.mark.parametrize("mains_hz", [49.5, 59.5])
def test_an_offset_and_steady_harmonics_have_no_dominant_frequency(mains_hz):
    wave = tones(35, (mains_hz, 100, 0), (2 * mains_hz, 2, 0), (5 * mains_hz, 5, 0)) + 1
    assert measure(wave, PART, mains_hz)["dominant_hz"] is None
