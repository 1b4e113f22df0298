import re

import numpy as np
import pytest

from flickerd.measure.checks.survey import survey
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.measuring import settings_for, wiring_problems

BASE_A = 33.3e6 / 66395


def site(phases=1, **changes):
    full_scale = tuple(np.repeat([150e3, 4000, 150e3], phases))
    known = {"nominal_v": 66395, "base_va": 33.3e6, "full_scale": full_scale}
    return settings_for(phases=phases, has_i=True, has_v1=True, **(known | changes))


def waves(phases=1, lag_deg=37, current_pu=0.8, hz=60.02, seed=0):
    """v2, i and v1, with a converter's noise."""
    turns = np.exp(-2j * np.pi / 3 * np.arange(phases))
    current = current_pu * BASE_A * np.exp(-1j * np.radians(lag_deg)) * turns
    phasors = np.concatenate([66395 * turns, current, 66395 * turns + (0.3 + 1.2j) * current])
    clean = np.sqrt(2) * (phasors[:, None] * np.exp(2j * np.pi * hz * np.arange(3840) / 1920)).real
    noise = np.repeat([4, 0.1, 4], phases)[:, None]
    return clean + noise * np.random.default_rng(seed).normal(size=clean.shape)


def scaled(phases, rows, gain, **more):
    samples = waves(phases, **more)
    samples[rows] *= gain
    return samples


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("lag_deg", [-92, -45, 0, 37, 85, 93])
@pytest.mark.parametrize("current_pu", [0, 0.001, 0.05, 3])
def test_no_load_of_any_power_factor_raises_an_alarm(phases, lag_deg, current_pu):
    assert wiring_problems(waves(phases, lag_deg, current_pu), site(phases)) == []


@pytest.mark.parametrize(("name", "phases"), [("two-furnaces", 1), ("three-phase", 3)])
def test_a_furnace_raises_no_alarm(name, phases):
    scenario = catalog.load(name, {"load.furnace1.furnace.fluctuation_pct": 50})
    names = [each for quantity in ("v2", "i", "v1") for each in scenario.each_phase(quantity)]
    for block in Circuit(scenario).blocks(1920, 40, names, block_s=2, noise=True):
        assert wiring_problems(block, site(phases)) == []


def test_a_load_between_two_lines_raises_no_alarm():
    samples = waves(3, lag_deg=50)
    samples[4], samples[5] = -samples[3], 0
    assert wiring_problems(samples, site(3)) == []


def test_a_passing_dip_raises_no_alarm():
    samples = waves()
    samples[:, 1000:1800] *= 0.3
    assert wiring_problems(samples, site()) == []


def test_idle_noise_raises_no_alarm_when_neither_base_nor_range_is_known():
    unknown = site(base_va=None, full_scale=None)
    assert not any(wiring_problems(waves(current_pu=0, seed=k), unknown) for k in range(10))


MISTAKES = [
    (scaled(1, 1, -1), "^i shows.*current transformer is reversed"),
    (scaled(1, 1, -1, lag_deg=0), "^i shows.*reversed"),
    (scaled(1, 1, -1, lag_deg=75), "^i shows.*reversed"),
    (scaled(1, 2, -1), "^v1 is reversed"),
    (scaled(1, 0, -1), "^v2 is reversed"),
    (scaled(1, 0, 0.1), "^v2 reads far below.*scale"),
    (scaled(1, 2, 1.2), "^v1 reads far above.*scale"),
    (scaled(1, 2, 3**-0.5), "^v1 .*√3"),
    (scaled(1, 2, 0.9), "^v1 and v2 differ.*scale"),
    (scaled(1, 0, 0), "^v2 is dead"),
    (waves(hz=50), "set mains_hz = 50"),
    (waves(3)[[0, 2, 1, 3, 4, 5, 6, 7, 8]], "^Two phases of v2 are swapped"),
    (waves(3)[[0, 1, 2, 4, 3, 5, 6, 7, 8]], "^Two phases of i are swapped"),
    (waves(3)[[0, 1, 2, 4, 5, 3, 6, 7, 8]], "^i . lags v2 .*wrong phase"),
    (waves(3)[[0, 1, 2, 3, 4, 5, 7, 6, 8]], "^v1 [ab] is not on the same phase"),
    (waves(3)[[0, 1, 1, 3, 4, 5, 6, 7, 8]], "phases of v2 are not 120° apart"),
    (waves(3)[[0, 4, 6]], "^i lags v2.*wrong phase"),
    (waves(3)[[0, 3, 7]], "^v1 is not on the same phase"),
    (scaled(3, 4, -1), "^i b shows.*reversed"),
    (scaled(3, [3, 4, 5], -1), "^i . shows.*reversed"),
    (scaled(3, 2, -1), "^v2 c is reversed"),
    (scaled(3, 5, 0), "^i c is dead"),
    (scaled(3, 5, 0.1), "^i c differs in size.*scale"),
    (scaled(3, [1, 7], 1.1), "^v[12] b differs in size.*scale"),
]


@pytest.mark.parametrize(("samples", "said"), MISTAKES, ids=[said for _, said in MISTAKES])
def test_a_mistake_is_named_and_nothing_else(samples, said):
    problems = wiring_problems(samples, site(len(samples) // 3))
    assert problems
    assert [problem for problem in problems if not re.search(said, problem)] == []


@pytest.mark.parametrize(("gain", "said"), [(10, "over 5 times"), (0.1, "scale so low")])
def test_a_current_scale_that_is_ten_times_off_is_named(gain, said):
    (problem,) = wiring_problems(scaled(1, 1, gain), site(full_scale=(150e3, 4000 * gain, 150e3)))
    assert said in problem


def test_clipping_is_named():
    (problem,) = wiring_problems(
        waves().clip(-9e4, 9e4)[:1], settings_for(nominal_v=66395, full_scale=(9e4,))
    )
    assert problem.startswith("v2 is clipping")


def test_the_same_mistake_reads_the_same_as_the_load_changes():
    said = {tuple(wiring_problems(scaled(1, 1, -k, seed=k), site())) for k in (1, 2, 3)}
    assert len(said) == 1


@pytest.mark.parametrize("value", [0, 1000])
def test_constant_inputs_are_dead(value):
    problems = wiring_problems(np.full((3, 3840), float(value)), site())
    assert [problem[:10] for problem in problems] == ["v2 is dead", "v1 is dead"]


def test_the_survey_reads_frequency_size_and_angle():
    found = survey(waves(hz=59.73), site())
    assert found.frequency_hz == pytest.approx(59.73, abs=0.01)
    expected = 0.8 * BASE_A * np.exp(-1j * np.radians(37))
    assert found.levels[1].phasor == pytest.approx(expected, rel=0.003)


@pytest.mark.parametrize("phases", [1, 3])
@pytest.mark.parametrize("lag_deg", [-150, 150, 180])
def test_power_may_flow_out_of_a_point_that_exports(phases, lag_deg):
    samples = waves(phases, lag_deg)
    assert ["exports" in each for each in wiring_problems(samples, site(phases))] == [True] * phases
    assert wiring_problems(samples, site(phases, exports=True)) == []


@pytest.mark.parametrize(
    ("samples", "said"),
    [
        (scaled(3, 4, -1, lag_deg=180), "^i b .*reversed"),
        (waves(3, 180)[[0, 1, 2, 4, 3, 5, 6, 7, 8]], "i are swapped"),
        (scaled(1, 0, -1, lag_deg=180), "^v1 is reversed, or else v2"),
    ],
)
def test_other_mistakes_are_named_at_a_point_that_exports(samples, said):
    (problem,) = wiring_problems(samples, site(len(samples) // 3, exports=True))
    assert re.search(said, problem)
