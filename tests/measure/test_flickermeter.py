import numpy as np
import pytest

from flickerd.measure.flicker import lamp
from flickerd.measure.flicker.flickermeter import Flickermeter
from flickerd.measure.flicker.iec_tables import TABLE_1
from flickerd.measure.flicker.severity import Classifier, plt_of, pst_of
from flickerd.verify import reference_meter


@pytest.mark.parametrize("lamp_v", [120, 230])
def test_the_derived_scale_is_the_published_one(lamp_v):
    # Published for a carrier of peak 1, whose square's mean is a half.
    assert 4 * lamp.pinst_scale(lamp_v) == pytest.approx(1.24e6, rel=0.01)


@pytest.mark.parametrize("rate_hz", [1440, 1700, 2000, 6400, 25_000])
@pytest.mark.parametrize(("lamp_v", "mains_hz"), TABLE_1)
def test_table_1_reads_one_at_any_rate(rate_hz, lamp_v, mains_hz):
    t = np.arange(8 * rate_hz) / rate_hz
    table = TABLE_1[lamp_v, mains_hz]
    rows = [1 + table[hz] / 200 * np.sin(2 * np.pi * hz * t) for hz in (4, 8.8, 25)]
    meter = Flickermeter(rate_hz, mains_hz, lamp_v)
    pinst = meter.push(np.array(rows) * np.sin(2 * np.pi * mains_hz * t)).pinst
    assert pinst[:, -300:].max(axis=1) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("lamp_v", "mains_hz"), TABLE_1)
def test_an_offset_reads_as_on_the_reference_meter(lamp_v, mains_hz):
    # The reference needs this rate to be as good as analog at the mains frequency.
    wave = np.sin(2 * np.pi * np.arange(256 * 400) / 256) + 0.01
    expected = reference_meter.pinst(wave, 256 * mains_hz, mains_hz, lamp_v)[-256 * 60 :].mean()
    pinst = Flickermeter(32 * mains_hz, mains_hz, lamp_v).push(wave[None, ::8]).pinst
    assert pinst.mean() == pytest.approx(expected, rel=0.02)


def test_a_clean_sine_is_quiet_from_the_first_value():
    carrier = 9e4 * np.sin(2 * np.pi * 60.2 * np.arange(6000) / 1920 + 1)
    assert Flickermeter(1920, 60, 120).push(carrier[None]).pinst.max() < 0.01


@pytest.mark.parametrize("top", [1e-3, 1, 1e6])
def test_pst_of_a_uniform_distribution_follows_the_formula(top):
    mean_percents = np.array([0.1, 3.2 / 3, 9.2 / 3, 54 / 5, 160 / 3])
    expected = np.sqrt(top * (1 - mean_percents / 100) @ [0.0314, 0.0525, 0.0657, 0.28, 0.08])
    pinst = np.linspace(0, top, 72_000)
    classifier = Classifier(1)
    classifier.add(pinst[None])
    assert pst_of(pinst) == pytest.approx(expected, rel=1e-4)
    assert classifier.pst(0) == pytest.approx(expected, rel=6e-4)


def test_plt_is_the_cube_root_of_the_mean_cube():
    assert plt_of([2] + [0] * 7) == pytest.approx(1)


def test_steps_in_time_with_the_mains_read_the_same_wherever_they_fall_between_values():
    t = np.arange(60 * 1600) / 1600
    step = 800 * (1 - np.exp(-t / 0.05)) ** 2 * np.exp(-t / 0.3)
    for offset in range(16):
        classifier = Classifier(1)
        classifier.add(np.tile(step[offset::16], (1, 10)))
        assert classifier.pst(0) == pytest.approx(pst_of(step), rel=0.005)
