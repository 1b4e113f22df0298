"""What release 0.1.0's users have must work unchanged. Never make these fixtures again."""

import csv
import runpy
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import flickerd
from flickerd.client import Subscriber
from flickerd.config.load import load
from flickerd.records import Flicker
from tests.support.black_box import run
from tests.support.docs import ROOT
from tests.support.outputs import Station, outputs_config
from tests.support.recordings import sampled, write_wav
from tests.support.service import write_config

HERE = Path(__file__).parent


@pytest.fixture
def store(tmp_path):
    (tmp_path / "store").mkdir()
    shutil.copy(ROOT / "tests/service/format1.db", tmp_path / "store/flickerd.db")
    return tmp_path / "store"


def test_a_program_runs():
    names = runpy.run_path(HERE / "program.py")
    record = names["record"]
    assert isinstance(record, Flicker)
    assert (record.pst, record.emission) == pytest.approx((1, 1), rel=0.01)
    assert (record.site, record.point, record.seq, record.flags) == ("recording", "point", 1, [])
    assert f"{record.start:%F %T}" == "2000-01-01 00:00:00"
    assert isinstance(names["refusal"], ValueError)


@pytest.mark.parametrize(("name", "site"), [("simulator", "simulator"), ("substation", "north")])
def test_an_example_configuration_loads_and_meters(tmp_path, name, site):
    config = HERE / f"{name}.toml"
    assert load(config).point[0].limits.bus_pst == 0.8
    # Table 1: 0.321 % at 8.8 Hz is Pinst 1 for the 120 V lamp.
    path = write_wav(tmp_path / "a.wav", sampled(70, level_v=66_395, percent=0.321)[0])
    (record,) = flickerd.analyze(path, config=config, topics="flicker").records
    assert (record.site, record.point, record.flags) == (site, "furnace1", ["partial"])
    assert record.pinst_max == pytest.approx(1, rel=0.02)


def test_a_store_is_read_and_reported(store, tmp_path):
    stored = flickerd.read_store(store)
    counts = {"flicker": 2, "plt": 1, "event": 4, "spectrum": 2}
    assert sorted((r.topic, r.seq) for r in stored) == sorted(
        (topic, seq + 1) for topic, count in counts.items() for seq in range(count)
    )
    flickerd.write_report(stored, tmp_path / "a.html", limits="hv")
    page = (tmp_path / "a.html").read_text()
    assert "north" in page
    assert "Pst 2.00 against a limit of 0.8" in page
    assert "settings were not recorded" in page


def test_a_store_is_exported_byte_for_byte(store):
    with closing(sqlite3.connect(store / "flickerd.db")) as db:
        bodies = [body for (body,) in db.execute("SELECT body FROM records")]
    config = write_config(store.parent, {"Dev1": None})
    assert sorted(run("export", "--config", config, "--json").stdout.splitlines()) == sorted(bodies)
    rows = csv.DictReader(run("export", "--config", config).stdout.splitlines(keepends=True))
    assert len(list(rows)) == len(bodies)


def test_a_subscriber_goes_on_from_its_saved_position(store):
    """The position was saved after the four events and the first interval."""
    position = (HERE / "position.json").read_text()
    with (
        Station(outputs_config(store)) as station,
        Subscriber(station.endpoint, query=station.query, position=position) as records,
    ):
        rest = [records.receive(20) for _ in range(2)]
        with pytest.raises(TimeoutError):
            records.receive(0.2)
    assert sorted((record.topic, record.seq) for record in rest) == [("flicker", 2), ("plt", 1)]
