"""Unpacks gzip files, zip archives and workbooks into a temporary directory, within limits."""

import gzip
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from flickerd.errors import InputError

GZIP_MAGIC, ZIP_MAGIC = b"\x1f\x8b", b"PK\x03\x04"
MAX_UNPACKED_BYTES = 8 << 30
# Recordings pack to a tenth or so. Up to `_ANY_RATIO_BYTES`, they may pack better than this.
MAX_RATIO = 100
MAX_MEMBERS = 2000
# openpyxl keeps a workbook's strings and styles in memory.
MAX_WORKBOOK_BYTES = 512 << 20

_ANY_RATIO_BYTES = 100 << 20
_READ_BYTES = 1 << 20
_PAIR = (".cfg", ".dat")


def inner_name(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _halves(path: Path) -> list[Path]:
    """The file; and for half of a COMTRADE pair, the other half, compressed or not."""
    own = inner_name(path)
    if own.suffix.lower() not in _PAIR:
        return [path]
    other = own.with_suffix(_PAIR[own.suffix.lower() == ".cfg"]).name
    for name in (other, other[:-3] + other[-3:].upper()):
        for beside in (path.with_name(name + packing) for packing in ("", ".gz", ".GZ")):
            if beside.is_file():
                return [path, beside]
    return [path]


def is_packed(path: Path) -> bool:
    # A COMTRADE .dat file begins with a sample's number, which could be any.
    if path.suffix.lower() not in _PAIR and _magic(path).startswith((GZIP_MAGIC, ZIP_MAGIC)):
        return True
    return len(halves := _halves(path)) > 1 and any(inner_name(p) != p for p in halves)


class Unpacked:
    """What a packed file holds. The directory is deleted when this object is."""

    def __init__(self, path: Path, word: bytes = b"") -> None:
        """Of a workbook's sheets, those with `word` near the top come first."""
        self._word = word
        self._path, self._folder = path, Path(tempfile.mkdtemp(prefix="flickerd-"))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        # Each unpacked file, and its name for messages.
        self.names: dict[Path, str] = {}
        self.warnings: list[str] = []
        self.is_workbook = False
        halves = _halves(path)
        packed_bytes = sum(half.stat().st_size for half in halves)
        self._room = min(max(MAX_RATIO * packed_bytes, _ANY_RATIO_BYTES), MAX_UNPACKED_BYTES)
        try:
            if _magic(path) == ZIP_MAGIC:
                self._unzip()
            else:
                for half in halves:
                    self._write(Path(inner_name(half).name), str(half), self._gunzipped(half))
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, UnicodeError) as error:
            raise self._error(
                f"it is a damaged or cut archive ({error}). Copy it again; "
                "or unpack it, or save the sheet as CSV."
            ) from None

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._path}: {message}")

    def _need(self, size: int) -> None:
        if size > self._room:
            raise self._error(
                f"it unpacks to more than the limit: {MAX_UNPACKED_BYTES >> 30} GB, and beyond "
                f"{_ANY_RATIO_BYTES >> 20} MB, {MAX_RATIO} times its own size. Unpack it yourself."
            )

    def _write(self, relative: Path, name: str, pieces: Iterable[bytes]) -> None:
        target = self._folder / relative
        target.parent.mkdir(exist_ok=True)
        with target.open("wb", buffering=0) as file:
            for piece in pieces:
                self._need(len(piece))
                self._room -= len(piece)
                try:
                    while piece:
                        piece = piece[file.write(piece) :]
                except OSError as error:
                    raise self._error(
                        f"it cannot be unpacked into {self._folder.parent} ({error.strerror}). "
                        "Set TMPDIR to a directory with more room."
                    ) from None
        self.names[target] = name

    def _gunzipped(self, path: Path) -> Iterator[bytes]:
        is_gzip = inner_name(path) != path or path.suffix.lower() not in _PAIR
        with gzip.open(path) if is_gzip else path.open("rb") as file:
            try:
                yield from iter(partial(file.read1, _READ_BYTES), b"")
            except EOFError:
                self.warnings.append("The compressed file is cut short. What is there is read.")

    def _unzip(self) -> None:
        try:
            with zipfile.ZipFile(self._path) as archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                self._check(members)
                self.is_workbook = "xl/workbook.xml" in archive.namelist()
                if self.is_workbook:
                    self._copy_sheets(sum(member.file_size for member in members))
                elif {"mimetype", "[Content_Types].xml"} & set(archive.namelist()):
                    raise self._error("it is no .xlsx workbook. Save the sheet as that, or as CSV.")
                else:
                    self._copy_members(archive, members)
        except NotImplementedError as error:
            raise self._error(
                f"it is packed in a way that is not read ({error}). Unpack it."
            ) from None

    def _check(self, members: list[zipfile.ZipInfo]) -> None:
        if len(members) > MAX_MEMBERS:
            raise self._error(
                f"it holds {len(members)} files, and the limit is {MAX_MEMBERS}. Unpack it first."
            )
        # zipfile gives no more of a member than its declared size.
        self._need(sum(member.file_size for member in members))
        for member in members:
            if member.flag_bits & 1:
                raise self._error("it needs a password. Unpack it first.")
            # zipfile unpacks the other methods with no bound on memory.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise NotImplementedError("only deflate is")

    def _copy_members(self, archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> None:
        folders: dict[PurePosixPath, int] = {}
        for member in sorted(members, key=lambda member: member.filename):
            inside = PurePosixPath(member.filename.replace("\\", "/"))
            if inside.name and not inside.name.startswith("."):
                # The archive's own folders never become a path here: each gets a number.
                number = folders.setdefault(inside.parent, len(folders))
                with archive.open(member) as file:
                    pieces = iter(partial(file.read, _READ_BYTES), b"")
                    self._write(Path(f"{number:04}", inside.name), f"{self._path}/{inside}", pieces)

    def _has_word(self, sheet: Path) -> bool:
        with sheet.open("rb") as file:
            return self._word in file.read(1 << 18).lower()

    def _copy_sheets(self, size: int) -> None:
        from flickerd.sources.files.workbook import sheets_as_text

        if size > MAX_WORKBOOK_BYTES:
            raise self._error(
                f"it unpacks to {size >> 20} MB, and the limit for a workbook is "
                f"{MAX_WORKBOOK_BYTES >> 20} MB. Save the sheet as CSV."
            )
        for k, (title, pieces) in enumerate(sheets_as_text(self._path)):
            self._write(Path(f"{k}.csv"), title, pieces)
        sizes = {sheet: sheet.stat().st_size for sheet in self.names}
        if not any(sizes.values()):
            raise self._error("its sheets are empty. Export it again, with the samples.")
        largest = max(sizes, key=lambda sheet: (self._has_word(sheet), sizes[sheet]))
        if sum(size > 0 for size in sizes.values()) > 1:
            which = "largest sheet" if sizes[largest] == max(sizes.values()) else "sheet"
            self.warnings.append(f'Only its {which}, "{self.names[largest]}", is read.')
        self.names = {largest: str(self._path)}
