import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from flickerd.measure.dsp.iir import LowPass, Recursive


@given(st.integers(1, 6), st.lists(st.integers(0, 700), max_size=8))
def test_short_and_long_pieces_match_one_pass_from_steady_state(order, cuts):
    sections = signal.butter(order, 0.1, output="sos")
    values, steady = np.random.default_rng(order).normal(size=(2, 700)), np.array([3.0, -1.0])
    recursive = Recursive(sections, steady)
    result = np.hstack([recursive.push(part) for part in np.split(values, sorted(cuts), axis=1)])
    expected = signal.sosfilt(sections, values - steady[:, None]) + steady[:, None]
    np.testing.assert_allclose(result, expected, atol=1e-10)


@given(st.floats(0.3, 5000), st.lists(st.integers(0, 9000), max_size=8))
def test_a_low_pass_matches_its_recursion_whatever_the_size_of_what_came_before(samples, cuts):
    values = np.random.default_rng(1).uniform(0.5, 1, size=(2, 9000))
    values[0, 100] = 1e30
    low_pass, keep = LowPass(samples, 1, np.array([3.0, 0])), np.exp(-1 / samples)
    result = np.hstack([low_pass.push(part) for part in np.split(values, sorted(cuts), axis=1)])
    expected = signal.lfilter([1 - keep], [1, -keep], values, zi=[[3 * keep], [0]])[0]
    np.testing.assert_allclose(result, expected, rtol=1e-10)
