"""Feeds each point's pipeline from the recordings, and hands the records to the outputs."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from flickerd.cli.analyze_call import Call
from flickerd.cli.analyze_plan import Job, Plan, make_plan
from flickerd.cli.output import say, write
from flickerd.errors import InputError
from flickerd.measure.block import NS, Block, to_datetime, to_ns
from flickerd.records import Cycles, Event, Flicker, Live, Record
from flickerd.sources.joined import Joined
from flickerd.stamper import Stamper

if TYPE_CHECKING:
    from flickerd.measure.pipeline import Pipeline
    from flickerd.measure.rms_log import RmsLog

# Where the first interval of a recording with no start time is put.
_UNDATED_NS = to_ns(datetime(2000, 1, 1, tzinfo=UTC))
# The filters give nothing until they have had this much.
_LEAST_S = 2


def analyze(call: Call) -> None:
    plan = make_plan(call)
    stamper = Stamper(plan.site)
    with _progress(sum(run.rows for run, _ in plan.runs)) as advance:
        measured = (r for run, jobs in plan.runs for r in _measure(call, plan, run, jobs, advance))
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


def _start_ns(call: Call, run: Joined, settle_s: float, notes: list[str]) -> int:
    if call.start:
        if run.head.dated:
            own = to_datetime(run.head.start_ns).isoformat()
            notes.append(f"--start replaces the recording's own start, {own}.")
        return to_ns(call.start)
    if run.head.dated:
        if not run.head.zoned:
            notes.append("Assumed that the recording's times are UTC (--start).")
        return run.head.start_ns
    notes.append(
        f"It has no start time, so the first interval begins {settle_s:g} s in and is dated "
        "2000-01-01 00:00 (--start, --settle-s)."
    )
    return _UNDATED_NS - round(settle_s * NS)


def _meter(call: Call, job: Job) -> "Pipeline | RmsLog":
    if call.rms:
        from flickerd.measure.rms_log import RmsLog

        return RmsLog(job.settings)
    from flickerd.measure.pipeline import Pipeline

    pipeline = Pipeline(job.settings)
    pipeline.topics = frozenset(call.topics)
    return pipeline


def _measure(
    call: Call, plan: Plan, run: Joined, jobs: list[Job], advance: Callable[[int], None]
) -> Iterator[Record]:
    settle_s = jobs[0].settings.settle_s
    start_ns = _start_ns(call, run, settle_s, plan.notes)
    channels = list(dict.fromkeys(k for job in jobs for k in job.channels))
    meters = [(job, _meter(call, job)) for job in jobs]
    said: set[str] = set()

    def say_once(lines: Iterable[str]) -> None:
        for line in lines:
            if line not in said:
                said.add(line)
                say(line)

    # Nothing is shown until the recording proves long enough, so that a refusal stands alone.
    held: list[Record] = []
    span_s = 0.0
    wiring: dict[str, list[str]] = {}
    for block in run.blocks(channels, start_ns):
        for job, meter in meters:
            held += [_honest(r, job) for r in meter.push(_rows_of(job, block, channels))]
            # A warning quotes present values, so only the first of a point's is kept.
            if meter.warnings and job.settings.point not in wiring:
                wiring[job.settings.point] = list(meter.warnings)
        advance(block.samples.shape[1])
        span_s = max(span_s, (block.timebase.utc_ns(block.end) - start_ns) / NS)
        if span_s > max(settle_s + 0.05, _LEAST_S):
            say_once(plan.notes)
            yield from held
            held = []
    if span_s <= max(settle_s + 0.05, _LEAST_S):
        raise InputError(
            f"{run.name}: it is too short. It lasts {span_s:.4g} s, and the first "
            f"{max(settle_s, _LEAST_S):g} s go to settling the meter. Give a longer recording, or "
            f"a smaller --settle-s (the meter needs {_LEAST_S} s)."
        )
    for job, meter in meters:
        yield from (_honest(record, job) for record in meter.finish())
    first_of_kind = {w: file.path for file in reversed(run.files) for w in file.warnings}
    warnings = [f"Warning: {path}: {warning}" for warning, path in first_of_kind.items()]
    for point, lines in wiring.items():
        warnings += [f"Warning: {f'{point}: ' if call.config else ''}{line}" for line in lines]
    say_once(warnings)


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


def _shown(call: Call, records: Iterable[Record]) -> Iterator[Record]:
    """Prints the wanted topics as the records pass through."""
    if call.as_json:
        for record in records:
            wanted = record.topic in call.topics
            if wanted and not write(record.model_dump_json() + "\n") and not call.report:
                return
            yield record
        return
    from flickerd.cli.analyze_table import Tables

    tables = Tables()
    for record in records:
        if record.topic in call.topics and not tables.add(record) and not call.report:
            return
        yield record
    tables.flush()


def _report(call: Call, plan: Plan, records: Iterable[Record]) -> None:
    from flickerd.assess.report import PointInfo, write_report

    assert call.report
    assumed = {"Assumed": " ".join(plan.notes)} if plan.notes else {}
    points = {
        job.settings.point: PointInfo.of(job.settings, {"Files": run.label} | assumed)
        for run, jobs in plan.runs
        for job in jobs
    }
    write_report(records, points, plan.site, call.report)
    say(f"Wrote {call.report}.")
