"""`flickerd web`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    bind: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Default: web.bind, or 127.0.0.1:8556."),
    ] = None,
) -> None:
    """Serve a page and a JSON interface that show the site, until stopped."""
    from flickerd.service.system.signals import Signals

    with Signals() as signals:
        from flickerd.gateways.web.server import run

        run(config, bind, signals)
