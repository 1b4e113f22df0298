"""A real Outputs in a thread of its own, fed by the test in place of the worker."""

import json
import queue
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import zmq

from flickerd.config.schema import Config
from flickerd.records import Event, Flicker, Status
from flickerd.service.publish.outputs import Outputs

START = datetime(2026, 1, 5, tzinfo=UTC)
INTERVAL = timedelta(minutes=10)


def unused_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def output_settings(directory, point=None, publish=None, **sections):
    endpoints = {key: f"tcp://{unused_address()}" for key in ("bind", "query")}
    v2 = {"channel": "Dev1/ai0", "scale": 100}
    return {
        "site": "north",
        "grid": {"mains_hz": 60, "lamp_v": 120},
        "card": [{"device": "Dev1"}],
        "point": [{"name": "furnace1", "nominal_v": 120, "v2": v2, **(point or {})}],
        "publish": endpoints | (publish or {}),
        "store": {"directory": str(directory)},
        **sections,
    }


def outputs_config(directory, **changes):
    return Config.model_validate(output_settings(directory, **changes))


def flicker(index=0, point="furnace1", **fields):
    start = START + index * INTERVAL
    return Flicker(point=point, start=start, end=start + INTERVAL, **{"pst": 1.25, **fields})


def event(kind="dip", point="furnace1", **fields):
    return Event(point=point, start=START, end=START, kind=kind, **fields)


def status(state="measuring", point="furnace1", **fields):
    return Status(point=point, start=START, end=START, state=state, **fields)


def eventually(condition, timeout_s=20):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


@contextmanager
def connected(kind, endpoint, timeout_s=20, **options):
    with zmq.Context() as context, context.socket(kind) as peer:
        peer.linger, peer.rcvtimeo = 0, round(timeout_s * 1000)
        for name, value in options.items():
            setattr(peer, name, value)
        peer.connect(endpoint)
        yield peer


class Station:
    """Use as a context manager. It may be entered again, which is a restart."""

    def __init__(self, config):
        self.config = config
        self.endpoint, self.query = config.publish.bind, config.publish.query

    def __enter__(self):
        self._calls, started = queue.SimpleQueue(), Future()
        self._thread = threading.Thread(target=self._run, args=(started,))
        self._thread.start()
        started.result()
        return self

    def __exit__(self, *_):
        self._calls.put(None)
        self._thread.join()

    def call(self, function):
        result = Future()
        self._calls.put((function, result))
        return result.result(timeout=30)

    def send(self, *records):
        self.call(lambda outputs: outputs.send(records))

    def wanted(self, point="furnace1"):
        return self.call(lambda outputs: outputs.wanted(point))

    def await_subscriber(self, topic="status"):
        eventually(lambda: self.call(lambda outputs: outputs._publisher.wants(topic, "furnace1")))

    def ask(self, **request):
        with connected(zmq.REQ, self.query) as peer:
            peer.send_json(request)
            return json.loads(peer.recv())

    def _run(self, started):
        try:
            outputs = Outputs(self.config)
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(None)
        poller = zmq.Poller()
        outputs.register(poller)
        try:
            while True:
                poller.poll(10)
                outputs.serve()
                while not self._calls.empty():
                    if (call := self._calls.get()) is None:
                        return
                    function, result = call
                    try:
                        result.set_result(function(outputs))
                    except Exception as error:
                        result.set_exception(error)
        finally:
            outputs.close()
