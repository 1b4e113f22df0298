"""The `hwsim` command. Each subcommand imports its heavy parts when it runs."""

import math
import os
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flickerd.errors import FlickerdError, InputError
from hwsim.daq.faults import WhenFull

if TYPE_CHECKING:
    from hwsim.catalog import AnyScenario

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
def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 31763,
    scenario: ScenarioName = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE.wav", help="Loop this file, in card volts.")
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="X|max", help="Times real time; max is as fast as it is read.")
    ] = "1",
    fault: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND@T[+N][:DEVICE]", help="As in drop@30+1 or unplug@60+5."),
    ] = None,
    clock_ppm: Annotated[float, typer.Option(help="How much too fast the cards sample.")] = 0,
    loopback: Annotated[
        list[str] | None, typer.Option(metavar="ao0:ai7", help="Wire an output to an input.")
    ] = None,
    device: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Name a card; repeat for more cards.")
    ] = None,
    chassis: Annotated[
        bool, typer.Option("--chassis", help="Be a cDAQ chassis with four modules.")
    ] = False,
    when_full: Annotated[
        WhenFull, typer.Option(help="What a full buffer leads to.")
    ] = WhenFull.ERROR,
    reread: Annotated[bool, typer.Option(help="Whether samples can be read again.")] = True,
    start_s: Annotated[float, typer.Option(min=0, help="How long a task takes to start.")] = 0,
    output_timebase_hz: Annotated[
        float, typer.Option(min=1e7, max=1e9, help="What the outputs' clock is divided from.")
    ] = 100e6,
    ipv6: Annotated[
        bool, typer.Option("--ipv6", help="Listen on ::1 alone, as NI's server is shipped.")
    ] = False,
    tls_cert: Annotated[Path | None, typer.Option(help="The server's PEM certificate.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    tls_client_ca: Annotated[
        Path | None, typer.Option(help="Admit only clients with a certificate from this authority.")
    ] = None,
    seed: Seed = None,
    overrides: Overrides = None,
) -> None:
    """Be a card on 127.0.0.1, for nidaqmx's gRPC route, until stopped."""
    # There is nothing to save, so not even a hung call should delay the end.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
    if replay and (scenario or overrides):
        raise InputError("give either --replay or a scenario, not both")
    if (tls_cert or tls_key or tls_client_ca) and not (tls_cert and tls_key):
        raise InputError("TLS needs both --tls-cert and --tls-key")
    # gRPC would log every refused handshake, to a standard error that nobody may be reading.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from hwsim.announcer import Announcer
    from hwsim.daq.models import Quirks
    from hwsim.rpc import bench
    from hwsim.rpc.server import Server, ServerTls

    announce = Announcer()
    driver = bench.assemble(
        replay or _scenario(scenario, overrides, seed),
        speed=speed,
        faults=fault or (),
        clock_ppm=clock_ppm,
        loopback=loopback or (),
        devices=device or (),
        chassis=chassis,
        quirks=Quirks(when_full, reread, start_s, output_timebase_hz),
        announce=announce,
    )
    tls = ServerTls(tls_cert, tls_key, tls_client_ca) if tls_cert and tls_key else None
    server = Server(driver, port, tls, ipv6=ipv6)
    print(bench.describe(driver), file=sys.stderr, flush=True)
    announce.start(f"listening on {server.address}")
    while True:
        # A signal that lands on one of gRPC's threads is handled only when this one wakes.
        time.sleep(0.2)


@app.command()
def record(
    out: Annotated[Path, typer.Argument(metavar="OUT.wav")],
    seconds: Annotated[float, typer.Option(help="The length of the recording.")],
    scenario: ScenarioName = None,
    rate_hz: Annotated[int, typer.Option(min=1, max=1_250_000)] = 1920,
    signals: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="As in v2.ab,v2.bc,i.a,i.c. Default: v1,v2,i."),
    ] = None,
    noise: Annotated[bool, typer.Option("--noise", help="Add the card's noise and steps.")] = False,
    band_limited: Annotated[
        bool, typer.Option("--band-limited", help="Filter before sampling, as the card does not.")
    ] = False,
    seed: Seed = None,
    overrides: Overrides = None,
) -> None:
    """Write a scenario's v1, v2 and i as a float WAV, in volts and amperes."""
    from hwsim.circuit import Circuit
    from hwsim.wav import write

    if not (math.isfinite(seconds) and seconds * rate_hz >= 1):
        raise InputError(f"--seconds {seconds:g} holds no sample; give a positive length")
    circuit = Circuit(_scenario(scenario, overrides, seed))
    names = [name.strip() for name in signals.split(",")] if signals else None
    names = names or circuit.scenario.default_signals
    for name in names:
        circuit.scenario.terms(name)
    blocks = circuit.blocks(
        rate_hz, seconds, names, block_s=2**15 / rate_hz, noise=noise, band_limited=band_limited
    )
    write(out, blocks, rate_hz, len(names), round(seconds * rate_hz))
    print(f"{out}: {seconds:g} s of {', '.join(names)} at {rate_hz} Hz", file=sys.stderr)


@app.command()
def demo(
    intervals: Annotated[
        int, typer.Option(min=1, metavar="N", help="End after this many 10-minute intervals.")
    ] = 3,
    keep_running: Annotated[
        bool, typer.Option("--keep-running", help="Go on until Ctrl-C, to look at the page.")
    ] = False,
) -> None:
    """Run the card, the service, its page and its live view, on an accelerated steelworks."""
    from hwsim.demo import run

    run(None if keep_running else intervals)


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


def _scenario(scenario: str | None, overrides: list[str] | None, seed: int | None) -> "AnyScenario":
    from hwsim import catalog

    changes = catalog.parse_overrides(overrides or ())
    return catalog.load(scenario or catalog.DEFAULT, changes, seed=seed)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="hwsim")
    except FlickerdError as error:
        print(f"hwsim: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
