"""Numbers records as they leave the service or `analyze`."""

import uuid
from collections.abc import Mapping

from flickerd.records import Record


class RecordNumberer:
    """Fills in `site`, `run` and `seq`, which counts for each topic and point."""

    def __init__(self, site: str, last_seq: Mapping[tuple[str, str], int] | None = None) -> None:
        self.site = site
        self.run = uuid.uuid4().hex
        self.last_seq = dict(last_seq or {})

    def number(self, record: Record) -> Record:
        key = (record.topic, record.point)
        self.last_seq[key] = record.seq = self.last_seq.get(key, 0) + 1
        record.site, record.run = self.site, self.run
        return record
