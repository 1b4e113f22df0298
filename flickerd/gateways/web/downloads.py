"""The report and the CSV, made by the commands themselves, in a process that can be ended."""

import asyncio
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.types import Receive, Scope, Send

AT_ONCE = 2
LONGEST_S = 600
WARNINGS_HEADER = "Flickerd-Warnings"
_CLIENT_GONE = 499

Download = Literal["report", "csv"]


class Downloads:
    """Each counts against `AT_ONCE` until it has been sent, since until then it takes disk."""

    def __init__(self, config: Path) -> None:
        self._config = config
        self._slots = asyncio.Semaphore(AT_ONCE)

    def response(
        self, what: Download, point: str, period: Sequence[datetime], name: str, topics: str
    ) -> Response:
        since, until = (moment.isoformat() for moment in period)
        options = [f"--config={self._config}", f"--point={point}"]
        options += [f"--since={since}", f"--until={until}"]
        command = ["report", *options] if what == "report" else ["export", *options]
        command += [f"--topics={topics}"] * (what == "csv")
        return _Made(command, f"{name}.{'html' if what == 'report' else 'csv'}", self._slots)


class _Made(Response):
    def __init__(self, command: list[str], name: str, slots: asyncio.Semaphore) -> None:
        self._command, self._name, self._slots = command, name, slots

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._slots.locked():
            raise HTTPException(429, f"{AT_ONCE} downloads are in progress. Try again shortly.")
        async with self._slots:
            with tempfile.TemporaryDirectory(prefix="flickerd-web-") as directory:
                out = Path(directory, "out").with_suffix(Path(self._name).suffix)
                said = await self._run(out, Request(scope, receive))
                warnings = [line for line in said if line.startswith("warning:")]
                headers = {WARNINGS_HEADER: quote(" ".join(warnings)[:2000])} if warnings else {}
                await FileResponse(out, headers=headers, filename=self._name)(scope, receive, send)

    async def _run(self, out: Path, request: Request) -> list[str]:
        """Gives the lines of its standard error."""
        is_report, log = self._command[0] == "report", out.with_suffix(".log")
        arguments = [*self._command, *[f"--out={out}"] * is_report]
        deadline = time.monotonic() + LONGEST_S
        with out.open("wb") as written, log.open("wb") as errors:
            child = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "flickerd", *arguments),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL if is_report else written,
                stderr=errors,
            )
        try:
            while child.returncode is None:
                if await request.is_disconnected():
                    raise HTTPException(_CLIENT_GONE, "The browser has gone.")
                if time.monotonic() > deadline:
                    raise HTTPException(503, "That took too long. Choose a shorter period.")
                with suppress(TimeoutError):
                    await asyncio.wait_for(child.wait(), 0.5)
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()
        said = log.read_text(errors="replace").splitlines()
        if child.returncode:
            cause = said[-1].removeprefix("flickerd: ") if said else "It was killed."
            raise HTTPException(400 if child.returncode == 2 else 503, cause)
        return said
