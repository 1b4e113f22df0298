import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from flickerd._base.blocks import NS, Block
from flickerd.config.schema import Limits, Thevenin
from flickerd.measure.flicker.iec_tables import TABLE_1
from flickerd.measure.intervals.events import EVENTS_PER_INTERVAL
from flickerd.measure.meter import Meter
from flickerd.verify import waveforms as signals
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.measuring import (
    RATE_HZ,
    SINE_PST,
    flatten,
    impedance_of,
    measure,
    of,
    seconds_in,
    settings_for,
    timebase_for,
)

FURNACE = settings_for(nominal_v=66395, base_va=33.3e6, has_i=True, has_v1=True)


def wave(seconds, rate_hz=RATE_HZ):
    """120 V with Table 1's 8.8 Hz point on it."""
    signal = signals.sinusoidal(60, 8.8, TABLE_1[120, 60][8.8])
    return 120 * np.sqrt(2) * signal(0, round(seconds * rate_hz), rate_hz)


def span(start_s, end_s):
    """The samples of a stretch, counted from the first tick."""
    return np.s_[..., round((start_s + 10) * RATE_HZ) : round((end_s + 10) * RATE_HZ)]


@cache
def furnace(seconds):
    return Circuit(catalog.load("two-furnaces")).record(RATE_HZ, seconds, ["v2", "i", "v1"])


@cache
def eventful(method):
    """A minute across a tick, with a dip, lost samples, clipping and empty values in it."""
    samples = furnace(60).copy()
    samples[span(5, 5.2)] *= 0.7
    samples[span(11, 11.3)] = np.nan
    samples[1][span(30, 30.1)] *= 9
    samples = np.delete(samples, 45 * RATE_HZ + 8, axis=1)
    thevenin = Thevenin(method=method, initial_ohm=(1, 4), threshold_pu=0.03)
    settings = replace(FURNACE, thevenin=thevenin, full_scale=(1.5e5, 4e3, 1.5e5))
    return samples, settings, outcome(samples, settings, [], ("live",))


def outcome(samples, settings, cuts, topics):
    records = measure(samples, settings, cuts, topics, offset_s=575)
    return {
        topic: flatten([record.model_dump() for record in of(records, topic)])
        for topic in ("flicker", "event", "live")
    }


@pytest.mark.parametrize("method", ["regression", "threshold"])
@hypothesis_settings(max_examples=10, phases=[Phase.generate])
@given(
    st.lists(st.integers(0, 59 * RATE_HZ), max_size=30),
    st.integers(0, 50 * RATE_HZ),
    st.integers(1, 300),
    st.sampled_from([(), ("cycles",), ("live",), ("live", "cycles")]),
)
def test_cutting_the_input_anywhere_changes_nothing(method, cuts, start, size, topics):
    samples, settings, whole = eventful(method)
    cut = outcome(
        samples, settings, sorted([*cuts, *range(start, start + 60 * size, size)]), topics
    )
    assert {"dip", "gap", "clipping", "missed_samples"} <= set(whole["event"])
    for topic in {"flicker", "event", *topics} - {"cycles"}:
        expected = [pytest.approx(x, rel=1e-6) if isinstance(x, float) else x for x in whole[topic]]
        assert cut[topic] == expected


def test_intervals_follow_the_clock_and_unfinished_ones_are_partial():
    records = of(measure(wave(760), settings_for(), offset_s=500), "flicker")
    spans = [(seconds_in(r.start), seconds_in(r.end), r.flags) for r in records]
    assert spans == [(500, 600, ["partial"]), (600, 1200, []), (1200, 1250, ["partial"])]
    assert [r.pst for r in records] == pytest.approx([SINE_PST] * 3, rel=0.01)


def test_input_that_ends_on_a_tick_gives_a_whole_interval_and_no_more():
    (record,) = measure(wave(610), settings_for())
    assert record.flags == []
    assert (record.dfl, record.emission, record.thevenin, record.direction) == (None,) * 4


@pytest.mark.parametrize(
    ("level", "kind", "from_s", "to_s"),
    [
        (0.6, "dip", 598, 599.5),
        (1.3, "swell", 400, 599),
        (0, "interruption", 1, 599.5),
        (10, "swell", 590, 590.1),
        (np.nan, "gap", 590, 599.5),
        (np.inf, "gap", 300, 301),
    ],
)
def test_a_disturbance_is_one_event_and_spoils_only_its_own_interval(level, kind, from_s, to_s):
    samples = wave(630)
    with np.errstate(invalid="ignore"):
        samples[span(from_s, to_s)] *= level
    records = measure(samples, settings_for())
    spoiled, after = of(records, "flicker")
    (event,) = (event for event in of(records, "event") if event.kind != "wiring")
    assert event.kind == kind
    assert kind in spoiled.flags
    assert seconds_in(event.start) == pytest.approx(from_s, abs=0.04)
    assert event.duration_s == pytest.approx(to_s - from_s, abs=0.04)
    assert (after.flags, after.cautions) == (["partial"], [])
    assert after.pst == pytest.approx(SINE_PST, rel=0.01)


def test_a_dead_voltage_has_no_pst():
    samples = np.random.default_rng(0).normal(0, 0.01, (3, 30 * RATE_HZ))
    (record,) = of(measure(samples, settings_for(has_i=True, has_v1=True)), "flicker")
    assert (record.pst, record.tfl, record.emission) == (None, None, None)
    assert "interruption" in record.flags


def test_zero_current_leaves_the_voltage_measured():
    samples = [wave(40), np.zeros(40 * RATE_HZ), wave(40)]
    settings = settings_for(has_i=True, has_v1=True, thevenin=Thevenin(initial_ohm=(0.1, 0.2)))
    (record,) = of(measure(samples, settings), "flicker")
    assert record.pst == record.pst_v1 == pytest.approx(SINE_PST, rel=0.01)
    assert record.background == pytest.approx(SINE_PST, rel=0.01)
    assert (record.pst_i, record.line, record.direction) == (None, None, "upstream")
    assert max(record.dfl, record.emission) < 0.001


def test_the_join_across_a_gap_is_not_flicker():
    settings, samples = settings_for(), 170 * np.sin(2 * np.pi * np.arange(40 * RATE_HZ) / 32)
    meter, timebase = Meter(settings), timebase_for(settings)
    records = meter.push(Block(samples[None], 0, timebase))
    records += meter.push(Block(0.95 * samples[None, 11:], 47 * RATE_HZ, timebase, "unplugged"))
    event, record = records + meter.finish()
    assert (event.kind, event.duration_s, event.reason) == ("gap", 7, "unplugged")
    assert record.flags == ["gap", "partial"]
    assert record.pinst_max < 0.01


def test_an_interval_closes_on_time_while_the_card_is_away():
    settings = settings_for()
    meter, timebase = Meter(settings), timebase_for(settings)
    meter.push(Block(wave(40)[None], 0, timebase))
    (record,) = meter.idle(timebase.utc_ns(611 * RATE_HZ))
    assert (seconds_in(record.end), record.flags) == (600, ["gap"])
    event, record = measure(wave(20), settings, meter=meter, offset_s=1900)
    assert (seconds_in(event.start), seconds_in(event.end)) == (30, 1890)
    assert (seconds_in(record.start), record.flags) == (1800, ["gap", "partial"])


@pytest.mark.parametrize(("every_s", "most"), [(0.5, 1), (4, EVENTS_PER_INTERVAL + 1)])
def test_a_storm_of_dips_is_merged_and_counted(every_s, most):
    samples = wave(260)
    for start_s in np.arange(0, 240, every_s):
        samples[span(start_s, start_s + 0.1)] *= 0.7
    events = of(measure(samples, settings_for()), "event", kind="dip")
    assert len(events) == most
    assert sum(event.count for event in events) == 240 / every_s


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ((0.8, 0.5, 0.7), "fell to 50 %"),
        ((0.5, 0.8), "fell to 50 %"),
        ((1.2, 1.4), "rose to 140 %"),
    ],
)
def test_a_merged_event_quotes_its_farthest_level(levels, message):
    samples = wave(40)
    for k, level in enumerate(levels):
        samples[span(10 + k, 10.2 + k)] *= level
    (event,) = of(measure(samples, settings_for()), "event")
    assert event.count == len(levels)
    assert message in event.message
    assert f"{event.extreme_pct:.0f} %" in event.message


@pytest.mark.parametrize(("step_s", "intervals"), [(5, 1), (-5, 1), (3600, 2), (-3600, 2)])
def test_a_clock_step_is_an_event_and_a_flag(step_s, intervals):
    settings, samples = settings_for(), wave(80)[None]
    meter, half = Meter(settings), 40 * RATE_HZ
    records = meter.push(Block(samples[:, :half], 0, timebase_for(settings)))
    stepped = timebase_for(settings, step_s)
    records += meter.push(Block(samples[:, half:], half, stepped, clock_step_s=step_s))
    records += meter.finish()
    assert [(event.kind, event.step_s) for event in of(records, "event")] == [
        ("clock_step", step_s)
    ]
    assert [r.flags for r in of(records, "flicker")] == [["clock", "partial"]] * intervals
    assert sum(r.measured_s for r in of(records, "flicker")) == pytest.approx(70, abs=0.2)
    assert seconds_in(of(records, "flicker")[-1].end) == 70 + step_s


@pytest.mark.parametrize("asked", [39_900, 40_000 + 2 * RATE_HZ])
def test_a_loss_that_both_the_counter_and_the_waveform_show_is_one_event(asked):
    settings, samples = settings_for(), np.delete(wave(40), np.s_[40_000:40_005])[None]
    meter, timebase = Meter(settings), timebase_for(settings)
    records = meter.push(Block(samples[:, :asked], 0, timebase))
    records += meter.note_missed(asked, 5)
    event, record = (
        records + meter.push(Block(samples[:, asked:], asked, timebase)) + meter.finish()
    )
    assert (event.test, event.samples, event.count) == ("counter", 5, 1)
    assert "gap" in record.flags


@pytest.mark.parametrize("counted", [0, 4, 10])
@pytest.mark.parametrize("visible", [False, True])
def test_losses_near_one_that_the_counter_shows_are_all_counted(counted, visible):
    """Eleven losses 2 s apart. The counters know of one, and the waveform of the others."""
    settings, joins = settings_for(), 20 * RATE_HZ + 8 + 2 * RATE_HZ * np.arange(11)
    lost = joins if visible else np.delete(joins, counted)
    samples, cut = np.delete(wave(50), lost)[None], joins[counted] + RATE_HZ // 2 * visible
    meter, timebase = Meter(settings), timebase_for(settings)
    records = meter.push(Block(samples[:, :cut], 0, timebase)) + meter.note_missed(cut, 33)
    records += meter.push(Block(samples[:, cut:], cut, timebase)) + meter.finish()
    (event,) = of(records, "event")
    assert (event.test, event.count, event.samples) == ("counter", 11, 33 + 10)


def test_plt_and_its_limit_outlive_a_restart():
    settings = settings_for(rate_hz=1440, limits=Limits(pst=0.8, plt=0.7))
    first, hour = Meter(settings), wave(3610, 1440)
    before = measure(hour, settings, meter=first)
    second = Meter(settings, json.loads(json.dumps(first.state())))
    after = measure(
        120 * np.sqrt(2) * signals.sinusoidal(60, 8.8, 0.642)(0, len(hour), 1440),
        settings,
        meter=second,
        offset_s=3600,
    )
    (plt,) = of(after, "plt")
    assert (plt.intervals, plt.flags, seconds_in(plt.start), seconds_in(plt.end)) == (
        12,
        [],
        0,
        7200,
    )
    assert plt.pst == pytest.approx(SINE_PST * np.cbrt((1 + 2**3) / 2), rel=0.01)
    assert not of(before, "event")
    assert [event.quantity for event in of(after, "event")] == ["pst"] * 6 + ["plt"]


def test_the_impedance_outlives_a_restart_and_the_lost_time_is_a_gap():
    first = Meter(FURNACE)
    (before,) = measure(furnace(60), FURNACE, meter=first)
    second = Meter(FURNACE, json.loads(json.dumps(first.state())))
    event, after = measure(furnace(15), FURNACE, meter=second, offset_s=100)
    assert (event.kind, seconds_in(event.start), seconds_in(event.end)) == ("gap", 50, 100)
    assert after.thevenin.state == "tracking"
    assert (after.cautions, after.dfl is None) == ([], False)
    assert impedance_of(after) == pytest.approx(impedance_of(before), rel=0.01)
    assert after.flags == ["gap", "partial"]


def test_an_interval_lost_with_its_process_is_covered_by_the_gap():
    settings = settings_for()
    first, timebase = Meter(settings), timebase_for(settings)
    first.push(Block(wave(40)[None], 0, timebase))
    event = measure(wave(15), settings, meter=Meter(settings, first.state()), offset_s=700)[0]
    assert (seconds_in(event.start), event.duration_s) == (0, 700)


def test_new_limits_apply_with_no_gap():
    settings, samples = settings_for(), wave(611)[None]
    meter, timebase = Meter(settings), timebase_for(settings)
    records = meter.push(Block(samples[:, :100_000], 0, timebase))
    meter.reconfigure(replace(settings, limits=Limits(pst=0.5)))
    record, event = records + meter.push(Block(samples[:, 100_000:], 100_000, timebase))
    assert (record.flags, event.kind, event.limit, event.value) == ([], "limit", 0.5, record.pst)


def test_live_comes_each_second_with_the_interval_so_far():
    lives = of(measure(wave(30), settings_for(), topics=["live"]), "live")
    assert np.diff([round(seconds_in(live.end) * NS) for live in lives]).tolist() == [NS] * 28
    assert lives[0].pst is None
    assert lives[-1].pst == pytest.approx(SINE_PST, rel=0.01)
    assert (lives[-1].pinst, lives[-1].v2_rms) == pytest.approx((1, 120), rel=0.01)


@pytest.mark.parametrize("spoiled_s", [None, 3, 9.99, 24, 47.5])
def test_passing_several_stops_at_once_changes_nothing(spoiled_s):
    samples = furnace(100).copy()
    if spoiled_s:
        samples[span(spoiled_s, spoiled_s + 0.2)] *= 0.7
    each_stop = list(range(9 * RATE_HZ, samples.shape[1], 9 * RATE_HZ))
    stepwise, at_once = (outcome(samples, FURNACE, cuts, ()) for cuts in (each_stop, []))
    for topic, values in stepwise.items():
        expected = [pytest.approx(x, rel=1e-6) if isinstance(x, float) else x for x in values]
        assert at_once[topic] == expected
