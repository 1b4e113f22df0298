"""The supervisor's handle on one child: starts it, hears it, and finds it dead or hung.

Nothing here waits for the child.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import zmq

from flickerd.service.ipc.messages import Crashed
from flickerd.service.ipc.pipe import MessagePipe, PeerGone
from flickerd.service.system.backoff import Backoff
from flickerd.service.system.signals import HANDLED

# Seconds of silence. A child that may only be busy, or waiting out the driver's deadlines, gets
# much longer than one that the kernel shows as stopped.
QUIET_S = 3
STOPPED_S = 5
HUNG_S = 30
# A child that dies young is replaced ever more slowly.
HEALTHY_AFTER_S = 10
RESTART_DELAYS_S = (0.0, 0.5, 1.0, 2.0, 5.0)
_MESSAGES_A_TURN = 64
_DEFAULT_ENVIRONMENT = {
    # gRPC would write a line of its own for every failed retry.
    "GRPC_VERBOSITY": "NONE",
    # It also starts new threads for every retry, and glibc would keep a heap for each.
    "MALLOC_ARENA_MAX": "1",
}


class ChildProcess:
    """Runs one role of the service in a process, and again in another whenever that ends."""

    def __init__(self, poller: zmq.Poller, *name: str) -> None:
        self._name = name
        self._poller = poller
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe: MessagePipe | None = None
        self._killed_because: str | None = None
        self._start_error: str | None = None
        self._started_at = 0.0
        self._backoff = Backoff(*RESTART_DELAYS_S)
        # Of the exception that ended the last process, if one did.
        self.traceback: str | None = None
        self._kept: object = None
        self._silent_s = 0
        self.heard = False

    @property
    def running(self) -> bool:
        return self._process is not None

    @property
    def due(self) -> bool:
        return not self.running and not self._backoff.remaining_s

    @property
    def quiet(self) -> bool:
        return self.heard and self._silent_s > QUIET_S

    @property
    def closing(self) -> bool:
        """Its pipe has closed, and its exit status is about to be known."""
        return self.running and self._pipe is None

    def start(self, job: object, descriptors: Sequence[int]) -> None:
        """If the system has no room for a process, `reap` says so, and it is due again later."""
        self._started_at, self.traceback, self._kept = time.monotonic(), None, None
        try:
            self._spawn(descriptors)
        except OSError as error:
            self._start_error = f"could not start: {error.strerror}"
            self._backoff.failed()
        self.tell(job)

    def _spawn(self, descriptors: Sequence[int]) -> None:
        ours, theirs = MessagePipe.pair()
        command = [sys.executable, "-P", "-m", "flickerd.service.child", *self._name]
        environment = {**_DEFAULT_ENVIRONMENT, **os.environ}
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        environment.pop("NOTIFY_SOCKET", None)
        # The child inherits the mask and keeps it. Ctrl-C, or any other signal to the whole
        # group, then reaches only the supervisor, which stops the children in order.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED)
        try:
            self._process = subprocess.Popen(
                [*command, str(os.getpid()), str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                env=environment,
                pass_fds=[theirs.fileno(), *descriptors],
            )
        except OSError:
            ours.close()
            raise
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            theirs.close()
        self._pipe, self._killed_because, self._silent_s = ours, None, 0
        self._poller.register(ours.fileno(), zmq.POLLIN)

    def tell(self, message: object) -> None:
        if self._pipe:
            with contextlib.suppress(PeerGone):
                self._pipe.post(message)

    def keep_told(self, message: object) -> None:
        """Tells it, unless that is what this process was last kept told."""
        if message != self._kept:
            self._kept = message
            self.tell(message)

    def messages(self) -> Iterator[object]:
        """Some of what has come: a flood from one child must not starve the main loop."""
        for _ in range(_MESSAGES_A_TURN):
            if not self._pipe:
                return
            try:
                message = self._pipe.receive()
            except PeerGone:
                self._close_pipe()
                return
            if message is None:
                return
            self.heard, self._silent_s = True, 0
            if isinstance(message, Crashed):
                self.traceback = message.traceback
            yield message

    def watch(self) -> None:
        """Call once a second. Counting calls means that our own pauses are not held against it."""
        if not self._process:
            return
        if self._pipe:
            with contextlib.suppress(PeerGone):
                self._pipe.flush()
        self._silent_s += 1
        if self._silent_s > HUNG_S or (self._silent_s > STOPPED_S and self._is_stopped()):
            self._killed_because = "stopped responding"
            self.signal(signal.SIGKILL)

    def signal(self, number: int) -> None:
        if self._process:
            self._process.send_signal(number)

    def reap(self) -> str | None:
        """How the process ended, once it has, and all that it sent has been read."""
        if not self._process or self._pipe or (status := self._process.poll()) is None:
            error, self._start_error = self._start_error, None
            return error
        self._process, self.heard = None, False
        if time.monotonic() - self._started_at < HEALTHY_AFTER_S:
            self._backoff.failed()
        else:
            self._backoff.recovered()
        if status < 0:
            return self._killed_because or f"was ended by signal {-status}"
        return f"exited with status {status}"

    def close(self) -> None:
        self.signal(signal.SIGKILL)
        self._close_pipe()
        if self._process:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(0.2)

    def _close_pipe(self) -> None:
        if self._pipe:
            self._poller.unregister(self._pipe.fileno())
            self._pipe.close()
            self._pipe = None

    def _is_stopped(self) -> bool:
        assert self._process
        try:
            status = Path(f"/proc/{self._process.pid}/stat").read_text()
        except OSError:
            return False
        return status.rpartition(")")[2].split()[0] == "T"
