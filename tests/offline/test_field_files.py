"""The phases, columns and values of field files, as `analyze` takes them."""

import numpy as np
import pytest

from flickerd.errors import InputError
from flickerd.offline.analysis import plan_for
from flickerd.offline.options import AnalysisOptions
from tests.support.recordings import analyze, sampled, write_csv, write_wav

TIMES = np.arange(400) / 800


def recorded(tmp_path, labels, signals, lag_deg=29):
    """Small letters are voltages, capitals the currents of those phases, and "n" is hum."""
    angles = {p: 2 * np.pi * (50 * TIMES - k / 3) for k, p in enumerate("abc")}
    waves = {p: 325 * np.sin(angle) for p, angle in angles.items()}
    waves |= {p.upper(): 14 * np.sin(angle - np.radians(lag_deg)) for p, angle in angles.items()}
    samples = [(waves | {"n": waves["a"] / 200})[signal] for signal in signals]
    if not labels:
        return write_wav(tmp_path / "a.wav", samples, 800)
    return write_csv(tmp_path / "a.csv", TIMES, samples, header=f"t,{labels}")


def planned(path, **options):
    plan = plan_for(path, AnalysisOptions(options))
    return plan.series[0].jobs[0], " ".join(map(str, plan.notes))


@pytest.mark.parametrize(
    ("labels", "signals", "options", "rows"),
    [
        ("CH5 (V),CH6 (V),CH7 (V),CH8 (A),CH9 (A),CH10 (A)", "abcABC", {}, "abcABC"),
        ("VR,VY,VB,IR,IY,IB", "abcABC", {}, "abcABC"),
        ("VR,VY,VB,IR,IY,IB", "abcABC", {"v2": "VR,VY,VB"}, "abcABC"),
        ("VR,VY,VB,IR,IY,IB", "abcABC", {"v2": "VY,VB,VR"}, "bcaBCA"),
        ("VR,VY,VB,IR,IY,IB", "abcABC", {"i": "IB,IR,IY"}, "cabCAB"),
        ("VB (V),VY (V),VR (V),I1,I2,I3", "cbaABC", {}, "abcABC"),
        ("Ua,Ub,Uc,IW,IU,IV", "abcCAB", {}, "abcABC"),
        ("UT,US,UR,I Blue,I Red,I Yellow", "cbaCAB", {}, "abcABC"),
        ("F3 VA,F2 VB,F1 VC,F6 IA,F5 IB,F4 IC", "abcABC", {}, "abcABC"),
        ("Ua,Ub,Uc,Ia,Ib,Ic", "acbACB", {}, "acbACB"),
        ("VGENA,VGENB,VGENC,VN,IGENA,IGENB,IGENC,IN", "abcnABCn", {}, "abcABC"),
        ("VGEN,IGEN", "aA", {}, "aA"),
        ("Ua,Ub,Uc,Ia,Ib,Ic", "abcBCA", {"v2": "1,2,3", "i": "4,5,6"}, "abcBCA"),
    ],
)
def test_each_current_goes_with_its_voltage(tmp_path, labels, signals, options, rows):
    job, _ = planned(recorded(tmp_path, labels, signals), **options)
    assert "".join(signals[k] for k in job.channels) == rows


@pytest.mark.parametrize(
    ("signals", "order"), [("abcBCA", "6.*4.*5"), ("abcCAB", "5.*6.*4"), ("abcACB", "4.*6.*5")]
)
def test_a_pairing_that_the_angles_belie_stops_it_or_without_names_warns(tmp_path, signals, order):
    with pytest.raises(InputError, match=f"angles disagree.*In the order {order}.*lag by 29°"):
        planned(recorded(tmp_path, "Ua,Ub,Uc,Ia,Ib,Ic", signals))
    assert "angles disagree" in planned(recorded(tmp_path, "", signals))[1]


@pytest.mark.parametrize(
    ("lag_deg", "exports"),
    [(-60, None), (0, None), (90, None), (180, None), (209, None), (150, True)],
)
def test_a_load_at_an_angle_that_loads_have_is_not_doubted(tmp_path, lag_deg, exports):
    path = recorded(tmp_path, "Ua,Ub,Uc,Ia,Ib,Ic", "abcABC", lag_deg)
    assert planned(path, exports=exports)[0].channels == tuple(range(6))


def test_a_bias_hides_neither_the_mains_nor_its_level_nor_the_roles(tmp_path):
    samples = sampled(1, 800, mains_hz=50, level_v=276) + np.c_[[512, 512]]
    job, _ = planned(write_csv(tmp_path / "a.csv", np.arange(800) / 800, samples))
    assert (job.settings.mains_hz, job.settings.nominal_v, job.channels) == (50, 276, (0, 1))


@pytest.mark.parametrize(("seconds", "settle_s"), [(4, 1), (30, 5), (60, 5), (63, 60)])
def test_a_short_recording_settles_for_less_and_reads_the_same(tmp_path, seconds, settle_s):
    # Table 1: 0.321 % at 8.8 Hz is a steady Pinst of 1, whose Pst is 0.714.
    path = write_wav(tmp_path / "a.wav", sampled(seconds, 480, percent=0.321)[0], 480)
    found = analyze(path, settle_s=None)
    assert found.first["measured_s"] == pytest.approx(seconds - settle_s, abs=0.2)
    assert found.first["pst"] == pytest.approx(0.714, rel=0.02)
    assert ("settles for" in found.said) == (seconds < 62)


# Table 5: 0.894 % at 39 changes a minute is Pst 1.
LOG_TIMES = np.arange(400) / 50
VOLTS = 230 * (1 + 0.00447 * np.sign(np.sin(np.pi * 39 / 60 * LOG_TIMES)))


@pytest.mark.parametrize(
    ("labels", "channels"),
    [
        ("Voltage Angle,Voltage Magnitude,Voltage Frequency", (1,)),
        ("Spannung Minimalwert [V],Spannung Mittelwert [V],Spannung Maximalwert [V]", (1,)),
        ("Umin (V),Uavg (V),Umax (V)", (1,)),
        ("Tensión mínima (V),Tensión media (V),Tensión máxima (V)", (1,)),
        ("U THD,U terminal,U phi", (1,)),
        ("VB,VR,VY,VR angle,VY angle,VB angle", (1, 2, 0)),
        ("U1 min,U1 avg,U2 min,U2 avg,U3 min,U3 avg", (1, 3, 5)),
        ("U,Pmin (W),Pavg (W),Pmax (W),Q", (0, 2, 4)),
        ("U L1-N,U L2-N,U L3-N,Energy", (0, 1, 2)),
        ("U1 bus,U2 line,U3 tap", None),
        ("U unten,U mitte,U oben", None),
    ],
)
def test_an_rms_logs_voltage_is_told_from_its_other_columns(tmp_path, labels, channels):
    columns = [VOLTS] * len(labels.split(","))
    path = write_csv(tmp_path / "a.csv", LOG_TIMES, columns, header=f"t,{labels}")
    if channels:
        assert planned(path, rms=True, initial_ohm=(1, 1))[0].channels == channels
    else:
        with pytest.raises(InputError, match="cannot tell which column"):
            planned(path, rms=True)


@pytest.mark.parametrize(
    ("mark", "suffix"), [(-9999, "csv"), (65_535, "csv"), (-1, "csv"), (-9999, "wav"), (5e3, "wav")]
)
def test_an_impossible_rms_value_is_a_gap(tmp_path, mark, suffix):
    def metered(value):
        volts = np.where(LOG_TIMES == 5, value, VOLTS)
        if suffix == "wav":
            return analyze(write_wav(tmp_path / "a.wav", volts, 50), rms=True)
        return analyze(write_csv(tmp_path / "a.csv", LOG_TIMES, volts, header="t,U"), rms=True)

    found = metered(mark)
    assert [event["kind"] for event in found.of("event")] == ["gap"]
    assert found.first["pst_from_rms"] == pytest.approx(metered(np.nan).first["pst_from_rms"])
    assert f"{mark:g}" in found.said


def test_a_true_9999_volts_is_no_mark(tmp_path):
    volts = np.where(LOG_TIMES == 5, 9999, np.rint(VOLTS * 10_000 / 230))
    path = write_csv(tmp_path / "a.csv", LOG_TIMES, volts, header="t,U")
    assert analyze(path, rms=True).first["flags"] == ["partial"]
