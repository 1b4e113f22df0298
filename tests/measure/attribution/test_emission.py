"""Circuits of resistors and inductors, against their truth. `benchmarks/linear.py` runs more."""

import numpy as np
import pytest

from flickerd.config.schema import Thevenin
from flickerd.measure.meter import Meter
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.black_box import SUPPLY_OHM, stepping_load
from tests.support.linear import BASE_VA, VOLTS, Case, ohm, pst_of
from tests.support.measuring import (
    RATE_HZ,
    impedance_of,
    measure,
    of,
    seconds_in,
    settings_for,
    troubles,
)


def circuit_of(*loads, **source):
    source = {"voltage_v": 1.04 * VOLTS, "ohm": ohm(0.04, 80), **source}
    scales = {"voltage_scale": 15000, "current_scale": 400}
    return Circuit(
        catalog.load({"source": source, "feeder": {"ohm": [0.4, 1.1]}, "load": loads, **scales})
    )


def run(samples, **changes):
    settings = {"nominal_v": VOLTS, "base_va": BASE_VA, "has_i": True, "settle_s": 30}
    return measure(samples, settings_for(**settings | changes))


STEADY = {"name": "own", "ohm": ohm(1, 25)}
STEPPING = {**STEADY, "step": {"ohm": ohm(0.8, 25), "changes_per_minute": 109}}
UPSTREAM = [{"shape": "rectangular", "percent": 3, "hz": 0.71}]


@pytest.mark.parametrize(
    ("kind", "seed", "tolerance", "directions"),
    [
        ("stepping", 0, 0.03, ["downstream"]),
        ("stepping", 5, 0.03, ["downstream"]),
        ("stepping", 104, 0.03, ["downstream"]),
        ("upstream", 0, 0.03, ["both"]),
        ("upstream", 4, 0.03, ["both"]),
        ("furnaces", 0, 0.05, ["upstream", "both"]),
        ("furnaces", 1, 0.05, ["both"]),
        ("furnaces", 2, 0.05, ["downstream"]),
    ],
)
@pytest.mark.long
def test_impedance_emission_and_background_are_the_true_ones(kind, seed, tolerance, directions):
    case = Case.of(kind, seed)
    record, events, error = case.run()
    assert error <= min(tolerance, record.thevenin.uncertainty_pct / 100)
    assert record.emission == pytest.approx(case.emission, rel=tolerance)
    assert record.background == pytest.approx(case.background, rel=tolerance, abs=0.06)
    assert record.emission_low <= case.emission <= record.emission_high
    assert record.direction in directions
    assert events == []


@pytest.mark.long
def test_a_steady_load_beside_a_furnace_is_not_blamed():
    record, _, _ = Case.of("steady", 0).run()
    assert record.thevenin.state == "initial"
    assert record.emission < 0.05 * record.pst
    assert (record.direction, record.cautions) == ("upstream", ["impedance_unsettled"])


@pytest.mark.long
def test_a_halved_impedance_is_found_within_a_minute():
    record, events, error = Case.of("halving", 1).run()
    assert error < 0.05
    assert record.emission <= 1.05 * record.pst
    assert [event.kind for event in events] == ["impedance_change"]
    assert "impedance_unsettled" in record.cautions


@pytest.mark.parametrize("rate_hz", [1920, 2000])
@pytest.mark.parametrize("orders", [(), (5, 7)])
def test_aliased_switching_spikes_are_neither_emission_nor_background(rate_hz, orders):
    load = {**STEADY, "step": {"ohm": ohm(0.75, 25), "changes_per_minute": 4787}}
    circuit = circuit_of(load, harmonics=[{"order": order, "percent": 3} for order in orders])
    (record,) = of(run(circuit.record(rate_hz, 60, ["v2", "i"]), rate_hz=rate_hz), "flicker")
    assert record.emission == pytest.approx(pst_of(circuit.scenario, 30, 60), rel=0.03)
    assert record.pst > 1.15 * record.emission
    assert record.background < 0.06


def test_a_ripple_control_signal_is_not_taken_for_spikes():
    circuit = circuit_of(STEPPING, harmonics=[{"order": 4.3, "percent": 2}])
    (record,) = of(run(circuit.record(RATE_HZ, 60, ["v2", "i"])), "flicker")
    assert record.emission == pytest.approx(record.pst, rel=0.03)
    assert record.background < 0.06


@pytest.mark.parametrize(("rate", "apart_s"), [(20, 0.15), (110, 0.06), (110, 0.1), (480, 0.04)])
def test_a_neighbour_that_keeps_time_with_the_load_widens_the_bounds(rate, apart_s):
    step = {"ohm": ohm(0.8, 25), "changes_per_minute": rate, "first_s": 0.3}
    other = {"shape": "rectangular", "percent": 2, "changes_per_minute": rate}
    circuit = circuit_of(
        {**STEADY, "step": step},
        modulation=[{**other, "first_s": 0.3 + apart_s}],
        wander={"hz": 0.05},
    )
    (record,) = of(run(circuit.record(RATE_HZ, 120, ["v2", "i"], noise=True)), "flicker")
    truth = pst_of(circuit.scenario.only("own"), 30, 120)
    assert record.emission_low < truth < record.emission_high
    assert record.emission_high - record.emission_low > 0.1 * record.pst
    assert "impedance_unsettled" in record.cautions
    # Steps this far apart still show that the load has a source.
    assert record.emission_low > 0 or apart_s < 0.15


def test_rare_steps_are_found_under_a_strong_tone():
    load = {**STEADY, "step": {"ohm": ohm(0.8, 25), "changes_per_minute": 19.9}}
    circuit = circuit_of(load, modulation=[{"shape": "sine", "percent": 1, "hz": 6.1}])
    (record,) = of(run(circuit.record(RATE_HZ, 150, ["v2", "i"], noise=True)), "flicker")
    assert record.emission == pytest.approx(pst_of(circuit.scenario.only("own"), 30, 150), rel=0.03)
    assert impedance_of(record) == pytest.approx(circuit.thevenin_ohm("own", 0), rel=0.03)


@pytest.mark.parametrize(
    ("load", "other", "size"),
    [
        ({"step": {"ohm": ohm(0.8, 25), "changes_per_minute": 240}}, {}, 0.5),
        ({"step": {"ohm": ohm(0.8, 25), "changes_per_minute": 240}}, {}, 1.15),
        ({"step": {"ohm": ohm(0.8, 25), "changes_per_minute": 20}}, {}, 2),
        ({"furnace": {"fluctuation_pct": 8}}, {"furnace": {"fluctuation_pct": 8}}, 0.5),
    ],
)
def test_switching_in_the_network_is_found_within_a_minute(load, other, size):
    neighbour = {**STEADY, "name": "other", "bus": "v1", **other}
    switching = {"ohm": ohm(0.04 * size, 80), "at_s": [203.3]}
    circuit = circuit_of({**STEADY, **load}, neighbour, switching=switching)
    records = run(circuit.record(RATE_HZ, 263, ["v2", "i"]))
    (event,) = troubles(records)
    (record,) = of(records, "flicker")
    assert (event.kind, seconds_in(event.start)) == ("impedance_change", pytest.approx(173, abs=5))
    error = abs(impedance_of(record) / circuit.thevenin_ohm("own", 263) - 1)
    assert error < record.thevenin.uncertainty_pct / 100 < 0.1


def test_a_constant_power_load_is_not_taken_for_a_source():
    circuit = circuit_of({**STEADY, "constant_power": {}}, modulation=UPSTREAM)
    (record,) = of(run(circuit.record(RATE_HZ, 120, ["v2", "i"])), "flicker")
    assert (record.thevenin.state, record.thevenin.r_ohm) == ("initial", None)
    assert (record.dfl, record.direction) == (None, "upstream")
    assert record.emission < 0.05
    assert record.background == pytest.approx(record.pst, rel=0.01)


def test_an_idle_feeder_invents_no_impedance():
    v2 = circuit_of(STEADY, modulation=UPSTREAM).record(RATE_HZ, 300, ["v2"])[0]
    noise = np.random.default_rng(1).normal(0, 0.1, len(v2))
    (record,) = of(run([v2, noise]), "flicker")
    assert (record.thevenin.state, record.thevenin.x_ohm, record.pst_i) == ("initial", None, None)
    # An input that has never shown a current may be dead.
    assert (record.cautions, record.direction) == (["no_current"], None)


def test_the_noise_of_an_open_breaker_neither_confirms_nor_moves_the_impedance():
    signals = stepping_load(1265, lambda times_s: times_s < 50)
    samples, settings = [signals["v2"], signals["i"]], settings_for(nominal_v=VOLTS, has_i=True)
    working, _, idle, _ = of(measure(samples, settings, offset_s=550), "flicker")
    assert impedance_of(working) == pytest.approx(SUPPLY_OHM, rel=0.02)
    assert (idle.thevenin.state, impedance_of(idle)) == ("stale", impedance_of(working))


def test_a_reversed_current_gives_a_warning_and_no_attribution():
    samples = circuit_of(STEPPING).record(RATE_HZ, 90, ["v2", "i"]) * [[1], [-1]]
    records = run(samples, thevenin=Thevenin(initial_ohm=(1, 5)))
    (record,) = of(records, "flicker")
    assert (record.thevenin.state, record.emission) == ("initial", None)
    assert "wiring" in record.cautions
    assert len(of(records, "event", kind="wiring")) == 1


def test_a_reversed_current_that_passes_for_export_gives_wide_bounds():
    other = {**STEADY, "name": "other", "furnace": {"fluctuation_pct": 6}}
    circuit = circuit_of({**STEADY, "furnace": {"fluctuation_pct": 6}}, other)
    samples = circuit.record(RATE_HZ, 200, ["v2", "i"]) * [[1], [-1]]
    (record,) = of(run(samples, exports=True), "flicker")
    assert (record.thevenin.state, record.direction) == ("initial", None)
    assert (record.emission_low, record.emission_high) == pytest.approx((0, record.pst), abs=0.1)


@pytest.mark.parametrize("method", ["fixed", "threshold"])
def test_bounds_hold_the_truth_when_a_given_impedance_is_wrong(method):
    circuit = circuit_of(STEPPING)
    wrong_ohm = 0.7 * circuit.thevenin_ohm("own", 0)
    thevenin = Thevenin(method=method, initial_ohm=(wrong_ohm.real, wrong_ohm.imag), threshold_pu=9)
    (record,) = of(run(circuit.record(RATE_HZ, 90, ["v2", "i"]), thevenin=thevenin), "flicker")
    truth = pst_of(circuit.scenario, 30, 90)
    assert record.emission == pytest.approx(0.7 * truth, rel=0.03)
    assert record.emission_low <= record.emission < truth < record.emission_high


def test_the_reference_emission_is_that_of_the_same_load_on_the_reference_supply():
    weaker = circuit_of(STEPPING, ohm=ohm(0.08, 60))
    z_ohm = weaker.thevenin_ohm("own", 0)
    samples = circuit_of(STEPPING, modulation=UPSTREAM).record(RATE_HZ, 90, ["v2", "i"])
    (record,) = of(
        run(samples, thevenin=Thevenin(reference_ohm=(z_ohm.real, z_ohm.imag))), "flicker"
    )
    assert record.emission_reference == pytest.approx(pst_of(weaker.scenario, 30, 90), rel=0.03)


def test_a_quiet_spell_of_the_neighbour_informs_the_next_interval():
    """Alone, a small furnace beside a large one of unvarying strength shows little of Z."""
    own = {**STEADY, "furnace": {"fluctuation_pct": 1.5, "variation": 0}}
    other = {**STEADY, "name": "other", "furnace": {"fluctuation_pct": 12, "variation": 0}}
    busy, settings = circuit_of(own, other), {"nominal_v": VOLTS, "has_i": True, "settle_s": 2}
    before = Circuit(busy.scenario.only("own")).record(RATE_HZ, 42, ["v2", "i"], noise=True)
    after = busy.record(RATE_HZ, 60, ["v2", "i"], start_s=42, noise=True)
    informed = of(
        measure(np.hstack([before, after]), settings_for(**settings), offset_s=560), "flicker"
    )[1]
    (alone,) = of(measure(after, settings_for(**settings)), "flicker")
    assert impedance_of(informed) == pytest.approx(busy.thevenin_ohm("own", 0), rel=0.02)
    assert (
        informed.emission_high - informed.emission_low
        < (alone.emission_high - alone.emission_low) / 2
    )


def test_a_network_that_changed_during_a_restart_is_found():
    settings = settings_for(nominal_v=VOLTS, has_i=True)
    first, weaker = Meter(settings), circuit_of(STEPPING, ohm=ohm(0.06, 80))
    measure(circuit_of(STEPPING).record(RATE_HZ, 40, ["v2", "i"]), settings, meter=first)
    samples, second = weaker.record(RATE_HZ, 40, ["v2", "i"]), Meter(settings, first.state())
    records = measure(samples, settings, meter=second, offset_s=100)
    assert [event.kind for event in of(records, "event")] == ["gap", "impedance_change"]
    truth = weaker.thevenin_ohm("own", 0)
    assert impedance_of(of(records, "flicker")[0]) == pytest.approx(truth, rel=0.01)


def test_the_estimate_goes_stale_when_the_load_stops_changing():
    load = {**STEADY, "step": {"ohm": ohm(0.8, 25), "at_s": list(np.arange(1, 25, 1.037))}}
    circuit = circuit_of(load)
    first, second = of(run(circuit.record(RATE_HZ, 700, ["v2", "i"]), settle_s=15), "flicker")
    assert (first.thevenin.state, second.thevenin.state) == ("tracking", "stale")
    assert impedance_of(second) == pytest.approx(circuit.thevenin_ohm("own", 0), rel=0.03)
    assert "impedance_unsettled" in second.cautions


@pytest.mark.parametrize("method", ["regression", "threshold"])
def test_faults_and_lost_samples_do_not_move_the_impedance(method):
    levels = np.linspace(0.4, 0.97, 12)
    dips = [{"at_s": 5 + 9.13 * k, "duration_s": 0.1, "level": x} for k, x in enumerate(levels)]
    circuit = circuit_of(STEPPING, disturbance=dips)
    samples = np.delete(circuit.record(RATE_HZ, 120, ["v2", "i"]), np.s_[::14_009], axis=1)
    truth = circuit.thevenin_ohm("own", 0)
    thevenin = Thevenin(method=method, initial_ohm=(truth.real, truth.imag), threshold_pu=0.1)
    records = run(samples, thevenin=thevenin)
    assert impedance_of(of(records, "flicker")[0]) == pytest.approx(truth, rel=0.01)
    assert not of(records, "event", kind="impedance_change")


@pytest.mark.parametrize("mismatch", [1, 1.002])
def test_the_line_is_found_despite_mismatched_voltage_transformers(mismatch):
    samples = circuit_of(STEPPING).record(RATE_HZ, 90, ["v2", "i", "v1"]) * [[1], [1], [mismatch]]
    (record,) = of(run(samples, has_v1=True), "flicker")
    assert complex(record.line.r_ohm, record.line.x_ohm) == pytest.approx(0.4 + 1.1j, rel=0.02)


def test_a_dead_v1_gives_no_line():
    samples = circuit_of(STEPPING).record(RATE_HZ, 40, ["v2", "i", "v1"]) * [[1], [1], [0]]
    (record,) = of(run(samples, has_v1=True), "flicker")
    assert (record.line, record.pst_v1) == (None, None)


def test_values_are_referred_by_the_coefficient_and_the_cubic_law():
    samples = circuit_of(STEPPING).record(RATE_HZ, 60, ["v2", "i"])
    (record,) = of(run(samples, transfer_coefficient=0.0854, background_pst=0.1), "flicker")
    assert record.referred.emission == pytest.approx(0.0854 * record.emission)
    assert record.referred.tfl**3 == pytest.approx((0.0854 * record.dfl) ** 3 + 0.1**3)


def test_three_phases_share_the_positive_sequence_impedance():
    scenario = catalog.load("three-phase")
    circuit, own = Circuit(scenario), scenario.load_names[0]
    voltages = scenario.each_phase("v2")
    samples = circuit.record(RATE_HZ, 200, voltages + scenario.each_phase("i"))
    records = of(run(samples, phases=3), "flicker")
    alone = Circuit(scenario.only(own)).record(RATE_HZ, 200, voltages)
    truths = of(run(alone, phases=3, has_i=False), "flicker")
    assert [record.phase for record in records] == ["a", "b", "c", "positive"]
    assert impedance_of(records[3]) == pytest.approx(circuit.thevenin_ohm(own, 0), rel=0.05)
    for record, truth in zip(records[:3], truths, strict=False):
        assert record.emission == pytest.approx(truth.pst, rel=0.05)
    assert records[3].pst is None
    assert records[3].dfl == pytest.approx(truths[3].tfl, rel=0.15)
