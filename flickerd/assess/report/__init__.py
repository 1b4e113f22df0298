"""The weekly assessment: one HTML page with no script and nothing to fetch."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path
from typing import Any

from flickerd.assess import criteria, weekly
from flickerd.assess.archive import Archive
from flickerd.assess.criteria import JudgedWeek
from flickerd.assess.point import PointInfo, SiteInfo, StoreFacts
from flickerd.assess.provenance import Provenance
from flickerd.assess.report import caveats, plain
from flickerd.assess.report.figures import figures
from flickerd.assess.report.moments import worst_moments
from flickerd.assess.report.rapid_changes import counts_by_size
from flickerd.assess.report.render import render
from flickerd.assess.report.spectrum import SpectrumChapter
from flickerd.assess.report.verdict import deciding_week, findings
from flickerd.assess.report.wording import LABELS, listed
from flickerd.assess.table import PointHistory
from flickerd.errors import InputError
from flickerd.records import Event, Flicker, Plt, Record, Spectrum

# These bound the page, for each point.
WEEKS_IN_DETAIL = 6
EVENTS_LISTED = 24
SPANS_LISTED = 60
CHANGES_LISTED = 200
# Where `analyze` puts a recording that has no start time.
_UNDATED_S = datetime(2000, 1, 1, tzinfo=UTC).timestamp()


def write_assessment(
    records: Iterable[Record],
    points: Mapping[str, PointInfo],
    site: SiteInfo,
    out: Path,
    since: datetime | None = None,
    unlisted: PointInfo | None = None,
) -> list[str]:
    """Writes the page, and gives what its author should know before sending it.

    Weeks count from `since`, and `unlisted` is for a point not in `points`.
    """
    histories: dict[str, PointHistory] = defaultdict(
        PointHistory, {name: PointHistory() for name in points}
    )
    spectra: dict[str, SpectrumChapter] = defaultdict(SpectrumChapter)
    for record in records:
        if isinstance(record, Flicker | Plt | Event):
            histories[record.point].add(record)
        elif isinstance(record, Spectrum):
            spectra[record.point].add(record)
    facts = site.store_facts()
    sections: list[dict[str, Any]] = [
        _section(name, history, points.get(name, unlisted or PointInfo()), site, facts, since)
        | {"spectrum": spectra[name].render(history.valid_pst())}
        for name, history in histories.items()
        if name in points or history.pst.rows
    ]
    customers = list(dict.fromkeys(s["info"].details.customer or s["name"] for s in sections))
    page = render(
        "page.html",
        site=site,
        zone=site.zone,
        points=sections,
        customers=customers,
        other_points=facts.other_points,
        undated_s=_UNDATED_S,
        made_s=datetime.now(UTC).timestamp(),
        version=version("flickerd"),
        rules=weekly,
        pst_99_factor=criteria.PST_99_FACTOR,
        labels=LABELS,
        plain=plain,
        spans_listed=SPANS_LISTED,
        changes_listed=CHANGES_LISTED,
    )
    try:
        # A file name that is not valid Unicode may be among the settings.
        out.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(
            f"cannot write the report to {out}: {error.strerror}. "
            "Name a file in a directory that exists and that you may write to."
        ) from error
    several = (
        f"The report holds several customers' results: {listed(customers)}. "
        "Before you send it to one of them, make it again with `point`."
    )
    return [several] * (len(customers) > 1)


def _section(
    name: str,
    history: PointHistory,
    info: PointInfo,
    site: SiteInfo,
    facts: StoreFacts,
    since: datetime | None,
) -> dict[str, Any]:
    weeks = [
        JudgedWeek.of(week, info.limits)
        for week in weekly.weeks_of(history, since.timestamp() if since else None, site.zone)
    ]
    provenance = history.settings.provenance()
    if info.used is not None:
        provenance = Provenance(info.used, [], [])
    reference = provenance.last.get("thevenin.reference_ohm")
    if not weekly.referenced(weeks):
        reference = reference or (info.today or {}).get("thevenin.reference_ohm")
    archive = site.raw_directory and Archive(
        site.raw_directory, history.settings.events, info.today
    )
    return {
        "name": name,
        "info": info,
        "weeks": weeks,
        "findings": findings(weeks, reference),
        "data": [*caveats.about_the_data(weeks, provenance)] * bool(weeks),
        "omissions": facts.omissions.get(name, ()),
        "provenance": provenance,
        "seal": facts.seals.get(name),
        "moments": worst_moments(weeks, archive) if archive else None,
        "details": {
            week.number: {
                "figures": figures(week, site.zone),
                "events": _listed(week.events),
                "rapid_changes": counts_by_size(week, site.zone),
            }
            for week in _in_detail(weeks)
        },
    }


def _in_detail(weeks: Sequence[JudgedWeek]) -> list[JudgedWeek]:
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
        by_kind[event.kind].append(event)
    in_turn = [event for turn in zip_longest(*by_kind.values()) for event in turn if event]
    return sorted(in_turn[:EVENTS_LISTED], key=lambda event: event.start)
