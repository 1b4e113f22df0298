"""The simulated card, the real service, its page and its live view, as processes on loopback."""

import ctypes
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from flickerd.errors import FlickerdError

SCENARIO = "steelworks"
SPEED = 90
_STOP_S = 6
# Ample for an interval on the slowest machine, yet a demo that is stuck still ends.
_LONGEST_INTERVAL_S = 90
_LOG_LINES = 10
_PR_SET_PDEATHSIG = 1

_CONFIG = """\
# The view covers what was printed before it, and shows this.
site = "demo at http://{page}/"
grid = {{ mains_hz = 60, lamp_v = 120 }}
card = [{{ device = "Dev1", server = "{card}" }}]
publish = {{ bind = "tcp://{bind}", query = "tcp://{query}" }}
store = {{ directory = "store" }}
clock = {{ settle_s = 60, start = 2026-01-05T07:59:00Z }}
"""
_POINT = """
[[point]]
name = "{name}"
nominal_v = 66395
base_va = 33.3e6
v1 = {{ channel = "Dev1/ai7", scale = 15000 }}
v2 = {{ channel = "Dev1/ai0", scale = 15000 }}
i = {{ channel = "Dev1/{current}", scale = 400 }}
limits = {{ preset = "hv", emission_pst = 0.6, emission_plt = 0.5 }}
spectrum = {{ parts = ["envelope"] }}
"""
_CURRENTS = {"steelworks": "ai3", "neighbour": "ai6"}


def run(intervals: int | None) -> None:
    """Until the view has shown any given number of intervals, or a signal comes."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, _interrupt)
    print(
        "A simulated steelworks, with an arc furnace and a filter bank, beside another furnace:"
        f"\nphase a of a 115 kV bus, at {SPEED} times real time. Starting...",
        file=sys.stderr,
    )
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hwsim-demo-")))
        log = directory / "log"
        errors = stack.enter_context(log.open("ab"))

        def start(*command: object, **streams: Any) -> subprocess.Popen[bytes]:
            return stack.enter_context(_process(command, **streams))

        options = "--port", 0, "--speed", SPEED, "--scenario", SCENARIO
        card = start("hwsim", "serve", *options, stdout=subprocess.PIPE, stderr=errors)
        assert card.stdout
        if not (listening := card.stdout.readline().decode().split()):
            raise _failure("the simulated card did not start", log)
        bind, query, page = _free_addresses(3)
        config = directory / "demo.toml"
        config.write_text(
            _CONFIG.format(card=listening[-1], bind=bind, query=query, page=page)
            + "".join(_POINT.format(name=name, current=ai) for name, ai in _CURRENTS.items())
        )
        service = start("flickerd", "run", "--config", config, stdout=errors, stderr=errors)
        web = start("flickerd", "web", "--config", config, "--bind", page, stderr=errors)
        ending = (
            "Ctrl-C ends it."
            if intervals is None
            else "--keep-running keeps it open (make demo KEEP=1)."
        )
        print(f"The page is at http://{page}/ while this runs. {ending}", file=sys.stderr)
        until = ["--intervals", intervals] if intervals else []
        view = start("flickerd", "watch", "--config", config, *until)

        deadline_s = time.monotonic() + (intervals or math.inf) * _LONGEST_INTERVAL_S
        parts = {"the simulated card": card, "the service": service, "the page's server": web}
        while view.poll() is None:
            for name, process in parts.items():
                if process.poll() is not None:
                    raise _failure(f"{name} ended with status {process.returncode}", log)
            if time.monotonic() > deadline_s:
                raise _failure("the service gave no result in time", log)
            time.sleep(0.1)
        if view.returncode:
            raise FlickerdError(f"the view ended with status {view.returncode}")
        print(
            "\nPst and TFL are all the flicker on the bus. DFL and emission are one customer's"
            "\nown, and background is everyone else's.",
            file=sys.stderr,
        )


@contextmanager
def _process(command: tuple[object, ...], **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    """In a session of its own, so that Ctrl-C stops them in order and through us."""
    foreign = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "RUNTIME_DIRECTORY")
    with subprocess.Popen(
        [sys.executable, "-P", "-m", *map(str, command)],
        stdin=subprocess.DEVNULL,
        env={name: value for name, value in os.environ.items() if name not in foreign},
        start_new_session=True,
        preexec_fn=_end_with_parent if sys.platform == "linux" else None,
        **streams,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _interrupt(*_: object) -> None:
    # A second signal must not cut the clearing up short.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in held]


def _failure(what: str, log: Path) -> FlickerdError:
    last = log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
    return FlickerdError("\n".join([f"{what}. The log ends:", *last]))
