"""`flickerd.analyze`: feeds each point's meter from the recordings."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from flickerd._base.numbering import RecordNumberer
from flickerd.assess.point import PointInfo, SiteInfo
from flickerd.config.load import load
from flickerd.config.schema import SiteDetails
from flickerd.errors import FlickerdError, InputError
from flickerd.measure.settings import checked
from flickerd.offline.infer import Job, Plan, Series
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions, Keywords, PathName
from flickerd.offline.pools import pool_for
from flickerd.records import STORED_TOPICS, Cycles, Event, EventKind, Flicker, Live, Record
from flickerd.sources.files.formats import open_recordings

if TYPE_CHECKING:
    from flickerd.offline.metering import Batch
    from flickerd.offline.pst_log.plan import PstLog

# The filters take the first to start, and an interval shorter than the second has no record.
_START_S = _SHORTEST_S = 1
_MAX_WARNINGS = 40
_ALONE = (
    "it is metered in this one process, as the `topics` cycles and live are too large to hand "
    "between several."
)


@dataclass(frozen=True)
class Analysis:
    """The records of the chosen topics, what was assumed, and what is odd about the recording."""

    records: list[Record]
    assumptions: list[Note]
    warnings: list[Note]
    # For the report, which must not depend on the topics that were chosen.
    _stored: list[Record] = field(repr=False)
    _points: dict[str, PointInfo] = field(repr=False)
    _site: SiteInfo = field(repr=False)


def analyze(paths: PathName | Iterable[PathName], **options: Unpack[Keywords]) -> Analysis:
    """Meters a recording, several that follow one another, or a directory of them.

    The options are the flags of `flickerd analyze`, with underscores. Raises InputError, a
    ValueError, for an option or a file that cannot be used.
    """
    notes: list[Note] = []
    with file_errors():
        plan = plan_for(paths, AnalysisOptions(options))
        records = list(measure(plan, notes.append))
        write_any_report(plan, records)
    return Analysis(
        [record for record in records if record.topic in plan.options.topics],
        [note for note in notes if not note.is_warning],
        [note for note in notes if note.is_warning],
        [record for record in records if record.topic in STORED_TOPICS],
        _points_of(plan),
        _site_of(plan),
    )


@contextmanager
def file_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not error.filename:
            raise FlickerdError(f"Reading or writing failed: {error}. Check the disk.") from None
        raise InputError(f"{error.filename}: {error.strerror}. Check it, and try again.") from None


def plan_for(paths: PathName | Iterable[PathName], options: AnalysisOptions) -> "Plan | PstLog":
    listed = [paths] if isinstance(paths, str | PathLike) else paths
    if not (files := checked("paths", listed, list[Path])):
        raise InputError("No recording is named. Give a path, or several.")
    if options.pst_log:
        from flickerd.offline.pst_log.plan import PstLog

        return PstLog(options, files)
    if options.scheduler:
        files = [path.absolute() for path in files]
    return Plan(options, open_recordings(files, options.hints))


def measure(
    plan: "Plan | PstLog",
    tell: Callable[[Note], None],
    advance: Callable[[float], None] = lambda _: None,
) -> Iterator[Record]:
    """The records as they are made. `tell` gets each note, and `advance` counts of samples."""
    numberer, untold = RecordNumberer(plan.site), list(plan.notes)
    if not isinstance(plan, Plan):
        yield from map(numberer.number, plan.records(tell))
        return
    options = plan.options
    alone = bool(options.topics & {"cycles", "live"})
    if alone and (options.scheduler or (options.jobs or 1) > 1):
        untold.append(Note(_ALONE, {"topics": sorted(options.topics)}, is_warning=True))
    with nullcontext() if alone else pool_for(options) as pool:
        # Here, so that a wrong option or file is refused before scipy is imported.
        from flickerd.offline.split import batches_of

        for series in plan.series:
            batches = batches_of(series, options.topics, pool, advance)
            yield from map(numberer.number, _records(options, series, batches, untold, tell))


def write_any_report(plan: "Plan | PstLog", records: Iterable[Record]) -> None:
    if plan.options.report:
        from flickerd.assess.report import write_assessment

        write_assessment(records, _points_of(plan), _site_of(plan), plan.options.report)


def _site_of(plan: "Plan | PstLog") -> SiteInfo:
    options = plan.options
    details = load(options.config).report if options.config else SiteDetails()
    return SiteInfo(plan.site, options.hints.zone, details)


def _points_of(plan: "Plan | PstLog") -> dict[str, PointInfo]:
    assumed = {"Assumed": " ".join(note.line for note in plan.notes)} if plan.notes else {}
    if not isinstance(plan, Plan):
        return {plan.point: plan.info(assumed)}
    return {
        job.settings.point: PointInfo.of(job.settings, {"Files": series.files.label} | assumed)
        for series in plan.series
        for job in series.jobs
    }


def _records(
    options: AnalysisOptions,
    series: Series,
    batches: "Iterable[Batch]",
    untold: list[Note],
    tell: Callable[[Note], None],
) -> Iterator[Record]:
    from flickerd.measure.intervals.ledger import Ledger

    files, settle_s = series.files, max(series.jobs[0].settings.settle_s, _START_S)
    enough_s = settle_s + 2 * _SHORTEST_S
    ledgers = [Ledger(job.settings.point) for job in series.jobs]
    wiring: dict[str, None] = {}
    span_s = 0.0
    # Nothing is given until the recording proves long enough, so that a refusal stands alone.
    held: list[Record] = []
    measured = False
    for each in batches:
        job, span_s = series.jobs[each.point], max(span_s, each.span_s)
        whose = f"{job.settings.point}: " if options.config else ""
        wiring.update(dict.fromkeys(whose + line for line in each.warnings))
        records = ledgers[each.point].enter(each.entries, job.settings.limits)
        held += records if job.real_amperes else [_without_units(one, job) for one in records]
        measured = measured or any(isinstance(record, Flicker) for record in records)
        if measured or span_s > enough_s:
            while untold:
                tell(untold.pop(0))
            yield from held
            held = []
    if not measured and span_s <= enough_s:
        lasts = f"{span_s:.4g} s"
        # A COMTRADE recording often ends at a rate that no longer shows the wave.
        if (whole_s := sum(file.span_s(file.rows) for file in files.recordings)) > span_s + 0.05:
            lasts = f"{whole_s:.4g} s, of which only {lasts} are sampled fast enough"
        raise InputError(
            f"{files.name}: it is too short. It lasts {lasts}, and the first {settle_s:g} s "
            f"go to settling the meter, which then needs {enough_s - settle_s:g} s more. "
            "Give a longer recording, or a smaller `settle_s`."
        )
    first_of_kind = {w: file.name for file in reversed(files.recordings) for w in file.warnings}
    for line in [*(f"{path}: {w}" for w, path in first_of_kind.items()), *wiring][-_MAX_WARNINGS:]:
        tell(Note(line, is_warning=True))
    if not measured:
        raise InputError(
            f"{files.name}: nothing could be measured, as no two seconds after settling are free "
            "of gaps and missing values. `flickerd inspect` shows which channel lacks them."
        )


def _without_units(record: Record, job: Job) -> Record:
    """An uncalibrated recording's record, with null for what is not in volts, amperes or ohms."""
    if isinstance(record, Flicker | Live | Cycles):
        record.i_rms = record.p_w = record.q_var = None
    if isinstance(record, Flicker | Live):
        record.v2_rms = record.v2_rms if job.real_volts else None
        if record.thevenin:
            record.thevenin.r_ohm = record.thevenin.x_ohm = None
            record.thevenin.r0_ohm = record.thevenin.x0_ohm = None
    if isinstance(record, Live) and not job.real_volts:
        record.v1_rms = None
    if isinstance(record, Flicker):
        record.line = None
    if isinstance(record, Event) and record.kind == EventKind.IMPEDANCE_CHANGE:
        record.before_ohm = record.after_ohm = None
        record.message = "The supply impedance changed"
    return record
