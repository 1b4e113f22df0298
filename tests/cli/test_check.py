import re
import socket
import subprocess

import pytest

from flickerd.cli.check import command
from flickerd.config.load import load
from flickerd.errors import FlickerdError, InputError
from flickerd.sources.card.lock import card_lock
from tests.support.service import flickerd, point, three_wire_point, write_config
from tests.support.simulator import hwsim_threads


@pytest.fixture(scope="module")
def sim():
    with hwsim_threads() as running:
        yield running


def test_without_card_nothing_is_connected_or_created(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command(write_config(tmp_path, {"Dev1": f"127.0.0.1:{listener.getsockname()[1]}"}))
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    said = capsys.readouterr()
    assert "is valid" in said.out
    assert "clock.start is set" in said.err
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ('[publish.curve]\nsecret_key_file = "no.key"\nallowed_keys = ["a.key"]', r"no\.key"),
        ('[point.spectrum]\nparts = ["groups"]\nweights_file = "no.csv"', r"no\.csv"),
        ('[card.tls]\nca_file = "no.pem"', r"no\.pem"),
    ],
)
def test_the_files_that_it_names_are_checked_too(tmp_path, sim, more, said):
    with pytest.raises(InputError, match=rf"flickerd\.toml: .*{said}"):
        command(write_config(tmp_path, {"Dev1": sim.address}, more=more))


def test_right_wiring_gives_a_table_of_what_was_read(tmp_path, sim, capsys):
    command(write_config(tmp_path, {"Dev1": sim.address}), card=True)
    said = capsys.readouterr().out
    assert float(re.search(r"v2 +Dev1/ai1 +([\d.]+) V", said)[1]) == pytest.approx(66395, rel=0.02)
    assert "No fault found" in said


def test_a_reversed_current_transformer_exits_with_status_2(tmp_path, sim):
    path = write_config(tmp_path, {"Dev1": sim.address}, [point().replace("400", "-400")], None)
    done = subprocess.run(
        flickerd("check", "--config", path, "--card"), capture_output=True, text=True
    )
    assert done.returncode == 2
    assert re.fullmatch(r"flickerd: furnace1: i .*transformer is reversed.*\n", done.stderr)


@pytest.mark.parametrize(
    ("wired", "said", "status"),
    [
        (point().replace("15000", "150000"), "scale", 2),
        (point(v2=6), "v2 is dead", 1),
        (point(v2=12), "no such channel", 2),
    ],
    ids=["scale", "dead", "channel"],
)
def test_wrong_wiring_is_named(tmp_path, sim, wired, said, status):
    with pytest.raises(FlickerdError, match=said) as raised:
        command(write_config(tmp_path, {"Dev1": sim.address}, [wired]), card=True)
    assert raised.value.exit_status == status


def test_swapped_phases_are_named(tmp_path):
    swapped = point(v1=None, v2=[0, 1, 2], i=[3, 5, 4])
    with hwsim_threads("three-phase") as sim, pytest.raises(InputError, match="i are swapped"):
        command(write_config(tmp_path, {"Dev1": sim.address}, [swapped]), card=True)


def test_a_three_wire_point_is_checked_between_its_lines(tmp_path, capsys):
    def check(wired):
        command(write_config(tmp_path, {"Dev1": sim.address}, [wired], None), card=True)
        return capsys.readouterr()

    def angle_deg(said):
        return float(re.search(r"v1 ab +Dev1/ai0 +[\d.]+ V +(\S+)°", said.out)[1])

    with hwsim_threads("three-wire") as sim:
        said = check(three_wire_point())
        late = check(three_wire_point().replace("30000", "30000, delay_us = 500", 1))
        with pytest.raises(InputError, match="i a and i c are swapped"):
            check(three_wire_point(i=(5, 4)))
        with pytest.raises(InputError, match="exports"):
            check(three_wire_point().replace("400", "-400"))
        assert (
            "No fault" in check(three_wire_point(more="exports = true").replace("400", "-400")).out
        )
    assert "No fault" in said.out
    assert said.err == ""
    assert float(re.search(r"v2 bc .* ([\d.]+) % of nominal", said.out)[1]) == pytest.approx(
        100, 0.03
    )
    assert angle_deg(late) - angle_deg(said) == pytest.approx(360 * 60 * 500e-6, abs=0.3)


def test_a_card_that_the_service_holds_is_left_alone(tmp_path, sim):
    path = write_config(tmp_path, {"Dev1": sim.address})
    with card_lock(load(path).card[0]), pytest.raises(InputError, match="already running"):
        command(path, card=True)
