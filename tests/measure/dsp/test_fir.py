import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flickerd.measure.dsp.fir import Decimator, Differentiator, Fir, Interpolator


def tone(cycles_per_sample, positions):
    return np.sin(2 * np.pi * cycles_per_sample * positions)


@given(st.integers(0, 90), st.integers(1, 40), st.lists(st.integers(0, 600), max_size=6))
def test_a_filter_cut_anywhere_matches_a_plain_correlation(extra, step, cuts):
    draw = np.random.default_rng(extra).normal
    taps, samples = draw(size=step + extra), draw(size=(2, 600))
    fir = Fir(taps, step)
    result = np.hstack([fir.push(part) for part in np.split(samples, sorted(cuts), axis=1)])
    np.testing.assert_allclose(result, [np.correlate(r, taps)[::step] for r in samples], atol=1e-12)


def test_interpolation_lands_on_the_true_wave():
    interpolator = Interpolator(4)
    result = interpolator.push(tone(0.375, np.arange(500))[None])[0]
    positions = interpolator.delay + np.arange(len(result)) / 4
    np.testing.assert_allclose(result, tone(0.375, positions), atol=1e-4)


@pytest.mark.parametrize(("harmonic", "gain"), [(1, 1), (12, 1), (17, 0), (31, 0), (33, 0)])
def test_decimation_keeps_the_band_and_folds_nothing(harmonic, gain):
    decimator = Decimator(8)
    result = decimator.push(tone(harmonic / 256, np.arange(5000))[None])[0]
    positions = decimator.delay + 8 * np.arange(len(result))
    np.testing.assert_allclose(result, gain * tone(harmonic / 256, positions), atol=1e-4)


@pytest.mark.parametrize("harmonic", [1, 5, 11])
def test_the_derivative_of_a_sine_is_its_cosine(harmonic):
    angle = 2 * np.pi * harmonic / 32 * np.arange(300)
    result = Differentiator(32 / (2 * np.pi)).push(np.sin(angle)[None])[0]
    np.testing.assert_allclose(result / harmonic, np.cos(angle)[16:-16], atol=3e-4)


@given(st.integers(0, 500), st.integers(1, 40), st.lists(st.integers(0, 9000), max_size=12))
def test_rounding_in_single_precision_does_not_depend_on_the_cuts(extra, step, cuts):
    draw = np.random.default_rng(extra).normal
    taps, samples = draw(size=step + extra), draw(size=(2, 9000)).astype(np.float32)
    fir = Fir(taps, step, skip=extra % 7)
    result = np.hstack([fir.push(part) for part in np.split(samples, sorted(cuts), axis=1)])
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, Fir(taps, step).push(samples[:, extra % 7 :]))
