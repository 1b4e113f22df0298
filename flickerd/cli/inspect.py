"""`flickerd inspect`: what a recording holds."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import flickerd
from flickerd.cli._terminal import printable, show, write
from flickerd.errors import with_flags


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording of any format.")],
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object.")] = False,
    rate_hz: Annotated[
        float | None, typer.Option(metavar="HZ", help="The sample rate, in place of the file's.")
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="That of times with no zone. Default: UTC."),
    ] = None,
    observation: Annotated[
        int | None,
        typer.Option(metavar="N", help="Of a PQDIF file. Default: the first with waveforms."),
    ] = None,
) -> None:
    """List a recording's rate, length, start and channels, and what is odd about it."""
    found = flickerd.inspect(file, rate_hz=rate_hz, time_zone=time_zone, observation=observation)
    start = found.start and found.start.isoformat().replace("+00:00", "Z")
    summary = asdict(found) | {"start": start, "warnings": list(map(with_flags, found.warnings))}
    summary["observations"] = [
        asdict(each) | {"start": each.start.isoformat().replace("+00:00", "Z")}
        for each in found.observations
    ]
    if not found.observations:
        del summary["observations"]
    if as_json:
        write(json.dumps(summary, allow_nan=False) + "\n")
    else:
        _show(summary)


def _show(summary: dict[str, Any]) -> None:
    from rich import box
    from rich.table import Table

    def number(value: float | None, unit: str = "", digits: int = 9) -> str:
        return "unknown" if value is None else f"{value:.{digits}g}{unit}"

    write(
        f"Format       {summary['format']}\n"
        f"Sample rate  {number(summary['sample_rate_hz'], ' Hz')}\n"
        f"Samples      {summary['samples']}\n"
        f"Duration     {number(summary['duration_s'], ' s', 7)}\n"
        f"Start        {summary['start'] or 'unknown'}\n\n"
    )
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("#", justify="right")
    table.add_column("Channel", overflow="fold")
    table.add_column("rms", justify="right")
    table.add_column("Unit")
    for k, channel in enumerate(summary["channels"], 1):
        name, unit = printable(channel["name"]), printable(channel["unit"])
        table.add_row(str(k), name, number(channel["rms"], digits=6), unit)
    show(table)
    if observations := summary.get("observations"):
        columns = "#", "Observation", "Start", "Holds"
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for observation in observations:
            table.add_row(*(printable(str(value)) for value in observation.values()))
        show("")
        show(table)
    for warning in summary["warnings"]:
        show(f"Warning: {printable(warning)}")
