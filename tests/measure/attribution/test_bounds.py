import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flickerd.measure.attribution.bounds import direction

SHARES = st.floats(0, 1)


@given(SHARES, SHARES, SHARES)
def test_the_direction_never_contradicts_the_bounds(one, two, three):
    """With a Pst of 1 and powers that add, the load is the larger source above √½."""
    low, emission, high = sorted([one, two, three])
    found = direction(1, emission, math.sqrt(1 - emission**2), low, high)
    if found == "downstream":
        assert low > math.sqrt(0.5)
    if found == "upstream":
        assert high < math.sqrt(0.5)
    if found == "both":
        assert 0 < low <= high < 1


@pytest.mark.parametrize(
    ("pst", "emission", "background", "expected"),
    [
        (1, 0.99, 0.1, "downstream"),
        (1, 0.1, 0.99, "upstream"),
        (1, 0.7, 0.7, "both"),
        (0.05, 0.05, 0, "none"),
    ],
)
def test_tight_bounds_give_the_direction_of_the_larger_part(pst, emission, background, expected):
    assert direction(pst, emission, background, 0.98 * emission, 1.02 * emission) == expected
