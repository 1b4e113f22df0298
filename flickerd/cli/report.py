"""`flickerd report`: the weekly assessment, from the store."""

from pathlib import Path
from typing import Annotated

import typer

import flickerd
from flickerd.cli._options import Since, Until, Zone
from flickerd.cli._terminal import say


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")],
    since: Since = None,
    until: Until = None,
    point: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this point. May be repeated.")
    ] = None,
    time_zone: Zone = None,
) -> None:
    """Judge each week against the limits, in one printable HTML page."""
    stored = flickerd.read_store(
        config, points=point, since=since, until=until, time_zone=time_zone
    )
    try:
        for note in flickerd.write_report(stored, out):
            say(note.line)
    finally:
        # What is left out may also be why there is nothing to report.
        for warning in stored.left_out.warnings:
            say(f"warning: {warning}")
    say(f"Wrote {out}")
