"""Locks on the store's directory. They need no write to the disk, and end with their process."""

import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flickerd.errors import InputError

if sys.platform == "linux":
    import fcntl

# struct flock: type, whence, start, length and pid.
_RANGE = struct.Struct("hhqqi4x")


@contextmanager
def sole_writer(directory: Path, fix: str) -> Iterator[None]:
    """Keeps out every other service and repair. `fix` is the advice if one is there already."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = _open(directory)
    except OSError:
        # `Store` meets the same trouble, and says what it means.
        descriptor = None
    if descriptor is None:
        yield
        return
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another flickerd is already running with the store {directory}: {fix}"
            ) from None
        yield
    finally:
        os.close(descriptor)


class WaitingNotice:
    """Tells readers how many records wait in memory, when the disk takes no write at all.

    The number is the length of a shared lock on the directory, which any reader can look up.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._count = 0
        self._descriptor: int | None = None

    def post(self, count: int) -> None:
        if count == self._count:
            return
        earlier, self._descriptor, self._count = self._descriptor, None, 0
        if count:
            with suppress(OSError):
                self._descriptor = _open(self._directory)
                wanted = _RANGE.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, count, 0)
                fcntl.fcntl(self._descriptor, fcntl.F_OFD_SETLK, wanted)
                self._count = count
        if earlier is not None:
            os.close(earlier)


def waiting(directory: Path) -> int:
    """What a running service's `WaitingNotice` says, or 0."""
    if sys.platform != "linux":
        return 0
    try:
        descriptor = _open(directory)
        try:
            asked = _RANGE.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            length: int = _RANGE.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, asked))[3]
        finally:
            os.close(descriptor)
    except OSError:
        return 0
    return length


def _open(directory: Path) -> int:
    return os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
