"""`flickerd.write_report`: the weekly assessment of an analysis, a store or any records."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

from flickerd.assess.point import PointInfo, SiteInfo, StoreFacts
from flickerd.assess.report import write_assessment
from flickerd.assess.report.wording import counted
from flickerd.errors import InputError
from flickerd.measure.in_force import as_configured
from flickerd.offline.analysis import Analysis
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions, PathName, check_page
from flickerd.records import STORED_TOPICS, Event, Header, Record, parse
from flickerd.store.database import FILE_NAME
from flickerd.store.reader import StoredRecords, points_in, read_json, settings_events
from flickerd.store.seal import Seal


def write_report(
    source: Analysis | Iterable[Record],
    out: PathName,
    *,
    limits: str | Mapping[str, str | float] | None = None,
) -> list[Note]:
    """Writes one HTML page from what `analyze` or `read_store` gave, or from a list of records.

    `limits` is as for `analyze`, and replaces those of the analysis or the configuration. The
    result is a list of warnings, for the author to read before the page is sent.
    """
    out, override = Path(out), AnalysisOptions({"limits": limits}).meter
    records: Iterable[Record]
    warnings, since = [], None
    if isinstance(source, StoredRecords):
        if out.resolve() == source.source.resolve() or out.name.startswith(FILE_NAME):
            raise InputError(
                f"The report would overwrite {out}. Give `out` a name ending in .html."
            )
        reading = _StoreReading(source)
        (records, site), points, since = reading.begin(), reading.points, source.since
        if not source.points and reading.others:
            warnings.append(f"{reading.about_others} They are not in the report.")
    else:
        check_page("out", out)
        records = source._stored if isinstance(source, Analysis) else list(source)
        if not records or not all(isinstance(record, Header) for record in records):
            raise InputError("There is nothing to report. Give an analysis, a store or records.")
        points, site = {}, SiteInfo(", ".join(dict.fromkeys(record.site for record in records)))
        if isinstance(source, Analysis):
            points, site = source._points, source._site
    points = {name: replace(info, **override) for name, info in points.items()}
    warnings += write_assessment(records, points, site, out, since, PointInfo(**override))
    return [Note(warning, is_warning=True) for warning in warnings]


class _StoreReading:
    """One pass over a store, which seals each point's records as they go by."""

    def __init__(self, store: StoredRecords) -> None:
        config = store.config
        configured = (
            {
                point.name: PointInfo(
                    point.limits, point.report, today=as_configured(config, point)
                )
                for point in config.point
            }
            if config
            else {}
        )
        self.points = {
            name: configured.get(name, PointInfo()) for name in store.points or configured
        }
        self.others = [
            name for name in points_in(store.directory) if config and name not in configured
        ]
        self._store = replace(store, topics=STORED_TOPICS, points=tuple(self.points))
        self._seals: dict[str, Seal] = {}

    @property
    def about_others(self) -> str:
        return (
            f"The store has results for {', '.join(self.others)}, which the configuration does not "
            "name. If a point was renamed, give its old name with `point`."
        )

    def begin(self) -> tuple[Iterator[Record], SiteInfo]:
        store, records = self._store, self._records()
        if not (first := next(records, None)):
            fix = "Let `flickerd run` measure first."
            if store.since or store.until:
                fix = "Widen `since` and `until`."
            others = f" {self.about_others}" * bool(self.others)
            raise InputError(
                f"The store in {store.directory} has nothing to report for "
                f"{', '.join(self.points) or 'any point'}. {fix}{others}"
            )
        site = SiteInfo(first.site, store.zone, store_facts=self._facts)
        if config := store.config:
            raw = config.recording.directory if config.recording else None
            site = replace(site, name=config.site, details=config.report, raw_directory=raw)
        earlier = settings_events(replace(store, until=store.since)) if store.since else ()
        return chain(earlier, [first], records), site

    def _records(self) -> Iterator[Record]:
        store = self._store
        for body in read_json(store):
            record = parse(body)
            if record.point not in self._seals:
                self._seals[record.point] = Seal(record.point, store)
            self._seals[record.point].add(record, body)
            # An interval that runs past the end holds flicker from outside the period.
            if store.until is None or record.end <= store.until or isinstance(record, Event):
                yield record

    def _facts(self) -> StoreFacts:
        left_out, omissions = self._store.left_out, {}
        for point in {*self.points, *self._seals}:
            damaged = sum(count for (_, name), count in left_out.damaged.items() if name == point)
            causes = {
                f"{counted(damaged, 'stored record')} could not be read": damaged,
                "The newest results had not yet been stored": left_out.waiting,
                "Some results had not yet been recovered from a damaged store": left_out.salvaging,
            }
            omissions[point] = [
                f"{cause}, and may bear on the verdict." for cause in causes if causes[cause]
            ]
        return StoreFacts(self._seals, omissions, self.others)
