"""`delay_us`: a late transducer."""

from dataclasses import replace

import numpy as np
import pytest

from flickerd.measure.dsp.fir import FLAT_SHARE, Aligner
from tests.support.measuring import impedance_of, measure, of, seconds_in, settings_for

Z_OHM = 0.1 + 0.5j


def test_gain_and_phase_are_exact_through_the_band():
    late = np.array([0, 0.192, -0.5, 0.192, 9.6, -3])
    for share in np.linspace(0, FLAT_SHARE, 15):
        aligner = Aligner(late.tolist())
        output = aligner.push(np.cos(2 * np.pi * share * (np.arange(300) - late[:, None])))
        on_time = np.cos(2 * np.pi * share * (np.arange(output.shape[1]) + aligner.delay))
        assert np.abs(output - on_time).max() < 3e-4


def circuit(rate_hz, seconds, late_s):
    """v2, and i as it was `late_s` ago, of a fluctuating load behind Z_OHM."""
    hz = np.fft.rfftfreq(seconds * rate_hz, 1 / rate_hz)
    turns = np.exp(2j * np.pi * np.random.default_rng(1).random(len(hz)))
    i = np.where(hz == 60, 16 - 12j, 0.025 * turns * (abs(hz - 60) < 15))
    v2 = 130 * (hz == 60) - (Z_OHM.real + 1j * Z_OHM.imag * hz / 60) * i
    return np.fft.irfft([v2, i * np.exp(-2j * np.pi * hz * late_s)], norm="forward") / np.sqrt(2)


@pytest.mark.parametrize(
    ("rate_hz", "oversample", "delays_us"),
    [(1920, 1, (0, 100)), (1920, 1, (-100, 0)), (7680, 4, (900, 1000)), (600, 1, (0, 100))],
)
def test_the_impedance_s_angle_comes_right_again(rate_hz, oversample, delays_us):
    samples = circuit(rate_hz, 35, 100e-6)
    plain = settings_for(rate_hz=rate_hz, oversample=oversample, has_i=True)
    (wrong,), (right,) = (
        of(measure(samples, settings), "flicker")
        for settings in (plain, replace(plain, delays_us=delays_us))
    )
    assert np.angle(impedance_of(wrong) / Z_OHM, deg=True) == pytest.approx(2.16, abs=0.1)
    assert impedance_of(right) == pytest.approx(Z_OHM, rel=0.002)
    assert right.pst == pytest.approx(wrong.pst, rel=0.002)


def test_an_event_keeps_its_true_time():
    samples = np.sqrt(2) * 120 * np.sin(2 * np.pi * np.arange(5 * 1920) / 32)
    samples[4800:5440] *= 0.5
    starts_s = [
        seconds_in(of(measure(samples, settings_for(settle_s=1, delays_us=late)), "event")[0].start)
        for late in ((), (4000,))
    ]
    assert starts_s[0] - starts_s[1] == pytest.approx(0.004, abs=1e-4)
