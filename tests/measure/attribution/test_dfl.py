import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flickerd.measure.attribution.dfl import EquivalentVoltage, terminal_voltage


def newton_raphson(z, s):
    def mismatch(x):
        v = x[0] * np.exp(1j * x[1])
        error = v * np.conj((1 - v) / z) - s
        return np.array([error.real, error.imag])

    x = np.array([1.0, 0.0])
    for _ in range(20):
        jacobian = np.array(
            [(mismatch(x + step) - mismatch(x)) / 1e-7 for step in np.eye(2) * 1e-7]
        )
        x -= np.linalg.solve(jacobian.T, mismatch(x))
    return x[0]


@given(st.floats(0, 0.03), st.floats(0.01, 0.1), st.floats(-1.5, 1.5), st.floats(-1, 1))
def test_the_closed_form_is_newton_raphsons_root(r, x, p, q):
    z, s = complex(r, x), complex(p, q)
    assert terminal_voltage(1, z, s) == pytest.approx(newton_raphson(z, s), abs=1e-9)


def test_a_power_that_cannot_be_delivered_holds_the_last_voltage():
    voltage, solved = EquivalentVoltage(1, 60, 1).push(np.full(3, 0.05j), np.array([[1, 50, 1]]))
    assert not solved
    assert voltage[0] == pytest.approx(newton_raphson(0.05j, 1))


def test_a_new_impedance_does_not_step_the_voltage_but_arrives_in_the_end():
    z = np.repeat([0.01 + 0.05j, 0.005 + 0.025j], [10, 60 * 900])
    voltage = EquivalentVoltage(1, 60, 1).push(z, np.full((1, len(z)), 1 + 0.3j))[0][0]
    assert np.abs(np.diff(voltage)).max() < 1e-5
    assert voltage[-1] == pytest.approx(newton_raphson(z[-1], 1 + 0.3j))
