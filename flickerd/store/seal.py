"""The checksum of the records behind a report, and the options with which `export` repeats it."""

import hashlib
import re
import shlex
from dataclasses import dataclass, field
from typing import Any

from flickerd.errors import InputError
from flickerd.records import STORED_TOPICS, Record
from flickerd.store.reader import StoredRecords


@dataclass
class Seal:
    """Of one point's records in a choice from the store: the SHA-256 of `export --json`."""

    point: str
    stored: StoredRecords
    records: int = 0
    _last_seq: dict[str, int] = field(default_factory=dict)
    _digest: Any = field(default_factory=hashlib.sha256)

    def add(self, record: Record, body: bytes) -> None:
        self._digest.update(body + b"\n")
        self._last_seq[record.topic] = record.seq
        self.records += 1

    @property
    def sha256(self) -> str:
        return str(self._digest.hexdigest())

    @property
    def options(self) -> str:
        """They hold whatever is stored later, and whatever time zone is set then."""
        words = [f"--point={self.point}"] if self.point.startswith("-") else ["--point", self.point]
        for flag, time in (("--since", self.stored.since), ("--until", self.stored.until)):
            words += [flag, time.isoformat().replace("+00:00", "Z")] if time else []
        last = (f"{t}={self._last_seq[t]}" for t in STORED_TOPICS if t in self._last_seq)
        return shlex.join([*words, "--last-seq", ",".join(last)])


def last_seq_in(text: str) -> dict[str, int]:
    found = [re.fullmatch(r"\s*(\w+)=(\d{1,18})\s*", item) for item in text.split(",")]
    if not all(item and item[1] in STORED_TOPICS for item in found):
        raise InputError(
            f"`last_seq` {text}: write it as the report does, such as flicker=1008,plt=84,event=12."
        )
    return {item[1]: int(item[2]) for item in found if item}
