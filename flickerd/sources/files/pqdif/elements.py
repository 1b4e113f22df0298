"""PQDIF's physical layer: a chain of bodies, each a tree of tagged elements."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from flickerd.sources.files.pqdif.tags import NAMES, SIGNATURE
from flickerd.sources.files.recording import Recording

MAX_BODY_BYTES = 1 << 28
# Beyond one such body, a file may unpack to this many times its size.
MAX_EXPANSION = 100
MAX_ELEMENTS = 1 << 20
# The standard's deepest collection is the fifth.
MAX_DEPTH = 8
TIMESTAMP = np.dtype([("days", "<u4"), ("seconds", "<f8")])

# Signature, tag, the header's size, the body's size, the next header's place, checksum.
_HEADER = struct.Struct("<16s16sIIII16x")
# Tag, kind, physical type, whether the value is embedded, and a link or the value's start.
_ELEMENT = struct.Struct("<16sBB?xI4x")
_EMBEDDED_AT = 20
_COLLECTION, _SCALAR, _VECTOR = 1, 2, 3
_EACH_BODY, _ZLIB = 2, 1
_ENCODINGS = {10: ("utf-8", 1), 11: ("utf-16-le", 2)}
_MAX_TEXT = 200
_BOOLEANS = {1: "u1", 2: "<u2", 3: "<u4"}
_NUMBERS = {20: "i1", 21: "<i2", 22: "<i4", 30: "u1", 31: "<u2", 32: "<u4", 40: "<f4", 41: "<f8"}
_TYPES: dict[int, np.dtype[Any]] = {
    **{code: np.dtype(name) for code, name in (_BOOLEANS | _NUMBERS).items()},
    50: TIMESTAMP,
    60: np.dtype("V16"),
}


class Damage(Exception):
    """What is wrong with one body, as a clause."""


class Collection:
    """Elements by tag. One of the wrong type counts as absent."""

    def __init__(self) -> None:
        self.members: list[Collection] = []
        self.values: dict[str, Collection | str | NDArray[Any]] = {}

    def listed(self, tag: str) -> list["Collection"]:
        """The collections inside the one with this tag."""
        value = self.values.get(tag)
        return value.members if isinstance(value, Collection) else []

    def text(self, tag: str) -> str:
        """Text, or the name of a known GUID."""
        value = self.values.get(tag)
        return value if isinstance(value, str) else ""

    def array(self, tag: str) -> NDArray[Any] | None:
        value = self.values.get(tag)
        return value if isinstance(value, np.ndarray) else None

    def number(self, tag: str, default: float) -> float:
        value = self.array(tag)
        if value is None or not len(value) or value.dtype == TIMESTAMP:
            return default
        if not np.isfinite(value[0]):
            raise Damage(f"its {tag} is not a number")
        return float(value[0])


def read_bodies(file: Recording) -> Iterator[tuple[str, Collection | Damage]]:
    """The tag and the contents of each body, in the order of their links."""
    unread = size = file.path.stat().st_size
    room, compressed, at = MAX_BODY_BYTES + MAX_EXPANSION * size, False, 0
    with file.path.open("rb") as stream:
        while found := _header_and_body(file, stream, at, size):
            tag, body, checksum, following = found
            if (unread := unread - _HEADER.size - len(body)) < 0:
                raise file.error("it is damaged: its links run in a circle. Export it again.")
            # Writers use either sum, or none. A zlib stream checks itself.
            if not compressed and checksum not in (0, zlib.adler32(body), zlib.crc32(body)):
                file.warn("A checksum does not match, so its values may be damaged.")
            try:
                body = _unpacked(file, body) if compressed else body
                if (room := room - len(body)) < 0:
                    raise file.error(
                        f"it unpacks to over {MAX_EXPANSION} times its size, which is the limit. "
                        "Export a shorter period."
                    )
                contents = _Tree(body).collection(0, 0)
                compressed = compressed if at else _is_compressed(file, contents)
            except Damage as damage:
                yield tag, damage
            else:
                yield tag, contents
            if not (at := following):
                return
    file.warn("The file is cut short. What is whole of it is read.")


def _header_and_body(
    file: Recording, stream: BinaryIO, at: int, size: int
) -> tuple[str, bytes, int, int] | None:
    """The tag, the body as stored, its checksum and the next link. None if the file ends first."""
    stream.seek(at)
    header = stream.read(_HEADER.size)
    if not SIGNATURE.startswith(header[: len(SIGNATURE)]):
        raise file.error(f"it is damaged: byte {at} lacks PQDIF's signature. Export it again.")
    if len(header) < _HEADER.size:
        return None
    _, guid, header_bytes, body_bytes, following, checksum = _HEADER.unpack(header)
    if at + header_bytes + body_bytes > size:
        return None
    if body_bytes > MAX_BODY_BYTES:
        raise _too_large(file)
    stream.seek(at + header_bytes)
    return NAMES.get(guid, ""), stream.read(body_bytes), checksum, following


def _too_large(file: Recording) -> Exception:
    return file.error(
        f"one of its observations takes over {MAX_BODY_BYTES >> 20} MB, which is the limit. "
        "Export a shorter period, or fewer channels."
    )


def _is_compressed(file: Recording, container: Collection) -> bool:
    style = container.number("tagCompressionStyleID", 0)
    algorithm = container.number("tagCompressionAlgorithmID", _ZLIB)
    if style and algorithm and (style, algorithm) != (_EACH_BODY, _ZLIB):
        raise file.error(
            "it is compressed as a whole or with PKZIP, which the standard has withdrawn. "
            "Export it with record-level zlib compression, or with none."
        )
    return bool(style and algorithm)


def _unpacked(file: Recording, body: bytes) -> bytes:
    stream = zlib.decompressobj()
    try:
        body = stream.decompress(body, MAX_BODY_BYTES + 1)
    except zlib.error:
        raise Damage("it cannot be unpacked") from None
    if len(body) > MAX_BODY_BYTES:
        raise _too_large(file)
    if not stream.eof:
        raise Damage("it cannot be unpacked")
    return body


class _Tree:
    """Parses one body. Numbers stay views of its bytes."""

    def __init__(self, body: bytes) -> None:
        self._body = body
        # More elements than fit in the body mean that links lead to the same place.
        self._room = min(len(body) // _ELEMENT.size, MAX_ELEMENTS)

    def _bytes(self, at: int, size: int) -> memoryview:
        if at + size > len(self._body):
            raise Damage("a link leads outside it")
        return memoryview(self._body)[at : at + size]

    def _count(self, at: int) -> int:
        return int.from_bytes(self._bytes(at, 4), "little")

    def collection(self, at: int, depth: int) -> Collection:
        count, found = self._count(at), Collection()
        elements = self._bytes(at + 4, count * _ELEMENT.size)
        self._room -= count
        if depth >= MAX_DEPTH:
            raise Damage(f"its collections are nested over {MAX_DEPTH} deep, which is the limit")
        if self._room < 0:
            raise Damage(f"its links repeat, or it has over {MAX_ELEMENTS} elements")
        for k, (guid, kind, code, embedded, link) in enumerate(_ELEMENT.iter_unpack(elements)):
            if not (tag := NAMES.get(guid)):
                continue
            if kind == _COLLECTION:
                found.values[tag] = member = self.collection(link, depth + 1)
                found.members.append(member)
            elif kind == _SCALAR and code in _TYPES:
                place = at + 4 + k * _ELEMENT.size + _EMBEDDED_AT if embedded else link
                found.values[tag] = self._values(place, 1, _TYPES[code])
            elif kind == _VECTOR and code in _TYPES:
                found.values[tag] = self._values(link + 4, self._count(link), _TYPES[code])
            elif kind == _VECTOR and code in _ENCODINGS:
                found.values[tag] = self._text(link, *_ENCODINGS[code])
        return found

    def _values(self, at: int, count: int, dtype: np.dtype[Any]) -> NDArray[Any] | str:
        data = self._bytes(at, count * dtype.itemsize)
        is_guid = dtype.kind == "V" and not dtype.names
        return NAMES.get(bytes(data[:16]), "") if is_guid else np.frombuffer(data, dtype)

    def _text(self, at: int, encoding: str, width: int) -> str:
        data = bytes(self._bytes(at + 4, min(self._count(at), _MAX_TEXT) * width))
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            text = data.decode("cp1252" if width == 1 else encoding, "replace")
        return text.partition("\0")[0].strip()
