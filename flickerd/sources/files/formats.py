"""Opens a recording of any format. Each reader is imported only when a file needs it."""

from collections.abc import Sequence
from pathlib import Path

from flickerd.errors import InputError
from flickerd.sources.files.recording import Hints, Recording

_SOUND_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC")
_FOREIGN_MAGIC = {
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"TDSh": "a TDMS index. Give the .tdms file beside it",
}
_SUFFIXES = (".wav", ".rf64", ".w64", ".flac", ".cfg", ".cff", ".tdms", ".csv", ".tsv")


def open_recording(path: Path, hints: Hints) -> Recording:
    if not path.is_file():
        why = "it is not a regular file" if path.exists() else "there is no such file"
        raise InputError(f"{path}: {why}. Give the path of a recording.")
    try:
        return _open(path, hints)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its access.") from None


def open_recordings(paths: Sequence[Path], hints: Hints) -> list[Recording]:
    """A directory stands for its recordings, and both halves of a COMTRADE pair for one."""
    files: list[Path] = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
        elif inside := sorted(
            p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and p.stat().st_size
        ):
            files += inside
        else:
            raise InputError(f"{path}: it holds no recording. Name the files themselves.")
    configurations = {path.with_suffix("") for path in files if path.suffix.lower() == ".cfg"}
    return [
        open_recording(path, hints)
        for path in files
        if path.suffix.lower() == ".cfg"
        or path.with_suffix("") not in configurations
        or path.suffix.lower() not in (".dat", ".hdr", ".inf")
    ]


def _open(path: Path, hints: Hints) -> Recording:
    with path.open("rb") as file:
        magic = file.read(4)
    suffix = path.suffix.lower()
    if not magic:
        raise InputError(f"{path}: the file is empty. Record or export it again.")
    for foreign, advice in _FOREIGN_MAGIC.items():
        if magic.startswith(foreign):
            raise InputError(f"{path}: it is {advice}.")
    if magic in _SOUND_MAGIC or suffix == ".wav":
        from flickerd.sources.files.wav import Wav, riff_chunks

        if b"flkd" not in riff_chunks(path):
            return Wav(path, hints)
        from flickerd.sources.files.raw import Raw

        return Raw(path, hints)
    if magic == b"TDSm" or suffix == ".tdms":
        from flickerd.sources.files.tdms.reader import Tdms

        return Tdms(path, hints)
    if suffix in (".cfg", ".cff", ".dat"):
        from flickerd.sources.files.comtrade.reader import Comtrade, sibling

        if configuration := sibling(path, ".cfg") if suffix == ".dat" else path:
            return Comtrade(configuration, hints)
    from flickerd.sources.files.csv.reader import Csv

    return Csv(path, hints)
