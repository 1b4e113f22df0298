import json
import math
import socket
import subprocess
import tomllib

import pytest
import zmq

from flickerd.errors import InputError
from flickerd.records import Cycles, Live
from flickerd.service.publish import security
from flickerd.service.publish.outputs import Outputs
from flickerd.store.reader import read_json, read_store
from tests.support.docs import blocks
from tests.support.isolated import isolated
from tests.support.outputs import (
    START,
    Station,
    connected,
    eventually,
    flicker,
    outputs_config,
    status,
)


@pytest.fixture
def station(tmp_path):
    with Station(outputs_config(tmp_path)) as running:
        yield running


def live():
    return Live(point="furnace1", start=START, end=START)


def test_a_plain_subscriber_gets_two_frames_that_are_already_stored(station, tmp_path):
    with connected(zmq.SUB, station.endpoint, subscribe=b"flicker/") as peer:
        station.await_subscriber("flicker")
        station.send(status(), flicker(tfl=math.nan, dfl=math.inf))
        frame, body = peer.recv_multipart()
        assert list(read_json(read_store(tmp_path, topics=["flicker"]))) == [body]
    assert frame == b"flicker/furnace1/"
    record = json.loads(body)
    assert (record["schema"], record["site"], record["seq"]) == (1, "north", 1)
    assert (record["start"], record["end"]) == ("2026-01-05T00:00:00Z", "2026-01-05T00:10:00Z")
    assert (record["pst"], record["tfl"], record["dfl"]) == (1.25, None, None)


@pytest.mark.parametrize(
    ("prefix", "furnace1", "furnace10"),
    [
        (b"", {"cycles", "live"}, {"cycles", "live"}),
        (b"li", {"live"}, {"live"}),
        (b"cycles/furnace1/", {"cycles"}, set()),
    ],
)
def test_wanted_follows_prefixes_until_the_last_subscriber_goes(
    station, prefix, furnace1, furnace10
):
    assert station.wanted() == set()
    with connected(zmq.SUB, station.endpoint, subscribe=prefix):
        assert eventually(station.wanted) == furnace1
        with connected(zmq.SUB, station.endpoint, subscribe=prefix) as second:
            second.subscribe(b"event/other/")
            eventually(lambda: station.call(lambda o: o._publisher.wants("event", "other")))
        assert (station.wanted(), station.wanted("furnace10")) == (furnace1, furnace10)
    eventually(lambda: not station.wanted())


def test_a_stalled_subscriber_misses_messages_and_holds_up_nobody(station):
    bulky = Cycles(
        point="furnace1", start=START, end=START, v2_rms=[], frequency_hz=[], x="." * 9999
    )
    with connected(
        zmq.SUB, station.endpoint, 1, subscribe=b"cycles", rcvhwm=1, rcvbuf=65536
    ) as stalled:
        eventually(station.wanted)
        station.send(*[bulky] * 4000)
        with connected(zmq.SUB, station.endpoint, subscribe=b"flicker") as keen:
            station.await_subscriber("flicker")
            station.send(flicker())
            assert keen.recv_multipart()[0] == b"flicker/furnace1/"
        queued = 0
        while stalled.poll(300):
            queued += len(stalled.recv_multipart()) // 2
    assert 0 < queued < 3000


def test_status_says_how_far_each_stored_topic_has_got(station):
    station.send(flicker(0), flicker(1), status())
    newest = station.ask(op="latest")["records"][-1]
    assert newest["last_seq"] == {"flicker": 2, "plt": 0, "event": 0, "spectrum": 0}


def test_latest_holds_live_only_while_it_is_being_made(station):
    with connected(zmq.SUB, station.endpoint, subscribe=b"live"):
        eventually(station.wanted)
        station.send(live())
        assert [record["topic"] for record in station.ask(op="latest")["records"]] == ["live"]
    eventually(lambda: not station.ask(op="latest")["records"])


def test_publishing_goes_on_with_no_store(tmp_path):
    (tmp_path / "file").touch()
    with (
        Station(outputs_config(tmp_path / "file")) as station,
        connected(zmq.SUB, station.endpoint, subscribe=b"") as peer,
    ):
        station.await_subscriber()
        station.send(flicker())
        assert json.loads(peer.recv_multipart()[1])["seq"] == 1
        assert "Cannot write" in station.call(lambda outputs: outputs.problem)
        assert station.call(lambda outputs: outputs.counters)["store_backlog"] == 1


def test_a_damaged_database_is_warned_of_in_status(tmp_path):
    (tmp_path / "flickerd.db").write_text("not a database, but long enough to look for one in" * 9)
    with Station(outputs_config(tmp_path)) as station:
        station.send(status())
        assert "set aside" in station.ask(op="latest")["records"][0]["warnings"][0]


def test_a_port_in_use_is_named_and_nothing_is_left_bound(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        query = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        config = outputs_config(tmp_path, publish={"query": query})
        with pytest.raises(InputError, match=rf"{query} \(publish.query\).*already in use"):
            Outputs(config)
    Outputs(config).close()


@isolated("ip link set lo up")
def test_addresses_that_come_up_late_are_listened_on_and_nothing_is_lost(tmp_path):
    """In a network of its own, whose loopback interface has no address at first."""
    publish = {"bind": "tcp://lo:5556", "query": "tcp://127.0.0.1:5557", "allow_unencrypted": True}
    metrics = {"bind": "127.0.0.1:9556", "allow_unencrypted": True}
    config = outputs_config(tmp_path, publish=publish, metrics=metrics)
    subprocess.run(["ip", "address", "flush", "dev", "lo"], check=True)
    with Station(config) as station:
        station.send(flicker())
        problem = station.call(lambda outputs: outputs.problem)
        assert all(key in problem for key in ("publish.bind", "publish.query", "metrics.bind"))
        subprocess.run(["ip", "address", "add", "127.0.0.1/8", "dev", "lo"], check=True)
        eventually(lambda: not station.call(lambda outputs: outputs.problem))
        assert station.ask(op="latest")["records"][0]["seq"] == 1
        for port in (5556, 9556):
            socket.create_connection(("127.0.0.1", port)).close()


def test_the_manuals_store_and_metrics_settings_are_accepted(tmp_path):
    text = "".join(
        blocks("docs/operation.md#the-store", "toml") + blocks("docs/operation.md#metrics", "toml")
    )
    config = outputs_config(tmp_path, **tomllib.loads(text))
    assert config.store.retention_days
    assert config.metrics
    assert security.check(config) == []
