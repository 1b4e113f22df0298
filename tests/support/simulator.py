"""The simulated card for tests: as a process, or at less cost as threads of the test's own."""

import queue
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager


class Simulator:
    def __init__(self):
        self.address = self.port = self.process = None
        self.lines = []
        self._unseen = queue.Queue()

    def wait_for(self, text, timeout_s=60):
        """The next line that holds `text`, such as "fault ends unplug"; earlier ones are passed."""
        while True:
            try:
                line = self._unseen.get(timeout=timeout_s)
            except queue.Empty:
                line = None
            assert line is not None, f"hwsim did not say {text!r}, only {self.lines}"
            if text in line:
                return line

    def _hear(self, line):
        self.lines.append(line)
        self._unseen.put(line)

    def _listen(self):
        for line in self.process.stdout:
            self._hear(line.strip())
        self._unseen.put(None)


@contextmanager
def hwsim_server(*arguments, port=0):
    """`hwsim serve` with these arguments, once it listens."""
    sim = Simulator()
    command = [sys.executable, "-m", "hwsim", "serve", "--port", str(port), *map(str, arguments)]
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as sim.process,
    ):
        listener = threading.Thread(target=sim._listen)
        listener.start()
        try:
            try:
                sim.address = sim.wait_for("listening on").split()[-1]
            except AssertionError:
                errors.seek(0)
                raise AssertionError(f"hwsim did not start: {errors.read()}") from None
            sim.port = int(sim.address.rpartition(":")[2])
            yield sim
        finally:
            sim.process.kill()
            listener.join()


@contextmanager
def hwsim_threads(signal="two-furnaces", *, port=0, tls=None, ipv6=False, speed="max", **options):
    """The same server in this process, which saves a second of imports.

    `signal` is a scenario, its name or its dict, or the Path of a file to replay. The options are
    those of `bench.assemble`: faults, clock_ppm, loopback, devices, chassis and quirks.
    """
    from hwsim import catalog
    from hwsim.rpc import bench
    from hwsim.rpc.server import Server

    sim = Simulator()
    if isinstance(signal, str | dict):
        signal = catalog.load(signal)
    driver = bench.assemble(signal, speed=str(speed), announce=sim._hear, **options)
    server = Server(driver, port, tls, ipv6=ipv6)
    sim.driver = driver
    sim.address, sim.port = server.address, server.port
    try:
        yield sim
    finally:
        server.close()
