"""`flickerd analyze`: the service's measurements, from recordings."""

import atexit
import gc
import signal
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from flickerd.cli._options import FLAGS, STAMPS
from flickerd.cli._terminal import progress, say
from flickerd.errors import InputError


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


@contextmanager
def _leaving_on_sigterm() -> Iterator[None]:
    """So that other processes are stopped, and unpacked files are removed."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def command(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Recordings of any format, or a directory."),
    ],
    v1: Annotated[str | None, _option("Channels", "CHANNEL", "The supply-side voltage.")] = None,
    v2: Annotated[
        str | None,
        _option(
            "Channels",
            "CHANNEL",
            "The load's voltage: a name or a number from 1; with commas for several phases.",
        ),
    ] = None,
    i: Annotated[str | None, _option("Channels", "CHANNEL", "The load's current, or none.")] = None,
    connection: Annotated[
        str | None,
        _option(
            "Channels",
            "wye|delta",
            "With delta, --v2 is AB,BC or AB,BC,CA, and --i is A,C or A,B,C. "
            "Default: from the channels' names, or else wye (line to neutral).",
        ),
    ] = None,
    exports: Annotated[
        bool | None, _option("Channels", None, "Power may flow out of the load.", "--exports")
    ] = None,
    rms: Annotated[
        bool, _option("Recording", None, "It is a log of cycle or half-cycle rms values.", "--rms")
    ] = False,
    pst_log: Annotated[
        bool, _option("Recording", None, "It is another meter's log of Pst.", "--pst-log")
    ] = False,
    stamps: Annotated[str | None, _option("Recording", *STAMPS)] = None,
    flags: Annotated[str | None, _option("Recording", *FLAGS)] = None,
    p: Annotated[str | None, _option("Channels", "CHANNEL", "With --rms: active power.")] = None,
    q: Annotated[str | None, _option("Channels", "CHANNEL", "With --rms: reactive power.")] = None,
    start: Annotated[
        str | None, _option("Recording", "TIME", "The first sample's time: 2026-01-05T00:09:00Z.")
    ] = None,
    time_zone: Annotated[
        str | None,
        _option(
            "Recording",
            "NAME",
            "That of --start and the files' times, where they have none: Europe/Berlin. "
            "Default: the configuration's, or UTC.",
        ),
    ] = None,
    rate_hz: Annotated[
        float | None, _option("Recording", "HZ", "The sample rate, in place of the file's.")
    ] = None,
    observation: Annotated[
        int | None, _option("Recording", "N", "Which of a PQDIF file's; `inspect` lists them.")
    ] = None,
    mains_hz: Annotated[int | None, _option("Meter", "50|60", "Default: from the signal.")] = None,
    lamp_v: Annotated[
        int | None, _option("Meter", "120|230", "Default: 120 at 60 Hz, and 230 at 50 Hz.")
    ] = None,
    nominal_v: Annotated[
        float | None, _option("Meter", "V", "Line to neutral. Default: the signal's usual level.")
    ] = None,
    base_va: Annotated[float | None, _option("Meter", "VA", "The base power per phase.")] = None,
    thevenin: Annotated[
        str | None, _option("Meter", "METHOD", "regression (the default), threshold or fixed.")
    ] = None,
    initial_ohm: Annotated[
        tuple[float, float] | None, _option("Meter", "R X", "The supply impedance, or a guess.")
    ] = None,
    reference_ohm: Annotated[
        tuple[float, float] | None,
        _option("Meter", "R X", "The impedance that the allocation was agreed for."),
    ] = None,
    settle_s: Annotated[
        float | None,
        _option("Meter", "S", "The time before the first interval. Default: 60; less if need be."),
    ] = None,
    config: Annotated[
        Path | None, _option("Meter", "FILE", "Take all other settings from a configuration.")
    ] = None,
    point: Annotated[
        list[str] | None, _option("Meter", "NAME", "A point of --config. It may be repeated.")
    ] = None,
    topics: Annotated[
        str, _option("Output", "LIST", "Also spectrum; and with --json, cycles and live.")
    ] = "flicker,plt,event",
    as_json: Annotated[bool, _option("Output", None, "One JSON record a line.", "--json")] = False,
    report: Annotated[
        Path | None, _option("Output", "FILE.html", "Also write the weekly assessment.")
    ] = None,
    limits: Annotated[
        str | None,
        _option(
            "Output",
            "LIST",
            "lv, mv, hv, ehv or en50160; and any of pst=, plt=, emission_pst=, emission_plt=.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        _option("Speed", "N", "Meter N pieces at once. Default: 1, or the cluster's workers."),
    ] = None,
    scheduler: Annotated[
        str | None, _option("Speed", "ADDRESS", "Meter them on this Dask cluster.")
    ] = None,
) -> None:
    """Meter flicker in recordings. With no options it says what it assumed."""
    keywords = {name: value for name, value in locals().items() if name not in ("files", "as_json")}
    # The collector would take a sixth of the time that the imports do, and as much at the end.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from flickerd.cli.analyze.table import print_records
    from flickerd.offline import analysis
    from flickerd.offline.options import AnalysisOptions

    options = AnalysisOptions(keywords)
    if options.topics & {"cycles", "live"} and not as_json:
        raise InputError("The topics cycles and live do not fit a table. Add --json.")
    with _leaving_on_sigterm(), analysis.file_errors():
        plan = analysis.plan_for(files, options)
        with progress("Metering", sum(series.files.rows for series in plan.series)) as update:
            measured = analysis.measure(
                plan, lambda note: say(note.line), lambda n: update(advance=n)
            )
            records = print_records(measured, options.topics, as_json, to_the_end=bool(report))
            analysis.write_any_report(plan, records)
            deque(records, maxlen=0)
    if report:
        say(f"Wrote {report}.")
