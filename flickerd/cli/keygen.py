"""`flickerd keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from flickerd._base import keys


def command(
    name: Annotated[
        Path, typer.Argument(help="Writes NAME.key, which is public, and NAME.key_secret.")
    ] = Path("flickerd"),
) -> None:
    """Make a CURVE key pair for a service or a client."""
    public_file, secret_file = keys.generate(name / "flickerd" if name.is_dir() else name)
    print(f"Public key: {keys.public_key(public_file).decode()}")
    print(f"Give {public_file} to the other end. Keep {secret_file} secret.")
