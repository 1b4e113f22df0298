"""`flickerd web` and `flickerd modbus` as real processes, beside a `Station` that a test feeds."""

import http.client
import json
import subprocess
import threading
from contextlib import closing, contextmanager
from urllib.parse import urlencode

from flickerd.config.load import load
from tests.support.outputs import START, Station, status
from tests.support.service import flickerd, write_config


def site_config(directory, points, more=""):
    return write_config(directory, {"Dev1": None}, points, start=None, more=more)


@contextmanager
def gateway(name, config, address="127.0.0.1:0"):
    """Gives its process, with the `address` and `port` that it listens on."""
    command = flickerd(name, "--config", config, "--bind", address)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = []
            for line in process.stderr:
                said.append(line)
                if '"listening"' in line:
                    break
            assert '"listening"' in said[-1], said
            process.address = json.loads(said[-1])["address"]
            process.port = int(process.address.rpartition(":")[2])
            yield process
            process.terminate()
            assert process.wait(20) == 0
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()


class Beating(Station):
    """A station that sends each point's `status` as a service does, at the time `now`."""

    def __init__(self, path):
        super().__init__(load(path))
        self.now, self.fields = START, {}

    def __enter__(self):
        super().__enter__()
        self._leaving = threading.Event()
        self._beat = threading.Thread(target=self._send_statuses)
        self._beat.start()
        return self

    def __exit__(self, *_):
        self._leaving.set()
        self._beat.join()
        super().__exit__()

    def _send_statuses(self):
        while not self._leaving.wait(0.1):
            times = {"start": self.now, "end": self.now}
            points = (point.name for point in self.config.point)
            self.send(*(status(point=p, **self.fields).model_copy(update=times) for p in points))


def fetch(address, path, headers=None, method="GET", connection=None, **parameters):
    """The response, with its `body` read."""
    with closing(connection or http.client.HTTPConnection(address, timeout=60)) as peer:
        query = f"?{urlencode(parameters)}" * bool(parameters)
        peer.request(method, path + query, headers=headers or {})
        response = peer.getresponse()
        response.body = response.read()
        return response


def api(address, name, status=200, **parameters):
    response = fetch(address, f"/api/{name}", **parameters)
    assert response.status == status, response.body
    return json.loads(response.body)
