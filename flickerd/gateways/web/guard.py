"""What every request passes first: its size, the Host header, its origin and the password."""

import base64
import hmac
import ipaddress
import re
import time
from collections.abc import Collection
from contextlib import suppress

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_URL_BYTES = 2048
MAX_HEADER_BYTES = 16_384
# Wrong passwords from one address, after which it is refused for the rest of the minute.
WRONG_A_MINUTE = 10
_ADDRESSES_KEPT = 10_000
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def refusal(status: int, message: str, **headers: str) -> Response:
    return JSONResponse({"error": message}, status, headers)


class Guard:
    """`local`: whether the server listens on loopback alone. `hosts` are further names for it."""

    def __init__(
        self, app: ASGIApp, hosts: Collection[str], password: str | None, *, local: bool
    ) -> None:
        self._app, self._hosts, self._password, self._local = app, hosts, password, local
        self._minute = 0
        self._wrong: dict[str, int] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if not self._is_ours(headers.get("host", "")):
            return refusal(400, "This server is not known by that name. Add it to web.hosts.")
        if scope["method"] not in ("GET", "HEAD"):
            return refusal(
                405, "Nothing can be changed here.", Allow="GET, HEAD", Connection="close"
            )
        if len(scope["raw_path"]) + len(scope["query_string"]) > MAX_URL_BYTES:
            return refusal(414, f"An address may have {MAX_URL_BYTES} bytes.")
        if sum(len(name) + len(value) for name, value in headers.raw) > MAX_HEADER_BYTES:
            return refusal(431, f"A header may have {MAX_HEADER_BYTES} bytes.")
        if "transfer-encoding" in headers or headers.get("content-length", "0") != "0":
            return refusal(413, "A request may have no body.", Connection="close")
        # Another site's page could not read the answer, but could keep the downloads busy.
        foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign and scope["path"] != "/":
            return refusal(403, "Another site's page may not ask for this.")
        return self._challenge(headers, (scope["client"] or [""])[0])

    def _is_ours(self, host: str) -> bool:
        """A name could be pointed at this machine by anyone. An address cannot."""
        found = re.fullmatch(r"(?:\[(.+)\]|([^:]+?)\.?)(?::\d+)?", host.lower())
        name = (found[1] or found[2]) if found else ""
        if name == "localhost" or name in self._hosts:
            return True
        with suppress(ValueError):
            return ipaddress.ip_address(name).is_loopback or not self._local
        return False

    def _challenge(self, headers: Headers, client: str) -> Response | None:
        """HTTP Basic, with any user's name."""
        if self._password is None:
            return None
        if (minute := int(time.monotonic() // 60)) != self._minute:
            self._minute, self._wrong = minute, {}
        full = len(self._wrong) >= _ADDRESSES_KEPT
        if self._wrong.get(client, WRONG_A_MINUTE * full) >= WRONG_A_MINUTE:
            return refusal(429, "Too many wrong passwords. Wait a minute.", **{"Retry-After": "60"})
        scheme, _, encoded = headers.get("authorization", "").partition(" ")
        with suppress(ValueError):
            given = base64.b64decode(encoded).partition(b":")[2]
            if scheme.lower() == "basic" and hmac.compare_digest(given, self._password.encode()):
                return None
        if scheme:
            self._wrong[client] = self._wrong.get(client, 0) + 1
        challenge = {"WWW-Authenticate": 'Basic realm="flickerd", charset="UTF-8"'}
        return refusal(401, "This needs the password, with any user's name.", **challenge)
