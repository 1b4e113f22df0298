"""What an instrument's header says of the samples: their rate, start, names and units.

No maker's layout is known here. A detail is a label and the values after it, wherever it stands.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from flickerd.sources.files.csv.cells import read_number
from flickerd.sources.files.timestamps.parse import Stamp, is_date
from flickerd.sources.files.units import time_unit_s

# Labels, in small letters and with nothing between their words.
NAMES = re.compile(r"(trace|channel|signal|ch)(names?|data|title)?|source|names?|labels?")
UNITS = re.compile(r"([vy]|vertical|yaxis)?units?(label|string)?|einheit")
TIME_UNITS = re.compile(r"([hx]|horizontal|xaxis)units?(label)?")
_START = re.compile(r"(start|trigger|acquisition)?(date|time){0,2}|datum|(start|uhr)?zeit")
# The time of the first row, where the start is that of a trigger; and the time at the start.
_FIRST_ROW, _AT_START = re.compile(r"hoffset|xorg|xorigin|x0"), re.compile("x0")
_RATE = re.compile(r"sampl\w*[ _]*(rate|freq\w*)|\bfs\b|\brate\b|abtastrate", re.I)
_PERIOD = re.compile(
    r"increment|sampl\w*[ _]*(interval|period)|delta[ _]?[tx]|\b(dt|[tx]inc|hresolution)\b", re.I
)
_VALUE_AND_UNIT = re.compile(
    r"\W*(?:\(\S*\)|\[\S*\]|hz|s\b|ch\d:)?[\s:=]*(\d[\d.,]*(?:e[-+]?\d+)?)\s*(\S*)", re.I
)


def label_of(cell: str) -> str:
    return re.sub(r"[\W_]", "", re.split("[:=]", cell)[0].lower())


@dataclass(frozen=True)
class CsvHeader:
    # The cells of each line above the table, or beside it.
    lines: list[list[str]]
    decimal_comma: bool

    def _details(self, label: re.Pattern[str]) -> list[list[str]]:
        """The cells after each such label, nearest the table first."""
        found = []
        for first, *rest in reversed(self.lines):
            if label_of(first) and label.fullmatch(label_of(first)):
                own = re.split("[:=]", first, maxsplit=1)[1:]
                found.append([*filter(None, map(str.strip, own)), *(c for c in rest if c != first)])
        return found

    def for_channels(self, label: re.Pattern[str], columns: Sequence[int]) -> list[str]:
        """A detail's text for each of these columns: one each, in order, or above each."""
        for cells in self._details(label):
            values = [cell for cell in cells if cell]
            values = re.findall(r"\bch\d+:\s*(\S+)", " ".join(values), re.I) or values
            if len(values) != len(columns) and 0 < min(columns) <= max(columns) <= len(cells):
                values = [cells[k - 1] for k in columns]
            if len(values) == len(columns) and any(read_number(v) is None for v in values):
                return [value.strip("()[] ") for value in values]
        return [""] * len(columns)

    def start(self) -> Stamp | None:
        """A date with its time, in one detail or two."""
        cells = [cell for cells in self._details(_START) for cell in cells[:2]]
        dates = [cell for cell in cells if is_date(cell)]
        texts = (text for cell in cells for text in (cell, *(f"{d} {cell}" for d in dates[:1])))
        return next((stamp for text in texts if (stamp := Stamp.of(text)) and stamp.dated), None)

    def first_row_s(self, own_s: float | None) -> float:
        """How long after `start` the first row is, if a column gives it the time `own_s`."""
        return (self._number(_FIRST_ROW) if own_s is None else own_s) - self._number(_AT_START)

    def _number(self, label: re.Pattern[str]) -> float:
        numbers = (read_number(c, self.decimal_comma) for d in self._details(label) for c in d)
        return next((number for number in numbers if number and abs(number) < 1e9), 0.0)

    def rate_hz(self) -> float | None:
        """From a rate or a period: after its label, or under it."""
        for cells, below in zip(self.lines, [*self.lines[1:], []], strict=False):
            for k, cell in enumerate(cells):
                if not (label := _RATE.search(cell) or _PERIOD.search(cell)):
                    continue
                after = " ".join([cell[label.end() :], *cells[k + 1 : k + 4]])
                for found in filter(None, map(_VALUE_AND_UNIT.match, (after, *below[k : k + 1]))):
                    if value := read_number(found[1], self.decimal_comma):
                        unit = " ".join([*re.findall(r"[(\[](.*?)[)\]]", cell), found[2]])
                        return _in_hertz(value, unit, label.re is _RATE)
        return None


def _in_hertz(value: float, unit: str, is_rate: bool) -> float:
    if is_rate:
        prefix = re.match(r"\s*([kKMG])(hz|s)", unit, re.I)
        return value * ({"k": 1e3, "m": 1e6, "g": 1e9}[prefix[1].lower()] if prefix else 1)
    return float(f"{1 / (value * (time_unit_s(unit) or 1)):.12g}")
