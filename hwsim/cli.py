"""The `hwsim` command. Each subcommand imports its heavy parts when it runs."""

import math
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flickerd.errors import FlickerdError, InputError

if TYPE_CHECKING:
    from hwsim.circuit import Circuit

app = typer.Typer(
    help="A simulated NI USB-6356 and the grid behind it.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

ScenarioName = Annotated[
    str | None,
    typer.Option(metavar="NAME_OR_FILE", help="See `hwsim scenarios`. Default: two-furnaces."),
]
Seed = Annotated[int | None, typer.Option(min=0, help="Replaces the scenario's seed.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Changes a key, as in source.offset_hz=0.1."),
]


@app.command()
def record(
    out: Annotated[Path, typer.Argument(metavar="OUT.wav")],
    seconds: Annotated[float, typer.Option(help="The length of the recording.")],
    scenario: ScenarioName = None,
    rate_hz: Annotated[int, typer.Option(min=1, max=1_250_000)] = 1920,
    signals: Annotated[
        str | None, typer.Option(metavar="LIST", help="With commas. Default: v1,v2,i.")
    ] = None,
    noise: Annotated[bool, typer.Option("--noise", help="Add the card's noise and steps.")] = False,
    seed: Seed = None,
    overrides: Overrides = None,
) -> None:
    """Write a scenario's v1, v2 and i as a float WAV, in volts and amperes."""
    from hwsim.wav import write

    if not (math.isfinite(seconds) and seconds * rate_hz >= 1):
        raise InputError(f"--seconds {seconds:g} holds no sample; give a positive length")
    circuit = _circuit(scenario, overrides, seed)
    names = [name.strip() for name in signals.split(",")] if signals else None
    names = names or circuit.scenario.default_signals
    for name in names:
        circuit.scenario.locate(name)
    blocks = circuit.blocks(rate_hz, seconds, names, block_s=2**15 / rate_hz, noise=noise)
    write(out, blocks, rate_hz, len(names), round(seconds * rate_hz))
    print(f"{out}: {seconds:g} s of {', '.join(names)} at {rate_hz} Hz", file=sys.stderr)


@app.command()
def scenarios(
    every: Annotated[
        bool, typer.Option("--all", help="Name each test point and laboratory circuit.")
    ] = False,
) -> None:
    """List the built-in scenarios."""
    from hwsim import catalog

    families: dict[str, list[str]] = {}
    for name, document in catalog.built_in().items():
        families.setdefault(document["description"], []).append(name)
    for description, names in families.items():
        more = "" if every or len(names) == 1 else f" (--all names {len(names) - 1} more)"
        for name in names if every else names[:1]:
            print(f"{name:28} {description}{more}")


def _circuit(scenario: str | None, overrides: list[str] | None, seed: int | None) -> "Circuit":
    from hwsim import catalog
    from hwsim.circuit import Circuit

    changes = catalog.parse_overrides(overrides or ())
    return Circuit(catalog.load(scenario or catalog.DEFAULT, changes, seed=seed))


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="hwsim")
    except FlickerdError as error:
        print(f"hwsim: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
