"""`flickerd export`."""

import io
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from flickerd.cli._options import Since, Until, Zone
from flickerd.cli._terminal import say
from flickerd.errors import FlickerdError


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    topics: Annotated[
        str, typer.Option(metavar="LIST", help="Topics, with commas.")
    ] = "flicker,plt,event,spectrum",
    point: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this point; may be repeated.")
    ] = None,
    since: Since = None,
    until: Until = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
    last_seq: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Stop at these records, as a report's checksum says."),
    ] = None,
    comtrade: Annotated[
        Path | None,
        typer.Option(metavar="FILE.cfg", help="Write that time's raw waveforms, not records."),
    ] = None,
    time_zone: Zone = None,
) -> None:
    """Print stored records, as CSV unless --json; or write waveforms as COMTRADE."""
    from flickerd.store.export import write_csv
    from flickerd.store.reader import read_json, read_store
    from flickerd.store.seal import last_seq_in

    stored = read_store(
        config, topics=topics, points=point, since=since, until=until, time_zone=time_zone
    )
    if comtrade:
        from flickerd.offline.waveforms import export_comtrade

        for note in export_comtrade(stored, comtrade):
            say(note.line)
        return
    if last_seq is not None:
        stored = replace(stored, last_seq=last_seq_in(last_seq))
    try:
        if as_json:
            sys.stdout.buffer.writelines(body + b"\n" for body in read_json(stored))
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            write_csv(stored, sys.stdout)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FlickerdError(
            f"The output is incomplete: {error.strerror}. Send it to another disk."
        ) from None
    for warning in stored.left_out.warnings:
        say(f"warning: {warning}")
