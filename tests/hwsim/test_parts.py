"""Each part of a plant against its formula. The plants are in per unit, at 50 Hz."""

import math

import numpy as np
import pytest

from hwsim import catalog
from hwsim.circuit import Circuit

RATE_HZ = 12800
W = 2 * math.pi * 50
TURN = np.exp(2j * np.pi / 3 * np.arange(3))


def plant(*parts, **source):
    parts = [{"name": part["kind"], "customer": True} | part for part in parts]
    document = {"mains_hz": 50, "nominal_v": 1, "source": {"voltage_v": 1} | source, "part": parts}
    return Circuit(catalog.load(document))


def waves(circuit, quantity, seconds=1, start_s=0):
    return circuit.record(RATE_HZ, seconds, circuit.scenario.each_phase(quantity), start_s=start_s)


def phasor(wave, hz=50):
    """Rms, of a sine that rises at the wave's start."""
    turning = np.exp(-2j * np.pi * hz * np.arange(wave.shape[-1]) / RATE_HZ)
    return 1j * math.sqrt(2) * (wave * turning).mean(axis=-1)


def envelope(circuit, quantity, seconds=1, start_s=0):
    """The space vector, turned so that the source's emf is 1."""
    vector = TURN @ waves(circuit, quantity, seconds, start_s) * (math.sqrt(2) / 3)
    return 1j * vector * np.exp(-1j * W * np.arange(len(vector)) / RATE_HZ)


def power(circuit, seconds=1, start_s=0):
    v, i = (envelope(circuit, quantity, seconds, start_s) for quantity in ("v2", "i"))
    return v * i.conjugate()


def motor_ohm(order, speed):
    """The equivalent circuit, for a space vector that turns at `order` times the mains."""
    return 0.01 + 0.17j * order + 1 / (1 / (3j * order) + (order - speed) / order / 0.012)


@pytest.mark.parametrize("torque_pu", [0.2, 0.9])
def test_a_motor_runs_where_its_equivalent_circuit_gives_the_torque(torque_pu):
    ohm = motor_ohm(1, 1 - np.linspace(1e-6, 0.03, 30_000))
    air_gap_pu = (ohm.real - 0.01) / abs(ohm) ** 2
    expected = 1 / ohm[np.searchsorted(air_gap_pu, torque_pu)]
    circuit = plant({"kind": "motor", "rated_va": 1, "torque_pu": torque_pu})
    assert envelope(circuit, "i") == pytest.approx(expected, rel=1e-3)


def test_a_motor_admits_about_six_times_more_at_flicker_frequencies():
    def siemens(hz, inertia_s):
        """At the mains frequency, and `hz` above and below it."""
        motor = {"kind": "motor", "rated_va": 1, "inertia_s": inertia_s}
        circuit = plant(motor, modulation=[{"shape": "sine", "percent": 1, "hz": hz}])
        v, i = (np.fft.fft(envelope(circuit, quantity))[[0, hz, -hz]] for quantity in ("v2", "i"))
        return i / v

    # The equivalent circuit holds the speed constant, as a large inertia does.
    sidebands = 1 / motor_ohm(np.array([1.3, 0.7]), 0.989)
    assert siemens(15, 10)[1:] == pytest.approx(sidebands, rel=0.01)
    steady, above, below = abs(siemens(9, 0.7))
    assert 5 < (above + below) / 2 / steady < 7


def test_a_motor_started_on_line_draws_its_locked_rotor_current_and_runs_up():
    breaker = {"closed": False, "at_s": [0.5]}
    current = envelope(plant({"kind": "motor", "rated_va": 1, "breaker": breaker}), "i", 7)
    assert not current[: RATE_HZ // 2 - 2].any()
    assert abs(current[9600:12800].mean()) == pytest.approx(1 / abs(motor_ohm(1, 0)), rel=0.01)
    assert current[-RATE_HZ:].real == pytest.approx(0.8, abs=0.02)


def test_a_filter_has_its_rating_at_the_mains_and_is_resistive_where_it_is_tuned():
    bank = {"kind": "bank", "rated_va": 0.5, "order": 2, "quality": 15}
    v, i = plant(bank, harmonics=[{"order": 2, "percent": 1}]).record(RATE_HZ, 1, ["v2.a", "i.a"])
    reactor_ohm = 2 / (2**2 - 1)
    assert phasor(v) / phasor(i) == pytest.approx(2 * reactor_ohm / 15 - 2j, rel=1e-3)
    assert phasor(v, 100) / phasor(i, 100) == pytest.approx(2 * reactor_ohm / 15, rel=0.03)


def test_a_plain_capacitor_raises_the_bus():
    circuit = plant({"kind": "bank", "rated_va": 0.5}, ohm=[0.01, 0.1])
    assert envelope(circuit, "v2") == pytest.approx((0.01 - 2j) / (0.02 - 1.9j), rel=1e-4)


def test_an_arc_takes_its_voltage_times_its_current_and_has_no_zero_sequence():
    i = waves(circuit := plant({"kind": "furnace", "rated_va": 1}), "i")
    taken = 0.05 * i**2 + 0.75 * i**2 / np.hypot(i, 0.05)
    assert (waves(circuit, "v2") * i).mean() == pytest.approx(taken.mean(), rel=1e-3)
    assert i.sum(axis=0) == pytest.approx(0, abs=1e-12)
    # A square wave's fifth harmonic, through five times the reactance; the knee rounds it a little.
    assert abs(phasor(i[0], 250)) == pytest.approx(0.75 * 0.9 / 5 / 3, rel=0.15)


def test_a_regulator_holds_its_droop_line_and_closes_its_loop_in_its_response_time():
    sag = {"at_s": 0.5, "level": 0.98}
    circuit = plant({"kind": "regulator", "rated_va": 1}, ohm=[0, 0.05], disturbance=[sag])
    v, i = envelope(circuit, "v2"), envelope(circuit, "i").imag
    assert i[-1] == pytest.approx(0.02 / (0.05 + 0.01), rel=1e-3)
    assert abs(v[-1]) == pytest.approx(1 - 0.01 * i[-1], abs=1e-5)
    assert np.argmax(i > 0.632 * i[-1]) / RATE_HZ - 0.5 == pytest.approx(0.03, rel=0.05)


def test_a_regulator_stops_at_its_rating():
    circuit = plant({"kind": "regulator", "rated_va": 0.2, "setpoint_pu": 1.1}, ohm=[0, 0.05])
    assert envelope(circuit, "i") == pytest.approx(0.2j, rel=1e-3)


def test_a_compensator_cancels_the_reactive_current_7_ms_late():
    load = {"kind": "load", "ohm": [2, 1], "step": {"ohm": [1, 1], "at_s": [0.5]}}
    circuit = plant(load, {"kind": "compensator", "rated_va": 1, "follows": ["load"]})
    left = envelope(circuit, "i")
    assert left[[6000, -1]] == pytest.approx([0.4, 0.5], abs=1e-3)
    # The area between a step and its delayed copy is the step times the delay.
    assert left.imag.sum() / RATE_HZ / (0.2 - 0.5) == pytest.approx(0.007, rel=0.01)


@pytest.mark.parametrize("power_pu", [0.7, -0.5])
def test_an_inverter_keeps_its_power_through_a_sag_a_phase_jump_and_an_offset(power_pu):
    inverter = {"kind": "inverter", "rated_va": 1, "power_pu": power_pu}
    jump = {"at_s": 0.2, "level": 0.9, "phase_deg": 10}
    taken = power(plant(inverter, ohm=[0.03, 0.1], offset_hz=0.5, disturbance=[jump]))
    assert taken[[0, -1]] == pytest.approx(-power_pu, abs=1e-4)
    assert abs(taken[2600:2700].imag).max() > 0.05


def test_a_tower_shadow_dips_the_power_by_its_depth_at_each_blade():
    farm = {"kind": "inverter", "rated_va": 1, "shadow": {"percent": 10, "hz": 1.2}}
    given = -power(plant(farm), 10).real
    assert (given.mean(), np.ptp(given)) == pytest.approx((0.7, 0.07), rel=0.01)
    dips = np.diff((given < 0.68).astype(int)) == 1
    assert dips.sum() == pytest.approx(12, abs=1)


@pytest.mark.parametrize(
    ("phases", "loop_ohm"), [("b", (2 * (0.01 + 0.1j) + 0.05 + 0.4j) / 3), ("bc", 0.02 + 0.2j)]
)
def test_a_welder_sees_the_sequences_of_its_connection(phases, loop_ohm):
    pulses = {"on_s": 2, "off_s": 1, "first_s": 0}
    welder = {"kind": "welder", "phases": phases, "ohm": [1, 1], "pulses": pulses}
    circuit = plant(welder, ohm=[0.01, 0.1], zero_ohm=[0.05, 0.4])
    v, i = (phasor(waves(circuit, quantity, start_s=0.5)) for quantity in ("v2", "i"))
    emf = TURN.conjugate()
    current = (emf[1] - (phases == "bc") * emf[2]) / (1 + 1j + loop_ohm)
    assert i == pytest.approx(current * np.array([0, 1, -(phases == "bc")]), rel=1e-3, abs=1e-12)
    assert 1 - v[0] == pytest.approx((0.04 + 0.3j) / 3 * i.sum(), rel=1e-3, abs=1e-9)


def running(current, every_s):
    return (
        abs(current).reshape(-1, round(every_s * RATE_HZ))[:, -256:].max(axis=1) > 1e-6
    ).tolist()


def test_heats_and_a_breaker_both_stop_a_furnace():
    heats, breaker = {"on_s": 2, "off_s": 1, "first_s": 1}, {"at_s": [5, 6]}
    circuit = plant({"kind": "furnace", "rated_va": 1, "heats": heats, "breaker": breaker})
    assert running(waves(circuit, "i", 9)[0], 1) == [1, 0, 1, 1, 0, 0, 1, 0, 1]


@pytest.mark.parametrize(
    "part",
    [
        {"kind": "load", "ohm": [1, 1]},
        {"kind": "bank", "rated_va": 0.3, "order": 4.7},
        {"kind": "motor", "rated_va": 1},
        {"kind": "inverter", "rated_va": 1},
        {"kind": "regulator", "rated_va": 1, "setpoint_pu": 1.02},
    ],
    ids=lambda part: part["kind"],
)
def test_a_breaker_takes_a_part_out_and_puts_it_back(part):
    circuit = plant(part | {"breaker": {"at_s": [0.2, 0.4]}}, ohm=[0.01, 0.05])
    current = envelope(circuit, "i", 3)
    assert abs(current[0]) > 0.1
    assert current[3800:5100] == pytest.approx(0, abs=1e-6)
    assert current[-1] == pytest.approx(current[0], rel=1e-3)
