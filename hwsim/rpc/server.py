"""NI's gRPC protocol on loopback.

A driver error is status UNKNOWN with `ni-error` in the trailing metadata, and for a read or write
also the count of samples. A read that times out is an ordinary reply with a status and some data.
"""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from google.protobuf.message_factory import GetMessageClass

from flickerd.errors import InputError
from hwsim.daq.codes import DriverError, ServerError
from hwsim.rpc import calls
from hwsim.rpc.driver import Driver, RpcCall

_THREADS = 64
_FAULT_POLL_S = 0.02
_OPTIONS = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", 2**28)]
_COUNT_KEYS = {"Read": "ni-samps-per-chan-read", "Write": "ni-samps-per-chan-written"}


@dataclass(frozen=True)
class ServerTls:
    cert_file: Path
    key_file: Path
    client_ca_file: Path | None = None

    def credentials(self) -> grpc.ServerCredentials:
        import ssl

        # gRPC would only say that it cannot bind.
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(self.cert_file, self.key_file, password="")
            if self.client_ca_file:
                context.load_verify_locations(self.client_ca_file)
        except OSError as error:
            raise InputError(
                f"cannot use the TLS files ({error.strerror}); give a PEM certificate, its "
                "unencrypted key, and for mutual TLS the PEM certificate of the clients' authority"
            ) from None
        return grpc.ssl_server_credentials(
            [(self.key_file.read_bytes(), self.cert_file.read_bytes())],
            self.client_ca_file.read_bytes() if self.client_ca_file else None,
            require_client_auth=self.client_ca_file is not None,
        )


class Server:
    """Listens from its creation until `close`, except during a restart or disconnect fault."""

    def __init__(
        self, driver: Driver, port: int = 0, tls: ServerTls | None = None, *, ipv6: bool = False
    ) -> None:
        self.port = port
        self._host, self._family = (
            ("[::1]", socket.AF_INET6) if ipv6 else ("127.0.0.1", socket.AF_INET)
        )
        self._driver = driver
        self._credentials = tls.credentials() if tls else None
        self._pool = ThreadPoolExecutor(_THREADS)
        self._closing = threading.Event()
        self._grpc: grpc.Server | None = self._listen()
        self._watcher = threading.Thread(target=self._watch_faults, daemon=True)
        self._watcher.start()

    @property
    def address(self) -> str:
        return f"{self._host}:{self.port}"

    def close(self) -> None:
        self._driver.is_closed = True
        self._closing.set()
        self._watcher.join()
        self._stop_listening()
        self._pool.shutdown()

    def _listen(self) -> grpc.Server:
        server = grpc.server(self._pool, [self._handlers()], options=_OPTIONS)
        try:
            # gRPC logs a failure at length, and does not raise its cause.
            socket.create_server((self._host.strip("[]"), self.port), family=self._family).close()
            if self._credentials:
                self.port = server.add_secure_port(self.address, self._credentials)
            else:
                self.port = server.add_insecure_port(self.address)
        except (OSError, RuntimeError) as error:
            cause = error.strerror if isinstance(error, OSError) else None
            raise InputError(
                f"cannot listen on {self.address}: {(cause or str(error)).partition(' (')[0]}; "
                "stop what uses the port, or give another --port (0 picks a free one)"
            ) from None
        server.start()
        return server

    def _stop_listening(self) -> None:
        if self._grpc:
            self._grpc.stop(None).wait()
            self._grpc = None

    def _watch_faults(self) -> None:
        """Faults keep their times when no client calls."""
        driver, is_over = self._driver, False
        while not (is_over and self._grpc) and not self._closing.wait(_FAULT_POLL_S):
            with driver.changed:
                was_hung = driver.in_force("hang")
                driver.poll()
                if was_hung:
                    driver.changed.notify_all()
                is_down = driver.in_force("restart") or driver.in_force("disconnect")
                is_over = all(card.faults.is_over for card in driver.cards)
            if is_down:
                self._stop_listening()
            elif self._grpc is None:
                with suppress(InputError):  # Something else has the port for now.
                    self._grpc = self._listen()

    def _handlers(self) -> grpc.GenericRpcHandler:
        return grpc.method_handlers_generic_handler(
            calls.SERVICE.full_name,
            {
                method.name: grpc.unary_unary_rpc_method_handler(
                    partial(self._answer, method, handler),
                    GetMessageClass(method.input_type).FromString,
                )
                for method in calls.SERVICE.methods
                if (handler := calls.handler(method.name))
            },
        )

    def _answer(
        self, method: Any, handler: calls.Handler, request: Any, context: grpc.ServicerContext
    ) -> bytes:
        call = RpcCall(self._driver, context.is_active)
        try:
            with self._driver.changed:
                call.enter(method.name)
                fields = handler(call, request) or {}
                if not method.name.startswith("Get"):
                    self._driver.changed.notify_all()
                call.check_connection()
            return _encode(method.output_type, fields)
        except DriverError as error:
            metadata = [("ni-error", str(error.code.value))]
            for verb, key in _COUNT_KEYS.items():
                if method.name.startswith(verb):
                    metadata.append((key, str(error.transferred)))
            context.set_trailing_metadata(metadata)
            context.set_code(grpc.StatusCode.UNKNOWN)
            context.set_details(str(error))
        except ServerError as error:
            context.set_code(error.status)
            context.set_details(str(error))
        return b""


def _encode(descriptor: Any, fields: calls.Fields) -> bytes:
    """An array of doubles goes straight into its wire form, which protobuf would build slowly."""
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    others = {name: value for name, value in fields.items() if name not in arrays}
    parts = [GetMessageClass(descriptor)(**others).SerializeToString()]
    for name, values in arrays.items():
        length_delimited = descriptor.fields_by_name[name].number << 3 | 2
        parts += [_varint(length_delimited), _varint(values.nbytes), values.astype("<f8").tobytes()]
    return b"".join(parts)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
