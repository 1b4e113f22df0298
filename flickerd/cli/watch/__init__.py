"""`flickerd watch`."""

from pathlib import Path
from typing import Annotated

import typer

from flickerd.errors import InputError

BACKFILL_RECORDS = 48


def command(
    endpoint: Annotated[
        str, typer.Argument(help="The service's publish.bind.")
    ] = "tcp://127.0.0.1:5556",
    query: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="Its publish.query, to show recent records too."),
    ] = None,
    point: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this point; may be repeated.")
    ] = None,
    intervals: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N whole intervals.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
    topics: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="With --json: these topics, not all but cycles."),
    ] = None,
    server_key: Annotated[
        str | None, typer.Option(metavar="KEY", help="The service's public key, or its file.")
    ] = None,
    secret_key_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="This client's secret key.")
    ] = None,
) -> None:
    """Show a running service: its state, levels, impedance, latest intervals and events."""
    from flickerd.cli.watch import loop
    from flickerd.client import Subscriber
    from flickerd.records import topics_in

    if topics is not None and not as_json:
        raise InputError("--topics applies only to JSON. Add --json, or leave it out.")
    usual = "flicker,plt,event,live,status" + (",spectrum" if as_json else "")
    shown = topics_in(usual if topics is None else topics)
    with Subscriber(
        _with_transport(endpoint),
        query=query and _with_transport(query),
        topics={*shown, "flicker", "status"},
        points=point or (),
        backfill=BACKFILL_RECORDS if query else None,
        server_key=server_key,
        secret_key_file=secret_key_file,
    ) as subscriber:
        view = loop.choose_view(endpoint, shown if as_json else None)
        loop.run(subscriber, view, intervals, point or ())


def _with_transport(endpoint: str) -> str:
    return endpoint if "://" in endpoint else f"tcp://{endpoint}"
