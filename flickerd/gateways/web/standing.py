"""How a point stands against its limits in the week so far, by the report's own rules."""

import sqlite3
from collections import Counter
from datetime import datetime, time, timedelta, tzinfo
from typing import Any

from flickerd.assess.criteria import JudgedWeek
from flickerd.assess.table import PointHistory
from flickerd.assess.weekly import weeks_of
from flickerd.config.schema import Point
from flickerd.records import Flicker, Plt, parse
from flickerd.store import database
from flickerd.store.reader import whole_rows


def week_around(now: datetime, zone: tzinfo) -> tuple[datetime, datetime]:
    """From Monday to Monday, in local time. Its last instant still belongs to it."""
    today = (now - timedelta(microseconds=1)).astimezone(zone).date()
    monday = datetime.combine(today - timedelta(days=today.weekday()), time(), zone)
    return monday, monday + timedelta(days=7)


def standing(
    db: sqlite3.Connection | None, point: Point, week: tuple[datetime, datetime], zone: tzinfo
) -> dict[str, Any]:
    history, starts_us = PointHistory(), database.period_us(*week)
    damaged: Counter[database.Stream] = Counter()
    for stream in (("flicker", point.name), ("plt", point.name)):
        seqs = database.seq_span(db, stream, starts_us) if db else range(0)
        for row in whole_rows(db, stream, seqs, starts_us, damaged) if db else ():
            if isinstance(record := parse(row.body), Flicker | Plt):
                history.add(record)
    judged = [
        JudgedWeek.of(each, point.limits) for each in weeks_of(history, week[0].timestamp(), zone)
    ]
    checks = [
        {
            **{name: getattr(check, name) for name in ("scope", "term", "percent", "limit")},
            **{name: getattr(check, name) for name in ("phase", "value", "low", "high")},
            "result": "exceeds" if check.exceeded else "undecided" if check.undecided else "within",
            "indicative": check.indicative,
        }
        for each in judged
        for check in each.checks
        if check.value is not None
    ]
    return {
        "since_s": week[0].timestamp(),
        "valid_intervals": sum(each.pst.valid for each in judged),
        "checks": checks,
        "damaged": damaged.total(),
    }
