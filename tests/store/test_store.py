import json
import os
import random
import resource
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest
import structlog

from flickerd.errors import FlickerdError, InputError
from flickerd.records import STORED_TOPICS, Spectrum
from flickerd.store import pending as store_backlog
from flickerd.store import writer as store_writer
from flickerd.store.reader import read_json, read_store
from flickerd.store.writer import Store
from tests.support.docs import ROOT
from tests.support.outputs import INTERVAL, START, event, eventually, flicker


@pytest.fixture(autouse=True)
def prompt_retries(monkeypatch):
    monkeypatch.setattr(store_writer, "TURN_S", 0)


def opened(directory, retention_days=None):
    return closing(Store(directory, "north", retention_days))


def fill(directory, count):
    with opened(directory) as store:
        return store.add([flicker(n) for n in range(count)], {})


def stored(directory, topic="flicker"):
    return [record.seq for record in read_store(directory, topics=[topic])]


def history(store, after_seq=0, topic="flicker"):
    return [json.loads(body)["seq"] for body in store.history((topic, "furnace1"), after_seq)]


def settle(store):
    eventually(lambda: store.serve() or not (store.problem or store.backlog))


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@contextmanager
def full_disk(monkeypatch):
    """The database cannot grow, and SQLite says so as it does on a full disk."""
    connect = sqlite3.connect

    def cramped(name, **options):
        db = connect(name, **options)
        if "mode=rwc" in name:
            db.execute("PRAGMA max_page_count = 1")
        return db

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", cramped)
        yield


@contextmanager
def unwritable():
    """The kernel refuses this process every write to a file, root or not."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def quiet(monkeypatch):
    """pytest captures the log in a file, which `unwritable` would refuse too."""
    monkeypatch.setattr(store_writer, "log", structlog.wrap_logger(structlog.ReturnLogger()))


def test_records_and_states_outlive_a_restart_and_seq_goes_on(tmp_path):
    with opened(tmp_path) as store:
        first = store.add([flicker(0), event(), flicker(0, "other")], {"furnace1": {"z": [1, 5]}})
    with opened(tmp_path) as store:
        assert store.states == {"furnace1": {"z": [1, 5]}}
        second = store.add([flicker(1)], {})
    assert sorted(read_json(read_store(tmp_path, topics=STORED_TOPICS))) == sorted(first + second)
    assert [json.loads(body)["seq"] for body in first + second] == [1, 1, 1, 2]
    assert json.loads(first[0])["run"] != json.loads(second[0])["run"]
    with closing(sqlite3.connect(store.path)) as db:
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_reading_selects_by_start_and_keeps_seq_order_when_times_repeat(tmp_path):
    fill(tmp_path, 120)
    fill(tmp_path, 3)
    assert stored(tmp_path) == list(range(1, 124))
    chosen = read_store(
        tmp_path, topics="flicker", since=START + INTERVAL, until=START + 3 * INTERVAL
    )
    assert [record.seq for record in chosen] == [2, 3, 122, 123]


def test_reading_a_missing_store_names_the_directory_and_makes_nothing(tmp_path):
    with pytest.raises(InputError, match="no store in"):
        stored(tmp_path)
    assert not contents(tmp_path)


def test_a_newer_format_is_refused_and_not_touched(tmp_path):
    fill(tmp_path, 1)
    with closing(sqlite3.connect(tmp_path / "flickerd.db")) as db:
        db.execute("PRAGMA user_version = 2")
    before = contents(tmp_path)
    for attempt in (opened, stored):
        with pytest.raises(InputError, match=r"format 2.*Upgrade"):
            attempt(tmp_path)
    assert contents(tmp_path) == before


def test_retention_deletes_only_what_is_older(tmp_path):
    fill(tmp_path, 2 * 144)
    with opened(tmp_path, retention_days=1) as store:
        store.serve()
        assert history(store) == list(range(144, 289))


def test_a_record_dated_far_ahead_does_not_age_the_others(tmp_path):
    with opened(tmp_path, retention_days=36_000) as store:
        store.add([flicker(0), flicker(144 * 365 * 150)], {})
        store.serve()
        assert history(store) == [1, 2]


def test_seq_goes_on_after_every_record_of_a_stream_is_pruned(tmp_path):
    with opened(tmp_path, retention_days=1) as store:
        store.add([event(), event(), flicker(300)], {})
        store.serve()
    assert stored(tmp_path, "event") == []
    (tmp_path / "last-seq").unlink()
    with opened(tmp_path) as store:
        store.add([event()], {})
    assert stored(tmp_path, "event") == [3]


def test_a_full_disk_gives_a_backlog_that_history_serves_and_is_written_later(
    tmp_path, monkeypatch
):
    fill(tmp_path, 2)
    with full_disk(monkeypatch):
        store = Store(tmp_path, "north")
        store.add([flicker(n) for n in range(700)], {"furnace1": {"n": 1}})
        store.serve()
        assert "disk is full" in store.problem
        assert history(store) == list(range(1, 703))
        assert json.loads(store.latest()[0])["seq"] == 702
        assert stored(tmp_path) == [1, 2]
    with closing(store):
        settle(store)
        assert stored(tmp_path) == list(range(1, 703))
    with opened(tmp_path) as store:
        assert store.states == {"furnace1": {"n": 1}}


def test_seq_goes_on_after_a_backlog_that_a_full_disk_never_took(tmp_path, monkeypatch):
    fill(tmp_path, 2)
    with full_disk(monkeypatch):
        fill(tmp_path, 50)
    fill(tmp_path, 1)
    assert stored(tmp_path) == [1, 2, 53]


@pytest.mark.usefixtures("quiet")
def test_a_disk_that_refuses_writes_at_the_start_is_still_read(tmp_path):
    with opened(tmp_path) as store:
        store.add([flicker(0)], {"furnace1": {"n": 1}})
    with unwritable():
        store = Store(tmp_path, "north")
        problem, states = store.problem, dict(store.states)
        store.add([flicker(1)], {})
        served = history(store)
    with closing(store):
        assert "Cannot write" in problem
        assert (states, served) == ({"furnace1": {"n": 1}}, [1, 2])
        settle(store)
    assert stored(tmp_path) == [1, 2]


def test_a_directory_that_cannot_be_made_leaves_seq_to_the_runtime_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))
    (tmp_path / "file").touch()
    for expected in ([1], [2]):
        with opened(tmp_path / "file" / "store") as store:
            store.add([flicker()], {})
            assert store.problem
            assert history(store) == expected


def test_the_backlog_is_bounded_and_a_storm_does_not_push_out_results(tmp_path, monkeypatch):
    monkeypatch.setattr(store_backlog, "MAX_BYTES", 20_000)
    (tmp_path / "file").touch()
    with opened(tmp_path / "file") as store:
        store.add([flicker(), *(event() for _ in range(200))], {})
        events = history(store, topic="event")
        assert history(store) == [1]
        assert events == list(range(store.backlog.dropped + 1, 201))
        assert 0 < sum(map(len, store.history(("event", "furnace1"), 0))) < 20_000


def test_a_locked_database_does_not_hold_up_the_writer(tmp_path):
    with opened(tmp_path) as store, closing(sqlite3.connect(store.path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        store.add([flicker()], {})
        assert "locked" in store.problem
        assert history(store) == [1]
        other.rollback()
        settle(store)
        assert stored(tmp_path) == [1]


def test_a_database_locked_at_the_start_loses_nothing_even_with_no_sequence_file(tmp_path):
    fill(tmp_path, 2)
    (tmp_path / "last-seq").unlink()
    with closing(sqlite3.connect(tmp_path / "flickerd.db")) as other:
        other.execute("PRAGMA locking_mode = EXCLUSIVE")
        other.execute("BEGIN EXCLUSIVE")
        store = Store(tmp_path, "north")
        store.add([flicker(pst=7)], {})
        with pytest.raises(FlickerdError, match="Ask again"):
            store.latest()
    with closing(store):
        settle(store)
    records = list(read_store(tmp_path, topics=["flicker"]))
    assert [(record.seq, record.pst) for record in records] == [(1, 1.25), (2, 1.25), (3, 7)]


def test_a_ruined_header_costs_no_record_and_the_file_is_kept_with_its_log(tmp_path):
    live, crashed = tmp_path / "live", tmp_path / "crashed"
    bodies = fill(live, 50)
    with opened(live) as store:
        for size in (400, 2000, 9000):
            fields = {
                "point": "furnace1",
                "start": START,
                "end": START,
                "components": [0.125] * size,
            }
            bodies += store.add([Spectrum(**fields), flicker(size)], {})
        shutil.copytree(live, crashed, ignore=shutil.ignore_patterns("*-shm", "last-*"))
    overwrite(crashed / "flickerd.db", 0, b"ruined" * 600)
    before = contents(crashed)
    with opened(crashed) as store:
        assert store.problem is None
        bodies += store.add([flicker()], {})
        assert contents(store.set_aside[0]) == before | {"salvaged": b""}
    assert before["flickerd.db-wal"]
    assert sorted(read_json(read_store(crashed, topics=STORED_TOPICS))) == sorted(bodies)


def test_a_damaged_schema_costs_no_record(tmp_path):
    fill(tmp_path, 2)
    path = tmp_path / "flickerd.db"
    overwrite(path, path.read_bytes().index(b"TABLE states"), b"\xff")
    fill(tmp_path, 1)
    assert stored(tmp_path) == [1, 2, 3]


def test_a_database_ruined_twice_is_set_aside_twice_and_seq_goes_on(tmp_path):
    for junk in (b"first" * 1000, b"second" * 1000):
        fill(tmp_path, 3)
        (tmp_path / "flickerd.db").write_bytes(junk)
    fill(tmp_path, 1)
    assert stored(tmp_path) == [7]
    kept = {path.read_bytes() for path in tmp_path.glob("damaged-*/flickerd.db")}
    assert kept == {b"first" * 1000, b"second" * 1000}


def test_one_changed_digit_is_found_while_running_and_never_served(tmp_path):
    fill(tmp_path, 450)
    path = tmp_path / "flickerd.db"
    data = path.read_bytes()
    with opened(tmp_path) as store:
        overwrite(path, data.index(b'"pst":1.25', data.index(b'"seq":440,')) + 6, b"9")
        assert stored(tmp_path) == [seq for seq in range(1, 451) if seq != 440]
        eventually(lambda: store.serve() or store.set_aside)
        with pytest.raises(FlickerdError, match="Ask again"):
            history(store)
        store.add([flicker()], {})
        settle(store)
        assert history(store) == [seq for seq in range(1, 452) if seq != 440]


def test_a_salvage_that_was_cut_short_is_taken_up_again(tmp_path, monkeypatch):
    fill(tmp_path, 20)
    overwrite(tmp_path / "flickerd.db", 0, b"ruined")
    with monkeypatch.context() as patch:
        patch.setattr(store_writer, "SALVAGE_AT_START_S", 0)
        fill(tmp_path, 1)
    part = read_store(tmp_path)
    assert ([record.seq for record in part], part.left_out.salvaging) == ([21], True)
    fill(tmp_path, 0)
    assert stored(tmp_path) == list(range(1, 22))


def test_a_database_deleted_while_in_use_is_made_again(tmp_path):
    with opened(tmp_path / "store") as store:
        store.add([flicker()], {})
        shutil.rmtree(tmp_path / "store")
        store.add([flicker()], {})
        assert stored(tmp_path / "store") == [2]


@pytest.mark.parametrize("seed", range(25))
def test_any_damage_leaves_a_working_store_with_only_true_records(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "flickerd.db"
    bodies = fill(tmp_path, 40)
    size = path.stat().st_size
    if seed % 5 == 0:
        os.truncate(path, rng.randrange(size))
    for _ in range(seed % 5):
        overwrite(path, rng.randrange(size), rng.randbytes(rng.choice([1, 20, 4096])))
    with opened(tmp_path) as store:
        bodies += store.add([flicker()], {})
        for _ in range(5):
            store.serve()
        settle(store)
    kept = list(read_json(read_store(tmp_path, topics=STORED_TOPICS)))
    assert json.loads(kept[-1])["seq"] == 41
    assert kept == [body for body in bodies if body in kept]


def test_every_record_that_add_returned_survives_sigkill(tmp_path):
    script = (
        "import pathlib, sys\n"
        "from flickerd.store.writer import Store\n"
        "from tests.support.outputs import flicker\n"
        "store = Store(pathlib.Path(sys.argv[1]), 'north')\n"
        "while True: print(store.add([flicker()], {})[0].decode(), flush=True)"
    )
    seen = []
    for count in (7, 30):
        command = [sys.executable, "-c", script, tmp_path]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as child:
            seen += [child.stdout.readline().strip() for _ in range(count)]
            child.kill()
    assert set(seen) <= set(read_json(read_store(tmp_path, topics=["flicker"])))
    assert stored(tmp_path) == list(range(1, len(stored(tmp_path)) + 1))


def test_a_store_of_format_1_opens_whole_and_goes_on(tmp_path):
    """Written by `flickerd run` 0.1.0 against the simulator. Never make it again."""
    path = shutil.copy(ROOT / "tests/service/format1.db", tmp_path / "flickerd.db")
    with closing(sqlite3.connect(path)) as db:
        written = [json.loads(body) for (body,) in db.execute("SELECT body FROM records")]
    with opened(tmp_path) as store:
        assert (store.problem, store.set_aside) == (None, [])
        assert store.states["furnace1"]["impedance"]
        records = {(r.topic, r.seq): r for r in read_store(tmp_path, topics=STORED_TOPICS)}
        following = json.loads(store.add([flicker()], {})[0])
    assert len(records) == len(written)
    assert {topic for topic, _ in records} == set(STORED_TOPICS)
    for fields in written:
        record = records[fields["topic"], fields["seq"]]
        assert not record.model_extra
        assert record.model_dump(mode="json", exclude_unset=True) == fields
    assert following["seq"] == 1 + sum(topic == "flicker" for topic, _ in records)
