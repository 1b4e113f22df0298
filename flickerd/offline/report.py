"""`flickerd.write_report`: the weekly assessment of an analysis, a store or any records."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

from flickerd.assess.point import PointInfo
from flickerd.assess.report import write_assessment
from flickerd.config.schema import Config, Point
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
    """The records as a stream, the points to show, and the site."""
    if out.resolve() == store.source.resolve() or out.name.startswith(FILE_NAME):
        raise InputError(f"The report would overwrite {out}. Give `out` a name ending in .html.")
    config, until = store.config, store.until
    configured = {point.name: _info(config, point) for point in config.point} if config else {}
    points = {name: configured.get(name, PointInfo()) for name in store.points or configured}
    records = (
        record
        for record in replace(store, topics=STORED_TOPICS, points=tuple(points))
        # An interval that runs past the end holds flicker from outside the period.
        if until is None or record.end <= until or isinstance(record, Event)
    )
    if not (first := next(records, None)):
        whose = ", ".join(points) or "any point"
        narrowed = store.since or until
        fix = "Widen `since` and `until`" if narrowed else "Let `flickerd run` measure first"
        raise InputError(
            f"The store in {store.directory} has nothing to report for {whose}. {fix}."
        )
    return chain([first], records), points, config.site if config else first.site


def _info(config: Config, point: Point) -> PointInfo:
    card = config.card_of(point)
    rate_hz = card.sample_rate_hz * card.oversample
    return PointInfo.of(MeterSettings.of_point(config, point, card, rate_hz, {}))
