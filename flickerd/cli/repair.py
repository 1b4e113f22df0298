"""`flickerd repair`."""

from pathlib import Path
from typing import Annotated

import typer

from flickerd.cli._terminal import say


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
) -> None:
    """Check every stored record, and rebuild a damaged store. Stop the service first."""
    from flickerd.config.load import load
    from flickerd.service.system import logs
    from flickerd.store.repair import repair

    loaded = load(config)
    logs.configure("error")
    done = repair(loaded.store.directory, loaded.site)
    for place in done.set_aside:
        say(f"Copied every whole record from the damaged database, which is kept in {place}.")
    say(f"The store in {loaded.store.directory} is sound, with {done.records} records.")
