import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from flickerd import client
from flickerd.client import Subscriber, _catchup
from flickerd.errors import InputError
from flickerd.records import Flicker
from tests.support.docs import blocks
from tests.support.outputs import Station, event, flicker, outputs_config, status, unused_address


@pytest.fixture
def station(tmp_path, monkeypatch):
    monkeypatch.setattr(_catchup, "PAGE_RECORDS", 3)
    return Station(outputs_config(tmp_path / "store"))


def subscriber(station, **options):
    return Subscriber(station.endpoint, query=station.query, **options)


def take(records, count, field="seq"):
    """Exactly this many records, and no more."""
    taken = [getattr(records.receive(20), field) for _ in range(count)]
    with pytest.raises(TimeoutError):
        records.receive(0.1)
    return taken


def unheard(station, *records):
    """Stored, but lost on the way to every subscriber."""
    station.call(lambda outputs: outputs._store.add(records, {}))


def test_with_no_query_endpoint_it_gives_the_chosen_topics_and_points(station):
    with station, Subscriber(station.endpoint, topics="flicker", points="furnace1") as records:
        station.await_subscriber()
        station.send(status(), event(), flicker(point="furnace10"), flicker(pst=0.5))
        record = next(iter(records))
        assert isinstance(record, Flicker)
        assert (record.point, record.pst) == ("furnace1", 0.5)
        assert take(records, 0) == []


def test_history_and_live_records_join_with_no_gap_or_repeat(station):
    with station, subscriber(station) as records:
        station.send(*map(flicker, range(10)))
        seqs = []
        for n in range(10, 30):
            seqs.append(records.receive(20).seq)
            station.send(flicker(n))
        assert seqs + take(records, 10) == list(range(1, 31))


def test_a_missed_record_is_fetched_before_the_next_one(station):
    with station, subscriber(station) as records:
        station.await_subscriber()
        station.send(flicker(0))
        assert take(records, 1) == [1]
        unheard(station, flicker(1))
        station.send(flicker(2))
        assert take(records, 2) == [2, 3]


def test_a_missed_record_with_none_after_it_is_found_by_the_next_status(station, monkeypatch):
    monkeypatch.setattr(client, "_SILENCE_S", 999)
    with station, subscriber(station) as records:
        station.await_subscriber()
        station.send(flicker(0))
        assert take(records, 1) == [1]
        unheard(station, flicker(1))
        station.send(status())
        assert take(records, 1) == [2]


def test_a_subscriber_that_stalls_past_every_queue_still_gets_everything(station, monkeypatch):
    monkeypatch.setattr(_catchup, "PAGE_RECORDS", 200)
    with station, subscriber(station) as records:
        station.await_subscriber()
        station.send(*(event(message="." * 3000) for _ in range(4000)))
        assert take(records, 4000) == list(range(1, 4001))


def test_it_goes_on_across_restarts_that_it_never_saw(station, monkeypatch):
    monkeypatch.setattr(client, "_SILENCE_S", 0.3)
    with subscriber(station) as records:
        with station:
            station.send(flicker(0))
            assert take(records, 1) == [1]
        with station:
            unheard(station, flicker(0), flicker(1))
        with station:
            assert take(records, 2) == [2, 3]


def test_a_saved_position_resumes_after_the_last_record_returned(station):
    with station:
        station.send(*map(flicker, range(5)))
        with subscriber(station) as records:
            assert [records.receive(20).seq for _ in range(2)] == [1, 2]
            position = records.position
        with subscriber(station, position=position, backfill=0) as records:
            assert take(records, 3) == [3, 4, 5]


@pytest.mark.parametrize(("backfill", "earlier"), [(0, []), (2, [4, 5]), (9, [1, 2, 3, 4, 5])])
def test_backfill_limits_the_earlier_records(station, backfill, earlier):
    with station:
        station.send(*map(flicker, range(5)))
        with subscriber(station, backfill=backfill) as records:
            while records.position == "[]" and not earlier:
                take(records, 0)
            assert take(records, len(earlier)) == earlier
            station.await_subscriber()
            station.send(flicker(5))
            assert take(records, 1) == [6]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_numbers_used_again_by_a_store_put_back_in_time_hide_no_record(station, tmp_path, count):
    store, copy = tmp_path / "store", tmp_path / "copy"
    with station:
        station.send(*map(flicker, range(4)))
    shutil.copytree(store, copy)
    with station, subscriber(station) as records:
        station.send(flicker(4), flicker(5))
        assert take(records, 6) == [1, 2, 3, 4, 5, 6]
        position = records.position
    shutil.rmtree(store)
    copy.rename(store)
    with station, subscriber(station, position=position) as records:
        station.send(*(flicker(n, pst=n) for n in range(count)), status())
        assert take(records, count, "pst") == list(range(count))


def test_a_timeout_says_what_may_be_wrong(monkeypatch):
    monkeypatch.setattr(client, "_SILENCE_S", 0)
    with (
        Subscriber(f"tcp://{unused_address()}") as records,
        pytest.raises(TimeoutError, match=r"may be stopped.*CURVE"),
    ):
        records.receive(0.01)


def test_a_dead_query_socket_is_named_and_holds_back_only_stored_records(station, monkeypatch):
    monkeypatch.setattr(client, "_REPLY_S", (0, 0.05))
    query = f"tcp://{unused_address()}"
    with station, Subscriber(station.endpoint, query=query, topics="flicker,status") as records:
        station.await_subscriber()
        station.send(flicker(), status())
        assert take(records, 1, "topic") == ["status"]
        assert f"No reply from {query}" in records.problem


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endpoint": "nowhere"}, "Write it as"),
        ({"topics": "flickr"}, "'flickr'"),
        ({"server_key": "0" * 40}, "Give both"),
        ({"position": "[]"}, "query socket"),
        ({"position": "seven", "query": "nowhere"}, "not a position"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Subscriber(**{"endpoint": f"tcp://{unused_address()}"} | options)


class Enough(Exception):
    pass


@pytest.mark.parametrize("example", blocks("docs/messages.md", "python"))
def test_the_manuals_examples_print_records(station, example, tmp_path, monkeypatch):
    printed = []

    def show(*values):
        printed.append(" ".join(map(str, values)))
        if len(printed) == 2:
            raise Enough

    monkeypatch.chdir(tmp_path)
    example = example.replace("tcp://127.0.0.1:5556", station.endpoint)
    example = example.replace("tcp://127.0.0.1:5557", station.query)
    assert example.count("tcp://") == example.count(station.endpoint) + example.count(station.query)
    with station, ThreadPoolExecutor() as pool:
        station.send(flicker(0), flicker(1))
        heard = threading.Event()

        def keep_publishing():
            while not heard.wait(0.02):
                station.send(flicker())

        pool.submit(keep_publishing)
        try:
            with pytest.raises(Enough):
                exec(example, {"print": show})
        finally:
            heard.set()
    assert all("1.25" in line for line in printed)
