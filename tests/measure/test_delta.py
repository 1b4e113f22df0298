"""A three-wire point, against the simulator's truth and the same point measured to neutral."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from flickerd.measure.meter import Meter
from flickerd.verify import reference_meter
from hwsim.circuit import Circuit
from tests.support.measuring import RATE_HZ, flatten, impedance_of, measure, of, settings_for
from tests.support.plants import BASE_VA, LINES, NOMINAL_V, scenario_of, truth_of

SETTLE_S, SECONDS = 30, 90
WYE = settings_for(nominal_v=NOMINAL_V, base_va=BASE_VA, phases=3, has_i=True, settle_s=SETTLE_S)
SIGNALS = ["v2.a", "v2.b", "v2.c", "i.a", "i.b", "i.c", "v2.ab", "v2.bc", "v2.ca", "v1.ab", "v1.bc"]
SIGNALS += ["v1.a", "v1.b", "v1.c"]
TWO = replace(WYE, connection="delta", has_v1=True, absent={"v2": 2, "i": 1, "v1": 2})
TWO_ROWS = [6, 7, 3, 5, 9, 10]
THREE, THREE_ROWS = replace(WYE, connection="delta"), [6, 7, 8, 3, 4, 5]


@cache
def plant(case):
    scenario = scenario_of(case, 1)
    samples = Circuit(scenario).record(RATE_HZ, SECONDS, SIGNALS, noise=True, band_limited=True)
    wye = of(measure(samples[np.r_[:6, 11:14]], replace(WYE, has_v1=True)), "flicker")
    return samples, truth_of(scenario, LINES, SETTLE_S, SECONDS), wye


def rms(samples):
    return np.sqrt(np.mean(samples[:, SETTLE_S * RATE_HZ :] ** 2, axis=1))


@pytest.mark.parametrize("case", ["furnaces", "welder"])
@pytest.mark.parametrize(
    ("settings", "rows"), [(TWO, TWO_ROWS), (THREE, THREE_ROWS)], ids=["2", "3"]
)
def test_each_pair_of_lines_has_its_true_flicker_and_levels(case, settings, rows):
    samples, truth, wye = plant(case)
    records = measure(samples[rows], settings)
    *lines, positive = flicker = of(records, "flicker")
    assert of(records, "event") == []
    assert [record.phase for record in flicker] == [*LINES, "positive"]
    for record, v in zip(lines, samples[6:9], strict=True):
        pst = reference_meter.pst(v, RATE_HZ, 60, 120, SETTLE_S)
        assert record.pst == pytest.approx(pst, rel=0.01)
        assert record.emission == pytest.approx(truth.emission[record.phase], rel=0.03, abs=0.05)
        assert record.background == pytest.approx(truth.background[record.phase], 0.03, 0.05)
    assert [r.v2_rms for r in lines] == pytest.approx(rms(samples[6:9]), rel=1e-3)
    assert [r.i_rms for r in lines] == pytest.approx(rms(samples[3:6]), rel=2e-3)
    assert sum(r.p_w for r in lines) == pytest.approx(sum(r.p_w for r in wye[:3]), rel=1e-3)
    for field in ("v2_rms", "i_rms", "p_w", "q_var"):
        assert getattr(positive, field) == pytest.approx(getattr(wye[3], field), rel=2e-3)
    assert impedance_of(positive) == pytest.approx(impedance_of(wye[3]), rel=0.01)
    assert positive.thevenin.x0_ohm is None
    if settings.has_v1:
        assert dict(positive.line) == pytest.approx(dict(wye[3].line), rel=0.02)


def steady(pairs, seconds=4, fifth=0.0):
    angle = 2 * np.pi * (np.arange(seconds * RATE_HZ) / 32 - np.c_[range(pairs)] / 3)
    return np.sqrt(2) * 400 * (np.sin(angle) + fifth * np.sin(5 * angle))


@pytest.mark.parametrize("pairs", [1, 2, 3])
def test_volts_in_every_topic_are_those_between_the_lines(pairs):
    wired = {"phases": 1 if pairs == 1 else 3, "absent": {"v2": 2} if pairs == 2 else {}}
    settings = settings_for(
        nominal_v=231, connection="delta", settle_s=1, spectrum_parts=("interharmonics",), **wired
    )
    records = measure(steady(pairs, fifth=0.02), settings, topics=["cycles", "live"])
    assert of(records, "event") == []
    for record in of(records, "flicker") + of(records, "live") + of(records, "cycles"):
        expected_v = 400 / np.sqrt(3) if record.phase == "positive" else 400
        assert np.mean(record.v2_rms) == pytest.approx(expected_v, rel=1e-3)
    fifths_v = [record.components[300 // 5] for record in of(records, "spectrum")]
    assert fifths_v == pytest.approx([8] * settings.phases, rel=0.01)


def test_dips_and_clipping_are_judged_between_the_lines():
    samples = steady(2, seconds=8)
    samples[:, 2 * RATE_HZ : 2 * RATE_HZ + 640] *= 0.7
    samples[1, 6 * RATE_HZ] = 600
    wired = {"connection": "delta", "absent": {"v2": 2}, "full_scale": (600, 600)}
    records = measure(samples, settings_for(nominal_v=231, phases=3, settle_s=1, **wired))
    (dip,), (clipping,) = (of(records, "event", kind=kind) for kind in ("dip", "clipping"))
    assert dip.extreme_pct == pytest.approx(70, abs=0.5)
    assert clipping.channel == "v2 bc"


def test_lost_samples_are_found():
    samples = np.delete(plant("furnaces")[0][TWO_ROWS, : 5 * RATE_HZ], np.s_[5000:5003], axis=1)
    (event,) = of(measure(samples, replace(TWO, settle_s=1)), "event", kind="missed_samples")
    assert event.samples == 3


def test_results_do_not_depend_on_the_cuts():
    settings = replace(TWO, settle_s=5, delays_us=(0, 0, 100, -700, 30, 30))
    samples = plant("furnaces")[0][TWO_ROWS, : 25 * RATE_HZ]
    whole, cut = (
        flatten([record.model_dump() for record in measure(samples, settings, cuts)])
        for cuts in ([], [1, 7, 1925, 1926, 1960, 20_001, 33_333])
    )
    assert cut == [pytest.approx(v, rel=1e-4) if isinstance(v, float) else v for v in whole]


def test_a_saved_impedance_does_not_outlive_a_change_of_connection_or_delay():
    meter = Meter(THREE)
    measure(plant("furnaces")[0][THREE_ROWS], THREE, meter=meter)
    state = json.loads(json.dumps(meter.state()))
    assert Meter(THREE, state).state()["impedance"]["ohm"] == state["impedance"]["ohm"]
    for changed in (WYE, replace(THREE, delays_us=(0, 0, 0, 0, 0, 50))):
        assert Meter(changed, state).state()["impedance"] is None
