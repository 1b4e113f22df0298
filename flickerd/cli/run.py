"""`flickerd run`: the service."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The configuration file.")],
) -> None:
    """Measure from the cards and publish, until stopped. SIGHUP reloads the configuration."""
    from flickerd.service.system.signals import Signals

    # First, so that a signal during the slow imports is kept for the main loop.
    with Signals() as signals:
        from flickerd.service.supervisor.main import run

        run(config, signals)
