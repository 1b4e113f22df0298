"""Lines for standard output, which nobody may be reading."""

import os
import queue
import threading
from contextlib import suppress

_MOST_WAITING_LINES = 10_000
_STDOUT = 1


class Announcer:
    """Never blocks and never fails: lines are dropped when the reader has long stopped or gone."""

    def __init__(self) -> None:
        self._lines: queue.Queue[str] = queue.Queue(_MOST_WAITING_LINES)

    def __call__(self, line: str) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(line)

    def start(self, first_line: str) -> None:
        threading.Thread(target=self._write, args=[first_line], daemon=True).start()

    def _write(self, line: str) -> None:
        with suppress(OSError):
            while True:
                os.write(_STDOUT, f"{line}\n".encode())
                line = self._lines.get()
