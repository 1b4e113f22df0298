"""Expected sizes are those of the envelope that each test lays on a sine."""

import numpy as np
import pytest

from flickerd.config.schema import Events
from flickerd.measure.intervals.events import EVENTS_PER_INTERVAL, RAPID_CHANGES_PER_INTERVAL
from tests.support.measuring import RATE_HZ, measure, of, seconds_in, settings_for


def sine(points, seconds=30, mains_hz=60, rate_hz=RATE_HZ):
    """`points` are (seconds, % of nominal), joined by straight lines."""
    times_s = np.arange(seconds * rate_hz) / rate_hz
    percent = np.interp(times_s, *zip(*points, strict=True))
    return 1.2 * percent * np.sqrt(2) * np.sin(2 * np.pi * mains_hz * times_s)


MOTOR_START = [(15, 100), (15.001, 94.5), (15.5, 94.5), (15.501, 98.5)]


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_a_motors_start_has_its_largest_and_its_steady_change(mains_hz):
    records = measure(sine(MOTOR_START, mains_hz=mains_hz), settings_for(mains_hz=mains_hz))
    (event,), (record,) = of(records, "event"), of(records, "flicker")
    assert (event.kind, event.by_size, record.flags) == ("rapid_change", {"5": 1}, ["partial"])
    assert (event.change_pct, event.steady_pct) == pytest.approx((5.5, 1.5), abs=0.1)
    assert (seconds_in(event.start), event.duration_s) == pytest.approx((5, 0.5), abs=0.03)


@pytest.mark.parametrize(
    ("points", "events", "kinds"),
    [
        ([(15, 100), (15.001, 97.1)], {}, []),
        ([(15, 100), (15.001, 103.2)], {}, ["rapid_change"]),
        ([(15, 100), (15.001, 98)], {"rapid_change_pct": 1.5}, ["rapid_change"]),
        ([(15, 104), (25, 95)], {}, []),
        ([(15, 100), (15.001, 102.8), (15.05, 102.8), (15.051, 98.5)], {}, []),
        ([(15, 100), (15.001, 85), (15.3, 85), (15.301, 100)], {}, ["dip"]),
    ],
)
def test_a_small_step_a_slow_slope_and_a_dip_are_no_rapid_change(points, events, kinds):
    records = measure(sine(points), settings_for(events=Events(**events)))
    assert [event.kind for event in of(records, "event")] == kinds


def test_the_worst_phase_gives_one_event_however_the_input_is_cut():
    times_s = np.arange(30 * RATE_HZ) / RATE_HZ
    steps = 1 - np.c_[[0.01, 0.045, 0.035]] * (times_s > 15)
    samples = 170 * steps * np.sin(2 * np.pi * (60 * times_s - np.c_[[0, 1, 2]] / 3))
    cuts = np.sort(np.random.default_rng(1).integers(0, len(times_s), 100))
    whole, cut = (of(measure(samples, settings_for(phases=3), c), "event") for c in ((), cuts))
    assert [event.change_pct for event in whole] == [pytest.approx(4.5, abs=0.1)]
    assert [(e.start, e.end, e.by_size) for e in cut] == [(e.start, e.end, {"4": 1}) for e in whole]


def test_thousands_of_changes_make_few_events_and_are_all_counted():
    steps = [
        (12 + 2 * k + late, 98 + 4.5 * ((k + on) % 2))
        for k in range(1200)
        for on, late in ((0, 0), (1, 0.001))
    ]
    records = measure(sine(steps, 2415, rate_hz=480), settings_for(rate_hz=480))
    events = of(records, "event")
    assert sum(e.count for e in events) == sum(e.by_size["4"] for e in events) == 1200
    assert len(events) <= EVENTS_PER_INTERVAL + 5 * (RAPID_CHANGES_PER_INTERVAL + 1)
    assert [record.flags for record in of(records, "flicker")[:4]] == [[]] * 4
