"""sd_notify(3): datagrams of NAME=value lines to $NOTIFY_SOCKET, if there is one."""

import contextlib
import math
import os
import socket
import time


class Notifier:
    """Tells systemd that the service is ready, alive, reloading or stopping."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._status = ""
        period_us = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._ping_every_s = int(period_us) / 2e6 if ours and period_us.isdecimal() else 0.0
        # On the monotonic clock.
        self.next_ping_at = 0.0 if self._ping_every_s else math.inf

    def ready(self) -> None:
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        if text != self._status:
            self._status = text
            self._send("STATUS=" + " ".join(text.split())[:1000])

    def ping_if_due(self) -> None:
        now = time.monotonic()
        if now >= self.next_ping_at:
            self.next_ping_at = now + self._ping_every_s
            self._send("WATCHDOG=1")

    def _send(self, text: str) -> None:
        if not self._address:
            return
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.settimeout(0.1)
            out.sendto(text.encode(), self._address)
