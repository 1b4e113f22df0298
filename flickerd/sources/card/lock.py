"""Keeps two flickerd processes on this machine from taking the same card.

The lock is a name in Linux's abstract socket namespace. It needs no shared directory, holds
between users, and the kernel frees it however the process ends.
"""

import errno
import hashlib
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from flickerd.config.schema import Card
from flickerd.errors import InputError
from flickerd.sources.card.errors import card_label

_THIS_MACHINE = ("localhost", "127.0.0.1", "[::1]")


@contextmanager
def card_lock(card: Card) -> Iterator[None]:
    host, _, port = (card.server or "").lower().rpartition(":")
    identity = f"{'localhost' if host in _THIS_MACHINE else host}:{port}/{card.device.lower()}"
    name = f"\0flickerd-card-{hashlib.sha256(identity.encode()).hexdigest()[:32]}"
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind(name)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            raise InputError(
                f"{card_label(card)} is in use: another flickerd is already running and holds "
                "its lock. Stop that one first (systemctl stop flickerd)."
            ) from None
        yield
