import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from flickerd.measure.dsp.iir import Recursive


@given(st.integers(1, 6), st.lists(st.integers(0, 700), max_size=8))
def test_short_and_long_pieces_match_one_pass_from_steady_state(order, cuts):
    sections = signal.butter(order, 0.1, output="sos")
    values, steady = np.random.default_rng(order).normal(size=(2, 700)), np.array([3.0, -1.0])
    recursive = Recursive(sections, steady)
    result = np.hstack([recursive.push(part) for part in np.split(values, sorted(cuts), axis=1)])
    expected = signal.sosfilt(sections, values - steady[:, None]) + steady[:, None]
    np.testing.assert_allclose(result, expected, atol=1e-10)
