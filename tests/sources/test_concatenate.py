from datetime import datetime, timedelta

import numpy as np
import pytest

from flickerd.errors import InputError
from tests.support.recordings import analyze, sampled, wave, write_comtrade, write_csv, write_wav

SAMPLES = sampled(12)
CUT = 7 * 1920 + 11


def comtrade_parts(folder, late_s=0.0, second=SAMPLES[:, CUT:], **options):
    start = datetime(2026, 1, 5, 0, 9) + timedelta(seconds=CUT / 1920 + late_s)
    return [
        write_comtrade(folder / "a.cfg", second, start=f"{start:%d/%m/%Y,%H:%M:%S.%f}", **options),
        write_comtrade(folder / "b.cfg", SAMPLES[:, :CUT]),
    ]


def same(record, other):
    close = all(record[k] == pytest.approx(other[k], rel=1e-6) for k in ("pst", "tfl"))
    return close and all(record[k] == other[k] for k in ("flags", "start"))


def test_undated_files_follow_on_in_the_order_given(tmp_path):
    parts = [
        write_wav(tmp_path / f"{9 - k}.wav", x) for k, x in enumerate(np.split(SAMPLES, [CUT], 1))
    ]
    assert same(analyze(*parts).first, analyze(write_wav(tmp_path / "all.wav", SAMPLES)).first)


@pytest.mark.parametrize("late_s", [0, 400e-6, -400e-6])
def test_dated_files_are_put_in_order_and_drift_is_no_gap(tmp_path, late_s):
    whole = analyze(write_comtrade(tmp_path / "all.cfg", SAMPLES)).first
    result = analyze(*comtrade_parts(tmp_path, late_s))
    assert same(result.first, whole)
    assert not result.of("event")


def test_a_directory_or_both_halves_of_each_pair_may_be_given(tmp_path):
    parts = comtrade_parts(tmp_path)
    assert same(analyze(tmp_path).first, analyze(*parts).first)
    assert same(analyze(*tmp_path.iterdir()).first, analyze(*parts).first)


def test_files_may_order_and_scale_their_channels_differently(tmp_path):
    whole = analyze(write_comtrade(tmp_path / "all.cfg", SAMPLES)).first
    second = SAMPLES[::-1, CUT:] / 1e3
    parts = comtrade_parts(tmp_path, 0, second, names=("I", "V2"), units=("kA", "kV"))
    assert same(analyze(*parts).first, whole)


@pytest.mark.parametrize("late_s", [1 / 1920, 2.5])
def test_time_between_files_is_a_gap_and_no_flicker(tmp_path, late_s):
    result = analyze(*comtrade_parts(tmp_path, late_s))
    assert [e["duration_s"] for e in result.events("gap")] == [pytest.approx(late_s, abs=1e-5)]
    assert "gap" in result.first["flags"]
    assert result.first["pst"] == pytest.approx(0.714 / 0.321, rel=0.02)


def test_seconds_that_go_on_from_file_to_file_order_them(tmp_path):
    early, late = np.arange(9600) / 1920, 6 + np.arange(9600) / 1920
    parts = [write_csv(tmp_path / f"{k}.csv", t, wave(t)) for k, t in enumerate((late, early))]
    assert analyze(*parts).events("gap")[0]["duration_s"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"late_s": -0.5}, r"overlap by 0\.5 s"),
        ({"late_s": -CUT / 1920}, "start at the same time"),
        ({"rates": [(3840, 1)]}, "different sample rates"),
        ({"names": ("v2", "i3")}, "different channels"),
    ],
)
def test_files_that_are_not_one_run_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        analyze(*comtrade_parts(tmp_path, **options))


@pytest.mark.parametrize(("skipped", "level"), [(0, 1.03), (1, 1), (13, 1), (0, 0.8)])
def test_undated_clips_that_do_not_follow_on_have_a_gap_between(tmp_path, skipped, level):
    second = SAMPLES[:, CUT + skipped :] * level
    parts = [write_wav(tmp_path / f"{k}.wav", x) for k, x in enumerate((SAMPLES[:, :CUT], second))]
    result = analyze(*parts, nominal_v=112)
    # A step of 3 % is one that the grid itself makes.
    if level == 1.03:
        assert not result.events("gap")
    else:
        assert len(result.events("gap")) == 1
        assert not result.events("missed_samples")
        assert "gap" in result.first["flags"]
        assert result.first["pst"] == pytest.approx(0.714 / 0.321, rel=0.02)
