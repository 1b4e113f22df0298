"""`flickerd watch`."""

from pathlib import Path
from typing import Annotated

import typer

from flickerd.cli._options import SecretKeyFile, ServerKey, Zone
from flickerd.errors import InputError

BACKFILL_RECORDS = 48


def command(
    endpoint: Annotated[
        str | None,
        typer.Argument(help="The service's publish.bind. Default: tcp://127.0.0.1:5556."),
    ] = None,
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
    server_key: ServerKey = None,
    secret_key_file: SecretKeyFile = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The service's own, for its sockets, keys and time zone."
        ),
    ] = None,
    time_zone: Zone = None,
) -> None:
    """Show a running service: its state, levels, impedance, latest intervals and events."""
    from flickerd.cli.watch import loop
    from flickerd.client import Subscriber
    from flickerd.client._local import route_to
    from flickerd.config.load import load, zone_given
    from flickerd.config.schema import Publish
    from flickerd.records import topics_in

    if topics is not None and not as_json:
        raise InputError("--topics applies only to JSON. Add --json, or leave it out.")
    usual = "flicker,plt,event,live,status" + (",spectrum" if as_json else "")
    shown = topics_in(usual if topics is None else topics)
    loaded = load(config) if config else None
    zone = zone_given(time_zone, loaded)
    route = route_to(loaded.publish if loaded else Publish(query=None), server_key, secret_key_file)
    route["endpoint"] = _with_transport(endpoint) if endpoint else route["endpoint"]
    route["query"] = _with_transport(query) if query else route["query"]
    with Subscriber(
        **route,
        topics={*shown, "flicker", "status"},
        points=point or (),
        backfill=BACKFILL_RECORDS if route["query"] else None,
    ) as subscriber:
        view = loop.choose_view(endpoint or route["endpoint"], shown if as_json else None, zone)
        loop.run(subscriber, view, intervals, point or ())


def _with_transport(endpoint: str) -> str:
    return endpoint if "://" in endpoint else f"tcp://{endpoint}"
