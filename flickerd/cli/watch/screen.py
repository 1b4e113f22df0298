"""`watch` on a terminal. It fits 80 by 24, and pages through points that do not fit together."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from datetime import UTC, tzinfo

from rich.cells import cell_len
from rich.console import Console, Group
from rich.live import Live as LiveDisplay
from rich.text import Text

from flickerd.cli._terminal import bounds, direction, printable
from flickerd.cli.watch import lines as words
from flickerd.cli.watch.lines import label, number, quantity
from flickerd.records import (
    RECURRING_KINDS,
    Caution,
    Event,
    Flicker,
    Live,
    Plt,
    Record,
    Status,
)

WIDTH = 80
KEPT_RECORDS = 60
KEPT_SECONDS = 400
PAGE_S = 5.0
TRACE_ROWS = 4
NAME_WIDTH = 12
# Worst first.
STATE_STYLES = {"degraded": "red", "starting": "yellow", "settling": "yellow", "measuring": "green"}
VALUE_HEADINGS = ("Pst", "TFL", "DFL", "Emis (bounds)", "Bkgd")
RESULT_HEADINGS = ("<End", "<Point", *VALUE_HEADINGS, "<Direction", "<Flags")
SHORT_CAUTIONS: dict[str, str] = {
    Caution.IMPEDANCE_UNSETTLED: "Z?",
    Caution.FAST_FLUCTUATION: "fast",
}


class Screen:
    def __init__(self, console: Console, endpoint: str, zone: tzinfo = UTC) -> None:
        self._console, self._endpoint, self._zone = console, endpoint, zone
        self._display = LiveDisplay(console=console, screen=True, auto_refresh=False)
        self._site = ""
        self._problem: str | None = None
        self._opened = time.monotonic()
        self._status: dict[str, Status] = {}
        self._live: defaultdict[str, dict[str, Live]] = defaultdict(dict)
        self._pinst: defaultdict[str, deque[float | None]] = defaultdict(
            lambda: deque(maxlen=KEPT_SECONDS)
        )
        self._past: defaultdict[tuple[str, str], deque[Flicker | Plt | Event]] = defaultdict(
            lambda: deque(maxlen=KEPT_RECORDS)
        )

    def add(self, record: Record) -> None:
        self._site = record.site
        if isinstance(record, Status):
            self._status[record.point] = record
            if record.state == "starting":
                self._live.pop(record.point, None)
        elif isinstance(record, Live):
            self._live[record.point][label(record)] = record
            self._pinst[label(record)].append(record.pinst)
        elif isinstance(record, Flicker | Plt | Event):
            past = self._past[record.topic, record.point]
            if isinstance(record, Event) and record.kind in RECURRING_KINDS:
                for earlier in [e for e in past if isinstance(e, Event) and e.kind == record.kind]:
                    past.remove(earlier)
                    record = record.model_copy(update={"count": earlier.count + record.count})
            past.append(record)

    def refresh(self, problem: str | None) -> None:
        self._problem = problem
        self._display.start()
        self._display.update(self.draw(), refresh=True)

    def close(self) -> None:
        self._display.stop()
        self._console.print(self.draw())

    def draw(self) -> Group:
        # One row is left for the prompt that follows the last screen.
        height = self._console.height - 1
        pages = self._pages(max(4, (height - 14) // 2))
        page = int((time.monotonic() - self._opened) / PAGE_S) % len(pages)
        points = pages[page]
        lives = [live for point in points for live in self._live.get(point, {}).values()]
        parts = self._heading(f"page {page + 1} of {len(pages)}" if len(pages) > 1 else "", lives)
        if lives:
            parts += [*_levels(lives), *self._traces(lives)]
        events = [e for e in self._recent("event", points) if isinstance(e, Event)]
        room = height - len(self._console.render_lines(Group(*parts))) - 2
        event_rows = min(len(events), max(room // 3, 1))
        parts += self._intervals(points, max(room - max(event_rows, 1), 1))
        parts.append(_line("Events" if events else "No events", "bold"))
        parts += [
            _line(
                f"{e.start.astimezone(self._zone):%m-%d %H:%M:%S} {label(e)} {words.happening(e)}"
            )
            for e in events[:event_rows]
        ]
        return Group(*parts)

    def _pages(self, rows: int) -> list[list[str]]:
        pages: list[list[str]] = [[]]
        used = 0
        for point in sorted({*self._status, *self._live, *(point for _, point in self._past)}):
            needs = len(self._live.get(point, ())) or 1
            if pages[-1] and used + needs > rows:
                pages.append([])
                used = 0
            pages[-1].append(point)
            used += needs
        return pages

    def _heading(self, page: str, lives: Sequence[Live]) -> list[Text]:
        now = max((live.end.astimezone(self._zone) for live in lives), default=None)
        clock = f"{now:%Y-%m-%d %H:%M:%S %Z}" if now else ""
        title = "  ".join(filter(None, ["flickerd", self._site, clock, page, self._endpoint]))
        parts: list[Text] = [_line(title, "bold")]
        if self._problem:
            parts.append(Text(printable(self._problem), "bold red"))
        elif not self._status:
            parts.append(_line("Waiting for the service", "yellow"))
        if self._status:
            statuses = list(self._status.values())
            worst = min(statuses, key=lambda status: list(STATE_STYLES).index(status.state))
            alike = [status.point for status in statuses if status.state == worst.state]
            who = "" if len(alike) == len(statuses) else f"{', '.join(alike)}: "
            text = f"{'last heard: ' if self._problem else ''}{who}{words.condition(worst)}"
            parts.append(
                Text(printable(text)[: 2 * self._console.width - 20], STATE_STYLES[worst.state])
            )
            warnings = [f"{s.point}: {warning}" for s in statuses for warning in s.warnings]
            if warnings:
                more = f"({len(warnings)} warnings) " if len(warnings) > 1 else ""
                parts.append(_line(more + warnings[0], "yellow"))
        return parts

    def _traces(self, lives: Sequence[Live]) -> list[Text]:
        bars = " ▁▂▃▄▅▆▇█" if self._console.encoding.startswith("utf") else " ..--==##"
        if len(lives) == 1:
            values = list(self._pinst[label(lives[0])])[-self._console.width :]
            title = f"Pinst, last {len(values)} s, from 0 to {number(_peak(values))}"
            return [
                _line(f"Source impedance {words.impedance(lives[0].thevenin)}"),
                _line(title, "bold"),
                *(_line(row, "cyan") for row in _trace(values, TRACE_ROWS, bars)),
            ]
        impedances = [words.impedance(live.thevenin) for live in lives]
        width = max(self._console.width - NAME_WIDTH - max(16, *map(len, impedances)) - 10, 5)
        rows = []
        for live, impedance in zip(lives, impedances, strict=True):
            values = list(self._pinst[label(live)])[-width:]
            rows.append(
                [_name(live), impedance, number(_peak(values), 1), *_trace(values, 1, bars)]
            )
        return _table(["<", "<Source impedance", "Peak", f"<Pinst, last {width} s"], rows)

    def _recent(self, topic: str, points: Iterable[str]) -> list[Flicker | Plt | Event]:
        """Newest first. Within a point that is by `seq`, since times can repeat."""
        ranked = []
        for point in points:
            time_s = float("inf")
            for record in reversed(self._past.get((topic, point), ())):
                time_s = min(time_s, record.end.timestamp())
                ranked.append((time_s, record))
        return [record for _, record in sorted(ranked, key=lambda pair: -pair[0])]

    def _intervals(self, points: Sequence[str], rows: int) -> list[Text]:
        intervals = [r for r in self._recent("flicker", points) if isinstance(r, Flicker)]
        if not intervals:
            return [_line("No interval yet: one ends every ten minutes on the UTC clock", "bold")]
        long_term = {
            label(r): r for r in reversed(self._recent("plt", points)) if isinstance(r, Plt)
        }
        ends = [(record.run, record.end) for record in intervals]
        intervals.sort(key=lambda record: (ends.index((record.run, record.end)), _place(record)))
        shown: list[Flicker | Plt] = [*intervals[: max(rows - len(long_term), rows // 2, 1)]]
        shown = [*shown, *sorted(long_term.values(), key=_place)][:rows]
        lines = _table(RESULT_HEADINGS, [_result(record, self._zone) for record in shown])
        for record, line in zip(shown, lines[1:], strict=True):
            line.stylize("yellow" if record.flags else "")
        return lines


def _result(record: Flicker | Plt, zone: tzinfo) -> list[str]:
    values = map(number, (record.pst, record.tfl, record.dfl))
    emission = number(record.emission) + (f" ({ends})" if (ends := bounds(record)) else "")
    source = direction(record) if isinstance(record, Flicker) else "(2 h, Plt)"
    notes = record.flags + [SHORT_CAUTIONS.get(word, word) for word in record.cautions]
    end = f"{record.end.astimezone(zone):%H:%M}"
    cells = [end, _name(record), *values, emission, number(record.background)]
    return [*cells, source or words.NOTHING, ", ".join(notes)]


def _levels(lives: Sequence[Live]) -> list[Text]:
    rows = []
    for live in lives:
        levels = (live.v2_rms, "V"), (live.i_rms, "A"), (live.p_w, "W"), (live.q_var, "var")
        numbers = map(number, (live.frequency_hz, live.pst, live.tfl, live.dfl))
        rows.append([_name(live), *(quantity(*level) for level in levels), *numbers])
    return _table(["<Now", "v2", "i", "P", "Q", "Hz", "Pst so far", "TFL", "DFL"], rows)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Text]:
    """Headings that begin with "<" align left. Too wide a row loses its end, marked by "…"."""
    lines = [[heading.lstrip("<") for heading in headings], *rows]
    widths = [max(cell_len(line[n]) for line in lines) for n in range(len(headings))]

    def join(line: Sequence[str]) -> str:
        pads = (" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True))
        return gap.join(
            cell + pad if heading.startswith("<") else pad + cell
            for heading, cell, pad in zip(headings, line, pads, strict=True)
        ).rstrip()

    gap = "  " if sum(widths) + 2 * len(widths) - 2 <= WIDTH else " "
    return [_line(join(line), "" if n else "bold") for n, line in enumerate(lines)]


def _peak(values: Iterable[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)


def _trace(values: Sequence[float | None], rows: int, bars: str) -> list[str]:
    steps = len(bars) - 1
    scale = rows * steps / (_peak(values) or 1)
    heights = [0 if value is None else max(round(value * scale), 1) for value in values]
    return [
        "".join(bars[min(max(height - row * steps, 0), steps)] for height in heights)
        for row in reversed(range(rows))
    ]


def _place(record: Record) -> tuple[str, str]:
    return record.point, record.phase or ""


def _name(record: Record) -> str:
    """Shortened in the middle, where names differ least."""
    name = label(record)
    return name if len(name) <= NAME_WIDTH else f"{name[: NAME_WIDTH - 6]}…{name[-5:]}"


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style, no_wrap=True, overflow="ellipsis")
