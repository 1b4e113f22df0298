"""Opens a recording of any format. Each reader is imported only when a file needs it."""

import re
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from flickerd._base.blocks import NS, to_datetime
from flickerd.errors import InputError
from flickerd.sources.files.packed import Unpacked, inner_name, is_packed
from flickerd.sources.files.recording import Hints, Recording

_SOUND_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC")
_PQDIF_MAGIC = b"\x40\x14\x11\x4a"
# How other kinds of file begin.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or a locked workbook. Save the sheet as .xlsx or CSV",
    rb"<\?xml": "an XML document. Save its table as .xlsx or CSV",
    rb"TDSh": "a TDMS index. Give the .tdms file beside it",
    rb".{257}ustar|7z\xbc\xaf|Rar!|\xfd7zXZ|BZh\d1AY": "an archive, but no zip. Unpack it first",
    rb'.{0,80}"FID",': "an SEL event report, which is not read. Export it as COMTRADE",
    rb"Title:.*\nPlotname:": "a SPICE raw file. Export its waveforms as text",
}
_SUFFIXES = (".wav", ".rf64", ".w64", ".flac", ".cfg", ".cff", ".tdms", ".csv", ".tsv", ".pqd")
# These are often notes or copies beside the recordings, so they count only where there are none.
_OTHER_SUFFIXES = (".lvm", ".xlsx", ".zip")
_YEAR_NS = 366 * 86_400 * NS


def open_recording(path: Path, hints: Hints) -> Recording:
    recording, *others = _recordings_in(path, hints)
    if others:
        raise InputError(
            f"{path}: it holds {1 + len(others)} recordings, such as {Path(recording.name).name} "
            f"and {Path(others[0].name).name}. Unpack it, and give one of them."
        )
    return recording


def open_recordings(paths: Sequence[Path], hints: Hints) -> list[Recording]:
    """A directory or a zip stands for its recordings, and a COMTRADE pair's halves for one."""
    files: list[Path] = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
        elif inside := _chosen(sorted(path.iterdir())):
            files += inside
        else:
            raise InputError(f"{path}: it holds no recording. Name the files themselves.")
    return [found for path in _one_of_each_pair(files) for found in _recordings_in(path, hints)]


def _chosen(paths: Sequence[Path]) -> list[Path]:
    """The recordings among the files of a directory or an archive."""
    every = set(paths)
    paths = [path for path in paths if inner_name(path) == path or inner_name(path) not in every]
    for suffixes in (_SUFFIXES, _OTHER_SUFFIXES):
        if found := [
            p for p in paths if inner_name(p).suffix.lower() in suffixes and p.stat().st_size
        ]:
            return found
    return []


def _one_of_each_pair(paths: Sequence[Path]) -> list[Path]:
    names = {path: inner_name(path) for path in paths}
    configurations = {n.with_suffix("") for n in names.values() if n.suffix.lower() == ".cfg"}
    return [
        path
        for path in paths
        if names[path].with_suffix("") not in configurations
        or names[path].suffix.lower() not in (".dat", ".hdr", ".inf")
    ]


def _recordings_in(path: Path, hints: Hints, in_archive: bool = False) -> list[Recording]:
    if not path.is_file():
        why = "it is not a regular file" if path.exists() else "there is no such file"
        raise InputError(f"{path}: {why}. Give the path of a recording.")
    try:
        if is_packed(path):
            return _unpack(path, hints, in_archive)
        recording = _open(path, hints)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its access.") from None
    if (
        recording.dated
        and not recording.date_doubt
        and recording.start_ns > time.time_ns() + _YEAR_NS
    ):
        start = to_datetime(recording.start_ns)
        recording.warn(f"It is dated {start:%Y-%m-%d}, which is yet to come. Give `start`.")
    return [recording]


def _unpack(path: Path, hints: Hints, in_archive: bool) -> list[Recording]:
    if in_archive and path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: it is an archive inside another. Unpack the outer one first.")
    unpacked, recordings = Unpacked(path, b"pst" * hints.is_log), []
    if in_archive and not unpacked.is_workbook:
        raise InputError(f"{path}: it is no workbook. Unpack it first.")
    if not (members := _chosen(list(unpacked.names)) or list(unpacked.names)):
        raise InputError(f"{path}: the archive is empty. Pack the recording again.")
    for member in members:
        try:
            (recording,) = _recordings_in(member, hints, in_archive=True)
        except InputError as error:
            raise InputError(str(error).replace(str(member), unpacked.names[member])) from None
        recording.name = unpacked.names[member]
        recording.needs.append(unpacked)
        for warning in unpacked.warnings:
            recording.warn(warning)
        if unpacked.is_workbook:
            recording.info = replace(recording.info, format="xlsx")
        recordings.append(recording)
    return recordings


def _open(path: Path, hints: Hints) -> Recording:
    with path.open("rb") as file:
        head = file.read(512)
    magic, suffix = head[:4], path.suffix.lower()
    if not magic:
        raise InputError(f"{path}: the file is empty. Record or export it again.")
    for foreign, advice in _FOREIGN.items():
        if re.match(foreign, head, re.S):
            raise InputError(f"{path}: it is {advice}.")
    if magic == _PQDIF_MAGIC or suffix in (".pqd", ".pqdif"):
        from flickerd.sources.files.pqdif.reader import Pqdif

        return Pqdif(path, hints)
    if hints.observation:
        raise InputError(f"{path}: only a PQDIF file has observations. Leave out `observation`.")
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
