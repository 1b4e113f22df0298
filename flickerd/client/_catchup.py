"""Decides which stored records a subscriber still lacks. It does no I/O, and is not public."""

import json
from collections import deque
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from flickerd.errors import InputError
from flickerd.records import STORED_TOPICS, Record, Status, parse

PAGE_RECORDS = 200

Stream = tuple[str, str]


class Position(NamedTuple):
    """The last record given out; or, with no `run`, the `seq` after which to begin."""

    seq: int
    run: str = ""
    end: datetime | None = None


_POSITION = TypeAdapter(list[tuple[Stream, Position]])


class CatchUp:
    def __init__(
        self, wants: Callable[[str, str], bool], position: str | None, backfill: int | None
    ) -> None:
        try:
            self._positions = dict(_POSITION.validate_json("[]" if position is None else position))
        except ValidationError:
            raise InputError("That is not a position. Pass a Subscriber's `position`.") from None
        if backfill is not None and backfill < 0:
            raise InputError("backfill is a number of records. Give 0 or more.")
        self.wants_latest = True
        self._wants = wants
        self._backfill = backfill if position is None else None
        self._run = ""
        self._ready: deque[Record] = deque()
        self._to_fetch: dict[Stream, None] = {}  # an ordered set: history may hold more of these
        self._claims: dict[Stream, tuple[str, int]] = {}
        self._rescans: dict[Stream, int] = {}
        self._request: dict[str, Any] | None = None

    @property
    def position(self) -> str:
        return _POSITION.dump_json(sorted(self._positions.items())).decode()

    def advance(self, record: Record) -> None:
        self._positions[record.topic, record.point] = Position(record.seq, record.run, record.end)

    def take(self) -> Record | None:
        """The next record that history gave."""
        if not self._ready:
            return None
        self.advance(self._ready[0])
        return self._ready.popleft()

    def hear(self, record: Record) -> bool:
        """Takes note of a published record, and says whether it may be given out at once."""
        if record.run != self._run:
            self._run, self.wants_latest = record.run, True
        if isinstance(record, Status):
            for topic, seq in record.last_seq.items():
                self._claim((topic, record.point), record.run, seq)
        if record.topic not in STORED_TOPICS:
            return True
        stream = (record.topic, record.point)
        last = self._positions.get(stream)
        asking = self._request or {}
        busy = stream == (asking.get("topic"), asking.get("point")) or stream in self._to_fetch
        busy = busy or any((r.topic, r.point) == stream for r in self._ready)
        if last and (last.run, last.seq + 1) == (record.run, record.seq) and not busy:
            return True
        self._claim(stream, record.run, record.seq)
        return False

    def request(self) -> dict[str, Any] | None:
        """What to ask next. It stays the same until it is answered."""
        if self._request:
            return self._request
        if self.wants_latest:
            self.wants_latest, self._request = False, {"op": "latest"}
        elif self._to_fetch:
            topic, point = stream = next(iter(self._to_fetch))
            del self._to_fetch[stream]
            last = self._positions.get(stream, Position(0))
            # The last record is fetched again, to see that its number still means that record.
            after_seq = self._rescans.get(stream, last.seq - bool(last.run))
            self._request = {"op": "history", "topic": topic, "point": point}
            self._request |= {"after_seq": after_seq, "limit": PAGE_RECORDS}
        return self._request

    def replied(self, objects: list[dict[str, Any]], more: bool) -> None:
        request, self._request = self._request or {}, None
        # A later release may have topics that this one cannot parse.
        records = [
            parse(json.dumps(o)) for o in objects if o["topic"] in (*STORED_TOPICS, "status")
        ]
        if request["op"] == "latest":
            self._on_latest(records)
        else:
            self._on_history((request["topic"], request["point"]), records, more)

    def _on_latest(self, records: list[Record]) -> None:
        for record in records:
            stream = (record.topic, record.point)
            if isinstance(record, Status):
                self._run = record.run
            elif self._wants(*stream):
                if self._backfill is not None:
                    self._positions[stream] = Position(max(record.seq - self._backfill, 0))
                self._claim(stream, record.run, record.seq)
        self._backfill = None

    def _on_history(self, stream: Stream, records: list[Record], more: bool) -> None:
        last = self._positions.get(stream, Position(0))
        if stream in self._rescans:
            fresh = [n for n, record in enumerate(records) if not self._has_had(record, last)]
            if fresh or not more:
                del self._rescans[stream]
                self._ready += records[fresh[0] :] if fresh else []
            else:
                self._rescans[stream] = records[-1].seq
        elif last.run and (
            not records or (records[0].seq == last.seq and records[0].run != last.run)
        ):
            # The last record is gone. If the store was deleted, or could not be written, its
            # numbers may have been used again.
            self._rescans[stream], more = 0, True
        else:
            self._ready += (record for record in records if record.seq > last.seq)
        if more:
            self._to_fetch[stream] = None

    def _has_had(self, record: Record, last: Position) -> bool:
        if record.seq > last.seq:
            return False
        if record.run in (last.run, self._run):
            return record.run == last.run
        return last.end is not None and record.end <= last.end

    def _claim(self, stream: Stream, run: str, seq: int) -> None:
        """Notes a `seq` that the service has reached, to be fetched if it is new."""
        last = self._positions.get(stream, Position(0))
        known = (run == last.run and seq <= last.seq) or self._claims.get(stream) == (run, seq)
        if seq and not known and self._wants(*stream):
            self._claims[stream] = (run, seq)
            self._to_fetch[stream] = None
