"""Writes recordings."""

from collections.abc import Iterable
from pathlib import Path

import soundfile

from flickerd.errors import FlickerdError, InputError
from hwsim.draws import Floats

_LARGEST_WAV = 2**32 - 2**16


def write(path: Path, blocks: Iterable[Floats], rate_hz: int, channels: int, frames: int) -> None:
    """As 32-bit floats; in RF64 where the file is too long for WAV."""
    container = "WAV" if 4 * channels * frames < _LARGEST_WAV else "RF64"
    try:
        # libsndfile does not say why it cannot open a file.
        path.open("ab").close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another path") from None
    try:
        with soundfile.SoundFile(path, "w", rate_hz, channels, "FLOAT", format=container) as file:
            for block in blocks:
                file.write(block.T)
    except (soundfile.SoundFileError, AssertionError) as error:
        raise FlickerdError(f"cannot write {path} ({error}); is the disk full?") from None
