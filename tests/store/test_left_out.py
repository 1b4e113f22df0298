"""What `export` and `report` cannot give, and `repair`."""

import os
import random
import sqlite3
from contextlib import closing

import pytest

from flickerd.cli import export, repair, report
from flickerd.errors import FlickerdError, InputError
from flickerd.store.locks import sole_writer
from flickerd.store.reader import read_json, read_store
from flickerd.store.writer import Store
from tests.support.outputs import INTERVAL, START, event, eventually, flicker
from tests.support.service import write_config

COUNT = 130


@pytest.fixture
def config(tmp_path, monkeypatch):
    # The log would outlive the test's capture of standard error.
    monkeypatch.setattr("flickerd.service.system.logs.configure", lambda _: None)
    return write_config(tmp_path, {"Dev1": None})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store" / "flickerd.db"


@pytest.fixture
def bodies(path):
    with closing(Store(path.parent, "north")) as store:
        return store.add([flicker(n) for n in range(COUNT)], {"furnace1": {"n": 1}})


def flip_a_digit(path, body):
    path.write_bytes(path.read_bytes().replace(body, body.replace(b"1.25", b"9.25")))


def test_export_and_report_skip_and_count_damaged_records(config, path, bodies, capsys):
    for body in (bodies.pop(), bodies.pop(50), bodies.pop(0)):
        flip_a_digit(path, body)
    export.command(config, as_json=True)
    assert capsys.readouterr().out.encode().splitlines() == bodies
    export.command(config)
    report.command(config, config.with_suffix(".html"))
    assert capsys.readouterr().err.count("left out: 3 flicker of furnace1.") == 2


def test_damage_outside_the_period_is_not_counted(path, bodies):
    flip_a_digit(path, bodies[3])
    later = read_store(path.parent, since=START + 4 * INTERVAL)
    assert (list(read_json(later)), later.left_out.warnings) == (bodies[4:], [])


def test_a_ruined_page_costs_only_its_own_records(path, bodies):
    data = path.read_bytes()
    at = data.index(bodies[60]) // 4096 * 4096
    data = data[:at] + bytes(4096) + data[at + 4096 :]
    path.write_bytes(data)
    whole, stored = [body for body in bodies if body in data], read_store(path.parent)
    assert list(read_json(stored)) == whole
    assert stored.left_out.damaged == {("flicker", "furnace1"): COUNT - len(whole)}


def test_waiting_records_are_counted_until_they_are_written(config, path, bodies, capsys):
    stored = read_store(config)
    with closing(Store(path.parent, "north")) as store, closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        store.add([flicker(COUNT), event()], {})
        store.add([event()], {})
        export.command(config)
        report.command(config, config.with_suffix(".html"))
        assert capsys.readouterr().err.count("service's memory are left out: 3.") == 2
        assert (list(read_json(stored)), stored.left_out.waiting) == (bodies, 3)
        other.rollback()
        eventually(lambda: store.serve() or not store.backlog)
        assert (len(stored.records), stored.left_out.warnings) == (COUNT + 3, [])


def test_a_repair_keeps_every_whole_record_the_state_and_the_numbering(config, path, bodies):
    flip_a_digit(path, bodies.pop())
    before = path.read_bytes()
    repair.command(config)
    stored = read_store(config)
    assert (list(read_json(stored)), stored.left_out.warnings) == (bodies, [])
    assert [kept.read_bytes() for kept in path.parent.glob("damaged-*/*.db")] == [before]
    with closing(Store(path.parent, "north")) as store:
        assert store.states == {"furnace1": {"n": 1}}
        assert store.last_seq == {("flicker", "furnace1"): COUNT}


def test_a_repair_files_a_record_under_its_own_time_again(config, path, bodies):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE records SET start_us = 0 WHERE seq = 7")
    repair.command(config)
    assert list(read_json(read_store(config, since=START))) == bodies


@pytest.mark.parametrize("seed", range(8))
def test_after_any_damage_a_repair_gives_back_the_records_that_are_whole(
    config, path, bodies, seed
):
    rng, data = random.Random(seed), bytearray(path.read_bytes())
    for page in (seed, rng.randrange(len(data) // 4096)):
        data[4096 * page : 4096 * (page + 1)] = rng.randbytes(4096)
    path.write_bytes(data)
    repair.command(config)
    assert list(read_json(read_store(config))) == [body for body in bodies if body in data]


@pytest.mark.usefixtures("bodies")
def test_a_repair_leaves_a_sound_store_alone(config, path, capsys):
    before = path.read_bytes()
    repair.command(config)
    assert f"sound, with {COUNT} records" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_a_repair_that_cannot_work_is_refused_before_it_moves_anything(
    config, path, bodies, monkeypatch
):
    flip_a_digit(path, bodies[0])
    with sole_writer(path.parent, ""), pytest.raises(InputError, match="already running"):
        repair.command(config)
    monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    with pytest.raises(FlickerdError, match="as that user"):
        repair.command(config)
    assert not list(path.parent.glob("damaged-*"))
