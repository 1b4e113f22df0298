import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from flickerd.measure.dsp import design
from flickerd.measure.flicker import lamp


@pytest.mark.parametrize(("stop_db", "width", "cutoff"), [(90, 0.025, 0.11), (110, 0.016, 0.05)])
def test_a_kaiser_low_pass_is_scipys(stop_db, width, cutoff):
    length, beta = signal.kaiserord(stop_db, width)
    assert design.kaiser_length(stop_db, width) == length
    expected = signal.firwin(length, cutoff, window=("kaiser", beta))
    assert design.kaiser_low_pass(length, cutoff, stop_db) == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize("order", [1, 2])
def test_a_high_pass_is_scipys(order):
    expected = signal.butter(order, 0.15, "highpass", fs=60, output="sos")
    assert design.high_pass(order, 0.15, 60) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("lamp_v", [120, 230])
def test_the_weighting_filters_sections_have_the_response_of_scipys(lamp_v):
    analog, hz = lamp.weighting_zpk(35, lamp_v), np.geomspace(0.01, 150, 50)
    expected = signal.freqz_zpk(*signal.bilinear_zpk(*analog, 400), hz, fs=400)[1]
    assert signal.sosfreqz(analog.digital(400).sections(), hz, fs=400)[1] == pytest.approx(expected)


def test_metering_waveforms_does_not_import_scipy_signal():
    code = (
        "import sys, numpy, flickerd;"
        "wave = numpy.sin(numpy.arange(9600) * numpy.pi / 16);"
        "assert flickerd.meter(120 * wave, 1920, i=wave, settle_s=1);"
        "assert 'scipy.signal' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
