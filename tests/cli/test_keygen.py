import shlex
import stat
import tomllib

import pytest
import zmq
import zmq.auth

from flickerd._base import keys
from flickerd.cli.keygen import command
from flickerd.errors import InputError
from flickerd.service.publish import security
from tests.support.docs import blocks
from tests.support.outputs import outputs_config


def test_it_writes_a_pair_that_pyzmq_reads_with_a_private_secret(tmp_path, capsys):
    command(tmp_path / "site.north")
    public, secret = zmq.auth.load_certificate(tmp_path / "site.north.key_secret")
    assert zmq.auth.load_certificate(tmp_path / "site.north.key") == (public, None)
    assert zmq.curve_public(secret) == public
    assert stat.S_IMODE((tmp_path / "site.north.key_secret").stat().st_mode) == 0o600
    printed = capsys.readouterr().out
    assert public.decode() in printed
    assert secret.decode() not in printed


@pytest.mark.parametrize("name", ["a.key", "a.key_secret"])
def test_it_overwrites_nothing_and_leaves_no_half_pair(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(InputError, match="never overwritten"):
        command(tmp_path / "a")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "precious"}


def test_pyzmqs_own_certificates_and_bare_keys_are_read(tmp_path):
    public_file, secret_file = zmq.auth.create_certificates(tmp_path, "theirs")
    public, secret = zmq.auth.load_certificate(secret_file)
    (tmp_path / "bare").write_bytes(secret + b"\r\n")
    assert keys.public_key(public_file) == keys.public_key(public.decode()) == public
    assert keys.key_pair(secret_file) == keys.key_pair(tmp_path / "bare") == (public, secret)


def test_a_missing_file_whose_name_looks_like_a_key_is_not_taken_for_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="Cannot read"):
        keys.public_key("0" * 36 + ".key")


def test_the_manuals_keys_and_settings_pass_the_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks("docs/operation.md#curve", "sh")[0].splitlines():
        command(tmp_path / shlex.split(line)[-1])
    (settings,) = map(tomllib.loads, blocks("docs/operation.md#curve", "toml"))
    assert security.check(outputs_config(tmp_path, **settings)) == []
