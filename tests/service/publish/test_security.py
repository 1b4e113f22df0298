import pytest
import zmq

from flickerd._base import keys
from flickerd.client import Subscriber
from flickerd.errors import InputError
from flickerd.service.publish import security
from tests.support.outputs import Station, connected, eventually, flicker, outputs_config


@pytest.fixture
def curve(tmp_path):
    for name in ("service", "listed", "unlisted"):
        keys.generate(tmp_path / name)
    return {
        "secret_key_file": tmp_path / "service.key_secret",
        "allowed_keys": [str(tmp_path / "listed.key")],
    }


def test_only_a_listed_key_gets_anything_from_either_socket(tmp_path, curve):
    def options(name):
        public, secret = keys.key_pair(tmp_path / f"{name}.key_secret")
        server = keys.public_key(tmp_path / "service.key")
        return {"curve_serverkey": server, "curve_publickey": public, "curve_secretkey": secret}

    with (
        Station(outputs_config(tmp_path, publish={"curve": curve})) as station,
        connected(zmq.SUB, station.endpoint, subscribe=b"", **options("unlisted")) as unlisted_sub,
        connected(zmq.DEALER, station.query, **options("unlisted")) as unlisted_req,
        connected(zmq.SUB, station.endpoint, subscribe=b"") as keyless_sub,
        connected(zmq.DEALER, station.query) as keyless_req,
        connected(
            zmq.SUB, station.endpoint, subscribe=b"flicker", **options("listed")
        ) as listed_sub,
        connected(zmq.REQ, station.query, **options("listed")) as listed_req,
    ):
        for peer in (unlisted_req, keyless_req):
            if peer.poll(0, zmq.POLLOUT):
                peer.send_json({"op": "latest"}, zmq.NOBLOCK)
        eventually(lambda: station.call(lambda outputs: outputs.counters["keys_refused"]) >= 2)
        station.await_subscriber("flicker")
        station.send(flicker())
        listed_req.send_json({"op": "latest"})
        assert listed_sub.recv_multipart()
        assert listed_req.recv_json()["records"]
        outsiders = [unlisted_sub, unlisted_req, keyless_sub, keyless_req]
        assert zmq.select(outsiders, [], [], 0.5)[0] == []
        assert station.call(lambda outputs: outputs.counters["queries"]) == 1
        assert station.wanted() == set()


def test_the_client_takes_keys(tmp_path, curve):
    with (
        Station(outputs_config(tmp_path, publish={"curve": curve})) as station,
        Subscriber(
            station.endpoint,
            query=station.query,
            server_key=keys.public_key(tmp_path / "service.key").decode(),
            secret_key_file=tmp_path / "listed.key_secret",
        ) as subscriber,
    ):
        station.await_subscriber()
        station.send(flicker())
        assert subscriber.receive(20).seq == 1


@pytest.mark.parametrize("key", ["bind", "query"])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.example.org"])
def test_a_network_address_needs_curve_or_an_explicit_setting(tmp_path, curve, key, host):
    def check(**more):
        return security.check(outputs_config(tmp_path, publish={key: f"tcp://{host}:5556", **more}))

    with pytest.raises(InputError, match=rf"publish.{key}.*allow_unencrypted"):
        check()
    assert check(curve=curve) == []
    assert "without encryption" in check(allow_unencrypted=True)[0]


@pytest.mark.parametrize(
    "bind", ["tcp://localhost:1", "tcp://[::1]:1", "tcp://127.0.0.2:1", "ipc://x"]
)
def test_a_local_address_needs_nothing(tmp_path, bind):
    assert security.check(outputs_config(tmp_path, publish={"bind": bind})) == []


def test_network_metrics_need_their_own_setting(tmp_path, curve):
    metrics, publish = {"bind": "0.0.0.0:9556"}, {"curve": curve, "allow_unencrypted": True}
    with pytest.raises(InputError, match=r"metrics.allow_unencrypted"):
        security.check(outputs_config(tmp_path, publish=publish, metrics=metrics))
    metrics["allow_unencrypted"] = True
    assert security.check(outputs_config(tmp_path, metrics=metrics)) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"allowed_keys": []}, "empty"),
        ({"allowed_keys": ["*"]}, "Cannot read the public key"),
        ({"allowed_keys": ["#" * 40]}, "not a CURVE key"),
        ({"secret_key_file": "absent"}, "Cannot read the secret key"),
        ({"secret_key_file": "service.key"}, "holds no secret key"),
    ],
)
def test_bad_keys_stop_the_service_from_starting(tmp_path, curve, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    config = outputs_config(tmp_path, publish={"curve": curve | change})
    with pytest.raises(InputError, match=message), Station(config):
        pass


def test_a_secret_that_everyone_can_read_is_warned_of(tmp_path, curve):
    curve["secret_key_file"].chmod(0o644)
    assert "600" in security.check(outputs_config(tmp_path, publish={"curve": curve}))[0]
