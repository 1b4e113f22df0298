"""`flickerd export`."""

import io
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from flickerd._base.period import period
from flickerd.cli._options import Since, Until
from flickerd.errors import FlickerdError, InputError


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
) -> None:
    """Print stored records, as CSV unless --json."""
    from flickerd.config.load import load
    from flickerd.records import STORED_TOPICS, topics_in
    from flickerd.store.export import write_csv
    from flickerd.store.reader import read_json

    chosen = topics_in(topics, STORED_TOPICS)
    first, last = period(since, until)
    settings = load(config)
    read = partial(read_json, settings.store.directory, chosen)
    names = [each.name for each in settings.point]
    for name in point or ():
        # A point that has left the configuration may still be in the store.
        if name not in names and not any(read(points=[name])):
            raise InputError(f"There is no point {name!r}. Choose from {', '.join(names)}.")
    bodies = partial(read, first, last, point or ())
    try:
        if as_json:
            sys.stdout.buffer.writelines(body + b"\n" for body in bodies())
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            write_csv(bodies, chosen, sys.stdout)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FlickerdError(
            f"The output is incomplete: {error.strerror}. Send it to another disk."
        ) from None
