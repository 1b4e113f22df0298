"""A point on the modules of a cDAQ chassis: voltages on an NI 9242, the current on an NI 9227."""

import subprocess
from contextlib import closing

import pytest

import flickerd as library
from flickerd.config.load import load
from flickerd.config.schema import Card
from flickerd.errors import InputError
from flickerd.sources.card.errors import CardError
from flickerd.sources.card.reader import CardReader
from flickerd.verify.wiring import survey_card
from tests.support.service import Service, flickerd, write_config
from tests.support.simulator import hwsim_threads

RATE_HZ = 50_000 / 26
# The simulated voltage module is 1.6 samples later than the current module.
DELAY = f", delay_us = {1.6e6 / RATE_HZ}"


def site(directory, address, delay=DELAY, current="cDAQ1Mod2/ai0", more=""):
    point = f"""
        [[point]]
        name = "furnace1"
        nominal_v = 66395
        v2 = {{ channel = "cdaq1mod1/ai1", scale = 600{delay} }}
        i = {{ channel = "{current}", scale = 400 }}"""
    return write_config(directory, {"cDAQ1": address}, [point], more=more)


@pytest.mark.parametrize(("asked_hz", "divisor"), [(400, 31), (1920, 26), (15360, 3)])
def test_ranges_and_the_rate_come_from_the_modules(asked_hz, divisor):
    with hwsim_threads(chassis=True) as sim:
        card = Card(device="cDAQ1", server=sim.address, sample_rate_hz=asked_hz)
        with closing(CardReader(card, ["cDAQ1Mod1/ai0", "cDAQ1Mod2/ai0"])) as reader:
            reader.open()
            assert reader.read().samples[0].max() == pytest.approx(66395 * 2**0.5 / 600, rel=0.1)
    assert reader.rate_hz == pytest.approx(50_000 / divisor)
    assert [(h.device, h.model, h.full_scale, h.unit) for h in reader.hardware] == [
        ("cDAQ1Mod1", "NI 9242", 500, "V"),
        ("cDAQ1Mod2", "NI 9227", 14, "A"),
    ]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"delay": ""}, "NI 9227 and the NI 9242.*fs = 1923.08 Hz.*delay_us"),
        ({"current": "cDAQ1Mod2/ai4"}, "has ai0, ai1, ai2, ai3"),
        ({"current": "cDAQ1Mod4/ai0"}, "NI 9263, which has no inputs"),
        ({"current": "cDAQ1/ai0"}, "as in cDAQ1Mod1/ai0"),
    ],
)
def test_what_the_chassis_cannot_measure_rightly_is_refused(tmp_path, changes, said):
    with hwsim_threads(chassis=True) as sim:
        config = load(site(tmp_path, sim.address, **changes))
        with pytest.raises(CardError, match=said) as raised:
            survey_card(config, config.card[0])
    assert raised.value.exit_status == 2


def test_a_point_stays_on_one_chassis(tmp_path):
    with pytest.raises(InputError, match='device = "cDAQ2"'):
        load(site(tmp_path, None, current="cDAQ2Mod1/ai0"))
    with pytest.raises(InputError, match="is not on cDAQ1 with the rest"):
        load(site(tmp_path, None, current="cDAQ2Mod1/ai0", more='[[card]]\ndevice = "cDAQ2"'))


def test_check_shows_each_input_against_its_own_range(tmp_path):
    with hwsim_threads(chassis=True) as sim:
        call = flickerd("check", "--card", "--config", site(tmp_path, sim.address))
        done = subprocess.run(call, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "would clip" not in done.stderr
    (row,) = (line.split() for line in done.stdout.splitlines() if "cDAQ1Mod1/ai1" in line)
    assert float(row[5]) == pytest.approx(100 * 66395 * 2**0.5 / 600 / 500, abs=2)


def test_the_service_and_its_raw_recording_find_the_impedance_and_clipping(tmp_path):
    raw = tmp_path / "raw"
    with hwsim_threads(chassis=True, faults=["clip@700+1", "hang@720+600"]) as sim:
        path = site(tmp_path, sim.address, more=f'[recording]\ndirectory = "{raw}"')
        with Service(path) as service:
            live = service.wait_for("flicker", seq=1)
            clipped = service.wait_for("event", kind="clipping")
    # 156 V would be far beyond range_v, and four times that is beyond the module's 500 V.
    assert live["flags"] == []
    assert clipped["channel"] == "v2"
    thevenin = live["thevenin"]
    assert complex(thevenin["r_ohm"], thevenin["x_ohm"]) == pytest.approx(1.3 + 5.3j, rel=0.02)
    records = library.analyze(raw, config=path).records
    first, second = (record for record in records if record.topic == "flicker")
    assert (first.flags, "clipped" in second.flags) == ([], True)
    assert (first.pst, first.emission) == pytest.approx((live["pst"], live["emission"]), rel=1e-3)
    assert [channel.unit for channel in library.inspect(min(raw.iterdir())).channels] == ["V", "A"]
