"""`flickerd selftest`: a standard test point, out through the card and back in."""

import re
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flickerd.cli._terminal import progress, say, write
from flickerd.errors import FlickerdError, InputError

if TYPE_CHECKING:
    from flickerd.config.schema import Card, Config
    from flickerd.verify.selftest import Outcome


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    input_: Annotated[
        str, typer.Option("--input", metavar="CHANNEL", help="The input to read, as in Dev1/ai7.")
    ],
    output: Annotated[
        str | None,
        typer.Option(
            metavar="CHANNEL",
            help="The output to drive, as in Dev1/ao0. Without it, connect a calibrator.",
        ),
    ] = None,
    table: Annotated[int, typer.Option(help="Of IEC 61000-4-15: 1, 2 or 5.")] = 1,
    at: Annotated[
        float | None,
        typer.Option(help="The point: Hz (default 8.8), or changes a minute for table 5 (110)."),
    ] = None,
) -> None:
    """Play a test point from an output, read it on an input, and compare. Status 1 if it fails."""
    from flickerd.config.load import load
    from flickerd.verify import selftest

    loaded = load(config)
    card, input_ = _locate(loaded, "--input", input_, "ai")
    if output is not None:
        output_card, output = _locate(loaded, "--output", output, "ao")
        if output_card != card:
            raise InputError("--input and --output are on different cards. Name both on one.")
    case = selftest.choose(loaded.grid, table, at)
    seconds = case.settle_s + case.measure_s
    say(
        f"Table {table}, {case.point}, {case.system.lamp_v} V lamp, {case.system.mains_hz} Hz: "
        f"{output or 'an outside source'} to {input_}, for {seconds:g} s."
    )
    # Ending by an exception brings the output back to 0 V.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with progress("Measuring", seconds) as update:
        outcome = selftest.run(card, case, input_, output, lambda s: update(completed=s))
    write(_report(outcome))
    if outcome.failures:
        raise FlickerdError(f"selftest failed: {' Also, '.join(outcome.failures)}")


def _locate(config: "Config", option: str, channel: str, kind: str) -> tuple["Card", str]:
    device, _, name = channel.strip().lstrip("/").lower().partition("/")
    for card in config.card:
        if (spelt := card.spelling_of(device)) and re.fullmatch(rf"{kind}[0-9]+", name):
            return card, f"{spelt}/{kind}{int(name[2:])}"
    raise InputError(
        f"{option} {channel!r} is not an analog {option[2:]} of a configured card. "
        f"Give one such as {config.card[0].device}/{kind}0."
    )


def _report(outcome: "Outcome") -> str:
    result, case = outcome.result, outcome.result.case
    reading = "none" if result.measured is None else f"{result.measured:.4f}"
    error = "" if result.error_pct is None else f" ({result.error_pct:+.2f} %)"
    lines = [
        f"Input: {outcome.rms_v:.3f} V rms at {outcome.rate_hz:.4f} samples a second",
        f"{'Pst' if case.quantity == 'pst' else 'Highest Pinst'}: {reading}{error}; "
        f"expected {case.expected:g}, allowed {case.low:g} to {case.high:g}",
        "",
        "Derivative test: samples that move faster than s times a sine can",
        f"{'s':>7} {'share':>10}",
        *(f"{float(s):7.3f} {100 * share:8.4f} %" for s, share in outcome.over_bound.items()),
        "",
        "FAIL" if outcome.failures else "PASS",
    ]
    return "\n".join(lines) + "\n"
