"""Feeds one of `watch`'s views from a subscriber, at any speed of the service."""

import contextlib
import io
import math
import signal
import sys
import time
from collections import Counter
from collections.abc import Collection, Sequence
from datetime import tzinfo

from rich.console import Console

from flickerd.cli.watch.lines import JsonLines, PlainLines
from flickerd.cli.watch.screen import Screen
from flickerd.client import Subscriber
from flickerd.records import Flag, Flicker

REFRESH_S = 0.25
LINGER_S = 0.5  # for the other points and phases of the last interval
PATIENCE_S = 6.0
View = JsonLines | PlainLines | Screen


def choose_view(endpoint: str, json_topics: Collection[str] | None, zone: tzinfo) -> View:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if json_topics is not None:
        return JsonLines(json_topics)
    console = Console(markup=False, emoji=False, highlight=False)
    if sys.stdout.isatty() and not console.is_dumb_terminal:
        return Screen(console, endpoint, zone)
    return PlainLines(zone)


def run(subscriber: Subscriber, view: View, intervals: int | None, points: Sequence[str]) -> None:
    """Until `intervals` whole intervals have been shown, or SIGINT or SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    whole: Counter[tuple[str, str | None]] = Counter()
    unheard = set(points)
    started = next_refresh = time.monotonic()
    stop_at = math.inf
    with contextlib.closing(view), contextlib.suppress(KeyboardInterrupt):
        while (now := time.monotonic()) < stop_at:
            if now >= next_refresh:
                problem = subscriber.problem
                if unheard and not problem and now > started + PATIENCE_S:
                    problem = f"The service has no point {min(unheard)!r}. Check --point."
                view.refresh(problem)
                next_refresh = time.monotonic() + REFRESH_S
            try:
                record = subscriber.receive(REFRESH_S)
            except TimeoutError:
                continue
            unheard.discard(record.point)
            if intervals and isinstance(record, Flicker):
                series = (record.point, record.phase)
                if whole[series] == intervals:
                    continue
                whole[series] += Flag.PARTIAL not in record.flags
                if whole[series] == intervals:
                    stop_at = min(stop_at, time.monotonic() + LINGER_S)
            view.add(record)
