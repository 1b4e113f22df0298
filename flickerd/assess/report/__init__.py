"""The weekly assessment: one HTML page with no script and nothing to fetch."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any

from flickerd.assess import weekly
from flickerd.assess.point import PointInfo
from flickerd.assess.report.figures import figures
from flickerd.assess.report.render import render
from flickerd.assess.report.spectrum import SpectrumChapter
from flickerd.assess.report.verdict import deciding_week, findings
from flickerd.assess.report.wording import LABELS
from flickerd.assess.table import PointHistory
from flickerd.assess.weekly import Week
from flickerd.errors import InputError
from flickerd.records import Caution, Event, EventKind, Flicker, Plt, Record, Spectrum

# These bound the page, for each point.
WEEKS_IN_DETAIL = 6
EVENTS_LISTED = 24
SPANS_LISTED = 60
# Where `analyze` puts a recording that has no start time.
_UNDATED_S = datetime(2000, 1, 1, tzinfo=UTC).timestamp()


def write_assessment(
    records: Iterable[Record],
    points: Mapping[str, PointInfo],
    site: str,
    out: Path,
    since: datetime | None = None,
    unlisted: PointInfo | None = None,
) -> None:
    """Writes the page. Weeks count from `since`, and `unlisted` is for a point not in `points`."""
    histories: dict[str, PointHistory] = defaultdict(
        PointHistory, {name: PointHistory() for name in points}
    )
    spectra: dict[str, SpectrumChapter] = defaultdict(SpectrumChapter)
    for record in records:
        if isinstance(record, Flicker | Plt | Event):
            histories[record.point].add(record)
        elif isinstance(record, Spectrum):
            spectra[record.point].add(record)
    sections: list[dict[str, Any]] = [
        _section(name, history, points.get(name, unlisted or PointInfo()), since)
        | {"spectrum": spectra[name].render(history.valid_pst())}
        for name, history in histories.items()
        if name in points or history.pst.rows
    ]
    weeks = [week for section in sections for week in section["weeks"]]
    start_s = min((week.start_s for week in weeks), default=None)
    page = render(
        "page.html",
        site=site,
        points=sections,
        start_s=start_s,
        end_s=max((week.end_s for week in weeks), default=None),
        undated=start_s == _UNDATED_S,
        made_s=datetime.now(UTC).timestamp(),
        version=version("flickerd"),
        rules=weekly,
        labels=LABELS,
        cautions=list(Caution),
        spans_listed=SPANS_LISTED,
    )
    try:
        # A file name that is not valid Unicode may be among the settings.
        out.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(
            f"cannot write the report to {out}: {error.strerror}. "
            "Name a file in a directory that exists and that you may write to."
        ) from error


def _section(
    name: str, history: PointHistory, info: PointInfo, since: datetime | None
) -> dict[str, Any]:
    weeks = weekly.weeks_of(history, info.limits, since.timestamp() if since else None)
    return {
        "name": name,
        "settings": info.rows,
        "weeks": weeks,
        "findings": findings(weeks, info.reference_ohm),
        "details": {
            week.number: {"figures": figures(week), "events": _listed(week.events)}
            for week in _in_detail(weeks)
        },
    }


def _in_detail(weeks: Sequence[Week]) -> list[Week]:
    """The week of most flicker, the week furthest over a limit, and then the latest."""
    first = [deciding_week(weeks)]
    for scope in ("total", "own"):
        firm = [
            (c.ratio, w) for w in weeks for c in w.checks if c.scope == scope and not c.provisional
        ]
        first.append(max(firm, key=lambda pair: pair[0])[1] if firm else None)
    chosen = {week.number: week for week in (*first, *reversed(weeks)) if week}
    return list(chosen.values())[:WEEKS_IN_DETAIL]


def _listed(events: Sequence[Event]) -> list[Event]:
    """Takes from each kind in turn, so that a storm of one kind hides no other."""
    by_kind: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        if event.kind != EventKind.LIMIT:  # The plots show these better.
            by_kind[event.kind].append(event)
    in_turn = [event for turn in zip_longest(*by_kind.values()) for event in turn if event]
    return sorted(in_turn[:EVENTS_LISTED], key=lambda event: event.start)
