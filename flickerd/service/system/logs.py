"""Logs go to standard error: readable on a terminal, JSON anywhere else, such as the journal."""

import contextlib
import sys

import structlog
from structlog.typing import EventDict, Processor


class _StandardError:
    def msg(self, line: str) -> None:
        # A closed terminal or a full disk behind the log is no reason to stop measuring.
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)

    debug = info = warning = error = critical = exception = msg


def _without_nulls(_logger: object, _method: str, entry: EventDict) -> EventDict:
    return {key: value for key, value in entry.items() if value is not None}


def configure(level: str) -> None:
    """May be called again to change the level: loggers that exist follow it."""
    rendering: list[Processor]
    if sys.stderr.isatty():
        plain = structlog.dev.plain_traceback
        rendering = [structlog.dev.ConsoleRenderer(exception_formatter=plain)]
    else:
        rendering = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(
        processors=[
            _without_nulls,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _StandardError(),
    )
