"""The `flickerd` command. Each subcommand is a module that imports its heavy parts when it runs."""

import importlib
import os
import sys

COMMANDS = (
    "run",
    "check",
    "watch",
    "web",
    "modbus",
    "analyze",
    "inspect",
    "export",
    "report",
    "compare",
    "repair",
    "qualify",
    "selftest",
    "keygen",
)


def main() -> None:
    # The matrices are small: more BLAS threads only spin. This must precede numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import typer

    import flickerd
    from flickerd.errors import FlickerdError, with_flags

    def version(asked: bool) -> None:
        if asked:
            print(f"flickerd {flickerd.__version__}")
            raise typer.Exit

    app = typer.Typer(
        help="Meter voltage flicker, and say whose it is.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    flag = typer.Option(False, "--version", callback=version, help="Show the version and exit.")
    app.callback()(lambda version=flag: None)
    named = [name for name in COMMANDS if name in sys.argv[1:2]]
    for name in named or COMMANDS:
        app.command(name)(importlib.import_module(f"flickerd.cli.{name}").command)
    try:
        app(prog_name="flickerd")
    except FlickerdError as error:
        print(f"flickerd: {with_flags(str(error))}", file=sys.stderr)
        sys.exit(error.exit_status)
