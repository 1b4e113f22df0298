"""What outlives a restart, and what must not."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from flickerd._base.blocks import Block
from flickerd.config.schema import Thevenin
from flickerd.measure.meter import Meter
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.measuring import (
    RATE_HZ,
    impedance_of,
    measure,
    of,
    seconds_in,
    settings_for,
    timebase_for,
)

MONTH_S = 30 * 86_400
CIRCUIT = Circuit(catalog.load("two-furnaces"))
SETTINGS = settings_for(nominal_v=66395, base_va=33.3e6, has_i=True, scales=(15000.0, 400.0))
THRESHOLD = Thevenin(method="threshold", initial_ohm=(1, 4), threshold_pu=0.03)


@cache
def furnace():
    return CIRCUIT.record(RATE_HZ, 90, ["v2", "i"])


def idle():
    """A steady load, which cannot confirm an impedance."""
    wave = np.sqrt(2) * np.sin(2 * np.pi * np.arange(15 * RATE_HZ) / 32)
    return np.array([66395 * wave, 100 * wave])


def restarted(meter, settings):
    return Meter(settings, json.loads(json.dumps(meter.state())))


def after_the_furnace(settings=SETTINGS):
    meter = Meter(settings)
    assert measure(furnace(), settings, meter=meter)[-1].thevenin.state == "tracking"
    return meter


def test_the_first_release_s_state_loads_whole():
    """It was saved 30 s into the last interval of a Plt, and has no scales."""
    state = json.loads((Path(__file__).parent / "data/state-version-1.json").read_text())
    records = measure(idle(), SETTINGS, meter=Meter(SETTINGS, state), offset_s=7195)
    (event,), (flicker,), (plt,) = (of(records, topic) for topic in ("event", "flicker", "plt"))
    assert (event.kind, seconds_in(event.start), seconds_in(event.end)) == ("gap", 6630, 7195)
    assert impedance_of(flicker) == complex(*state["impedance"]["ohm"])
    assert flicker.thevenin.state == "tracking"
    assert plt.intervals == 2
    assert plt.pst == pytest.approx(np.cbrt(np.mean([r["pst"] ** 3 for r in state["plt"]])))


@pytest.mark.parametrize("thevenin", [Thevenin(), THRESHOLD])
@pytest.mark.parametrize(("down_s", "state"), [(100, "tracking"), (MONTH_S, "stale")])
def test_a_saved_impedance_ages_while_the_service_is_down(thevenin, down_s, state):
    settings = replace(SETTINGS, thevenin=thevenin)
    meter = restarted(after_the_furnace(settings), settings)
    (record,) = of(measure(idle(), settings, meter=meter, offset_s=down_s), "flicker")
    assert record.thevenin.state == state
    assert "impedance_unsettled" in record.cautions or state == "tracking"

    again = measure(idle(), settings, meter=restarted(meter, settings), offset_s=down_s + 20)
    assert of(again, "flicker")[0].thevenin.state == state


@pytest.mark.parametrize("restart", [False, True])
def test_an_impedance_ages_while_the_card_is_away(restart):
    meter, timebase = Meter(SETTINGS), timebase_for(SETTINGS)
    meter.push(Block(furnace(), 0, timebase))
    meter.idle(timebase.utc_ns(MONTH_S * RATE_HZ))
    if restart:
        meter.finish()
        meter = restarted(meter, replace(SETTINGS, settle_s=0))
    records = measure(idle()[:, : 5 * RATE_HZ], SETTINGS, meter=meter, offset_s=MONTH_S + 20)
    assert of(records, "flicker")[-1].thevenin.state == "stale"


@pytest.mark.parametrize("factors", [(1, 2), (1.05, 1)])
def test_correcting_a_scale_is_no_change_of_the_network(factors):
    corrected = replace(SETTINGS, scales=tuple(np.multiply(SETTINGS.scales, factors).tolist()))
    meter = restarted(after_the_furnace(), corrected)
    assert meter.state()["impedance"] is None
    records = measure(furnace() * np.c_[list(factors)], corrected, meter=meter, offset_s=100)
    assert not of(records, "event", kind="impedance_change")
    truth_ohm = CIRCUIT.thevenin_ohm(CIRCUIT.scenario.load[0].name, 0) * factors[0] / factors[1]
    assert impedance_of(records[-1]) == pytest.approx(truth_ohm, rel=0.05)
