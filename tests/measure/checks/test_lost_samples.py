from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd.config.schema import Events
from flickerd.measure.checks.lost_samples import MissedSamples
from flickerd.measure.flicker import iec_tables as iec
from flickerd.verify import waveforms as signals
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.measuring import settings_for

# 5.0 % in all.
HARMONICS = [
    {"order": order, "percent": percent, "phase_deg": 17 * order}
    for order, percent in ((3, 2), (5, 3.6), (7, 2.4), (11, 1.5))
]

MARGIN = Events().derivative_s


def furnaces(name="two-furnaces", fluctuation_pct=15, **more):
    changes = {"load.furnace1.furnace.fluctuation_pct": fluctuation_pct}
    return catalog.load(name, changes | {"source.harmonics": HARMONICS} | more)


def recorded(scenario, rate_hz, seconds, quantities=("v2", "i", "v1")):
    names = [name for quantity in quantities for name in scenario.each_phase(quantity)]
    return Circuit(scenario).record(rate_hz, seconds, names, noise=True)


@cache
def furnace(rate_hz, seconds):
    return recorded(furnaces(), rate_hz, seconds)


def detector(rows=1, phases=1, nominal_v=66395, **more):
    roles = {"has_i": rows > phases, "has_v1": rows > 2 * phases}
    return MissedSamples(settings_for(nominal_v=nominal_v, phases=phases, **roles, **more))


def misses_in(samples, cuts=(), **more):
    found = detector(len(samples), **more)
    return [miss for part in np.split(samples, cuts, axis=1) for miss in found.push(part, MARGIN)]


def without(samples, starts, count):
    """The samples that are left, and the place of each join among them."""
    lost = (np.asarray(starts)[:, None] + np.arange(count)).ravel()
    return np.delete(samples, lost, axis=1), starts - count * np.arange(len(starts))


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_one_sample_lost_at_each_place_in_the_cycle_gives_one_miss_each(rows):
    whole = recorded(furnaces(**{"source.wander": {"hz": 0}}), 1920, 165)[:rows]
    samples, joins = without(whole, (5 * 1920 + 1) * np.arange(1, 33), 1)
    misses = misses_in(samples)
    assert [miss.sample for miss in misses] == pytest.approx(joins, abs=6)
    assert {miss.samples for miss in misses} == {1}
    assert {miss.test for miss in misses} == {"derivative", "phase"}


@pytest.mark.long
def test_an_hour_of_furnace_gives_no_miss():
    found = detector(3)
    blocks = Circuit(furnaces()).blocks(1920, 3600, ["v2", "i", "v1"], noise=True)
    assert [miss for block in blocks for miss in found.push(block, MARGIN)] == []


@pytest.mark.parametrize(
    ("rate_hz", "count"),
    [
        *((1920, count) for count in (2, 7, 16, 31, 33, 1000)),
        *((rate_hz, 1) for rate_hz in (400, 1000, 2000, 2560)),
        (15360, 8),
        (50000, 30),
    ],
)
@pytest.mark.parametrize("rows", [1, 3])
def test_any_loss_at_any_rate_gives_one_miss(rate_hz, count, rows):
    starts = np.arange(1, 8) * round(1.0023 * rate_hz)
    samples, joins = without(furnace(rate_hz, 8)[:rows], starts, count)
    misses = misses_in(samples, rate_hz=rate_hz)
    period = rate_hz / 60
    assert [miss.sample for miss in misses] == pytest.approx(joins, abs=period / 4)
    assert [miss.samples for miss in misses] == pytest.approx(
        [count % period] * 7, abs=period / 60 + 0.5
    )


def test_one_sample_lost_on_three_phases_gives_one_miss():
    whole = recorded(furnaces("three-phase"), 1920, 9, ("v2", "i"))
    samples, joins = without(whole, 1925 * np.arange(1, 9), 1)
    assert [miss.sample for miss in misses_in(samples, phases=3)] == pytest.approx(joins, abs=2)


def test_one_sample_lost_at_eight_times_the_rate_is_found_on_a_quiet_bus():
    steady = furnaces(fluctuation_pct=0, **{"load.furnace2.furnace.fluctuation_pct": 0})
    samples, joins = without(recorded(steady, 15360, 9), 7696 * np.arange(1, 17), 1)
    misses = misses_in(samples, rate_hz=15360, oversample=8)
    assert [miss.sample for miss in misses] == pytest.approx(joins, abs=8)


def test_a_sample_lost_at_every_read_is_not_taken_for_the_habit():
    samples, joins = without(furnace(1920, 8), np.arange(100, 15000, 193), 1)
    assert len(misses_in(samples)) == np.count_nonzero(joins > 8 * 32)


def test_a_miss_is_reported_within_five_cycles():
    samples, (join,) = without(furnace(1920, 8), np.array([4001]), 1)
    assert len(misses_in(samples[:, : join + 5 * 32])) == 1


def test_a_wide_derivative_margin_leaves_the_loss_to_the_phase_test():
    samples, _ = without(furnace(1920, 8), np.array([1920]), 1)
    tests = [m.test for margin in (MARGIN, 3) for m in detector(3).push(samples, margin)]
    assert tests == ["derivative", "phase"]


@settings(max_examples=25)
@given(
    rate_hz=st.sampled_from([1920, 2000, 7680]), cuts=st.lists(st.integers(0, 7000), max_size=40)
)
def test_the_cut_into_blocks_changes_nothing(rate_hz, cuts):
    samples, _ = without(furnace(rate_hz, 8)[:, :7000], np.array([1500, 3111, 5000]), 2)
    expected = misses_in(samples, rate_hz=rate_hz)
    assert expected
    assert misses_in(samples, sorted(cuts), rate_hz=rate_hz) == expected


@pytest.mark.parametrize("rate_hz", [1920, 15360])
@pytest.mark.parametrize("mode", ["time", "phasor"])
@pytest.mark.parametrize(
    ("on", "off"), [([1, 0.3], [0.5, 0.15]), ([0.5, 0], "open"), ([0.5, 0.4], "open")]
)
def test_load_steps_give_no_miss(rate_hz, mode, on, off):
    step = {"ohm": off, "changes_per_minute": 431, "jitter": 0.5}
    scenario = catalog.load(
        {
            "mode": mode,
            "source": {"voltage_v": 66395, "ohm": [0.01, 0.05]},
            "load": [{"name": "a", "ohm": on, "step": step}, {"name": "b", "ohm": [1, 0.3]}],
        }
    )
    v2, own, neighbour = recorded(scenario, rate_hz, 6, ("v2", "a", "b"))
    for rows in ([v2], [v2, own], [v2, neighbour]):
        assert misses_in(np.array(rows), rate_hz=rate_hz) == []


@pytest.mark.parametrize("rate_hz", [400, 1920, 7680])
def test_dips_swells_interruptions_and_switching_give_no_miss(rate_hz):
    random = np.random.default_rng(rate_hz)
    disturbances = [
        {
            "at_s": 1 + 0.4 * k + random.random() / 60,
            "duration_s": float(random.choice([0.003, 0.008, 0.025, 0.05, 0.2])),
            "level": float(random.choice([0, 0.3, 0.6, 0.88, 1.12, 1.5])),
            "phase_deg": float(random.choice([0, 0, -10, -30, 20])),
        }
        for k in range(60)
    ]
    switching = {"ohm": [2, 12], "changes_per_minute": 47}
    scenario = furnaces(**{"source.disturbance": disturbances, "source.switching": switching})
    samples = recorded(scenario, rate_hz, 26)
    assert misses_in(samples, rate_hz=rate_hz) == []
    assert misses_in(samples[:1], rate_hz=rate_hz) == []


@pytest.mark.parametrize("rate_hz", [400, 1920, 15360])
def test_clipping_that_comes_and_goes_gives_no_miss(rate_hz):
    v2 = furnace(rate_hz, 8)[:1]
    limit_v = np.where(np.arange(v2.size) / rate_hz % 0.503 < 0.2, 70e3, 93e3)
    assert misses_in(v2.clip(-limit_v, limit_v), rate_hz=rate_hz) == []


def test_a_furnace_that_swings_by_half_its_current_gives_no_miss():
    assert misses_in(recorded(furnaces(fluctuation_pct=50), 1920, 120)) == []


@pytest.mark.parametrize("system", [iec.System(120, 60), iec.System(230, 50)])
def test_the_standards_signals_give_no_miss(system):
    hz = system.mains_hz
    played = [
        *(signals.sinusoidal(hz, *point) for point in iec.TABLE_1[system].items()),
        *(signals.rectangular(hz, *point) for point in iec.TABLE_2[system].items()),
        *(signals.changes(hz, rate, 5 * depth, -4) for rate, depth in iec.TABLE_5[system].items()),
        signals.alternating(hz, iec.TABLE_6[system] / system.lamp_v),
        signals.sinusoidal(hz, 8.8, iec.TABLE_8[system][8.8], distorted=True),
    ]
    for signal in played:
        assert misses_in(signal(0, 9000, 1920)[None], mains_hz=hz, nominal_v=0.707) == []


@pytest.mark.parametrize("rate_hz", [400, 1920, 15360])
def test_silence_noise_and_the_wrong_mains_give_no_miss(rate_hz):
    noise = np.random.default_rng(0).normal(size=(3, 2 * rate_hz))
    for samples in (0 * noise, noise, 6e4 * noise, 0 * noise + 9e4):
        assert misses_in(samples, rate_hz=rate_hz) == []
    assert misses_in(furnace(rate_hz, 8), rate_hz=rate_hz, mains_hz=50) == []


@pytest.mark.parametrize("gains", [(1, 0, 1), (1, 1, 0), (0, 0, 1)])
def test_a_dead_channel_does_not_hide_a_loss(gains):
    samples, _ = without(furnace(1920, 8) * np.array(gains)[:, None], np.array([5000]), 1)
    assert len(misses_in(samples)) == 1


def test_shares_follow_the_slope_of_a_distorted_wave():
    angle = 2 * np.pi * 60 * np.arange(10 * 19200) / 19200
    found = detector(nominal_v=0.707, rate_hz=19200)
    found.push((np.sin(angle) + 0.025 * np.sin(5 * angle))[None], MARGIN)
    fine = np.linspace(0, np.pi, 100_000)
    slope = np.abs(np.cos(fine) + 0.125 * np.cos(5 * fine))
    expected = {f"{1 + k / 40:g}": np.mean(slope > 1 + k / 40) for k in range(7)}
    assert found.take_shares() == pytest.approx(expected, abs=0.01)
    assert set(found.take_shares().values()) == {0}
