"""Arcs, motors, filters and regulators, against their truth. `benchmarks/plants.py` runs more."""

import pytest

from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support import plants
from tests.support.measuring import impedance_of, measure, of, troubles

SETTLE_S = 10
UNVARYING = {"part.other-furnace.fluctuation.variation": 0}


def metered(scenario, seconds, phases="a", band_limited=True, **changes):
    """The `flicker` record of each phase, and the kinds of event."""
    signals = [f"{name}.{phase}" for name in ("v2", "i") for phase in phases]
    settings = plants.settings_of(scenario, phases=len(phases), **{"settle_s": SETTLE_S} | changes)
    samples = Circuit(scenario).record(
        settings.rate_hz, seconds, signals, noise=True, band_limited=band_limited
    )
    records = measure(samples, settings)
    return of(records, "flicker")[: len(phases)], [event.kind for event in troubles(records)]


def true_emission(scenario, seconds, phase="a"):
    return plants.pst_of(scenario.only(at_s=SETTLE_S), [phase], SETTLE_S, seconds)[phase]


@pytest.mark.parametrize(
    ("case", "mains_hz", "phases", "seconds"),
    [
        pytest.param("own-filters", 50, "abc", 400, marks=pytest.mark.long),
        pytest.param("beside-motors", 50, "a", 400, marks=pytest.mark.long),
        pytest.param("beside-regulator", 50, "abc", 400, marks=pytest.mark.long),
        pytest.param("own-motors", 50, "a", 610, marks=pytest.mark.long),
        ("crusher", 60, "a", 100),
        ("welder", 60, "abc", 100),
        ("wind", 50, "a", 200),
    ],
)
def test_emission_and_background_are_the_true_ones(case, mains_hz, phases, seconds):
    scenario = plants.scenario_of(case, 0, mains_hz)
    records, events = metered(scenario, seconds, phases, exports=case == "wind")
    truth = plants.truth_of(scenario, phases, SETTLE_S, seconds)
    within = {"rel": 0.05 if case == "beside-regulator" else 0.03, "abs": 0.05}
    for phase, record in zip(phases, records, strict=True):
        assert record.emission == pytest.approx(truth.emission[phase], **within)
        assert record.background == pytest.approx(truth.background[phase], **within)
        assert record.emission_low <= truth.emission[phase] <= record.emission_high
        assert record.emission_high - record.emission_low < 0.08 * record.pst
    assert events == []


@pytest.mark.parametrize("case", plants.STEADY)
@pytest.mark.parametrize(("phases", "band_limited"), [("a", True), ("abc", False)])
def test_a_steady_customer_is_cleared_with_no_first_guess(case, phases, band_limited):
    records, events = metered(plants.scenario_of(case, 0, 50), 150, phases, band_limited)
    for record in records:
        assert record.emission_low <= record.emission < 0.05
        assert record.background == pytest.approx(record.pst, rel=0.01)
        assert (record.direction, record.thevenin.state) == ("upstream", "initial")
    assert events == []


def test_steady_motors_are_cleared_beside_a_furnace_that_does_not_swell():
    scenario = plants.scenario_of("steady-motors", 0, 50, UNVARYING)
    records, events = metered(scenario, 100, "abc", band_limited=False)
    assert max(record.emission for record in records) < 0.05
    assert events == []


def test_a_faint_source_among_motors_is_not_given_its_neighbours_flicker():
    scenario = plants.scenario_of("own-motors", 0, 50, {"part.own-furnace.fluctuation.percent": 1})
    (record,), _ = metered(scenario, 300)
    assert record.emission_low <= true_emission(scenario, 300) <= record.emission_high
    assert record.direction == "upstream"


def test_a_welder_to_neutral_is_the_source_on_every_phase():
    scenario = plants.scenario_of("welder-neutral", 0, 60)
    records, _ = metered(scenario, 60, "abc")
    truth = plants.pst_of(scenario, "abc", SETTLE_S, 60)
    assert [record.direction for record in records] == ["downstream"] * 3
    assert [record.emission for record in records] == pytest.approx(list(truth.values()), rel=0.03)
    thevenin = records[0].thevenin
    zero_ohm = complex(*scenario.source.zero_ohm) + complex(*scenario.feeder.zero_ohm)
    assert complex(thevenin.r0_ohm, thevenin.x0_ohm) == pytest.approx(zero_ohm, rel=0.03)
    assert impedance_of(records[0]) == pytest.approx(Circuit(scenario).thevenin_ohm(), rel=0.03)


def test_a_sole_source_is_not_cleared_because_its_current_is_turned():
    # Two currents cannot stand for a load to neutral: they turn its positive sequence by 30°.
    scenario = plants.scenario_of("welder-neutral", 101, 50)
    wiring = {"phases": 3, "connection": "delta", "absent": {"v2": 2, "i": 1}}
    settings = plants.settings_of(scenario, settle_s=SETTLE_S, **wiring)
    samples = Circuit(scenario).record(1600, 300, ["v2.ab", "v2.bc", "i.a", "i.c"], noise=True)
    record = of(measure(samples, settings), "flicker")[0]
    assert record.emission_low <= record.pst <= record.emission_high
    assert record.direction != "upstream"


def test_furnaces_of_unvarying_strength_are_within_the_bounds():
    scenario = plants.scenario_of("unvarying", 0, 50)
    (record,), _ = metered(scenario, 300)
    assert record.emission_low <= true_emission(scenario, 300) <= record.emission_high
    assert record.direction == "both"


def test_a_load_that_stops_and_starts_is_no_change_of_the_network():
    draw = plants.Draw("stopping", 0)
    draw.motor(True, 1)
    draw.parts[-1]["breaker"] = {"at_s": [150]}
    draw.furnace(True, 0.5)
    draw.furnace(False, 1)
    scenario = catalog.load(draw.document() | {"mains_hz": 50})
    (record,), events = metered(scenario, 400)
    assert record.emission == pytest.approx(true_emission(scenario, 400), rel=0.03)
    assert events == []


def test_a_furnace_between_heats_has_an_answer_of_its_own():
    breaker = {"part.own-furnace.breaker": {"at_s": [100, 200]}}
    scenario = plants.scenario_of("furnaces", 6, 50, breaker)
    (record,), events = metered(scenario, 300)
    assert record.emission == pytest.approx(true_emission(scenario, 300), rel=0.03)
    assert events == []


@pytest.mark.long
def test_a_furnace_is_found_behind_its_own_regulator():
    draw = plants.Draw("x", 1)
    draw.furnace(True, 0.5)
    draw.regulator(True)
    draw.furnace(False, 1)
    scenario = catalog.load(draw.document() | {"mains_hz": 60}, seed=1)
    (record, _, _), _ = metered(scenario, 720, "abc", settle_s=120)
    truth = plants.pst_of(scenario.only(at_s=120), "a")["a"]
    assert record.emission == pytest.approx(truth, rel=0.05)


def test_a_steady_regulator_that_cannot_be_cleared_is_not_convicted():
    scenario = plants.scenario_of("steady-regulator", 1, 50, UNVARYING)
    (record,), _ = metered(scenario, 120, band_limited=False)
    assert record.emission_low < 0.05


def test_the_bounds_allow_for_an_arcs_aliases():
    scenario = plants.scenario_of("furnaces", 1004, 60)
    (record,), _ = metered(scenario, 300, band_limited=False)
    assert record.emission_low <= true_emission(scenario, 300) <= record.emission_high
    assert record.emission_high - record.emission_low < 0.08 * record.pst


def test_an_arcs_kinks_are_not_taken_for_aliased_spikes():
    scenario = plants.scenario_of("furnaces", 0, 50, {"part.own-furnace.fluctuation.percent": 1})
    (record,), _ = metered(scenario, 100)
    truth = plants.pst_of(scenario.without(at_s=SETTLE_S), "a", SETTLE_S, 100)["a"]
    assert record.background == pytest.approx(truth, rel=0.01)
