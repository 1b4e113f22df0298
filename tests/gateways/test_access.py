import re
import socket
import subprocess

import pytest

from flickerd.config.load import load
from flickerd.errors import InputError
from flickerd.gateways import access
from tests.support.docs import ROOT
from tests.support.gateways import site_config
from tests.support.service import flickerd, point

OPEN = 'bind = "0.0.0.0:8000"'


def checked(directory, section):
    return access.check(load(site_config(directory, [point()], section)))


@pytest.mark.parametrize("name", ["web", "modbus"])
def test_the_network_needs_the_opt_out(tmp_path, name):
    assert checked(tmp_path, f'[{name}]\nbind = "[::1]:8000"') == []
    with pytest.raises(InputError, match=f"{name}.allow_unencrypted"):
        checked(tmp_path, f"[{name}]\n{OPEN}")
    (warning,) = checked(tmp_path, f"[{name}]\n{OPEN}\nallow_unencrypted = true")
    assert "open to the network" in warning
    config = load(site_config(tmp_path, [point()]))
    for bind, cause in (("*:8000", "allow_unencrypted"), ("8000", "`bind` 8000"), ("a:b", "form")):
        with pytest.raises(InputError, match=cause):
            access.warnings_of(config, name, bind)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (f'{OPEN}\npassword_file = "good"', "both TLS and a password"),
        ('password_file = "short"', "12 characters or more"),
        ('password_file = "absent"', "cannot read"),
        ('tls = { cert_file = "good", key_file = "good" }', "not a certificate and its key"),
        ('hosts = ["https://flicker.example"]', "a name alone"),
    ],
)
def test_a_page_that_cannot_be_served_safely_is_refused_with_the_cause(tmp_path, keys, cause):
    (tmp_path / "good").write_text("a long enough password\r\n")
    (tmp_path / "short").write_text("short\n")
    with pytest.raises(InputError, match=cause):
        checked(tmp_path, f"[web]\n{keys}")


def test_a_port_in_use_is_one_message_and_status_2(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        bind = f"--bind=127.0.0.1:{taken.getsockname()[1]}"
        command = flickerd("modbus", "--config", site_config(tmp_path, [point()]), bind)
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert re.fullmatch(r"flickerd: Cannot listen on .* \(--bind\): .* in use.*\n", done.stderr)


@pytest.mark.parametrize("name", ["web", "modbus"])
def test_a_unit_runs_its_command_and_can_write_nothing(name):
    unit = (ROOT / f"systemd/flickerd-{name}.service").read_text()
    assert f"bin/flickerd {name} --config /etc/flickerd/flickerd.toml\n" in unit
    assert "ProtectSystem=strict" in unit
    assert not re.search("^(StateDirectory|ReadWritePaths)", unit, re.M)
