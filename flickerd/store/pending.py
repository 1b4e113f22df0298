"""Rows that wait in memory until the database takes them."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from itertools import chain, islice

from flickerd.store.database import Row, Stream

MAX_BYTES = 32 * 2**20


class PendingRows:
    def __init__(self) -> None:
        self._rows: defaultdict[Stream, deque[Row]] = defaultdict(deque)
        self._bytes: Counter[Stream] = Counter()
        self.dropped = 0

    def __len__(self) -> int:
        return sum(map(len, self._rows.values()))

    def add(self, row: Row) -> None:
        self._rows[row[:2]].append(row)
        self._bytes[row[:2]] += len(row.body)
        while self._bytes.total() > MAX_BYTES:
            # From the bulkiest stream, so that spectra or a storm of events cannot push out Pst.
            self._pop(self._bytes.most_common(1)[0][0])
            self.dropped += 1

    def of(self, stream: Stream) -> deque[Row]:
        return self._rows.get(stream, deque())

    def first(self, count: int) -> list[Row]:
        return list(islice(chain.from_iterable(self._rows.values()), count))

    def remove(self, first: Iterable[Row]) -> None:
        for row in first:
            self._pop(row[:2])

    def _pop(self, stream: Stream) -> None:
        self._bytes[stream] -= len(self._rows[stream].popleft().body)
