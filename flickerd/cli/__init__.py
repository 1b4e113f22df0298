"""The `flickerd` command. Each subcommand is a module that imports its heavy parts when it runs."""

import importlib
import os
import sys

COMMANDS = (
    "run",
    "check",
    "watch",
    "analyze",
    "inspect",
    "export",
    "report",
    "qualify",
    "selftest",
    "keygen",
)


def main() -> None:
    # The matrices are small: more BLAS threads only spin. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import typer

    from flickerd.errors import FlickerdError

    app = typer.Typer(
        help="Meter voltage flicker, and say whose it is.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    named = [name for name in COMMANDS if name in sys.argv[1:2]]
    for name in named or COMMANDS:
        app.command(name)(importlib.import_module(f"flickerd.cli.{name}").command)
    try:
        app(prog_name="flickerd")
    except FlickerdError as error:
        print(f"flickerd: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
