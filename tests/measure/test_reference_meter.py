import numpy as np
import pytest

from flickerd.measure.flicker.iec_tables import TABLE_5
from flickerd.verify import reference_meter
from tests.support.measuring import RATE_HZ, measure, of, settings_for


@pytest.mark.parametrize(("lamp_v", "mains_hz"), TABLE_5)
def test_the_reference_reads_table_5_as_1(lamp_v, mains_hz):
    t = (np.arange(620 * 32 * mains_hz) + 0.5) / (32 * mains_hz)
    carrier = np.sin(2 * np.pi * mains_hz * t)
    for per_minute, percent in TABLE_5[lamp_v, mains_hz].items():
        sign = 1 - 2 * (np.floor((t - 15) * per_minute / 60) % 2)
        v = carrier * (1 + sign * percent / 200)
        pst = reference_meter.pst(v, 32 * mains_hz, mains_hz, lamp_v, 20)
        assert pst == pytest.approx(1, rel=0.02), per_minute


def test_the_reference_is_quiet_on_a_clean_sine_from_the_first_sample():
    v = 9e4 * np.sin(2 * np.pi * 60.2 * np.arange(6000) / RATE_HZ + 1)
    assert reference_meter.pinst(v, RATE_HZ, 60, 120).max() < 0.001


@pytest.mark.parametrize(("lamp_v", "mains_hz"), TABLE_5)
def test_the_meter_agrees_with_the_reference_on_random_flicker(lamp_v, mains_hz):
    t = np.arange(130 * RATE_HZ) / RATE_HZ
    draw = np.random.default_rng([lamp_v, mains_hz])
    level = 1 + np.interp(t, np.arange(130 * 40) / 40, draw.normal(0, 0.005, 130 * 40))
    v = 170 * level * np.sin(2 * np.pi * (mains_hz + 0.1) * t)
    (record,) = of(measure(v, settings_for(lamp_v=lamp_v, mains_hz=mains_hz)), "flicker")
    pinst = reference_meter.pinst(v, RATE_HZ, mains_hz, lamp_v)[10 * RATE_HZ :]
    expected = reference_meter.pst(v, RATE_HZ, mains_hz, lamp_v, 10), pinst.max()
    assert (record.pst, record.pinst_max) == pytest.approx(expected, rel=0.005)
