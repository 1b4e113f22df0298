import csv
import io
import shlex
import subprocess
import sys
from contextlib import closing

import pytest

from flickerd.cli.export import command
from flickerd.errors import InputError
from flickerd.records import Impedance, Spectrum
from flickerd.store.writer import Store
from tests.support.docs import blocks
from tests.support.outputs import START, event, flicker
from tests.support.service import write_config


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path, {"Dev1": None})


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "store", "north")) as running:
        yield running


@pytest.fixture
def rows(config, capsys):
    def export(**options):
        capsys.readouterr()
        command(config, **options)
        return list(csv.DictReader(io.StringIO(capsys.readouterr().out, newline="")))

    return export


def test_json_is_what_was_published(config, store, capsysbinary):
    published = store.add([event(message="Ω"), flicker(0), flicker(1)], {})
    command(config, as_json=True)
    assert capsysbinary.readouterr().out.splitlines() == published


def test_csv_has_a_column_for_each_nested_field(store, rows):
    z = Impedance(method="fixed", state="fixed", r_ohm=1.3)
    spectrum = Spectrum(
        point="furnace1", start=START, end=START, pairs=[0.5], legacy={"a": {"b": 2}}
    )
    store.add([spectrum, flicker(0), flicker(1, thevenin=z, q_var=-0.1, flags=["dip", "gap"])], {})
    third, first, second = rows()
    assert (first["pst"], first["thevenin.r_ohm"], first["line.x_ohm"]) == ("1.25", "", "")
    assert (second["thevenin.r_ohm"], second["q_var"], second["flags"]) == (
        "1.3",
        "-0.1",
        "dip gap",
    )
    assert (third["pairs"], third["legacy.a.b"]) == ("[0.5]", "2")
    assert first["end"] == "2026-01-05T00:10:00Z"


def test_text_stays_text_in_a_spreadsheet(store, rows):
    risky = ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\tx", "\r=1", "007", "1e5", "1-2", "TRUE"]
    plain = ['a "b", c\nd', "Öfen 1", "33kV"]
    store.add([event(message=text) for text in risky + plain], {})
    assert [row["message"] for row in rows()] == [f"'{text}" for text in risky] + plain


def test_it_selects_by_time_and_by_point_even_one_no_longer_configured(store, rows):
    store.add([flicker(n, point) for n in range(4) for point in ("furnace1", "retired")], {})
    chosen = rows(point=["retired"], since="2026-01-05T01:10+01:00", until="2026-01-05 00:30")
    assert [(row["point"], row["seq"]) for row in chosen] == [("retired", "2"), ("retired", "3")]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"topics": "live"}, "'live'"), ({"point": ["furnace"]}, "furnace1"), ({"since": "x"}, "ISO")],
)
@pytest.mark.usefixtures("store")
def test_a_bad_option_is_named(rows, options, message):
    with pytest.raises(InputError, match=message):
        rows(**options)


def test_the_manuals_example_exports_a_week(config, store, tmp_path):
    store.add([flicker(-1), flicker(0), flicker(1007), flicker(1008)], {})
    config.rename(tmp_path / "site.toml")
    line = blocks("docs/operation.md#export", "sh")[0]
    subprocess.run(f"{shlex.quote(sys.executable)} -m {line}", shell=True, cwd=tmp_path, check=True)
    exported = csv.DictReader((tmp_path / "week.csv").read_text().splitlines())
    assert [row["seq"] for row in exported] == ["2", "3"]
