"""What the commands share in printing: safe text, a pipe that may close, a progress bar."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from flickerd._base.rounding import down, up

if TYPE_CHECKING:
    from rich.console import RenderableType

    from flickerd.records import Flicker, Impedance, Plt


def printable(text: str) -> str:
    """Text from a file or the network, with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else "?" for char in text)


def impedance(z: "Impedance", digits: int) -> str | None:
    if z.r_ohm is None or z.x_ohm is None:
        return None
    within = "" if z.uncertainty_pct is None else f" ± {z.uncertainty_pct:.2g} %"
    return f"{z.r_ohm:.{digits}g} + j{z.x_ohm:.{digits}g} Ω{within}"


def bounds(record: "Flicker | Plt") -> str:
    """The emission's bounds, rounded outward; or nothing."""
    low, high = record.emission_low, record.emission_high
    if low is None or high is None or not math.isfinite(low + high):
        return ""
    decimals = 2 if high <= 9.99 else 1
    return f"{down(low, decimals):.{decimals}f}-{up(high, decimals):.{decimals}f}"


def direction(record: "Flicker") -> str | None:
    """A record with an emission has no direction only when its bounds allow the opposite."""
    return record.direction or (None if record.emission_high is None else "undecided")


@contextmanager
def progress(title: str, total: float) -> Iterator[Callable[..., None]]:
    """A bar on standard error, if that is a terminal. Gives rich's `update` for it."""
    if not sys.stderr.isatty():
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        yield partial(bar.update, bar.add_task(title, total=total))


def say(line: str) -> None:
    print(printable(line), file=sys.stderr)


def write(text: str) -> bool:
    """False when whoever was reading has gone."""
    try:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "replace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return False
    return True


def show(renderable: "RenderableType") -> bool:
    from rich.console import Console

    console = Console(markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        console.print(renderable)
    return write(captured.get())
