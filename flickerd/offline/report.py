"""`flickerd.write_report`: the weekly assessment of an analysis, a store or any records."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

from flickerd.assess.point import PointInfo
from flickerd.assess.report import write_assessment
from flickerd.errors import InputError
from flickerd.measure.settings import MeterSettings
from flickerd.offline.analysis import Analysis
from flickerd.offline.options import AnalysisOptions, PathName, check_page
from flickerd.records import STORED_TOPICS, Event, Header, Record
from flickerd.store.database import FILE_NAME
from flickerd.store.reader import StoredRecords


def write_report(
    source: Analysis | Iterable[Record],
    out: PathName,
    *,
    limits: str | Mapping[str, str | float] | None = None,
) -> None:
    """Writes one HTML page from what `analyze` or `read_store` gave, or from a list of records.

    `limits` is as for `analyze`, and replaces those of the analysis or the configuration.
    """
    out, override = Path(out), AnalysisOptions({"limits": limits}).meter
    if isinstance(source, StoredRecords):
        (records, points, site), since = _from_store(source, out), source.since
    else:
        check_page("out", out)
        records, since = source._stored if isinstance(source, Analysis) else list(source), None
        if not records or not all(isinstance(record, Header) for record in records):
            raise InputError("There is nothing to report. Give an analysis, a store or records.")
        points = source._points if isinstance(source, Analysis) else {}
        site = ", ".join(dict.fromkeys(record.site for record in records))
    points = {name: replace(info, **override) for name, info in points.items()}
    write_assessment(records, points, site, out, since, PointInfo(**override))


def _from_store(
    store: StoredRecords, out: Path
) -> tuple[Iterable[Record], dict[str, PointInfo], str]:
    """The records as a stream, the configured points among them, and the site."""
    if out.resolve() == store.source.resolve() or out.name.startswith(FILE_NAME):
        raise InputError(f"The report would overwrite {out}. Give `out` a name ending in .html.")
    config, until, points = store.config, store.until, {}
    for card in config.card if config else ():
        assert config
        for point in config.points_on(card):
            rate_hz = card.sample_rate_hz * card.oversample
            points[point.name] = PointInfo.of(
                MeterSettings.of_point(config, point, card, rate_hz, {})
            )
    points = {name: points[name] for name in store.points or points if name in points}
    records = (
        record
        for record in replace(store, topics=STORED_TOPICS, points=store.points or tuple(points))
        # An interval that runs past the end holds flicker from outside the period.
        if until is None or record.end <= until or isinstance(record, Event)
    )
    if not (first := next(records, None)):
        whose = ", ".join(store.points or points) or "any point"
        fix = (
            "Widen `since` and `until`"
            if store.since or until
            else "Let `flickerd run` measure first"
        )
        raise InputError(
            f"The store in {store.directory} has nothing to report for {whose}. {fix}."
        )
    return chain([first], records), points, config.site if config else first.site
