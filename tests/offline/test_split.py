"""`jobs` against one job. Tests that look at the tasks run them in a thread."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

import flickerd
from flickerd.offline import analysis
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.pools import JobPool
from tests.support.recordings import sampled, write_comtrade, write_wav
from tests.support.splitting import RATE_HZ, assert_alike, dumped, site, span


class Counting(ThreadPoolExecutor):
    """Keeps the legs that were metered, in the order in which they were asked for."""

    def __init__(self):
        super().__init__(1)
        self.legs, self.pieces = 0, 0

    def submit(self, run, task):
        self.legs += len(task.ends)
        self.pieces += task.meters is None
        return super().submit(run, task)


@pytest.fixture
def tasks(monkeypatch):
    with Counting() as executor:
        monkeypatch.setattr(
            analysis, "pool_for", lambda o: nullcontext(o.jobs and JobPool(executor, o.jobs))
        )
        yield executor


def both_ways(paths, jobs, **options):
    whole, split = (flickerd.analyze(paths, jobs=n, **options) for n in (None, jobs))
    assert_alike(dumped(split), dumped(whole))
    assert (split.assumptions, split.warnings) == (whole.assumptions, whole.warnings)
    return whole.records


@pytest.fixture(scope="module")
def calm():
    return site(5400, signals=("v1", "v2", "i"))


def test_a_rough_recording_in_several_files_is_split_with_no_more_than_the_lead_in(tmp_path, tasks):
    motor = {"ohm": "open", "changes_per_minute": 1.5, "jitter": 0.5}
    samples = site(
        5400,
        {"name": "motor", "ohm": [15, 15], "step": motor},
        disturbance=[{"at_s": at_s, "duration_s": 0.2, "level": 0.6} for at_s in (707, 2905, 4300)],
        switching={"ohm": [0.07, 0.6], "at_s": [4700]},
    )
    samples[span(1000, 1033.3)] = np.nan
    samples = np.delete(samples, [555_555, 5_000_001], axis=1)
    for k, part in enumerate(np.array_split(samples, 3, axis=1)):
        write_wav(tmp_path / f"{k}.wav", part, RATE_HZ)
    records = both_ways(tmp_path, 3, limits="mv")
    kinds = {record.kind for record in records if record.topic == "event"}
    assert kinds >= {"dip", "gap", "missed_samples", "rapid_change", "impedance_change", "limit"}
    # Ten legs, and three more before each later piece.
    assert (tasks.pieces, tasks.legs) == (3, 16)


@pytest.mark.long
def test_the_impedance_outlives_an_idle_time_longer_than_the_lead_in(tmp_path, calm, tasks):
    samples = calm[1:].copy()
    idle = samples[1][span(900, 4500)]
    idle[:] = np.random.default_rng(0).normal(0, 0.02, idle.shape)
    records = both_ways(write_wav(tmp_path / "a.wav", samples, RATE_HZ), 3)
    last_idle = [r for r in records if r.topic == "flicker" and "no_current" in r.cautions][-1]
    assert last_idle.thevenin.state == "stale"
    assert last_idle.thevenin.x_ohm == pytest.approx(1.08, rel=0.05)
    assert tasks.pieces == 3


def test_an_outage_that_began_before_the_lead_in_is_one_event(tmp_path, calm, tasks):
    samples = calm[1:2].copy()
    samples[span(700, 4000)] = 0
    records = both_ways(write_wav(tmp_path / "a.wav", samples, RATE_HZ), 2)
    (event,) = (r for r in records if r.topic == "event" and r.kind == "interruption")
    assert event.duration_s == pytest.approx(3300, abs=0.1)


@pytest.mark.long
def test_a_piece_does_not_count_if_it_relied_on_not_knowing_an_earlier_peak(tmp_path, calm, tasks):
    """Early on, another load shares the feeder. So a late drop with no current proves nothing."""
    samples = calm.copy()
    v1, v2, i = samples
    early = span(200, 600)
    v1[early] += 3 * (v1[early] - v2[early]) * np.sin(np.arange(len(v1[early])) / RATE_HZ)
    i[span(4250, 5400)] = 0
    records = both_ways(write_wav(tmp_path / "a.wav", samples, RATE_HZ), 2)
    assert records[-2].cautions == ["no_current"]
    assert tasks.legs > 13


@pytest.mark.long
@pytest.mark.parametrize(("burst", "size"), [((1660, 1850), 0.18), ((62, 118), 0.3)])
def test_a_burst_in_a_pieces_short_first_intervals_does_not_hide_a_dead_current(
    tmp_path, tasks, burst, size
):
    """A short interval would make more of the burst, and so expect a larger unexplained drop."""
    v1, v2, i = samples = site(5400, signals=("v1", "v2", "i"), alone=True)
    during = span(*burst)
    v1[during] += size * (v1 - v2)[during] * np.sin(np.arange(len(v1[during])) / RATE_HZ)
    i[span(4255, 5400)] = 0
    records = both_ways(write_wav(tmp_path / "a.wav", samples, RATE_HZ), 2)
    assert [r for r in records if r.topic == "flicker"][-1].emission is None
    assert tasks.legs == 13


@pytest.mark.long
def test_a_right_first_guess_fades_as_slowly_in_a_later_piece(tmp_path, tasks):
    samples = site(5400, alone=True, changes_per_minute=7.3)
    options = {"thevenin": "threshold", "initial_ohm": (0.15, 1.1), "base_va": 1e6}
    records = both_ways(write_wav(tmp_path / "a.wav", samples, RATE_HZ), 2, **options)
    assert {tuple(r.cautions) for r in records if r.topic == "flicker"} == {
        (),
        ("impedance_unsettled",),
    }


@pytest.mark.long
def test_a_format_that_is_read_from_its_start_is_split_too(tmp_path, calm, tasks):
    samples = calm[1:][span(0, 3700)]
    rates = [(RATE_HZ, samples.shape[1])]
    both_ways(write_comtrade(tmp_path / "a.cfg", samples, rates, "FLOAT32"), 2)
    assert tasks.pieces == 2


def test_an_rms_log_is_split_too(tmp_path, tasks):
    rms_v = np.random.default_rng(0).normal(230, 0.3, 50 * 7200)
    rms_v[200_000] = -9999
    both_ways(write_wav(tmp_path / "a.wav", rms_v, 50), 3, rms=True)
    assert tasks.pieces == 3


def test_records_before_a_damaged_file_are_given_and_then_its_error(tmp_path, calm, tasks):
    for k, part in enumerate(np.array_split(calm[1:2], 3, axis=1)):
        write_wav(tmp_path / f"{k}.wav", part, RATE_HZ)
    plan = analysis.plan_for(tmp_path, AnalysisOptions({"jobs": 3}))
    os.truncate(tmp_path / "2.wav", 10)
    records = []
    with pytest.raises(flickerd.InputError, match=r"2\.wav: it is damaged"):
        records.extend(analysis.measure(plan, lambda _: None))
    assert [record.topic for record in records] == ["flicker"] * 5


def test_the_progress_adds_up_to_the_recording(tmp_path, calm, tasks):
    samples = calm[1:2].copy()
    samples[span(700, 4000)] = 0
    path, steps = write_wav(tmp_path / "a.wav", samples, RATE_HZ), []
    list(
        analysis.measure(analysis.plan_for(path, AnalysisOptions({"jobs": 2})), print, steps.append)
    )
    assert sum(steps) == pytest.approx(samples.shape[1])


def test_a_recording_too_short_to_split_is_metered_or_refused_as_with_one_job(tmp_path, tasks):
    both_ways(write_wav(tmp_path / "a.wav", sampled(70)), 4)
    with pytest.raises(flickerd.InputError, match="too short"):
        flickerd.analyze(tmp_path / "a.wav", settle_s=69, jobs=4)


def test_cycles_are_metered_in_one_process_with_a_warning(tmp_path, tasks):
    result = flickerd.analyze(write_wav(tmp_path / "a.wav", sampled(70)), topics="cycles", jobs=2)
    assert result.records
    assert "one process" in result.warnings[0].line
    assert not tasks.pieces


@pytest.mark.parametrize("jobs", [0, -1, 1.5, "many", True])
def test_jobs_must_be_a_count(jobs):
    with pytest.raises(flickerd.InputError, match="`jobs`"):
        flickerd.analyze("a.wav", jobs=jobs)
