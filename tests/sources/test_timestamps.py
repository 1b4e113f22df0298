import numpy as np
import pytest

from flickerd.errors import InputError
from flickerd.sources.files.timestamps.gaps import find_jumps, find_rate
from tests.support.recordings import analyze, inspect, read, wave, write_csv

ROWS = 40_000


def stamped(rate_hz, style, rows=ROWS, start_s=0.0):
    times = start_s + np.arange(rows) / rate_hz
    noise = np.random.default_rng(1)
    return {
        "exact": lambda: times,
        "microseconds": lambda: times.round(6),
        "milliseconds": lambda: times.round(3),
        "cut to milliseconds": lambda: np.floor(times * 1e3 + 1e-6) / 1e3,
        "hundredths": lambda: times.round(2),
        "whole seconds": lambda: np.floor(times + 1e-9),
        "six digits": lambda: np.array([float(f"{time:g}") for time in times]),
        "float32": lambda: times.astype(np.float32).astype(float),
        "jitter": lambda: times + noise.uniform(-0.3, 0.3, rows) / rate_hz,
        "wild jitter": lambda: times + noise.normal(0, 2, rows) / rate_hz,
        "late now and then": lambda: times + (noise.random(rows) < 0.002) * 30 / rate_hz,
    }[style]()


FINE = ["exact", "microseconds", "milliseconds", "cut to milliseconds", "jitter", "float32"]
STYLES = [*FINE, "hundredths", "whole seconds", "six digits", "wild jitter", "late now and then"]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("rate_hz", [400, 960, 1920, 1920.0123, 6400])
def test_rounding_and_jitter_give_the_true_rate_and_no_gap(rate_hz, style):
    for start_s in (0, 97, 995):
        times = stamped(rate_hz, style, start_s=start_s)
        assert find_rate(times) == pytest.approx(rate_hz, rel=1e-4)
        jumps = find_jumps(times, 1 / rate_hz)
        assert not jumps.uneven
        assert not len(jumps.rows)


@pytest.mark.parametrize("style", FINE)
@pytest.mark.parametrize("lost", [1, 32, 5000])
def test_lost_rows_are_found_under_rounding_and_jitter(style, lost):
    times = np.delete(stamped(1920, style), np.arange(20_000, 20_000 + lost))
    assert find_rate(times) == pytest.approx(1920, rel=1e-5)
    jumps = find_jumps(times, 1 / 1920)
    assert jumps.rows.tolist() == pytest.approx([20_000], abs=0 if style == "exact" else 8)
    assert jumps.periods[0] == pytest.approx(lost, abs=1)


@pytest.mark.parametrize("style", STYLES)
def test_a_lost_two_seconds_is_found_in_any_style(style):
    times = np.delete(stamped(1920, style), np.arange(19_200, 19_200 + 3840))
    assert find_jumps(times, 1 / find_rate(times)).periods.sum() == pytest.approx(3840, rel=0.01)


@pytest.mark.parametrize("rate_hz", [1000, 1920])
def test_many_lost_rows_do_not_lower_the_rate(rate_hz):
    kept = np.random.default_rng(2).random(ROWS) > 0.05
    assert find_rate(stamped(rate_hz, "microseconds")[kept]) == rate_hz


def test_gaps_are_found_once_each_wherever_the_file_is_cut_into_pieces(tmp_path):
    lost = np.arange(1500, 120_000, 2999)
    times = np.delete(np.arange(120_000) / 1920, lost)
    _, samples, gaps = read(write_csv(tmp_path / "a.csv", times, wave(times)))
    assert gaps == [(row - k, 1) for k, row in enumerate(lost)]
    assert samples.shape[1] == len(times)


def test_time_that_runs_back_is_a_clock_step(tmp_path):
    times = np.arange(20 * 1920) / 1920
    path = write_csv(tmp_path / "a.csv", times - 3 * (times >= 10), wave(times))
    result = analyze(path)
    assert result.events("clock_step")[0]["step_s"] == pytest.approx(-3)
    assert "clock" in result.first["flags"]
    assert "runs back by 3 s" in inspect(path)["warnings"][0]


@pytest.mark.parametrize("later_hz", [960, 1800, 2000, 3840])
@pytest.mark.parametrize("change_s", [6, 25])
def test_a_change_of_rate_is_resampled_and_is_no_flicker(tmp_path, later_hz, change_s):
    later = change_s + np.arange(8 * later_hz) / later_hz
    times = np.append(np.arange(change_s * 1920) / 1920, later)
    result = analyze(write_csv(tmp_path / "a.csv", times, wave(times, percent=0)))
    assert result.first["pst"] < 0.01
    assert not result.of("event")
    assert "resampled" in result.said


def test_a_change_of_rate_under_coarse_times_is_refused(tmp_path):
    times = np.append(np.arange(25 * 1920) / 1920, 25 + np.arange(15_000) / 1500)
    with pytest.raises(InputError, match="sample rate changes"):
        analyze(write_csv(tmp_path / "a.csv", times, wave(times), time_format="%.4f"))


@pytest.mark.parametrize("in_the_samples", [False, True])
def test_scatter_is_followed_only_if_the_samples_were_taken_so(tmp_path, in_the_samples):
    scattered = stamped(1920, "jitter", 15_000)
    taken = scattered if in_the_samples else stamped(1920, "exact", 15_000)
    result = analyze(write_csv(tmp_path / "a.csv", scattered, wave(taken, percent=0)))
    assert result.first["pst"] < 0.01
    assert not result.of("event")
