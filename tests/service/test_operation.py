"""Starting, reloading and stopping the service, as an operator and systemd do."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import tomllib
import uuid

import pytest

from flickerd.config.schema import Config
from flickerd.service.supervisor.card import COUNTERS
from flickerd.service.supervisor.reload import LIVE_KEYS
from tests.support.docs import ROOT, blocks, section
from tests.support.service import PATIENCE_S, Service, flickerd, free_port, point, write_config
from tests.support.simulator import hwsim_threads

UNIT = ROOT / "systemd" / "flickerd.service"


class Systemd:
    """The receiving end of sd_notify."""

    def __init__(self, receiver):
        name = f"flickerd-test-{uuid.uuid4()}"
        receiver.bind(f"\0{name}")
        receiver.settimeout(PATIENCE_S)
        self._receiver, self._unclaimed = receiver, []
        self.environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "4000000"}

    def wait_for(self, start):
        """The oldest message that starts so, and has not been waited for before."""
        deadline = time.monotonic() + PATIENCE_S
        while not (found := [text for text in self._unclaimed if text.startswith(start)]):
            assert time.monotonic() < deadline, f"no {start} in {self._unclaimed}"
            self._unclaimed.append(self._receiver.recv(4096).decode())
        self._unclaimed.remove(found[0])
        return found[0]


@pytest.fixture
def systemd():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as receiver:
        yield Systemd(receiver)


def refusal(path):
    """The one message of a service that exits with status 2."""
    command = flickerd("run", "--config", path)
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert (result.returncode, result.stdout) == (2, "")
    (message,) = result.stderr.splitlines()
    return message


def test_a_missing_driver_is_one_message_with_the_fix(tmp_path):
    message = refusal(write_config(tmp_path, {"Dev1": None}))
    assert "driver is not installed" in message
    assert "server =" in message


def test_a_wrong_key_is_one_message_with_the_fix(tmp_path):
    assert "settle_s" in refusal(write_config(tmp_path, {"Dev1": None}, more="setle_s = 1"))


def test_a_port_in_use_is_one_message(tmp_path):
    path = write_config(tmp_path, {"Dev1": f"127.0.0.1:{free_port()}"})
    port = int(Service(path).endpoint.rpartition(":")[2])
    with socket.create_server(("127.0.0.1", port)):
        message = refusal(path)
    assert str(port) in message
    assert "in use" in message


def test_without_its_server_it_is_ready_degraded_quiet_and_alone(tmp_path, systemd):
    port = free_port()
    servers = {"Dev1": f"127.0.0.1:{port}"}
    path = write_config(tmp_path, servers, [point(v1=None, i=None)], settle_s=1)
    with Service(path, environment=systemd.environment) as service:
        systemd.wait_for("READY=1")
        first_process = service.child("acquisition")
        assert str(port) in systemd.wait_for("STATUS=1 degraded")
        systemd.wait_for("WATCHDOG=1")
        assert str(port) in service.wait_for("status", state="degraded")["reason"]

        same_card = write_config(tmp_path / "second", servers)
        assert "Dev1" in refusal(same_card)
        same_card.write_text(path.read_text().replace(str(port), str(free_port())))
        assert "store.directory" in refusal(same_card)

        first_process.wait(PATIENCE_S)
        with hwsim_threads(port=port, speed=5):
            service.wait_for("status", state="measuring")
            assert service.stop(signal.SIGINT) == 0

    assert [line["level"] for line in service.log() if line["level"] != "info"] == ["error"]
    assert [event["kind"] for event in service.happenings()] in (["card_error"], [])
    numbers = [status["seq"] for status in service.heard("status")]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))


def test_sighup_takes_limits_with_no_gap_and_refuses_a_bad_file(tmp_path, systemd):
    def reload(text):
        path.write_text(text)
        service.process.send_signal(signal.SIGHUP)
        stamp_us = int(systemd.wait_for("RELOADING=1").partition("\nMONOTONIC_USEC=")[2])
        assert 0 <= time.monotonic() - stamp_us / 1e6 < PATIENCE_S
        systemd.wait_for("READY=1")

    points = [point(v1=None, i=None, more="limits = { pst = 5.0 }")]
    with hwsim_threads("example2") as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, points, more='[log]\nlevel = "error"')
        original = path.read_text()
        with Service(path, environment=systemd.environment) as service:
            systemd.wait_for("READY=1")
            service.wait_for("status", state="measuring")
            assert service.log() == []
            edited = original.replace("pst = 5.0", "pst = 0.5").replace('"error"', '"info"')
            reload(edited.replace("lamp_v = 120", "lamp_v = 230"))
            reload(original.replace("pst = 5.0", "pst = -1"))
            event = service.wait_for_next("event", kind="limit")
            record = service.wait_for("flicker", end=event["end"])
            service.process.terminate()
            systemd.wait_for("STOPPING=1")
            assert service.stop() == 0

    assert event["limit"] == 0.5
    assert record["flags"] == []
    assert record["pst"] == pytest.approx(1.25, rel=0.05)
    assert {event["kind"] for event in service.happenings()} == {"limit"}
    warning, error = (line for line in service.log() if line["level"] != "info")
    assert warning["keys"] == ["grid.lamp_v"]
    assert "old settings stay" in error["event"]
    assert "pst" in error["event"]


@pytest.mark.parametrize("example", blocks("docs/operation.md", "toml"))
def test_the_examples_in_the_manual_are_valid(example):
    settings = tomllib.loads((ROOT / "config" / "simulator.toml").read_text())
    sections = tomllib.loads(example)
    config = Config.model_validate(settings | {"store": {"directory": "store"}} | sections)
    assert config.model_fields_set >= sections.keys()


def test_the_manual_names_every_key_that_reloads_and_every_counter():
    manual = section("docs/operation.md#reloading") + section("docs/messages.md#status")
    keys = [key.partition(".")[2] or "level" for key in LIVE_KEYS]
    assert [name for name in (*keys, *COUNTERS) if f"`{name}`" not in manual] == []


def test_logs_are_plain_text_on_a_terminal():
    script = (
        "import structlog, flickerd.service.system.logs as logs; logs.configure('info');"
        "structlog.get_logger().info('reading the card', card='Dev1')"
    )
    screen, terminal = os.openpty()
    subprocess.run([sys.executable, "-c", script], stderr=terminal, check=True, timeout=PATIENCE_S)
    shown = os.read(screen, 4096).decode()
    os.close(screen)
    os.close(terminal)
    assert "reading the card" in shown
    assert "{" not in shown


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    # It insists that the program exists.
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/flickerd/bin/flickerd", sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert UNIT.name not in result.stderr


@pytest.mark.skipif(not shutil.which("systemd-sysusers"), reason="systemd is not installed")
def test_sysusers_makes_the_user_that_the_unit_runs_as(tmp_path):
    (tmp_path / "etc").mkdir()
    conf = UNIT.with_name("flickerd.sysusers.conf")
    command = ["systemd-sysusers", "--dry-run", f"--root={tmp_path}", conf]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Creating user 'flickerd'" in result.stderr
    assert "\nUser=flickerd\n" in UNIT.read_text()
