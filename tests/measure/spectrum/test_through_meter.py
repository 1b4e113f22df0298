"""With the meter's own time base, where the other tests give exact cycle starts."""

import numpy as np
import pytest

from tests.support.measuring import measure, of
from tests.support.spectrum import settings_of, times, tones

SETTLE_S, SECONDS = 4, 10


def spectrum_of(wave, mains_hz, rate_hz=1920, **changes):
    settings = settings_of(mains_hz=mains_hz, rate_hz=rate_hz, settle_s=SETTLE_S, **changes)
    (record,) = of(measure(wave, settings), "spectrum")
    return record


@pytest.mark.parametrize("frequency_hz", [49.5, 50, 50.5, 59.5, 60, 60.5])
def test_the_published_pair_reads_true_off_nominal_frequency(frequency_hz):
    mains_hz = round(frequency_hz, -1)
    bin_hz = 5 * frequency_hz / mains_hz
    sides = (frequency_hz - bin_hz, 0.3, 93), (frequency_hz + bin_hz, 0.2, -118)
    record = spectrum_of(tones(SECONDS, (frequency_hz, 100, 150), *sides), int(mains_hz))
    assert record.pairs[0] == pytest.approx(0.00477806, rel=0.005)


@pytest.mark.parametrize("frequency_hz", [49.5, 50.5, 59.5, 59.99, 60.5])
@pytest.mark.parametrize(("rate_hz", "oversample"), [(400, 1), (1920, 1), (7680, 4)])
def test_a_clean_sine_leaks_under_a_hundredth_of_a_percent(frequency_hz, rate_hz, oversample):
    mains_hz = int(round(frequency_hz, -1))
    wave = tones(SECONDS, (frequency_hz, 100, 40), rate_hz=rate_hz)
    components = spectrum_of(wave, mains_hz, rate_hz, oversample=oversample).components
    assert components.pop(mains_hz // 5) == pytest.approx(100, rel=1e-3)
    assert max(components) < 0.01
    assert 5 * len(components) <= rate_hz / oversample / 2


def test_three_phases_each_get_their_own_spectrum_however_the_input_is_cut():
    t = times(SECONDS)
    depth = np.array([[0.002], [0.004], [0.006]]) * np.sin(2 * np.pi * 10 * t)
    wave = (1 + depth) * [tones(SECONDS, (60, 100, deg)) for deg in (0, -120, 120)]
    settings = settings_of(phases=3, settle_s=SETTLE_S)
    whole, cut = (of(measure(wave, settings, c), "spectrum") for c in ([], range(1, len(t), 701)))
    assert [r.phase for r in whole] == ["a", "b", "c"]
    assert [r.pairs[1] for r in whole] == pytest.approx([0.002, 0.004, 0.006], rel=1e-3)
    for one, other in zip(whole, cut, strict=True):
        assert other.components == pytest.approx(one.components, rel=1e-5, abs=1e-5)
        assert other.histograms["channels"] == one.histograms["channels"]
        assert other.legacy["uhp"]["weighted_pct"] == one.legacy["uhp"]["weighted_pct"]
