"""How a program on the service's own machine reaches it, given only the configuration."""

import re
from pathlib import Path
from typing import TypedDict

from flickerd._base import keys
from flickerd.config.schema import Publish

_ANY_ADDRESS = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "lo": "127.0.0.1", "[::]": "[::1]"}


class Route(TypedDict):
    """The keywords of a `Subscriber` that say where the service is, and with which keys."""

    endpoint: str
    query: str | None
    server_key: str | None
    secret_key_file: Path | None


def route_to(
    publish: Publish, server_key: str | None = None, secret_key_file: Path | None = None
) -> Route:
    """With CURVE and no other keys, it uses the service's own pair, which that always admits."""
    if publish.curve:
        own = publish.curve.secret_key_file
        server_key = server_key or keys.key_pair(own)[0].decode()
        secret_key_file = secret_key_file or own
    query = publish.query and _connectable(publish.query)
    return Route(
        endpoint=_connectable(publish.bind),
        query=query,
        server_key=server_key,
        secret_key_file=secret_key_file,
    )


def _connectable(endpoint: str) -> str:
    found = re.fullmatch(r"tcp://(.+):(.+)", endpoint)
    return f"tcp://{_ANY_ADDRESS.get(found[1], found[1])}:{found[2]}" if found else endpoint
