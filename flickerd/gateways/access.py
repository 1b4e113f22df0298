"""Who may reach a gateway: its address, and for the page, TLS and the password."""

import os
import socket
import ssl
from pathlib import Path
from typing import Any, Literal

from flickerd._base.encoding import decode
from flickerd.config.schema import Config, WebTls
from flickerd.config.values import listen_address
from flickerd.errors import FlickerdError, InputError
from flickerd.service.publish.security import (
    AddressAbsent,
    cannot_listen,
    host_and_port,
    is_loopback,
)

Gateway = Literal["web", "modbus"]
SHORTEST_PASSWORD = 12
# A peer that takes nothing of what is sent to it for this long is dropped.
STALLED_S = 60
MAX_CONNECTIONS = 256


class _Listener(socket.socket):
    """Counts connections as they are accepted, since one that stalls in TLS reaches no protocol."""

    def __init__(self, family: int) -> None:
        super().__init__(family)
        self._accepted: list[socket.socket] = []

    def accept(self) -> tuple[socket.socket, Any]:
        connection, address = super().accept()
        self._accepted = [each for each in self._accepted if each.fileno() >= 0]
        if len(self._accepted) >= MAX_CONNECTIONS:
            connection.close()
            raise ConnectionAbortedError
        self._accepted.append(connection)
        return connection, address


def check(config: Config) -> list[str]:
    """Refuses unsafe addresses and unusable files, binding nothing. Returns warnings."""
    return [*warnings_of(config, "web", None), *warnings_of(config, "modbus", None)]


def warnings_of(config: Config, gateway: Gateway, bind: str | None) -> list[str]:
    """As `check`, for one gateway. `bind` replaces the configured address."""
    key, address = _address(config, gateway, bind)
    web, warnings = config.web, []
    if gateway == "web":
        if web.tls:
            tls_context(web.tls)
        if web.password_file:
            password_in(web.password_file)
            if os.stat(web.password_file).st_mode & 0o007:
                warnings.append(f"Every user can read {web.password_file}: chmod it to 640")
    if is_loopback(host_and_port(address)[0]) or (
        gateway == "web" and web.tls and web.password_file
    ):
        return warnings
    lacking, fix = "encryption or a password", ""
    if gateway == "web":
        lacking, fix = "both TLS and a password", "set web.tls and web.password_file, "
    if not getattr(config, gateway).allow_unencrypted:
        raise InputError(
            f"{key} {address} lets other machines read the measurements without {lacking}. "
            f"Use 127.0.0.1, {fix}or set {gateway}.allow_unencrypted = true."
        )
    return [*warnings, f"{address} ({gateway}) is open to the network without {lacking}"]


def listen(config: Config, gateway: Gateway, bind: str | None) -> socket.socket:
    key, address = _address(config, gateway, bind)
    host, port = host_and_port(address)
    host = {"*": "", "localhost": "127.0.0.1", "lo": "127.0.0.1"}.get(host, host)
    listener = _Listener(socket.AF_INET6 if ":" in host else socket.AF_INET)
    # Each connection inherits these.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, STALLED_S)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, STALLED_S * 1000)
    try:
        listener.bind((host, int(port)))
        listener.listen()
    except OSError as error:
        listener.close()
        refusal = cannot_listen(key, address, error.errno)
        # The address may yet come up, so this must end with a status that systemd retries.
        raise (
            FlickerdError(str(refusal)) if isinstance(refusal, AddressAbsent) else refusal
        ) from None
    return listener


def tls_context(tls: WebTls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a callback, OpenSSL would ask for a passphrase on the terminal.
        context.load_cert_chain(tls.cert_file, tls.key_file, password=lambda: b"")
    except ssl.SSLError:
        raise InputError(
            f"web.tls: {tls.cert_file} and {tls.key_file} are not a certificate and its key. "
            "Both must be PEM, and the key must have no passphrase."
        ) from None
    except OSError as error:
        raise InputError(
            f"web.tls: cannot read {tls.cert_file} or {tls.key_file}: {error.strerror}. "
            "Give files that this user may read."
        ) from None
    return context


def password_in(path: Path) -> str:
    try:
        with path.open("rb") as file:
            lines = decode(file.read(4096), str(path)).strip().splitlines()
    except OSError as error:
        raise InputError(
            f"web.password_file: cannot read {path}: {error.strerror}. "
            "Give a file that this user may read."
        ) from None
    if len(lines) != 1 or len(lines[0]) < SHORTEST_PASSWORD:
        raise InputError(
            f"web.password_file: {path} must hold one line, "
            f"a password of {SHORTEST_PASSWORD} characters or more."
        )
    return lines[0]


def _address(config: Config, gateway: Gateway, bind: str | None) -> tuple[str, str]:
    """The setting that gives it, and the address."""
    if bind is None:
        return f"{gateway}.bind", getattr(config, gateway).bind
    try:
        # Port 0 asks for a free one, which only a command line has a use for.
        listen_address(bind.removesuffix(":0") + ":1" * bind.endswith(":0"))
    except ValueError as error:
        raise InputError(f"`bind` {bind}: it {error}.") from None
    return "`bind`", bind
