"""The emission's bounds in `plt` records and `limit` events."""

import json
from pathlib import Path

import pytest

from flickerd._base.blocks import to_ns
from flickerd.config.schema import Limits
from flickerd.measure.intervals.events import exceedances
from flickerd.measure.intervals.long_term import LongTerm
from flickerd.measure.intervals.short_term import finalise
from flickerd.records import Flicker
from tests.support.intervals import STEP, bounded, intervals
from tests.support.measuring import settings_for


@pytest.mark.parametrize("name", ["emission_low", "emission_high", "emission_reference"])
def test_plt_has_the_cubic_mean_unless_an_interval_lacks_the_value(name):
    plt = intervals(12, **{name: [1] * 6 + [2] * 6})[-1]
    assert getattr(plt, name) == pytest.approx(4.5 ** (1 / 3))
    assert getattr(intervals(12, **{name: [None] + [2] * 11})[-1], name) is None


def test_a_plt_begun_by_the_first_release_ends_without_bounds():
    saved = json.loads((Path(__file__).parent / "data/state-version-1.json").read_text())["plt"]
    start = Flicker.model_validate(saved[0]).start - STEP
    later = Flicker(
        point=saved[0]["point"], start=start, end=start + STEP, pst=1, **bounded(1, 2, 3)
    )
    long_term = LongTerm([*saved, *LongTerm([later.model_dump()]).state()])
    assert long_term.state()[-1]["emission_high"] == 3
    (plt,) = long_term.advance(to_ns(start + 24 * STEP))
    assert (plt.intervals, plt.emission_low, plt.emission_high) == (len(saved) + 1, None, None)
    assert plt.emission is not None


@pytest.mark.parametrize(
    ("fields", "value", "ending"),
    [
        (bounded(0.5, 0.6, 0.7), 0.6, "is 0.60, over its limit of 0.4"),
        (bounded(0.3, 0.6, 0.7), 0.6, "may be within it: its bounds are 0.30 to 0.70"),
        (bounded(0.1, 0.3, 0.35) | {"emission_reference": 0.6}, 0.6, "bounds are 0.20 to 0.70"),
        (bounded(0.5, 0.6, 0.7) | {"emission_reference": 0.3}, None, None),
    ],
)
def test_limit_events_follow_the_quantity_of_the_report(fields, value, ending):
    *_, flicker, plt = intervals(12, **fields)
    events = list(exceedances([flicker, plt], Limits(emission_pst=0.4, emission_plt=0.4)))
    assert [e.quantity for e in events] == (["emission_pst", "emission_plt"] if value else [])
    for event in events:
        assert event.value == pytest.approx(value)
        assert event.message.endswith(ending)
        assert ("reference impedance" in event.message) == ("emission_reference" in fields)


def test_the_bounds_are_referred_with_the_emission():
    (record,) = records = intervals(1, **bounded(1, 2, 3))
    finalise(records, settings_for(transfer_coefficient=0.5))
    assert record.referred.model_dump(exclude_none=True) == bounded(0.5, 1, 1.5)
