"""`flickerd modbus`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    bind: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Default: modbus.bind, or 127.0.0.1:5020."),
    ] = None,
) -> None:
    """Serve the newest results as Modbus TCP input registers, until stopped."""
    from flickerd.service.system.signals import Signals

    with Signals() as signals:
        from flickerd.gateways.modbus.server import run

        run(config, bind, signals)
