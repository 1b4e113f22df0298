"""A plant as a whole: its network, its random sources, its truths, and its use as a circuit."""

import math
import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import hwsim
from flickerd.errors import InputError
from hwsim import catalog
from hwsim.circuit import Circuit
from hwsim.plant.sources import PlantDrive, Stretch
from tests.support import plants
from tests.support.daqmx import client, fails, read

PLANTS = [name for name, document in catalog.built_in().items() if "part" in document]


def plant(*parts, **source):
    parts = [{"name": part["kind"], "customer": True} | part for part in parts]
    document = {"mains_hz": 50, "nominal_v": 1, "source": {"voltage_v": 1} | source, "part": parts}
    return catalog.load(document)


def cycle_rms(samples):
    return np.sqrt((samples.reshape(len(samples), -1, 32) ** 2).mean(axis=2))


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_the_supply_and_feeder_have_their_impedances_with_no_skew(mains_hz):
    still = {"source.wander": None, "source.offset_hz": 0}
    scenario = plants.scenario_of("own-filters", 1, mains_hz, still)
    names = ["v1.a", "v2.a", "i.a", "other-furnace.a"]
    samples = Circuit(scenario).record(64 * mains_hz, 8, names, band_limited=True)
    v1, v2, own, other = np.fft.rfft(samples * np.hanning(samples.shape[1] + 1)[:-1])
    k = 8 * mains_hz
    emf = -1j * math.sqrt(2) * scenario.source.voltage_v * samples.shape[1] / 4
    for drop, (r_ohm, x_ohm) in (
        (emf - v1[k], scenario.source.ohm),
        ((v1 - v2)[k], scenario.feeder.ohm),
    ):
        found = drop / (own + other)[k]
        assert (found.real, found.imag) == pytest.approx((r_ohm, x_ohm), rel=1e-3)
    beside = np.r_[k - 120 : k - 8, k + 8 : k + 120]
    # The window's slope is taken out of the derivative: w·i' = (w·i)' − w'·i.
    slope = np.sin(2 * np.pi * np.arange(samples.shape[1]) / samples.shape[1]) / (2 * k)
    current, sloped = (own + other)[beside], np.fft.rfft(slope * samples[2:].sum(axis=0))[beside]
    r_ohm, x_ohm = scenario.source.ohm
    drop = r_ohm * current + x_ohm * (1j * beside / k * current - sloped)
    assert -v1[beside] == pytest.approx(drop, rel=1e-3)


def test_plain_loads_and_every_feature_of_the_source_agree_with_the_closed_form():
    source = {
        "voltage_v": 1,
        "ohm": [0.01, 0.05],
        "offset_hz": 0.3,
        "wander": {"hz": 0.1, "period_s": 5},
        "unbalance_pct": 2,
        "harmonics": [{"order": 5, "percent": 3}],
        "modulation": [{"shape": "sine", "percent": 2, "hz": 9}, {"shape": "random", "percent": 1}],
        "disturbance": [
            {"at_s": 3.5, "duration_s": 1, "level": 0.7, "phase_deg": 20, "phases": "b"}
        ],
        "switching": {"ohm": [0.02, 0.1], "at_s": [2]},
    }
    shared = {"mains_hz": 50, "source": source, "feeder": {"ohm": [0.01, 0.02]}}
    loads = [
        {"name": "own", "ohm": [1, 0.5], "step": {"ohm": [2, 0.5], "at_s": [1]}},
        {"name": "other", "ohm": [2, 1], "bus": "v1"},
    ]
    parts = [x | {"kind": "load", "earthed": True, "customer": x["name"] == "own"} for x in loads]
    stepped = Circuit(catalog.load(shared | {"nominal_v": 1, "part": parts}))
    exact = Circuit(catalog.load(shared | {"phases": 3, "load": loads}))
    # These instants miss the switchings, which fall on each half second.
    times_s = (np.arange(12)[:, None] / 2 + np.linspace(0.02, 0.49, 500)).ravel()
    assert stepped.at(times_s) == pytest.approx(exact.at(times_s), abs=1e-3)
    for name, at_s in ((None, 0), (None, 3), ("other", 0), ("other", 3)):
        assert stepped.thevenin_ohm(name, at_s) == pytest.approx(exact.thevenin_ohm(name, at_s))


def test_a_switching_leaves_no_chatter_and_chops_no_current():
    pulses = {"on_s": 0.1033, "off_s": 0.2, "first_s": 0.0041}
    welder = {"kind": "welder", "phases": "a", "ohm": [1, 2], "pulses": pulses}
    v, i = Circuit(plant(welder, ohm=[0.01, 0.1])).record(12800, 0.2, ["v2.a", "i.a"])
    first, last = np.flatnonzero(abs(i) > 1e-9)[[0, -1]]
    assert 0.1074 <= last / 12800 < 0.1174
    assert abs(i[last]) < 2 * np.pi / 256 * abs(i).max()
    emf = math.sqrt(2) * np.sin(2 * np.pi * np.arange(len(v)) / 256)
    assert v[last + 3 :] == pytest.approx(emf[last + 3 :], abs=1e-9)
    # e − v = R·i + L·di/dt, and v = Rw·i + Lw·di/dt, leave no derivative.
    assert (2.1 * v)[first:last] == pytest.approx((2 * emf + 0.08 * i)[first:last], abs=1e-9)


def arc_shares(seconds, **fluctuation):
    scenario = plant({"kind": "furnace", "rated_va": 1, "fluctuation": fluctuation})
    drive = np.empty((6, 20 * 12800))
    pieces = []
    for start_s in range(0, seconds, 20):
        PlantDrive(scenario, Stretch(start_s, 20)).fill(drive, start_s)
        pieces.append(drive[3:, ::128] - 1)
    return np.hstack(pieces)


def test_an_arc_wanders_in_its_band_with_half_of_its_power_common_to_the_phases():
    shares = arc_shares(200, percent=5, variation=0)
    assert shares.std(axis=1) == pytest.approx(0.05, rel=0.03)
    assert np.corrcoef(shares)[np.triu_indices(3, 1)] == pytest.approx(0.5, abs=0.04)
    power = abs(np.fft.rfft(shares * np.hanning(shares.shape[1]))) ** 2
    hz = np.fft.rfftfreq(shares.shape[1], 0.01)
    assert power[:, (hz < 0.2) | (hz > 15.4)].sum() < 1e-4 * power.sum()


def test_the_sources_do_not_depend_on_the_stretch_that_they_are_drawn_in():
    scenario = plants.scenario_of("wind", 1, 50)
    early, late = np.empty((2, 7, 12800))
    PlantDrive(scenario, Stretch(0, 24)).fill(early, 23)
    PlantDrive(scenario, Stretch(23, 4)).fill(late, 23)
    assert (abs(early - late).max(axis=1) < 1e-9 * abs(late).max(axis=1)).all()


def test_a_melt_scales_the_same_draws_log_normally():
    varying, even = (arc_shares(400, percent=3, variation=sigma)[0] for sigma in (0.4, 0))
    logarithm = np.log(varying / even)[abs(even) > 0.01]
    assert (logarithm.mean(), logarithm.std()) == pytest.approx((0, 0.4), abs=0.04)


def test_samples_depend_on_neither_blocks_nor_what_was_asked_before():
    circuit = Circuit(catalog.load("steelworks"))
    whole = circuit.record(1920, 9, noise=True)
    assert np.array_equal(np.hstack(list(circuit.blocks(1920, 9, block_s=0.37, noise=True))), whole)
    limited = circuit.record(1920, 5, ["v2.ab"], band_limited=True)
    blocks = circuit.blocks(1920, 5, ["v2.ab"], block_s=0.37, band_limited=True)
    assert np.hstack(list(blocks)) == pytest.approx(limited, abs=1e-6)


def test_a_long_skip_gives_the_samples_of_an_unbroken_run_in_bounded_memory():
    scenario = plants.scenario_of("own-motors", 2)
    Circuit(scenario)  # Compiled before memory is traced.
    tracemalloc.start()
    try:
        circuit, held = Circuit(scenario), []
        for block in circuit.blocks(1920, 80, block_s=2):  # noqa: B007
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] - held[5] < 200_000
    skipped = Circuit(scenario).record(1920, 2, start_s=78)
    assert abs(skipped - block).max(axis=1) / block.std(axis=1) == pytest.approx(0, abs=1e-3)
    assert Circuit(scenario).record(1920, 1, ["v2.a"], start_s=3e6).std() == pytest.approx(
        plants.NOMINAL_V, rel=0.05
    )


@pytest.mark.parametrize("case", plants.CASES)
def test_each_case_starts_steady_near_its_nominal_voltage(case):
    scenario = plants.scenario_of(case, 5, 50, {"source.wander": None, "source.offset_hz": 0})
    circuit = Circuit(scenario.frozen(["source", *scenario.load_names]))
    rms = cycle_rms(circuit.record(1600, 2, scenario.each_phase("v2"))) / plants.NOMINAL_V
    assert rms == pytest.approx(1, abs=0.03)
    assert np.ptp(rms, axis=1) == pytest.approx(0, abs=1e-5)


def test_the_two_truths_keep_every_draw_and_add_up_to_the_whole():
    scenario = plants.scenario_of("own-motors", 3)
    still = scenario.frozen(["source", *scenario.load_names])
    runs = scenario, scenario.only(), scenario.without(), still
    whole, own, others, none = (Circuit(run).record(1920, 4, ["v2.a"]) for run in runs)
    assert min((own - none).std(), (others - none).std()) > 0.2 * (whole - none).std()
    # What is left is the arcs' nonlinearity.
    assert (whole - own - others + none).std() < 0.05 * (whole - none).std()


def test_steady_motors_emit_nothing_and_lower_the_background():
    scenario = catalog.load("steady-motors")
    truth = plants.truth_of(scenario, ["a", "bc"], settle_s=2, seconds=8)
    off = catalog.load("steady-motors", {"part.motors.breaker.closed": False})
    assert max(truth.emission.values()) < 0.01
    assert 1 < truth.background["bc"] < 0.95 * plants.pst_of(off, ["bc"], 2, 8)["bc"]


def test_a_frozen_part_keeps_the_switches_that_it_has_at_the_given_time():
    scenario = catalog.load("heats")
    names = ["furnace.a", "neighbour.a", "capacitor.a"]
    for at_s, expected in ((0, [True, True, False]), (1200, [False, True, True])):
        circuit = Circuit(scenario.frozen(scenario.load_names, at_s))
        assert (circuit.record(1920, 0.1, names).std(axis=1) > 1).tolist() == expected
    assert not Circuit(catalog.load("welder-to-neutral").without()).record(1600, 3, ["i.a"]).any()
    with pytest.raises(InputError, match="no part 'kiln'"):
        scenario.only("kiln")


@pytest.mark.parametrize("name", ["three-phase", "three-wire"])
def test_a_voltage_between_lines_is_the_difference_of_two_phases(name):
    circuit = Circuit(catalog.load(name))
    ca, a, i, c = circuit.record(1920, 0.1, ["v1.ca", "v1.a", "i.a", "v1.c"])
    assert np.array_equal(ca, c - a)
    assert np.array_equal(i, circuit.record(1920, 0.1, ["i.a"])[0])
    assert circuit.scale("v1.ca") == 30000


@pytest.mark.parametrize(
    "parts", [{}, {"nominal_v": 1, "part": [{"kind": "load", "name": "x", "ohm": [1, 1]}]}]
)
def test_band_limiting_keeps_the_low_harmonics_in_phase_and_removes_what_would_alias(parts):
    harmonics = [{"order": 7, "percent": 5}, {"order": 30.8, "percent": 5}]
    source = {"voltage_v": math.sqrt(0.5), "harmonics": harmonics}
    circuit = Circuit(catalog.load({"phases": 3, "source": source} | parts))
    angle = 2 * np.pi * np.arange(1920) / 32
    low = np.sin(angle) + 0.05 * np.sin(7 * angle)
    assert circuit.record(1920, 1, ["v2.a"], band_limited=True)[0] == pytest.approx(low, abs=1e-4)
    aliased = low - 0.05 * np.sin(1.2 * angle)
    assert circuit.record(1920, 1, ["v2.a"])[0] == pytest.approx(aliased, abs=1e-4)


@pytest.mark.parametrize("name", PLANTS)
def test_a_built_in_plant_fits_the_cards_range(name):
    circuit = Circuit(catalog.load(name))
    signals = list(circuit.wiring["Dev1"].values())
    peaks_v = abs(circuit.record(1920, 3, signals)).max(axis=1) / [
        circuit.scale(s) for s in signals
    ]
    assert 4 < peaks_v.max() < 9


def test_a_card_gives_a_plant_at_any_rate_and_goes_on_after_a_restart():
    circuit = Circuit(catalog.load("three-wire"))
    with client("three-wire", faults=["drop@0.1+5000", "overflow@3"], clock_ppm=200) as daq:
        task = daq.inputs("Dev1/ai2", rate_hz=5000)
        volts = read(task, 2000)[0]
        ticks = np.r_[:500, 5500:7000]
        expected = circuit.at(ticks / 5001, ["v2.ab"])[0] / 30000
        assert volts == pytest.approx(expected, abs=2e-3)
        with fails(-200279):
            read(task, 20_000)
        task.stop()
        expected = circuit.at(3 + np.arange(500) / 5001, ["v2.ab"])[0] / 30000
        assert read(task, 500)[0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"part.furnace.kind": "kiln"}, "'kiln' found using 'kind' does not match"),
        ({"part.furnace.arc": 1}, "unknown key part.0.furnace.arc; did you mean arc_pu"),
        ({"part.furnace.bus": "v1"}, "the current transformer is at v2"),
        ({"part.furnace.name": "customer"}, "reserved"),
        ({"part.neighbour.name": "furnace"}, "a name of its own"),
        ({"part.furnace.fluctuation.band_hz": [5, 1]}, "band_hz must rise"),
        ({"part.furnace.fluctuation.variation_s": [9, 3]}, "variation_s must be"),
        ({"part.furnace.knee_pu": 0.001}, "raise its knee_pu to 0.021"),
        ({"card.0.inputs.ai0": "i.ab"}, "no signal 'i.ab'"),
        (
            {"part.1": {"kind": "compensator", "name": "svc", "rated_va": 1, "follows": ["svc"]}},
            "svc cannot follow 'svc'",
        ),
    ],
)
def test_a_wrong_plant_is_explained(overrides, message):
    with pytest.raises(InputError, match=message):
        Circuit(catalog.load("three-wire", overrides))


def test_a_circuit_that_diverges_says_when():
    bank = {"kind": "bank", "rated_va": 10, "breaker": {"closed": False, "at_s": [5]}}
    circuit = Circuit(plant(bank, ohm=[0, 0.1]))
    for _ in range(2):
        with pytest.raises(InputError, match=r"diverges between 4 and 8 s.*resonance"):
            circuit.record(1600, 9)


def test_only_a_plant_imports_numba_and_it_needs_nowhere_to_keep_its_cache(tmp_path):
    # Files in place of the cache directories stop even root from writing there.
    copy = shutil.copytree(
        Path(hwsim.__file__).parent,
        tmp_path / "hwsim",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (blocked := copy / "plant" / "__pycache__").touch()
    code = """
import sys, numpy, hwsim.catalog, hwsim.circuit
hwsim.circuit.Circuit(hwsim.catalog.load("two-furnaces")).record(1920, 1)
assert "numba" not in sys.modules
from hwsim.plant import kernel
values = numpy.empty((1, 1))
kernel.sample(numpy.arange(5.0)[:, None] ** 3, numpy.array([1.5]), numpy.array([0]), values, 0)
print(kernel.__file__, values[0, 0])
"""
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | homes,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [str(copy / "plant" / "kernel.py"), "3.375"], done.stderr
