"""The records of `flickerd analyze` as JSON, or as tables that fit 80 columns."""

from collections.abc import Collection, Iterable, Iterator

from rich import box
from rich.table import Table

from flickerd.cli._terminal import bounds, direction, impedance, printable, show, write
from flickerd.records import Caution, Event, Flicker, Plt, Record, Spectrum

_TITLES = {
    "flicker": "Ten-minute values",
    "plt": "Two-hour values (Plt)",
    "spectrum": "Spectrum (all of it is in --json)",
    "event": "Events",
}
_PAGE_ROWS = 2000
# More columns than this stand one space apart, not two.
_ROOMY_COLUMNS = 9
_TEXT_COLUMNS = ("UTC", "Ph", "From", "Flags", "Kind", "Details")
_DIRECTIONS = {"downstream": "load", "upstream": "grid", "undecided": "?"}
_CAUTIONS = {Caution.IMPEDANCE_UNSETTLED: "Z?", Caution.FAST_FLUCTUATION: "fast"}
_LEGEND = {
    "Emis": "Emis: this load's own flicker. Bkgd: everyone else's. From: where it comes from.",
    "Bounds": "Bounds: the true Emis is between them 19 times in 20.",
    "Ref": "Ref: Emis through the impedance that the allocation was agreed for.",
    "?": "?: undecided, since the bounds allow either side.",
    "Pst~": "Pst~: Pst estimated from the rms log.",
    "Plt~": "Plt~: Plt estimated from the rms log.",
    "Z?": "Z?: the impedance is unsettled, and so is DFL. Any bounds allow for that.",
    "fast": "fast: too quick for TFL and DFL; trust Pst and Emis.",
}


def print_records(
    records: Iterable[Record], topics: Collection[str], as_json: bool, to_the_end: bool
) -> Iterator[Record]:
    """Prints these topics as the records pass. Unless `to_the_end`, stops with whoever reads."""
    tables = Tables()
    for record in records:
        if record.topic in topics:
            reading = write(record.model_dump_json() + "\n") if as_json else tables.add(record)
            if not (reading or to_the_end):
                return
        yield record
    tables.flush()


class Tables:
    """One table for each point and topic, without the columns that would be empty."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], list[tuple[str, dict[str, str]]]] = {}
        self._impedance: dict[str, str] = {}

    def add(self, record: Record) -> bool:
        """False when whoever was reading has gone."""
        rows = self._rows.setdefault((record.point, record.topic), [])
        rows.append((f"{record.start:%Y-%m-%d}", _cells(record)))
        if isinstance(record, Flicker) and (z := record.thevenin) and (ohms := impedance(z, 4)):
            self._impedance[record.point] = f"Supply impedance at the end: {ohms} ({z.state})."
        return len(rows) < _PAGE_ROWS or self.flush()

    def flush(self) -> bool:
        points = list(dict.fromkeys(point for point, _ in self._rows))
        reading = True
        for point in points:
            for topic, title in _TITLES.items():
                if rows := self._rows.get((point, topic)):
                    heading = title if point == "point" else f"{point}: {title}"
                    last = self._impedance.get(point) if topic == "flicker" else None
                    reading = _show(heading, rows, last) and reading
        self._rows.clear()
        return reading


def _show(heading: str, rows: list[tuple[str, dict[str, str]]], last_line: str | None) -> bool:
    names = [name for name in rows[0][1] if any(cells[name] for _, cells in rows)]
    padding = 0, int(len(names) <= _ROOMY_COLUMNS), 0, 0
    reading = True
    for day in dict.fromkeys(day for day, _ in rows):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=padding)
        for name in names:
            table.add_column(
                name,
                justify="left" if name in _TEXT_COLUMNS else "right",
                no_wrap=name not in ("Flags", "Details"),
                overflow="fold",
            )
        for cells in (cells for its_day, cells in rows if its_day == day):
            table.add_row(*(cells[name] for name in names))
        reading = show(f"\n{heading}, {day}") and show(table) and reading
    words = " ".join(cells.get(name, "") for _, cells in rows for name in ("From", "Flags"))
    used = {*names, *words.split()}
    notes = [text for word, text in _LEGEND.items() if word in used] + [last_line or ""]
    return all(show(note) for note in notes if note) and reading


def _number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.3f}" if value < 9.9995 else f"{value:.2f}" if value < 99 else f"{value:.0f}"


def _cells(record: Record) -> dict[str, str]:
    phase = "+" if record.phase == "positive" else record.phase or ""
    if isinstance(record, Event):
        return {
            "UTC": f"{record.start:%H:%M:%S.%f}"[:-3],
            "Ph": phase,
            "Kind": record.kind,
            "Details": printable(record.message),
        }
    assert isinstance(record, Flicker | Plt | Spectrum)
    if isinstance(record, Spectrum):
        values = {
            "Dominant Hz": _number(record.dominant_hz),
            "Pst scaled": _number(record.pst_scaled),
            "Pst modelled": _number(record.pst_modelled),
        }
    else:
        term = "Pst" if isinstance(record, Flicker) else "Plt"
        values = {
            term: _number(record.pst),
            f"{term}~": _number(record.pst_from_rms),
            "TFL": _number(record.tfl),
            "DFL": _number(record.dfl),
            "Emis": _number(record.emission),
            "Bounds": bounds(record),
            "Ref": _number(record.emission_reference),
            "Bkgd": _number(record.background),
        }
    source = (direction(record) or "") if isinstance(record, Flicker) else ""
    cautions = [_CAUTIONS.get(caution, caution) for caution in getattr(record, "cautions", [])]
    return {
        "UTC": f"{record.start:%H:%M}-{record.end:%H:%M}",
        "Ph": phase,
        **values,
        "From": _DIRECTIONS.get(source, source),
        "Flags": " ".join(record.flags + cautions),
    }
