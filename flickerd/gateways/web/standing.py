"""How a point stands against its limits in the week so far, by the report's own rules."""

import sqlite3
from collections import Counter
from datetime import datetime, time, timedelta, tzinfo
from typing import Any

from flickerd.assess.criteria import JudgedWeek
from flickerd.assess.table import PointHistory
from flickerd.assess.weekly import weeks_of
from flickerd.config.schema import Point
from flickerd.records import Event, Flicker, Plt, parse
from flickerd.store import database
from flickerd.store.reader import SETTINGS_KIND, whole_rows


def week_around(now: datetime, zone: tzinfo) -> tuple[datetime, datetime]:
    """From Monday to Monday, in local time. Its last instant still belongs to it."""
    today = (now - timedelta(microseconds=1)).astimezone(zone).date()
    monday = datetime.combine(today - timedelta(days=today.weekday()), time(), zone)
    return monday, monday + timedelta(days=7)


def standing(
    db: sqlite3.Connection, point: Point, week: tuple[datetime, datetime], zone: tzinfo
) -> dict[str, Any]:
    history, starts_us = PointHistory(), database.period_us(*week)
    damaged: Counter[database.Stream] = Counter()
    events = "event", point.name
    wanted = [
        (stream, database.seq_span(db, stream, starts_us), starts_us)
        for stream in (("flicker", point.name), ("plt", point.name))
    ]
    wanted += [
        (events, range(seq, seq + 1), database.ALL_TIME)
        for seq in _settings(db, events, database.seq_span(db, events, starts_us))
    ]
    for stream, seqs, period_us in wanted:
        for row in whole_rows(db, stream, seqs, period_us, damaged):
            if isinstance(record := parse(row.body), Flicker | Plt | Event):
                history.add(record)
    judged = [
        JudgedWeek.of(each, point.limits) for each in weeks_of(history, week[0].timestamp(), zone)
    ]
    checks = [
        {
            **{name: getattr(check, name) for name in ("scope", "term", "percent", "limit")},
            **{name: getattr(check, name) for name in ("phase", "value", "low", "high")},
            "result": None if check.value is None else check.outcome,
            "referenced": check.scope == "own" and each.total("emission_reference") > 0,
            "indicative": check.indicative,
        }
        for each in judged
        for check in each.checks
    ]
    return {
        "since_s": week[0].timestamp(),
        "valid_intervals": sum(each.pst.valid for each in judged),
        "checks": checks,
        "damaged": damaged.total(),
    }


def _settings(db: sqlite3.Connection, events: database.Stream, week: range) -> list[int]:
    """The `seq` of the week's `settings` events and, to tell a change by, of the one before."""
    found = [week.stop]
    while seq := database.last_holding(db, events, SETTINGS_KIND, range(week.start, found[-1])):
        found.append(seq)
    if found[1:] and (seq := database.last_holding(db, events, SETTINGS_KIND, range(week.start))):
        found.append(seq)
    return found[:0:-1]
