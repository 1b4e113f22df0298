"""Sets a damaged database aside, and reads what is left in it.

SQLite gives up at a bad header or inner page, so this reads the table's leaf pages directly, as
laid down in sqlite.org/fileformat2.html. Only a body that matches its checksum is believed.
"""

import contextlib
import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from flickerd.records import STORED_TOPICS, parse
from flickerd.store.database import FILE_NAME, PAGE_BYTES, Row, checksum, log_of, size_of

PREFIX = "damaged-"
DONE_FILE = "salvaged"
TABLE_LEAF = b"\x0d"
MAX_LOCAL_BYTES = PAGE_BYTES - 35  # "Cell Payload Overflow Pages"
MIN_LOCAL_BYTES = (PAGE_BYTES - 12) * 32 // 255 - 23
MAX_PAYLOAD_BYTES = 2**24
LOG_HEADER_BYTES = 32  # "WAL File Format"
FRAME_HEADER = struct.Struct(">II8s8x")


def set_aside(path: Path) -> Path:
    """Moves the database and its log into a new directory, which is returned."""
    name = f"{PREFIX}{datetime.now(UTC):%Y%m%dT%H%M%SZ}-"
    place = Path(tempfile.mkdtemp(prefix=name, dir=path.parent))
    # The log goes first: SQLite deletes a log that it finds with no database.
    for file in (log_of(path), path.with_name(f"{path.name}-shm"), path):
        try:
            file.rename(place / file.name)
        except FileNotFoundError:
            continue
        except OSError:
            with contextlib.suppress(OSError):
                place.rmdir()
            raise
    return place


def unfinished(directory: Path) -> list[Path]:
    places = sorted(directory.glob(f"{PREFIX}*/"))
    return [place for place in places if not os.path.exists(place / DONE_FILE)]


def finish(place: Path) -> None:
    with contextlib.suppress(OSError):
        (place / DONE_FILE).touch()


def rows_by_page(place: Path) -> Iterator[list[Row]]:
    """The sound rows of each page, so that the caller can stop between pages."""
    path = place / FILE_NAME
    logged = _committed_frames(log_of(path))

    def read(number: int) -> bytes:
        if number in logged:
            return _read(log_of(path), logged[number], PAGE_BYTES)
        return _read(path, (number - 1) * PAGE_BYTES, PAGE_BYTES)

    in_file = -(-size_of(path) // PAGE_BYTES)
    for numbers in (range(2, in_file + 1), sorted(n for n in logged if n > in_file)):
        for number in numbers:
            yield list(_rows(read(number), read))


def _rows(page: bytes, read: Callable[[int], bytes]) -> Iterator[Row]:
    if not page.startswith(TABLE_LEAF):
        return
    for index in range(min(int.from_bytes(page[3:5]), PAGE_BYTES // 2)):
        with contextlib.suppress(IndexError, ValueError):
            cell = int.from_bytes(page[8 + 2 * index : 10 + 2 * index])
            body = _body(_payload(page, cell, read))
            if (record := parse(body)).topic in STORED_TOPICS:
                yield Row.of(record, body)


def _payload(page: bytes, at: int, read: Callable[[int], bytes]) -> bytes:
    size, at = _varint(page, at)
    _, at = _varint(page, at)
    if size <= MAX_LOCAL_BYTES:
        return page[at : at + size]
    local = MIN_LOCAL_BYTES + (size - MIN_LOCAL_BYTES) % (PAGE_BYTES - 4)
    local = local if local <= MAX_LOCAL_BYTES else MIN_LOCAL_BYTES
    payload, link = bytearray(page[at : at + local]), page[at + local :]
    while len(payload) < size <= MAX_PAYLOAD_BYTES and len(link) >= 4:
        link = read(int.from_bytes(link[:4]))
        payload += link[4:] or bytes(size)
    return bytes(payload[:size])


def _body(payload: bytes) -> bytes:
    header_bytes, at = _varint(payload, 0)
    serial_type = 0
    while at < min(header_bytes, 100):
        serial_type, at = _varint(payload, at)
    start = len(payload) - (serial_type - 13) // 2
    if payload[start - 4 : start] != checksum(payload[start:]):
        raise ValueError("not a sound record")
    return payload[start:]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return value << 8 | data[at + 8], at + 9


def _committed_frames(log: Path) -> dict[int, int]:
    """Where in the log each page's newest committed copy lies."""
    committed: dict[int, int] = {}
    pending: dict[int, int] = {}
    first_salt = None
    for offset in range(LOG_HEADER_BYTES, size_of(log), FRAME_HEADER.size + PAGE_BYTES):
        header = _read(log, offset, FRAME_HEADER.size).ljust(FRAME_HEADER.size, b"\0")
        number, commits, salt = FRAME_HEADER.unpack(header)
        first_salt = first_salt or salt
        # Frames with another salt are left over from before the log was last restarted.
        if salt == first_salt:
            pending[number] = offset + FRAME_HEADER.size
            if commits:
                committed |= pending
                pending.clear()
    return committed


def _read(path: Path, offset: int, size: int) -> bytes:
    try:
        with path.open("rb", buffering=0) as file:
            return os.pread(file.fileno(), size, offset)
    except OSError:
        return b""
