"""With the pipeline's own time base, where the other tests give exact cycle starts."""

import numpy as np
import pytest

from flickerd.measure.block import Block, Timebase
from flickerd.measure.pipeline import Pipeline
from tests.support.spectrum import settings_of, tones

SETTLE_S, SECONDS = 20, 30


def spectrum_of(wave, mains_hz, rate_hz=1920, **changes):
    settings = settings_of(mains_hz=mains_hz, rate_hz=rate_hz, settle_s=SETTLE_S, **changes)
    pipeline = Pipeline(settings)
    block = Block(np.atleast_2d(wave), 0, Timebase(SETTLE_S * rate_hz, 0, rate_hz))
    (record,) = (r for r in pipeline.push(block) + pipeline.finish() if r.topic == "spectrum")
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
