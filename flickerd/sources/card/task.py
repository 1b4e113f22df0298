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
from flickerd.sources.card.errors import CardError, card_label, explain

CALL_DEADLINE_S = 4.0
# Short, so that the service still stops promptly when the server hangs.
_CLOSE_DEADLINE_S = 1.0
# Longer than a live reader takes to move its position.
_WATCH_S = 0.3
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
        self.deadline_s = CALL_DEADLINE_S
        self.failure: Any = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._channel, name)

    def unary_unary(self, *args: Any, **kwargs: Any) -> Callable[..., Any]:
        import grpc

        method = self._channel.unary_unary(*args, **kwargs)

        def call(request: Any, metadata: Any = None) -> Any:
            if self.failure is not None:
                raise self.failure
            try:
                return method(request, timeout=self.deadline_s, metadata=metadata)
            except grpc.RpcError as error:
                if error.code().name in ("UNAVAILABLE", "DEADLINE_EXCEEDED"):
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
    """Holds a task whose name is fixed, so that one left by a killed process can be found."""

    def __init__(self, card: Card, purpose: str) -> None:
        self.task: Any = None
        self._card = card
        self._name = f"flickerd_{card.device}_{purpose}"
        self._channel: _TimedChannel | None = None

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turns whatever the driver raises into a CardError."""
        try:
            yield
        except CardError:
            raise
        except Exception as error:
            raise explain(error, self._card, self._channel and self._channel.failure) from None

    def open(self) -> None:
        import nidaqmx

        if self._card.server is None:
            self.task = nidaqmx.Task(self._name)
            return
        self._channel = _TimedChannel(self._card)
        self._clear_leftover()
        self.task = nidaqmx.Task(self._name, grpc_options=self._options("INITIALIZE"))

    def close(self) -> None:
        task, channel, self.task, self._channel = self.task, self._channel, None, None
        if channel:
            channel.deadline_s, channel.failure = _CLOSE_DEADLINE_S, None
        if task:
            # Clearing also stops. If it fails, the next `open` finds the task and tries again.
            with suppress(Exception):
                task.close()
        if channel:
            channel.close()

    def _options(self, behavior: str) -> Any:
        import nidaqmx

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
            with suppress(nidaqmx.errors.Error):
                leftover.close()


def _is_being_read(task: Any) -> bool:
    """Looks twice, because the last read of a killed client may still be finishing."""
    position = task.in_stream.curr_read_pos
    for _ in range(2):
        time.sleep(_WATCH_S)
        before, position = position, task.in_stream.curr_read_pos
        if position == before:
            return False
    return True
