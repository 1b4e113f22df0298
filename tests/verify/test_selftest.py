import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from flickerd.config.schema import Card, Grid
from flickerd.errors import FlickerdError, InputError
from flickerd.sources.card.reader import CardReader
from flickerd.verify import selftest
from hwsim.daq.models import Quirks
from tests.support.service import flickerd, write_config
from tests.support.simulator import hwsim_threads

GRID = Grid(mains_hz=60, lamp_v=120)
WIRE = ["ao0:ai7"]


def outcome_on(
    sim, grid=GRID, table=1, at=None, output="Dev1/ao0", progress=lambda _: None, **card
):
    case = selftest.choose(grid, table, at)
    card = Card(device="Dev1", server=sim.address, **card)
    return selftest.run(card, case, "Dev1/ai7", output, progress)


def highest_output_v(sim):
    with closing(CardReader(Card(device="Dev1", server=sim.address), ["Dev1/ai7"])) as reader:
        reader.open()
        return np.abs(reader.read().samples).max()


def test_the_command_passes_through_a_loopback_wire_and_leaves_zero_volts(tmp_path):
    with hwsim_threads(loopback=WIRE) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address})
        call = flickerd("selftest", "--config", path, "--output", "Dev1/ao0", "--input", "dev1/AI7")
        done = subprocess.run(call, capture_output=True, text=True)
        assert highest_output_v(sim) < 0.01
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"Pinst: ([\d.]+)", done.stdout)[1]) == pytest.approx(1, abs=0.02)
    assert re.findall(r"^ +(1\.\d+) ", done.stdout, re.M) == [f"{1 + k / 40:.3f}" for k in range(7)]


def test_a_pst_point_passes_with_the_other_lamp():
    with hwsim_threads(loopback=WIRE) as sim:
        outcome = outcome_on(sim, Grid(mains_hz=50, lamp_v=230), 5, 39, sample_rate_hz=1600)
    assert outcome.failures == []
    assert outcome.result.measured == pytest.approx(1, abs=0.01)


def test_an_output_with_another_timebase_passes():
    with hwsim_threads(loopback=WIRE, quirks=Quirks(output_timebase_hz=20e6)) as sim:
        outcome = outcome_on(sim)
    assert outcome.failures == []
    assert outcome.result.measured == pytest.approx(1, abs=0.02)


def test_a_chassis_passes_from_its_output_module_to_a_voltage_module():
    case = selftest.choose(GRID, 1, None)
    with hwsim_threads(chassis=True, loopback=["cDAQ1Mod4/ao0:cDAQ1Mod3/ai0"]) as sim:
        card = Card(device="cDAQ1", server=sim.address)
        outcome = selftest.run(card, case, "cDAQ1Mod3/ai0", "cDAQ1Mod4/ao0", lambda _: None)
        with pytest.raises(InputError, match="measures current"):
            selftest.run(card, case, "cDAQ1Mod2/ai0", "cDAQ1Mod4/ao0", lambda _: None)
    assert outcome.failures == []
    assert outcome.rms_v == pytest.approx(7 / 2**0.5, rel=0.01)


def test_nothing_is_driven_on_a_card_that_another_machine_reads():
    with hwsim_threads(loopback=WIRE, speed=1) as sim, ThreadPoolExecutor() as pool:
        with closing(CardReader(Card(device="Dev1", server=sim.address), ["Dev1/ai7"])) as service:
            service.open()
            attempt, highest_v = pool.submit(outcome_on, sim), 0
            while not attempt.done():
                highest_v = max(highest_v, np.abs(service.read().samples).max())
        assert "in use by flickerd" in str(attempt.exception())
    assert highest_v < 0.01


def test_an_open_wire_fails():
    with hwsim_threads() as sim, pytest.raises(FlickerdError, match="wire is open") as raised:
        outcome_on(sim)
    assert raised.value.exit_status == 1


def test_no_output_is_driven_unless_it_is_named():
    with hwsim_threads(loopback=WIRE) as sim, pytest.raises(FlickerdError, match="no 60 Hz signal"):
        outcome_on(sim, output=None)


@pytest.mark.parametrize(
    ("fault", "oversample"), [("drop@25+1", 1), ("drop@5+1", 8), ("lost@25+32", 1)]
)
def test_dropped_samples_fail(fault, oversample):
    with hwsim_threads(loopback=WIRE, faults=[fault], quirks=Quirks(rereads=False)) as sim:
        assert "samples were dropped" in outcome_on(sim, oversample=oversample).failures[0]


def test_an_interrupted_test_leaves_zero_volts():
    def interrupt(seconds):
        if seconds > 3:
            raise KeyboardInterrupt

    with hwsim_threads(loopback=WIRE) as sim:
        with pytest.raises(KeyboardInterrupt):
            outcome_on(sim, progress=interrupt)
        assert highest_output_v(sim) < 0.01


@pytest.mark.parametrize(("table", "at", "said"), [(3, None, "1, 2 or 5"), (5, 8, "7, 39, 110")])
def test_an_unknown_point_lists_the_known_ones(table, at, said):
    with pytest.raises(InputError, match=said):
        selftest.choose(GRID, table, at)
