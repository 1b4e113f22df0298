"""A number for each stream, such as its last `seq`, kept outside the database to outlive it.

The file has a fixed size and is overwritten in place, which still works on a full disk. It holds
two checksummed copies, so a torn write leaves one.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path

from flickerd.store.database import Stream

FILE_NAME = "last-seq"
# When each point's last published interval ended, in microseconds.
ENDS_FILE_NAME = "last-end"
COPY_BYTES = 16384


class SequenceFile:
    def __init__(self, directory: Path, name: str = FILE_NAME) -> None:
        self._paths = [directory / name]
        # systemd's runtime directory is in memory, and stays writable when the disk does not.
        if runtime := os.environ.get("RUNTIME_DIRECTORY", "").split(":")[0]:
            # Processes that share a runtime directory must not share their numbers.
            store_id = zlib.crc32(bytes(directory.absolute()))
            self._paths.append(Path(runtime, f"{name}.{store_id:08x}"))

    def read(self) -> dict[Stream, int]:
        last: dict[Stream, int] = {}
        for path in self._paths:
            for offset in (0, COPY_BYTES):
                with contextlib.suppress(OSError, zlib.error), path.open("rb") as file:
                    file.seek(offset)
                    for topic, point, seq in json.loads(zlib.decompress(file.read(COPY_BYTES))):
                        last[topic, point] = max(seq, last.get((topic, point), 0))
        return last

    def write(self, last: Mapping[Stream, int]) -> None:
        """Does what it can: a disk that refuses this is reported by the database's own write."""
        copy = zlib.compress(json.dumps([[*stream, seq] for stream, seq in last.items()]).encode())
        for path in self._paths:
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
                try:
                    os.pwrite(descriptor, copy.ljust(COPY_BYTES, b"\0"), 0)
                    os.fdatasync(descriptor)
                    os.pwrite(descriptor, copy.ljust(COPY_BYTES, b"\0"), COPY_BYTES)
                finally:
                    os.close(descriptor)
