import json

import pytest
import zmq
from hypothesis import example, given, settings
from hypothesis import strategies as st

from flickerd.service.publish import query
from tests.support.outputs import Station, connected, event, flicker, outputs_config, status

HISTORY = {"op": "history", "topic": "flicker", "point": "furnace1"}


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    with Station(outputs_config(tmp_path_factory.mktemp("store"))) as running:
        running.send(*map(flicker, range(1005)), flicker(point="other"), event(), status())
        yield running


@pytest.fixture(scope="module")
def peer(station):
    with connected(zmq.REQ, station.query) as socket:
        yield socket


@pytest.mark.parametrize(
    ("options", "seqs", "more"),
    [
        ({}, range(1, 1001), True),
        ({"limit": 10**6}, range(1, 1001), True),
        ({"after_seq": 1000, "limit": 4}, range(1001, 1005), True),
        ({"after_seq": 1000, "limit": 5}, range(1001, 1006), False),
        ({"after_seq": 1005}, [], False),
        ({"point": "' OR 1=1 --"}, [], False),
    ],
)
def test_history_comes_in_pages(station, options, seqs, more):
    reply = station.ask(**HISTORY | options)
    assert ([record["seq"] for record in reply["records"]], reply["more"]) == (list(seqs), more)


def test_a_reply_is_cut_at_its_size_limit_but_always_makes_progress(station, monkeypatch):
    monkeypatch.setattr(query, "MAX_REPLY_BYTES", 10)
    reply = station.ask(**HISTORY)
    assert (len(reply["records"]), reply["more"]) == (1, True)


def test_latest_gives_the_newest_of_each_topic_and_point(station):
    assert [(r["topic"], r["point"], r["seq"]) for r in station.ask(op="latest")["records"]] == [
        ("event", "furnace1", 1),
        ("flicker", "furnace1", 1005),
        ("flicker", "other", 1),
        ("status", "furnace1", 1),
    ]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"op": "drop"}, "drop"),
        ({"topic": "live"}, "topic"),
        ({"after_seq": -1}, "after_seq"),
        ({"after_seq": 2**63}, "after_seq"),
        ({"after_seq": True}, "after_seq"),
        ({"limit": 0}, "limit"),
        ({"afterseq": 5}, "afterseq"),
        ({"point": "x" * 2**20}, "4096 bytes"),
    ],
)
def test_a_bad_request_gets_an_error_that_names_it(station, change, named):
    assert named in station.ask(**HISTORY | change)["error"].partition("Send")[0]


def test_a_dealer_and_a_correlating_client_are_answered(station):
    for kind, options in ((zmq.DEALER, {}), (zmq.REQ, {"req_correlate": 1})):
        with connected(kind, station.query, **options) as socket:
            socket.send_json({"op": "latest"})
            assert socket.recv_json()["records"]


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=9),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=4,
)
near_misses = st.dictionaries(st.sampled_from([*HISTORY, "after_seq", "limit"]), values, max_size=2)
requests = values | near_misses.map(lambda change: HISTORY | {"limit": 3} | change)


@settings(max_examples=400)
@given(
    st.lists(st.binary(), min_size=1, max_size=3) | requests.map(lambda r: [json.dumps(r).encode()])
)
@example([b"[" * 4000])
@example([b'{"op": "history", "topic": "plt", "point": "\\ud800"}'])
@example([b'{"op": "latest", "\\ud800": 1}'])
@example([b'{"op": "history", "topic": "plt", "point": "a", "limit": %b}' % (b"9" * 4000)])
def test_any_request_gets_records_or_an_error(peer, frames):
    peer.send_multipart(frames)
    assert set(peer.recv_json()) in ({"error"}, {"records", "more"})


@pytest.mark.parametrize(
    ("options", "seqs", "more"),
    [
        ({"since": "2026-01-09T04:00Z", "until": "2026-01-09T06:00+01:00"}, range(601, 607), False),
        ({"since": "2026-01-11", "limit": 2}, [865, 866], True),
        ({"since": "2026-01-11", "after_seq": 1003}, [1004, 1005], False),
        ({"until": "2026-01-05T00:20"}, [1, 2], False),
        ({"since": "2027-01-01"}, [], False),
    ],
)
def test_history_takes_a_period(station, options, seqs, more):
    reply = station.ask(**HISTORY | options)
    assert ([record["seq"] for record in reply["records"]], reply["more"]) == (list(seqs), more)


def test_a_period_finds_every_record_of_a_time_that_came_twice(tmp_path):
    with Station(outputs_config(tmp_path)) as station:
        station.send(*map(flicker, [*range(400), *range(400)]))
        reply = station.ask(**HISTORY, since="2026-01-06T17:40", until="2026-01-06T18:00")
        assert [record["seq"] for record in reply["records"]] == [251, 252, 651, 652]
        assert "is not a time" in station.ask(**HISTORY, since="Monday")["error"]
