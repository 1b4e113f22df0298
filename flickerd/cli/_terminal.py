"""Standard output that may be a closed pipe, and text that came from a stranger's file."""

import os
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType


def printable(text: str) -> str:
    """Text with nothing in it that a terminal would obey."""
    return "".join(char if char.isprintable() else "?" for char in text)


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
