import math
import tomllib

import numpy as np
import pytest

from flickerd.errors import InputError
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.docs import blocks


def test_every_built_in_scenario_is_valid():
    scenarios = {name: catalog.load(document) for name, document in catalog.built_in().items()}
    assert sum(name.startswith("table5-") for name in scenarios) == 28
    assert {"example1", "example4", "laboratory", "three-phase", "two-cards"} < set(scenarios)


@pytest.mark.parametrize("text", blocks("docs/simulator.md", "toml"))
def test_the_manuals_scenarios_run(text):
    waves = Circuit(catalog.load(tomllib.loads(text))).record(1920, 1)
    assert (waves.std(axis=1) > 0).all()


def test_the_manuals_python_runs():
    names = {}
    for code in blocks("docs/simulator.md", "python"):
        exec(code, names)
    assert names["z_ohm"] == pytest.approx(1.3 + 5.3j, abs=0.01)


def test_a_rectangular_test_point_has_the_fourier_series_of_a_square_up_to_250_hz():
    wave = Circuit(catalog.load("table5-120v-60hz-4800")).record(7680, 1, ["v2"], start_s=13.5)[0]
    times_s = 13.5 + np.arange(7680) / 7680
    series = sum(4 / np.pi / k * np.sin(2 * np.pi * 40 * k * times_s) for k in range(1, 30, 2))
    ideal = 120 * math.sqrt(2) * np.sin(2 * np.pi * 60 * times_s) * (1 + 4.837 / 200 * series)
    found, expected = (np.fft.rfft(x) / 3840 for x in (wave, ideal))
    assert found[:190] == pytest.approx(expected[:190], abs=2e-3)
    assert np.abs(found[700:]).max() < 1e-3


def test_table_5_puts_an_edge_five_seconds_into_the_measured_interval():
    grid = Circuit(catalog.load("table5-230v-50hz-1"))
    before, after = grid.record(1600, 2, ["v2"], start_s=124).reshape(2, -1).std(axis=1)
    assert (after - before) / 230 == pytest.approx(0.02715, rel=1e-3)


def test_table_6_changes_frequency_and_voltage_together_at_a_zero_crossing():
    wave = Circuit(catalog.load("table6-120v-60hz")).record(1920, 8, ["v2"], start_s=8)[0]
    times_s = np.arange(4 * 1920) / 1920
    halves = [v * np.sin(2 * np.pi * hz * times_s) for hz, v in ((59.75, 120), (60.25, 119.266))]
    assert wave == pytest.approx(math.sqrt(2) * np.concatenate(halves), abs=0.1)


def test_table_10_jumps_at_rising_zero_crossings_of_the_shifted_wave():
    scenario = catalog.load("table10-230v-50hz--45")
    for jump in scenario.source.disturbance:
        around = Circuit(scenario).at(jump.at_s + np.array([-1e-6, 1e-6]), ["v2"])[0]
        assert around == pytest.approx([0, -230], abs=0.2)


def test_overrides_reach_list_items_by_name_and_make_missing_tables():
    assignments = ["load.furnace2.ohm=[200, 100]", "source.switching.ohm=[1,2]", "mode=phasor"]
    overrides = catalog.parse_overrides([*assignments, "source.switching.at_s=[5]"])
    scenario = catalog.load("two-furnaces", overrides)
    assert (scenario.load[1].ohm, scenario.mode) == ((200, 100), "phasor")
    assert scenario.source.switching.at_s == (5,)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"source.voltage": 1}, "unknown key source.voltage; did you mean voltage_v"),
        ({"source": {}}, "source.voltage_v is missing"),
        ({"load.0.ohm": [0, 1]}, "load.0.ohm.0: Input should be greater than 0"),
        ({"load.1.name": "furnace1"}, "a name of its own"),
        ({"load.kiln.ohm": [1, 1]}, "cannot set load.kiln.ohm"),
        ({"source.voltage_v.x": 1}, "cannot set"),
        ({"source.modulation": [{"shape": "sine", "percent": 1}]}, "give one of hz and"),
        ({"card": [{"device": "A", "inputs": {"ai0": "v3"}}]}, "no signal 'v3'; use one of v1"),
    ],
)
def test_a_wrong_scenario_is_explained(overrides, message):
    with pytest.raises(InputError, match=message):
        catalog.load("two-furnaces", overrides)


def test_a_misspelt_name_and_a_broken_file_are_explained(tmp_path):
    with pytest.raises(InputError, match="did you mean two-furnaces"):
        catalog.load("two-furnace")
    (tmp_path / "broken.toml").write_text("[source")
    with pytest.raises(InputError, match="not valid TOML"):
        catalog.load(tmp_path / "broken.toml")
