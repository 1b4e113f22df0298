from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from flickerd._base.blocks import NS, Block, to_ns
from flickerd.config.schema import Clock
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.service.acquisition.sample_clock import (
    ClockPosition,
    Instant,
    SampleClock,
    SharedClockPosition,
    present_ns,
)

RATE_HZ = 1920.012288
START = datetime(2026, 1, 5, 0, 9, tzinfo=UTC)
EPOCH_NS = to_ns(START)
CYCLE_S = 1 / 60


class Bench:
    """A card and a system clock in made-up time. `errors_s` is each block's time less the truth."""

    def __init__(self, ppm=0.0, speed=1.0, settings=None, opening_delay_s=0.002):
        self.true_hz = RATE_HZ * (1 + ppm * 1e-6) * speed
        self.clock = SampleClock(settings or Clock())
        self.set_by_s = self.opened_s = self.now_s = 0.0
        self.first = 0
        self.errors_s, self.steps_s, self.jumps_s = [], [], []
        self.clock.begin(RATE_HZ, self.instant(opening_delay_s))

    def instant(self, at_s):
        return Instant(EPOCH_NS + round((at_s + self.set_by_s) * NS), round((at_s + 1000) * NS))

    def read(self, count=192, late_s=0.001, says_backlog=True, most_backlog_s=1e9):
        end = self.first + count
        self.now_s = max(self.now_s, self.opened_s + end / self.true_hz + late_s)
        backlog = int((self.now_s - self.opened_s) * self.true_hz) - end if says_backlog else 0
        backlog = min(backlog, round(most_backlog_s * RATE_HZ))
        before = self.clock.position
        timebase, step_s = self.clock.date(self.first, end, backlog, self.instant(self.now_s))
        truth = self.instant(self.opened_s + end / self.true_hz)
        self.errors_s.append((timebase.utc_ns(end) - truth.utc_ns) / NS)
        if step_s:
            self.steps_s.append(step_s)
        if before:
            self.jumps_s.append((timebase.utc_ns(self.first) - before.end_ns) / NS - step_s)
        self.first = end
        return timebase

    def run(self, seconds, **options):
        for _ in range(round(seconds * 10)):
            self.read(**options)

    def reopen_after(self, outage_s):
        """As a new process would: with nothing but the position."""
        self.opened_s = self.now_s = self.now_s + outage_s
        self.first = 0
        self.clock = SampleClock(self.clock._settings, self.clock.position)
        self.clock.begin(RATE_HZ, self.instant(self.now_s))


@pytest.mark.parametrize("ppm", [50, -50])
def test_a_card_50_ppm_off_stays_within_a_cycle_of_utc_for_a_week(ppm):
    bench = Bench(ppm)
    reads = 7 * 86400 // 4
    for late_s in (0.001 + np.random.default_rng(1).exponential(0.01, reads)).tolist():
        bench.read(4 * 1920, late_s, says_backlog=False)
    assert np.abs(bench.errors_s).max() < CYCLE_S
    assert bench.steps_s == []
    assert np.abs(bench.jumps_s).max() < 1e-8


def test_late_reads_and_a_long_backlog_do_not_move_the_time():
    bench = Bench(ppm=20)
    for _ in range(10):
        bench.run(30)
        bench.read(late_s=45, says_backlog=False)
        bench.run(50)
    assert np.abs(bench.errors_s).max() < CYCLE_S / 2
    assert bench.steps_s == []


def test_a_backlog_that_is_partly_in_the_card_does_not_move_the_time():
    bench = Bench()
    bench.run(30)
    bench.now_s += 150
    for _ in range(50):
        bench.read(4 * 1920, most_backlog_s=60)
    assert np.abs(bench.errors_s).max() < 0.003
    assert bench.steps_s == []


def test_slow_news_of_the_start_does_not_offset_the_time():
    bench = Bench(opening_delay_s=0.08)
    bench.run(1)
    assert np.abs(bench.errors_s).max() < 0.002


@pytest.mark.parametrize("step_s", [3600, -3600, 0.2, -0.2])
def test_setting_the_system_clock_is_one_step_of_that_size_at_once(step_s):
    bench = Bench()
    bench.run(25)
    bench.set_by_s = step_s
    bench.run(60)
    assert bench.steps_s == [pytest.approx(step_s, abs=1e-6)]
    assert np.abs(bench.errors_s).max() < 0.003


def test_a_small_correction_is_slewed_and_shows_as_the_offset():
    bench = Bench()
    bench.run(20)
    bench.set_by_s = 0.04
    bench.run(21)
    assert bench.clock.offset_s == pytest.approx(0.04, abs=0.006)
    bench.run(1200)
    assert bench.steps_s == []
    assert abs(bench.errors_s[-1]) < 0.002


def test_a_step_during_an_outage_is_told_apart_from_the_gap():
    bench = Bench()
    bench.run(5)
    bench.set_by_s = -100
    bench.reopen_after(7)
    bench.read()
    assert bench.steps_s == [pytest.approx(-100)]
    assert bench.jumps_s[-1] == pytest.approx(7, abs=0.01)


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_step_during_an_outage_moves_the_intervals_once(step_s):
    meter = Meter(MeterSettings(rate_hz=RATE_HZ, mains_hz=60, lamp_v=120, nominal_v=120))
    bench, records = Bench(), []

    def measure(seconds):
        for _ in range(seconds // 4):
            first, steps = bench.first, len(bench.steps_s)
            timebase = bench.read(4 * 1920)
            volts = 170 * np.sin(2 * np.pi * 60 / RATE_HZ * np.arange(first, bench.first))
            block = Block(volts[None], first, timebase, None, sum(bench.steps_s[steps:]))
            records.extend(meter.push(block))

    measure(100)
    bench.set_by_s = step_s
    records += meter.idle(bench.clock.idle_until_ns(bench.instant(bench.now_s + 6)))
    bench.reopen_after(7)
    measure(1200)

    events = {record.kind: record for record in records if record.topic == "event"}
    assert events["gap"].duration_s == pytest.approx(7, abs=0.1)
    assert events["clock_step"].step_s == pytest.approx(step_s)
    whole = [r.start for r in records if r.topic == "flicker" and not r.flags]
    assert whole == [START + timedelta(minutes=11, seconds=step_s)]


def test_seconds_of_samples_lost_unseen_are_made_up_by_one_step():
    bench = Bench()
    bench.run(20)
    bench.opened_s += 5
    bench.run(30)
    assert bench.steps_s == [pytest.approx(5, abs=0.01)]
    assert abs(bench.errors_s[-1]) < CYCLE_S


def test_an_accelerated_card_gives_a_warning_and_no_storm_of_steps():
    bench = Bench(speed=100)
    bench.run(3600)
    assert len(bench.steps_s) == 1
    assert "clock.start" in bench.clock.warning
    bench.reopen_after(1)
    bench.read()
    assert bench.jumps_s[-1] >= 0


def test_simulation_counts_samples_and_ignores_the_system_clock():
    bench = Bench(speed=100, settings=Clock(start=START))
    bench.run(50)
    bench.set_by_s = 1e6
    bench.run(50)
    assert bench.clock.position.end_ns == pytest.approx(EPOCH_NS + 192_000 / RATE_HZ * NS, abs=1000)
    assert bench.steps_s == []
    assert bench.clock.offset_s is None


def test_in_simulation_an_outage_lasts_its_wall_time_even_across_processes():
    settings = Clock(start=START)
    bench = Bench(speed=100, settings=settings)
    bench.run(50)
    midway_ns = present_ns(settings, bench.clock.position, bench.instant(bench.now_s + 2))
    assert midway_ns - bench.clock.position.end_ns == pytest.approx(2 * NS, abs=10)
    bench.reopen_after(3)
    bench.read()
    assert bench.jumps_s[-1] == pytest.approx(3)


def test_a_bookmark_is_empty_until_written_and_shared_by_its_descriptor():
    position = ClockPosition(EPOCH_NS, Instant.now())
    with closing(SharedClockPosition()) as shared_position:
        assert shared_position.read() is None
        SharedClockPosition(shared_position.descriptor).write(position)
        assert shared_position.read() == position
