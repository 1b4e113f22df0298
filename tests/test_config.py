import json
import re
import tomllib

import pytest

from flickerd.config.explain import all_keys
from flickerd.config.load import load
from flickerd.config.schema import Config
from tests.support.docs import ROOT, blocks

PAGES = ("docs/configuration.md", "docs/installation.md", "docs/gateways.md")


def test_every_key_has_a_description():
    schema = Config.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        assert [key for key, v in section["properties"].items() if "description" not in v] == []


def test_the_manual_lists_every_key_and_no_other():
    section, listed = "", set()
    for line in (ROOT / PAGES[0]).read_text().partition("## Tuning")[0].splitlines():
        if line.startswith("## "):
            section = "".join(f"{name}." for name in re.findall(r"`\[+(\w+)", line)[:1])
        elif line.startswith("| `"):
            listed |= {section + key for key in re.findall(r"`(.+?)`", line.split("|")[1])}
    keys = {re.sub(r"^(point\.(v1|v2|i))\..*", r"\1", key) for key in all_keys()}
    assert listed == {key for key in keys if not any(k.startswith(f"{key}.") for k in keys)}


def test_the_shipped_configurations_load():
    simulator, substation = (load(ROOT / f"config/{n}.toml") for n in ("simulator", "substation"))
    assert simulator.card[0].server == "127.0.0.1:31763"
    assert substation.card[0].oversample == 8


@pytest.mark.parametrize("example", [block for page in PAGES for block in blocks(page, "toml")])
def test_each_example_in_the_manual_is_valid(example):
    base = tomllib.loads((ROOT / "config/simulator.toml").read_text())
    given = tomllib.loads(example)
    config = Config.model_validate(base | {"store": {"directory": "store"}} | given)
    assert set(given) <= config.model_fields_set


def test_the_install_commands_copy_files_that_exist_to_where_the_unit_looks():
    commands = blocks(PAGES[1], "sh")[0]
    copied = re.findall(r"^install .* (\S+) (\S+)$", commands, re.M)
    assert [any(ROOT.glob(source)) for source, _ in copied] == [True] * 3
    unit = (ROOT / "systemd/flickerd.service").read_text()
    venv = re.search(r"venv (\S+)", commands)[1]
    assert f"ExecStart={venv}/bin/flickerd run --config {copied[-1][1]}" in unit


def test_the_device_server_example_is_json():
    (example,) = blocks(PAGES[1], "json")
    assert json.loads(example)["port"] == 31763
