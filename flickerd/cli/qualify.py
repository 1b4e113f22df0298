"""`flickerd qualify`: the standards' test points, through the service's own meter."""

import json
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from flickerd.errors import FlickerdError, InputError

if TYPE_CHECKING:
    from flickerd.verify.qualify import Result

_ROW = "{:<12} {:<24} {:>8} {:>8} {:>7} {:>14}  {}"


def command(
    tables: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="Some of 1, 2, 5, scaled, 6, 8, 9, 10, 11, clean, alias, emission, with commas.",
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="A few points of each table.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a point.")] = False,
) -> None:
    """Test the meter against IEC 61000-4-15 and IEC 61400-21-1. Status 1 if any fails."""
    from flickerd.verify.cases import TABLES, cases
    from flickerd.verify.qualify import run

    names = list(TABLES) if tables is None else [n.strip().lower() for n in tables.split(",")]
    for name in names:
        if name not in TABLES:
            why = f"There is no table {name!r}"
            if name == "7":
                why = "Table 7 only lists the harmonics of table 8"
            raise InputError(f"{why}. Give --tables some of: {', '.join(TABLES)}.")
    done: dict[str, list[Result]] = {}
    for name in dict.fromkeys(names):
        results = done[TABLES[name][0]] = []
        if not as_json:
            print(TABLES[name][0])
            print(_ROW.format("System", "Point", "Expected", "Measured", "Error", "Allowed", ""))
        for case in cases(name, quick=quick):
            results.append(result := run(case))
            line = json.dumps({"table": name} | result.as_json()) if as_json else _row(result)
            print(line, flush=True)
        if not as_json:
            print()
    for title, results in done.items():
        print(_summary(title, results), file=sys.stderr if as_json else sys.stdout)
    if failed := sum(not result.passed for results in done.values() for result in results):
        raise FlickerdError(
            f"{failed} of {sum(map(len, done.values()))} test points failed. "
            "Do not rely on this installation's readings: a correct one passes them all. "
            "Install flickerd again in a new environment."
        )


def _reading(result: "Result") -> str:
    if result.measured is None:
        return "none"
    bandwidth = result.case.quantity == "bandwidth_hz"
    return f"{result.measured:g} Hz" if bandwidth else f"{result.measured:.4f}"


def _row(result: "Result") -> str:
    case = result.case
    return _ROW.format(
        f"{case.system.lamp_v} V {case.system.mains_hz} Hz",
        case.point,
        "" if case.expected is None else f"{case.expected:g}",
        _reading(result),
        "" if result.error_pct is None else f"{result.error_pct:+.2f} %",
        f"{case.low:g} or more" if case.expected is None else f"{case.low:.3f} to {case.high:.3f}",
        "pass" if result.passed else "FAIL",
    )


def _summary(title: str, results: list["Result"]) -> str:
    errors = [result.error_pct for result in results if result.error_pct is not None]
    if errors:
        worst = f"worst error {max(errors, key=abs):+.2f} %"
    elif results[0].case.quantity == "bandwidth_hz":
        worst = f"lowest {_reading(min(results, key=lambda r: r.measured or 0))}"
    else:
        worst = f"highest Pst {_reading(max(results, key=lambda r: r.measured or 0))}"
    return f"{title:<30}{sum(r.passed for r in results):>4} of {len(results):>3} pass, {worst}"
