"""Counts a week's rapid voltage changes by size and by hour."""

from collections import Counter
from datetime import datetime, tzinfo
from typing import NamedTuple

from flickerd.assess.weekly import Week


class SizeCounts(NamedTuple):
    """The changes from `size_pct` up to the next whole per cent."""

    size_pct: int
    total: int
    most_in_an_hour: int
    most_in_a_day: int
    # For each hour of the local day, over the whole week.
    by_hour: list[int]


def counts_by_size(week: Week, zone: tzinfo) -> list[SizeCounts]:
    rows = []
    for size_pct in sorted({size for _, size in week.rapid_changes}):
        hours: Counter[object] = Counter()
        days: Counter[object] = Counter()
        by_hour = [0] * 24
        for (start_s, size), count in week.rapid_changes.items():
            if size == size_pct:
                time = datetime.fromtimestamp(start_s, zone)
                hours[time.date(), time.hour, time.fold] += count
                days[time.date()] += count
                by_hour[time.hour] += count
        rows.append(
            SizeCounts(size_pct, days.total(), max(hours.values()), max(days.values()), by_hour)
        )
    return rows
