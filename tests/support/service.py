"""`flickerd run` as a real process, heard by a plain pyzmq subscriber.

with hwsim_server("--scenario", "example2", "--speed", "max") as sim:
    with Service(write_config(tmp_path, {"Dev1": sim.address})) as service:
        record = service.wait_for("flicker", flags=[])
"""

import contextlib
import json
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
import tomllib

import psutil
import zmq

PATIENCE_S = 60
START = "2026-01-05T00:09:00Z"
USUAL_TOPICS = ("flicker", "plt", "event", "spectrum", "status")


def free_port():
    """Below the ephemeral ports, so that no outgoing connection takes it before it is bound."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def point(name="furnace1", device="Dev1", v1=0, v2=1, i=2, more=""):
    """A point on the simulator's 115 kV bus. A list of inputs gives three phases."""
    lines = ["[[point]]", f'name = "{name}"', "nominal_v = 66395", "base_va = 33.3e6"]
    for role, inputs, scale in (("v1", v1, 15000), ("v2", v2, 15000), ("i", i, 400)):
        if isinstance(inputs, int):
            lines.append(f'{role} = {{ channel = "{device}/ai{inputs}", scale = {scale} }}')
        elif inputs:
            names = json.dumps([f"{device}/ai{number}" for number in inputs])
            lines.append(f"{role} = {{ channel = {names}, scale = {scale} }}")
    return "\n".join([*lines, more, ""])


def three_wire_point(i=(4, 5), more=""):
    """The six inputs of the scenario `three-wire`."""
    wired = point(v1=[0, 1], v2=[2, 3], i=list(i), more=f'connection = "delta"\n{more}')
    return wired.replace("15000", "30000")


def write_config(directory, servers, points=None, start=START, settle_s=60, more=""):
    """`servers` maps each device to its address, or to None for the local driver."""
    lines = ['site = "north"', "[grid]", "mains_hz = 60", "lamp_v = 120"]
    for device, server in servers.items():
        lines += ["[[card]]", f'device = "{device}"', f'server = "{server}"' if server else ""]
    lines += points or [point()]
    lines += ["[publish]", *(f'{k} = "tcp://127.0.0.1:{free_port()}"' for k in ("bind", "query"))]
    lines += ["[store]", f'directory = "{directory / "store"}"']
    lines += ["[clock]", f"settle_s = {settle_s}", f"start = {start}" if start else "", more]
    directory.mkdir(parents=True, exist_ok=True)
    path = directory / "flickerd.toml"
    path.write_text("\n".join(lines))
    return path


def flickerd(*arguments):
    return [sys.executable, "-m", "flickerd", *map(str, arguments)]


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Service:
    """`records` holds what has been heard, as dicts; `heard_at` the wall time of each."""

    def __init__(self, config, topics=USUAL_TOPICS, environment=None):
        self.config = config
        publish = tomllib.loads(config.read_text())["publish"]
        self.endpoint, self.query = publish["bind"], publish["query"]
        self.records, self.heard_at = [], []
        self._topics, self._environment = topics, environment or {}
        self._log = config.with_suffix(".log")
        self._news = threading.Condition()
        self._leaving = threading.Event()

    def __enter__(self):
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                flickerd("run", "--config", self.config),
                stderr=log,
                env=os.environ | self._environment,
            )
        return self

    def __exit__(self, *_):
        try:
            self.stop()
        finally:
            self.process.kill()
            self.process.wait()
            self._leaving.set()
            self._listener.join()

    def stop(self, number=signal.SIGTERM):
        """The exit status."""
        self.process.send_signal(number)
        return self.process.wait(PATIENCE_S)

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def child(self, *name):
        """The process of "worker", or of "acquisition" and a device."""
        (found,) = (c for c in self.children() if is_alive(c) and set(name) <= set(c.cmdline()))
        return found

    def log(self):
        return [json.loads(line) for line in self._log.read_text().splitlines()]

    def heard(self, topic, where=None, *, after=0, **fields):
        """The records of a topic with these fields, from index `after` of `records` on."""
        return [
            record
            for record in self.records[after:]
            if record["topic"] == topic
            and all(record.get(name) == value for name, value in fields.items())
            and (where is None or where(record))
        ]

    def happenings(self):
        """The events heard, less the `settings` that every start and reload gives."""
        return self.heard("event", lambda event: event["kind"] != "settings")

    def wait_for(self, topic, where=None, *, after=0, timeout_s=PATIENCE_S, **fields):
        deadline = time.monotonic() + timeout_s
        with self._news:
            while not (found := self.heard(topic, where, after=after, **fields)):
                after = max(after, len(self.records))
                assert time.monotonic() < deadline, (
                    f"no {topic} with {fields}; last status {self.heard('status')[-1:]};"
                    f" exit status {self.process.poll()}; log:\n{self._log.read_text()}"
                )
                self._news.wait(0.5)
        return found[0]

    def wait_for_next(self, topic, where=None, **fields):
        return self.wait_for(topic, where, after=len(self.records), **fields)

    def _listen(self):
        with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
            subscriber.linger, subscriber.reconnect_ivl = 0, 20
            for topic in self._topics:
                subscriber.subscribe(f"{topic}/")
            subscriber.connect(self.endpoint)
            while subscriber.poll(100) or not self._leaving.is_set():
                if subscriber.poll(0):
                    _, body = subscriber.recv_multipart()
                    now = time.time()
                    with self._news:
                        self.heard_at.append(now)
                        self.records.append(json.loads(body))
                        self._news.notify_all()
