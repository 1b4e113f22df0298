"""The four examples of the research that TFL and DFL come from."""

from functools import cache

import pytest

from flickerd.config.schema import Thevenin
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.linear import BASE_OHM, BASE_VA, VOLTS
from tests.support.measuring import RATE_HZ, measure, of, seconds_in, settings_for

TRUE_PU = (0.0118, 0.0484)
PUBLISHED = Thevenin(
    method="threshold",
    initial_ohm=(0.01 * BASE_OHM, 0.04 * BASE_OHM),
    threshold_pu=0.2,
    time_constant_s=5,
)


@cache
def run(example, minutes, load="load2", topics=(), thevenin=PUBLISHED):
    samples = Circuit(catalog.load(f"example{example}")).record(RATE_HZ, 60 * minutes, ["v2", load])
    settings = settings_for(
        nominal_v=VOLTS, base_va=BASE_VA, has_i=True, settle_s=0, thevenin=thevenin
    )
    return measure(samples, settings, topics=topics)


@pytest.mark.parametrize(
    ("example", "minutes", "interval", "published"),
    [
        (1, 60, 5, (2.15, 2.15, 2.07)),
        (2, 20, 1, (1.25, 1.26, 1.18)),
        (4, 50, 1, (1.25, 1.26, 1.18)),
        (4, 50, 4, (0.58, 0.58, 0.57)),
    ],
)
@pytest.mark.long
def test_pst_tfl_and_dfl_are_the_published_ones_once_settled(example, minutes, interval, published):
    record = of(run(example, minutes), "flicker")[interval]
    assert (record.pst, record.tfl, record.dfl) == pytest.approx(published, rel=0.05)
    assert record.cautions == []


@pytest.mark.parametrize("example", [1, 2, 4])
def test_the_steady_load_is_not_blamed(example):
    (record,) = of(run(example, 10, "load1"), "flicker")
    assert record.dfl < 0.1
    assert record.direction == "upstream"


def test_example_2_settles_to_one_percent_in_three_to_four_minutes():
    unsettled = [
        seconds_in(live.end)
        for live in of(run(2, 6, topics=("live",)), "live")
        if (live.thevenin.r_pu, live.thevenin.x_pu) != pytest.approx(TRUE_PU, rel=0.01)
    ]
    assert 180 <= max(unsettled) <= 240


def test_example_3_is_too_fast_for_cycle_rms():
    (record,) = of(run(3, 10), "flicker")
    assert "fast_fluctuation" in record.cautions


@pytest.mark.long
def test_regression_follows_example_4_within_the_interval():
    records = run(4, 50, thevenin=Thevenin())
    for record in of(records, "flicker")[1:]:
        assert record.emission <= 1.05 * record.pst
    assert of(records, "flicker")[4].emission == pytest.approx(0.58, rel=0.05)
    (change,) = of(records, "event")
    assert change.kind == "impedance_change"
    assert seconds_in(change.start) == pytest.approx(1800, abs=2)
