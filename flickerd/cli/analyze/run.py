"""Feeds each point's pipeline from the recordings, and hands the records to the outputs."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from flickerd._base.blocks import NS, Block
from flickerd._base.numbering import RecordNumberer
from flickerd.cli._terminal import say, write
from flickerd.errors import FlickerdError, InputError
from flickerd.offline.infer import Job, Plan, Run, make_plan
from flickerd.offline.options import AnalysisOptions
from flickerd.records import Cycles, Event, Flicker, Live, Record

if TYPE_CHECKING:
    from flickerd.measure.meter import Meter
    from flickerd.measure.rms import RmsLog

# The filters take the first to start, and an interval shorter than the second has no record.
_START_S = _SHORTEST_S = 1
_MAX_WARNINGS = 40


def analyze(call: AnalysisOptions) -> None:
    try:
        _carry_out(call, make_plan(call))
    except OSError as error:
        if not error.filename:
            raise FlickerdError(f"Reading or writing failed: {error}. Check the disk.") from None
        raise InputError(f"{error.filename}: {error.strerror}. Check it, and try again.") from None


def _carry_out(call: AnalysisOptions, plan: Plan) -> None:
    stamper, unsaid = RecordNumberer(plan.site), list(plan.notes)
    with _progress(sum(run.files.rows for run in plan.runs)) as advance:
        measured = (record for run in plan.runs for record in _measure(call, run, unsaid, advance))
        records = _shown(call, map(stamper.stamp, measured))
        if call.report:
            _report(call, plan, records)
        deque(records, maxlen=0)


@contextmanager
def _progress(rows: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("Metering", total=rows)
        yield lambda count: bar.advance(task, count)


def _meter(call: AnalysisOptions, job: Job) -> "Meter | RmsLog":
    if call.rms:
        from flickerd.measure.rms import RmsLog

        return RmsLog(job.settings)
    from flickerd.measure.meter import Meter

    pipeline = Meter(job.settings)
    pipeline.topics = frozenset(call.topics)
    return pipeline


def _measure(
    call: AnalysisOptions, run: Run, notes: list[str], advance: Callable[[int], None]
) -> Iterator[Record]:
    files, settle_s = run.files, run.jobs[0].settings.settle_s
    least_s = max(settle_s, _START_S) + _SHORTEST_S
    channels = list(dict.fromkeys(k for job in run.jobs for k in job.channels))
    meters = [(job, _meter(call, job)) for job in run.jobs]
    wiring: dict[str, None] = {}
    span_s = 0.0

    def batches() -> Iterator[list[Record]]:
        nonlocal span_s
        for block in files.blocks(channels, run.start_ns):
            advance(block.samples.shape[1])
            span_s = max(span_s, (block.timebase.utc_ns(block.end) - run.start_ns) / NS)
            for job, meter in meters:
                yield [_honest(r, job) for r in meter.push(_rows_of(job, block, channels))]
                whose = f"{job.settings.point}: " if call.config else ""
                wiring.update(dict.fromkeys(whose + line for line in meter.warnings))
        for job, meter in meters:
            yield [_honest(record, job) for record in meter.finish()]

    # Nothing is shown until the recording proves long enough, so that a refusal stands alone.
    held: list[Record] = []
    measured = False
    for batch in batches():
        held += batch
        measured = measured or any(isinstance(record, Flicker) for record in batch)
        if measured or span_s > least_s + _SHORTEST_S:
            while notes:
                say(notes.pop(0))
            yield from held
            held = []
    if not measured and span_s <= least_s + _SHORTEST_S:
        raise InputError(
            f"{files.name}: it is too short. It lasts {span_s:.4g} s, and the first "
            f"{max(settle_s, _START_S):g} s go to settling the meter. Give a longer recording, or "
            "a smaller --settle-s."
        )
    first_of_kind = {w: file.path for file in reversed(files.files) for w in file.warnings}
    for line in [*(f"{path}: {w}" for w, path in first_of_kind.items()), *wiring][-_MAX_WARNINGS:]:
        say(f"Warning: {line}")
    if not measured:
        raise InputError(
            f"{files.name}: nothing could be measured, as no two seconds after settling are free "
            "of gaps and missing values. `flickerd inspect` shows which channel lacks them."
        )


def _rows_of(job: Job, block: Block, channels: list[int]) -> Block:
    samples = block.samples
    if list(job.channels) != channels:
        samples = samples[[channels.index(k) for k in job.channels]]
    return replace(block, samples=samples if (job.factors == 1).all() else samples * job.factors)


def _honest(record: Record, job: Job) -> Record:
    """Takes out whatever would pass for volts, amperes or ohms, and is not."""
    if job.real_amperes:
        return record
    if isinstance(record, Flicker | Live | Cycles):
        record.i_rms = record.p_w = record.q_var = None
    if isinstance(record, Flicker | Live):
        record.v2_rms = record.v2_rms if job.real_volts else None
        if record.thevenin:
            record.thevenin.r_ohm = record.thevenin.x_ohm = None
    if isinstance(record, Live) and not job.real_volts:
        record.v1_rms = None
    if isinstance(record, Flicker):
        record.line = None
    if isinstance(record, Event) and record.kind == "impedance_change":
        record.before_ohm = record.after_ohm = None
        record.message = "The supply impedance changed"
    return record


def _shown(call: AnalysisOptions, records: Iterable[Record]) -> Iterator[Record]:
    """Prints the wanted topics as the records pass through."""
    if call.as_json:
        for record in records:
            wanted = record.topic in call.topics
            if wanted and not write(record.model_dump_json() + "\n") and not call.report:
                return
            yield record
        return
    from flickerd.cli.analyze.table import Tables

    tables = Tables()
    for record in records:
        if record.topic in call.topics and not tables.add(record) and not call.report:
            return
        yield record
    tables.flush()


def _report(call: AnalysisOptions, plan: Plan, records: Iterable[Record]) -> None:
    from flickerd.assess.report import PointInfo, write_report

    assert call.report
    assumed = {"Assumed": " ".join(plan.notes)} if plan.notes else {}
    points = {
        job.settings.point: PointInfo.of(job.settings, {"Files": run.files.label} | assumed)
        for run in plan.runs
        for job in run.jobs
    }
    write_report(records, points, plan.site, call.report)
    say(f"Wrote {call.report}.")
