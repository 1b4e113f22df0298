"""Turns signals into flags, and wakes the main loop's poll to look at them."""

import contextlib
import signal
import socket
from typing import Self

HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Signals:
    """The stop and reload signals, as flags and a descriptor to poll."""

    def __init__(self) -> None:
        self.stop = False
        self.reload = False
        self._reader, self._writer = socket.socketpair(
            type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK
        )

    def __enter__(self) -> Self:
        signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        for number in HANDLED:
            signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        # The process is on its way out, and a second SIGTERM must not change its status.
        for number in HANDLED:
            signal.signal(number, signal.SIG_IGN)
        signal.set_wakeup_fd(-1)
        self._reader.close()
        self._writer.close()

    def _note(self, number: int, _frame: object) -> None:
        if number == signal.SIGHUP:
            self.reload = True
        else:
            self.stop = True

    def fileno(self) -> int:
        return self._reader.fileno()

    def clear_wakeup(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._reader.recv(4096)
