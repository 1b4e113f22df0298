"""One named NI-DAQmx task, on the local driver or on an NI gRPC Device Server.

nidaqmx and grpc are imported when a task is opened: the driver is not fork-safe, and
processes that only name a card should not pay for it.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from flickerd.config.schema import Card, Tls
from flickerd.sources.card.errors import NAME_TAKEN, CardError, card_label, explain

CALL_DEADLINE_S = 4.0
# For all the calls of setting up a task, and again for starting it.
SLOW_DEADLINE_S = 12.0
# Short, so that the service still stops promptly when the server hangs.
_CLOSE_DEADLINE_S = 1.0
# Longer than a live reader takes to move its position.
_WATCH_S = 0.3
_MOST_NAMES = 100
_LOST = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")
_CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    # A repeated read would skip samples.
    ("grpc.enable_retries", 0),
    # A shared pool would carry the last attempt's back-off, up to two minutes, into the next.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.max_receive_message_length", 64 * 2**20),
)


class _TimedChannel:
    """A gRPC channel whose calls have a deadline, and fail at once after the link has failed."""

    def __init__(self, card: Card) -> None:
        import grpc

        options: list[tuple[str, int | str]] = list(_CHANNEL_OPTIONS)
        if card.tls is None:
            self._channel = grpc.insecure_channel(card.server, options)
        else:
            if card.tls.server_name:
                options.append(("grpc.ssl_target_name_override", card.tls.server_name))
            credentials = grpc.ssl_channel_credentials(*read_tls_files(card.tls))
            self._channel = grpc.secure_channel(card.server, credentials, options)
        # When every call ends. Without it, each has a deadline of its own.
        self.until_s: float | None = None
        self.failure: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._channel, name)

    def unary_unary(self, *args: Any, **kwargs: Any) -> Callable[..., Any]:
        import grpc

        method = self._channel.unary_unary(*args, **kwargs)

        def call(request: Any, metadata: Any = None) -> Any:
            if self.failure is not None:
                raise self.failure
            left_s = self.until_s - time.monotonic() if self.until_s else CALL_DEADLINE_S
            try:
                return method(request, timeout=left_s, metadata=metadata)
            except grpc.RpcError as error:
                if error.code().name in _LOST:
                    self.failure = error
                raise

        return call


def read_tls_files(tls: Tls) -> tuple[bytes | None, ...]:
    """The authority, our key and our certificate, once they are known to be sound PEM files."""
    import ssl

    paths: tuple[Path | None, ...] = (tls.ca_file, tls.key_file, tls.cert_file)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    fault = f"tls.ca_file {tls.ca_file} holds no PEM certificate"
    try:
        contents = tuple(path.read_bytes() if path else None for path in paths)
        context.load_verify_locations(tls.ca_file)
        if tls.cert_file:
            fault = f"{tls.cert_file} and {tls.key_file} are not a PEM certificate and its key"
            context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except ssl.SSLError:
        message = f"{fault}. Give PEM files with no passphrase."
        raise CardError(message, permanent=True) from None
    except OSError as error:
        message = f"cannot read {error.filename}: {error.strerror}. Correct the path under tls."
        raise CardError(message, permanent=True) from None
    return contents


class Link:
    """Holds a task whose name is known, so that one left by a killed process can be found."""

    def __init__(self, card: Card, purpose: str) -> None:
        self.task: Any = None
        self._card = card
        self._name = self._first_name = f"flickerd_{card.device}_{purpose}"
        self._channel: _TimedChannel | None = None

    @property
    def is_lost(self) -> bool:
        """The server has not answered. The task runs on there, and `attach` may reach it again."""
        return self._channel is not None and self._channel.failure is not None

    @contextmanager
    def explained(self, *, closing: bool = False) -> Iterator[None]:
        """Turns whatever the driver raises into a CardError. With `closing`, it frees the task."""
        try:
            yield
        except BaseException as error:
            failure = self._channel and self._channel.failure
            if closing:
                self.close()
            if isinstance(error, CardError) or not isinstance(error, Exception):
                raise
            raise explain(error, self._card, failure) from None

    @contextmanager
    def patient(self) -> Iterator[None]:
        """For calls in which the driver programs the hardware."""
        if self._channel:
            self._channel.until_s = time.monotonic() + SLOW_DEADLINE_S
        yield
        if self._channel:
            self._channel.until_s = None

    def open(self) -> None:
        """A task that the driver failed to clear keeps its name, so the next name is tried.

        Such a task lasts as long as the server does, so every client comes to the same name.
        """
        import nidaqmx

        self._channel = _TimedChannel(self._card) if self._card.server else None
        for number in range(1, _MOST_NAMES + 1):
            self._name = self._first_name + (f"_{number}" if number > 1 else "")
            if self._channel:
                self._clear_leftover()
            try:
                self.task = nidaqmx.Task(self._name, grpc_options=self._options("INITIALIZE"))
                return
            except nidaqmx.DaqError as error:
                if error.error_code != NAME_TAKEN or number == _MOST_NAMES:
                    raise

    def attach(self) -> None:
        """Reaches the running task through a new connection."""
        import nidaqmx

        self.let_go()
        self._channel = _TimedChannel(self._card)
        self.task = nidaqmx.Task(self._name, grpc_options=self._options("ATTACH_TO"))

    def device(self, name: str) -> Any:
        import nidaqmx.system

        return nidaqmx.system.Device(name, grpc_options=self._options("ATTACH_TO"))

    def let_go(self) -> None:
        """Leaves a server's task as it is. The next `open` clears it, unless it is being read."""
        if self._channel:
            self._channel.close()
            self.task = self._channel = None

    def close(self) -> None:
        if self._channel:
            self._channel.until_s = time.monotonic() + _CLOSE_DEADLINE_S
            self._channel.failure = None
        task, self.task = self.task, None
        if task:
            _clear(task)
        self.let_go()

    def _options(self, behavior: str) -> Any:
        import nidaqmx

        if self._channel is None:
            return None
        how = nidaqmx.SessionInitializationBehavior[f"{behavior}_SERVER_SESSION"]
        return nidaqmx.GrpcSessionOptions(self._channel, self._name, initialization_behavior=how)

    def _clear_leftover(self) -> None:
        import nidaqmx

        # The constructor attaches and then reads a property, which fails on a stale task.
        # Built in two steps, the object survives that, and the task can still be cleared.
        leftover: Any = nidaqmx.Task.__new__(nidaqmx.Task)
        with suppress(nidaqmx.errors.Error):
            leftover.__init__(self._name, grpc_options=self._options("ATTACH_TO"))
            if _is_being_read(leftover):
                raise CardError(
                    f"{card_label(self._card)}: the card is in use by flickerd on another machine. "
                    "Stop that service first."
                )
        if leftover._handle is not None:
            _clear(leftover)


def _clear(task: Any) -> None:
    """Stops it first: a task that fails to clear is out of reach, and must not keep the card."""
    from nidaqmx.constants import TaskMode

    for end in (task.stop, lambda: task.control(TaskMode.TASK_UNRESERVE), task.close):
        with suppress(Exception):
            end()


def _is_being_read(task: Any) -> bool:
    """Looks twice, because the last read of a killed client may still be finishing."""
    position = task.in_stream.curr_read_pos
    for _ in range(2):
        time.sleep(_WATCH_S)
        before, position = position, task.in_stream.curr_read_pos
        if position == before:
            return False
    return True
