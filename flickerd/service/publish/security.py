"""Who may connect: the rule for listening addresses, and CURVE with a list of allowed keys."""

import contextlib
import errno
import ipaddress
import os

import structlog
import zmq
from zmq.utils import z85

from flickerd._base import keys
from flickerd.config.schema import Config, CurveKeys
from flickerd.errors import InputError

log = structlog.get_logger()

ZAP_ENDPOINT = "inproc://zeromq.zap.01"  # ZeroMQ RFC 27
ZAP_DOMAIN = b"flickerd"
HANDSHAKES_PER_TURN = 100
# libzmq gives ENODEV for an interface's name.
_ABSENT = (errno.EADDRNOTAVAIL, errno.ENODEV)


class AddressAbsent(InputError):
    """The machine has no such address or interface now. It may still come up, as a VPN's does."""


def check(config: Config) -> list[str]:
    """Refuses unsafe addresses and bad keys, binding nothing. Returns warnings."""
    publish, warnings = config.publish, []
    for key, endpoint in (("publish.bind", publish.bind), ("publish.query", publish.query)):
        if endpoint is None or _stays_local(endpoint) or publish.curve:
            continue
        if not publish.allow_unencrypted:
            raise InputError(
                f"{key} = {endpoint!r} lets other machines read the measurements unencrypted. "
                "Use 127.0.0.1, add [publish.curve] with keys from `flickerd keygen`, "
                "or set publish.allow_unencrypted = true."
            )
        warnings.append(f"{key} = {endpoint!r} is open to the network without encryption")
    if publish.curve:
        _load(publish.curve)
        if os.stat(publish.curve.secret_key_file).st_mode & 0o007:
            warnings.append(f"Every user can read {publish.curve.secret_key_file}: chmod it to 600")
    if config.metrics:
        host, _ = host_and_port(config.metrics.bind)
        if not (is_loopback(host) or config.metrics.allow_unencrypted):
            raise InputError(
                f"metrics.bind = {config.metrics.bind!r} lets other machines read the "
                "measurements over plain HTTP. Use 127.0.0.1, "
                "or set metrics.allow_unencrypted = true."
            )
    return warnings


def host_and_port(address: str) -> tuple[str, str]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), port


def cannot_listen(key: str, address: str, code: int | None) -> InputError:
    """The error to show when binding `address` failed with this errno."""
    fixes: dict[int | None, str] = {
        errno.EADDRINUSE: "Stop what is using it (another flickerd?), or choose another port",
        errno.EACCES: "Choose a port above 1023, or a path that this user can write to",
    }
    fix = fixes.get(code, "Give an IP address of this machine, or a path that exists")
    cause = os.strerror(code) if code and code > 0 else "Unknown host"
    kind = AddressAbsent if code in _ABSENT else InputError
    return kind(f"Cannot listen on {address} ({key}): {cause}. {fix}.")


class Authenticator:
    """Binds the service's sockets, and admits only the allowed keys when CURVE is on."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], curve: CurveKeys | None) -> None:
        self.refused = 0
        self.zap: zmq.Socket[bytes] | None = None
        if curve:
            self._secret, self._allowed = _load(curve)
            # Bound before any listener: with no handler, CURVE admits every key.
            self.zap = context.socket(zmq.REP)
            self.zap.bind(ZAP_ENDPOINT)

    def bind(self, socket: zmq.Socket[bytes], key: str, endpoint: str) -> None:
        if self.zap:
            socket.curve_secretkey = self._secret
            socket.curve_server = True
            socket.zap_domain = ZAP_DOMAIN
            # A second line of defence, in the builds of libzmq that have the option.
            with contextlib.suppress(zmq.ZMQError):
                socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        socket.ipv6 = endpoint.startswith("tcp://[")
        # Not ZMTP heartbeats, which can abort libzmq when a subscriber's queue is full.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 60, 10
        try:
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            raise cannot_listen(key, endpoint, error.errno) from None

    def serve(self) -> None:
        for _ in range(HANDSHAKES_PER_TURN):
            if not (self.zap and self.zap.poll(0)):
                return
            version, request, _domain, address, _name, mechanism, *key = self.zap.recv_multipart()
            admitted = mechanism == b"CURVE" and key[0] in self._allowed
            self.zap.send_multipart([version, request, b"200" if admitted else b"400", *[b""] * 3])
            if not admitted:
                self.refused += 1
                # A refused client may retry for ever, so log only the powers of two.
                if self.refused.bit_count() == 1:
                    log.warning(
                        "refused a key that is not in publish.curve.allowed_keys",
                        key=z85.encode(b"".join(key)).decode(),
                        address=address.decode(errors="replace"),
                        refused=self.refused,
                    )


def _load(curve: CurveKeys) -> tuple[bytes, frozenset[bytes]]:
    if not zmq.has("curve"):
        raise InputError("This libzmq was built without CURVE. Install the pyzmq wheel.")
    if not curve.allowed_keys:
        raise InputError(
            "publish.curve.allowed_keys is empty, so nobody could connect. "
            "List each client's public key, made by `flickerd keygen`."
        )
    own, secret = keys.key_pair(curve.secret_key_file)
    # Whoever can read the secret key could be the service, so its own pair is admitted too.
    return secret, frozenset(map(z85.decode, [own, *map(keys.public_key, curve.allowed_keys)]))


def _stays_local(endpoint: str) -> bool:
    transport, _, address = endpoint.partition("://")
    return transport == "ipc" or is_loopback(host_and_port(address)[0])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("localhost", "lo")
