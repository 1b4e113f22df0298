import cmath
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from flickerd.errors import InputError
from hwsim import catalog
from hwsim.circuit import Circuit

OMEGA = 2 * math.pi * 60
PEAK = 100 * math.sqrt(2)


def circuit(*loads, feeder=(0, 0), top=None, **source):
    document = {
        "source": {"voltage_v": 100, **source},
        "feeder": {"ohm": feeder},
        "load": [{"name": f"load{k}", **load} for k, load in enumerate(loads)],
    }
    return Circuit(catalog.load(document | (top or {})))


def phasor(wave, hz, rate_hz=1920):
    """Rms, against a sine, of whole cycles."""
    turns = hz * np.arange(wave.shape[-1]) / rate_hz
    return 1j * math.sqrt(2) * (wave * np.exp(-2j * np.pi * turns)).mean(axis=-1)


def cycle_phasors(waves):
    return phasor(waves.reshape(*waves.shape[:-1], -1, 32), 60)


def drop(current, ohm, rate_hz):
    """R·i + L·di/dt by a five-point derivative, for all but two samples at each end."""
    slope = np.convolve(current, np.array([-1, 8, 0, -8, 1]) * rate_hz / 12, "valid")
    return ohm.real * current[2:-2] + ohm.imag / OMEGA * slope


@pytest.mark.parametrize(
    ("order", "ohm", "degrees"), [(1, 10.198, 78.7), (2, 20.0998, 84.3), (5, 50.04, 87.7)]
)
def test_a_branch_has_the_hand_calculated_impedance_at_each_harmonic(order, ohm, degrees):
    harmonics = [{"order": 2, "percent": 3}, {"order": 5, "percent": 4}]
    _, v, i = phasor(circuit({"ohm": (2, 10)}, harmonics=harmonics).record(1920, 1), 60 * order)
    assert abs(v / i) == pytest.approx(ohm, rel=5e-5)
    assert math.degrees(cmath.phase(v / i)) == pytest.approx(degrees, abs=0.05)


def test_a_five_mva_transformer_drops_its_hand_calculated_impedance():
    z = 0.06 * 13.8e3**2 / 5e6 * (1 / 25 + 1j)
    v1, v2, i = phasor(circuit({"ohm": (38, 9)}, feeder=(z.real, z.imag)).record(1920, 1), 60)
    assert abs((v1 - v2) / i) == pytest.approx(2.2869, rel=2e-4)
    assert math.degrees(cmath.phase((v1 - v2) / i)) == pytest.approx(87.7, abs=0.05)


@pytest.mark.parametrize("at_s", [0.1, 0.10371, 13.9987])
def test_a_step_follows_the_closed_form_with_its_decaying_offset(at_s):
    grid = circuit({"ohm": (9, 2), "step": {"ohm": (0.5, 3), "at_s": [at_s]}}, ohm=(0.1, 2))
    before, after = 9.1 + 4j, 0.6 + 5j
    times_s = at_s + np.arange(1, 200) / 1920

    def forced(z, t):
        return (PEAK / z * np.exp(1j * OMEGA * t)).imag

    offset = forced(before, at_s) - forced(after, at_s)
    expected = forced(after, times_s) + offset * np.exp(-(times_s - at_s) * OMEGA * 0.6 / 5)
    assert grid.at(times_s, ["i"])[0] == pytest.approx(expected, abs=1e-6)


def test_coupled_loads_that_step_before_they_settle_match_a_numerical_integration():
    step = {"ohm": (1, 6), "changes_per_minute": 4800, "first_s": 0.003}
    grid = circuit(
        {"ohm": (4, 5), "step": step}, {"ohm": (2, 7), "bus": "v1"}, ohm=(0.1, 1), feeder=(0.2, 2)
    )
    currents = grid.at(np.zeros(1), ["load0", "load1"])[:, 0]
    edges_s = [0, *(0.003 + np.arange(8) / 80)]
    for k in range(8):
        own = [(1 + 6j if k % 2 else 4 + 5j) + 0.2 + 2j, 2 + 7j]
        mesh = np.diag(own) + (0.1 + 1j)

        def slope(t, i, mesh=mesh):
            return np.linalg.solve(mesh.imag / OMEGA, PEAK * np.sin(OMEGA * t) - mesh.real @ i)

        run = solve_ivp(slope, edges_s[k : k + 2], currents, "DOP853", rtol=1e-9, atol=1e-9)
        currents = run.y[:, -1]
        found = grid.at(run.t[:-1], ["load0", "load1", "v1"])
        rises = np.array([slope(t, i).sum() for t, i in zip(run.t, run.y.T, strict=True)])
        v1 = PEAK * np.sin(OMEGA * run.t) - 0.1 * run.y.sum(axis=0) - rises / OMEGA
        assert found == pytest.approx(np.vstack([run.y, v1])[:, :-1], abs=1e-5)


def test_a_stiff_branch_does_not_ring_and_an_open_one_carries_nothing():
    step = {"ohm": "open", "at_s": [0.0041, 0.0209]}
    _, v2, i = circuit({"ohm": (48.8, 0), "step": step}, feeder=(0.25, 0.1)).record(1920, 0.05)
    source = PEAK * np.exp(1j * OMEGA * np.arange(len(i)) / 1920)
    assert not i[8:41].any()
    assert v2[8:41] == pytest.approx(source.imag[8:41], abs=1e-6)
    assert i[41:] == pytest.approx((source / (49.05 + 0.1j)).imag[41:], abs=1e-6)


def test_furnaces_obey_kirchhoffs_law_in_the_time_domain_across_a_frames_edge():
    overrides = {"source.wander": None, "load.0.furnace.harmonics": [{"order": 3, "percent": 4}]}
    grid = Circuit(catalog.load("two-furnaces", overrides))
    v1, v2, i1, i2 = grid.record(15360, 1, ["v1", "v2", "furnace1", "furnace2"], start_s=13.5)
    source = 69700 * math.sqrt(2) * np.sin(OMEGA * np.arange(15360) / 15360)
    # The furnaces move these drops by about 500 V.
    assert np.abs((source - v1)[2:-2] - drop(i1 + i2, 0.92 + 4.27j, 15360)).max() < 0.5
    assert np.abs((v1 - v2)[2:-2] - drop(i1 + i2, grid.scenario.line_ohm, 15360)).max() < 0.5


@settings(max_examples=10)
@given(st.integers(50, 30_000))
def test_samples_and_noise_do_not_depend_on_the_block_size(size):
    step = {"ohm": (90, 60), "changes_per_minute": 777, "jitter": 0.5}
    scenario = catalog.load("two-furnaces", {"load.1.furnace": None, "load.1.step": step})
    cut = Circuit(scenario).blocks(1920, 3, block_s=size / 1920, start_s=12, noise=True)
    whole = Circuit(scenario).record(1920, 3, start_s=12, noise=True)
    assert np.array_equal(np.hstack(list(cut)), whole)


def test_a_frozen_run_keeps_every_other_random_draw():
    scenario = catalog.load("two-furnaces", seed=5)
    runs = [scenario, scenario.only("furnace1"), scenario.without("furnace1")]
    runs.append(scenario.frozen(scenario.load_names))
    both, own, others, steady = (Circuit(run).record(1920, 5, ["v2"])[0] for run in runs)
    assert min(np.std(own - steady), np.std(others - steady)) > 50
    assert both - steady == pytest.approx((own - steady) + (others - steady), abs=1e-6)


def test_another_seed_gives_another_furnace():
    one, other = (Circuit(catalog.load(seed=seed)).record(1920, 1, ["i"]) for seed in (1, 2))
    assert np.std(one - other) > 10


def test_a_furnace_fluctuates_by_its_stated_share_and_only_within_its_band():
    furnace = {"fluctuation_pct": 10, "variation": 0, "band_hz": 15}
    current = circuit({"ohm": (10, 0), "furnace": furnace}).record(1920, 140, ["i"])[0]
    spectrum = np.fft.rfft(current * np.hanning(len(current)))
    beside_hz = np.abs(np.fft.rfftfreq(len(current), 1 / 1920) - 60)
    power = np.abs(spectrum) ** 2
    # Reactive 10 % and active 7 %, in quadrature.
    share = math.sqrt(power[beside_hz > 0.03].sum() / power[beside_hz <= 0.03].sum())
    assert share == pytest.approx(math.hypot(0.1, 0.07), rel=0.05)
    assert power[beside_hz > 23].sum() < 1e-6 * power[beside_hz > 0.03].sum()


def test_a_compensator_leaves_mostly_phase_modulation():
    def swings(compensation):
        overrides = {"source.wander": None, "load.0.furnace.compensation": compensation}
        grid = Circuit(catalog.load("two-furnaces", overrides).only("furnace1"))
        v2 = cycle_phasors(grid.record(1920, 14, ["v2"])[0])
        return np.std(np.abs(v2)) / np.abs(v2).mean(), np.std(np.angle(v2))

    (size, _), (size_left, angle_left) = swings(0), swings(1)
    assert size_left < size / 4
    assert angle_left > 3 * size_left


def test_a_constant_power_load_keeps_its_power_through_a_change_of_voltage():
    sag = [{"at_s": 1, "level": 0.9}]
    grid = circuit({"ohm": (10, 3), "constant_power": {}}, ohm=(0.1, 0.4), disturbance=sag)
    _, v, i = cycle_phasors(grid.record(1920, 2))
    power = v * i.conj()
    assert abs(v[-1] / v[0]) < 0.9
    assert power[-1] == pytest.approx(power[0], rel=0.01)


def test_the_thevenin_truth_is_the_published_one_and_follows_the_switching():
    grid, base_ohm = Circuit(catalog.load("example4")), 66395**2 / 33.3e6
    assert grid.thevenin_ohm("load2") / base_ohm == pytest.approx(0.0118 + 0.0484j, abs=5e-5)
    halved = 1 / (1 / (0.005 + 0.025j) + 1 / (1 + 0.3j))
    assert grid.thevenin_ohm("load2", 1801) / base_ohm == pytest.approx(halved, rel=1e-5)
    assert grid.thevenin_ohm("load2", 3601) == grid.thevenin_ohm()


def test_the_phasor_mode_switches_on_cycle_boundaries_with_no_transient():
    step = {"ohm": (1, 5), "changes_per_minute": 2400}
    grid = circuit({"ohm": (2, 10), "step": step}, ohm=(0, 1), top={"mode": "phasor"})
    states = np.floor(np.arange(900) / 1.5) % 2
    expected = np.where(states, 100 / (1 + 6j), 100 / (2 + 11j))
    assert cycle_phasors(grid.record(1920, 15, ["i"])[0]) == pytest.approx(expected, abs=1e-6)


def test_the_31st_harmonic_aliases_onto_the_fundamental():
    wave = circuit(harmonics=[{"order": 31, "percent": 0.5}], offset_hz=0.25).record(1920, 4)[1]
    assert abs(phasor(wave, 1920 - 31 * 60.25)) == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("shape", ["random", "sine", "rectangular"])
def test_the_frequency_wanders_within_its_bound(shape):
    grid = circuit(wander={"hz": 0.05, "period_s": 10, "shape": shape})
    seconds = phasor(grid.record(1920, 30, ["v2"]).reshape(-1, 960), 60)
    off_hz = np.diff(np.unwrap(np.angle(seconds))) / np.pi
    assert 0.03 < np.abs(off_hz).max() < 0.0502


def test_three_phases_have_the_stated_unbalance_and_a_dip_on_one_alone():
    dip = [{"at_s": 1, "duration_s": 0.5, "level": 0.4, "phases": "b"}]
    grid = circuit(unbalance_pct=2, disturbance=dip, top={"phases": 3})
    cycles = cycle_phasors(grid.record(1920, 2, ["v2.a", "v2.b", "v2.c"]))
    turn = np.exp(2j * np.pi / 3 * np.arange(3))
    assert [cycles[:, 0] @ turn / 3, cycles[:, 0] @ turn**2 / 3] == pytest.approx([100, 2])
    assert cycles[:, 70] / cycles[:, 0] == pytest.approx([1, 0.4, 1])
    assert cycles[:, 90] == pytest.approx(cycles[:, 0])


def test_the_default_scenario_fits_the_example_configuration():
    grid = Circuit(catalog.load())
    assert grid.wiring == {"Dev1": {"ai0": "v1", "ai1": "v2", "ai2": "furnace1", "ai3": "furnace2"}}
    assert [grid.scale(name) for name in ("v1", "v2", "i")] == [15000, 15000, 400]
    assert grid.thevenin_ohm() == pytest.approx(1.3 + 5.3j, abs=0.01)
    for start_s in (0, 86_400, 604_800):
        waves = grid.record(1920, 14, start_s=start_s)
        assert (np.abs(waves).max(axis=1) < [150_000, 150_000, 4000]).all()
        assert np.abs(np.abs(cycle_phasors(waves[1])) / 66395 - 1).max() < 0.08


def test_a_loop_that_would_take_too_long_to_settle_is_refused():
    with pytest.raises(InputError, match="add resistance"):
        circuit({"ohm": (0.01, 10)})
