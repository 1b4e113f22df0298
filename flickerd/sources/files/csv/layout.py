"""Finds the table in a CSV file: its separator, decimal mark, header and kinds of column."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

from flickerd.sources.files.csv.cells import RowFormat, read_number, split
from flickerd.sources.files.recording import Recording
from flickerd.sources.files.timestamps.parse import Stamp, is_date
from flickerd.sources.files.units import parse_unit, split_unit

MAX_HEADER_LINES = 1000
ColumnKind = Literal["number", "stamp", "date", "text", "empty"]

_SAMPLE_LINES = 60
_SAMPLE_CELLS = 4000
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?\s*([^\W\d]+)")
_OTHER_UNITS = re.compile(
    r"[mnuµμ]?s|sec(ond)?s?|min|h|[kM]?hz|deg|°c?|%|pu|[km]?va|ohms?|sequence|utc|-|units?|hh:mm.*",
    re.I,
)


@dataclass(frozen=True)
class Column:
    # As the file spells it, with any unit.
    label: str
    name: str
    unit: str
    kind: ColumnKind


@dataclass(frozen=True)
class CsvLayout:
    table: RowFormat
    columns: list[Column]
    # The lines above the first row of values.
    header: list[list[str]]


def find_layout(file: Recording, head: str, further: list[str]) -> CsvLayout:
    """`further` is lines from the rest of the file, in case its head is dead or empty."""
    lines = head.split("\n")
    filled = [line for line in lines if re.search(r"\d", line)]
    # The last lines of the head are the surest to be rows of values.
    sample = filled[len(filled) // 2 :][-_SAMPLE_LINES:]
    if not sample:
        raise file.error("it has no rows of numbers. Export it again, with the samples.")
    delimiter = _delimiter(sample, lines)
    width = Counter(len(split(line, delimiter)) for line in sample).most_common(1)[0][0]
    file.check_channel_count(max(width, 1))
    stride = max(1, len(filled) * width // _SAMPLE_CELLS)
    spread = filled[::stride][1:] + sample[: 1 + _SAMPLE_CELLS // width] + further
    rows = [cells for line in spread if len(cells := split(line, delimiter)) == width]
    table = RowFormat(file, delimiter, width, *_number_style(file, rows, delimiter))
    kinds = [_column_kind([row[k] for row in rows], table) for k in range(width)]
    for k in (k for k, kind in enumerate(kinds) if kind == "text"):
        match = _WITH_UNIT.fullmatch(rows[-1][k])
        if match and (parse_unit(match[1]) or match[1] in ("s", "ms")):
            raise file.error(
                f'column {k + 1} has a unit in its cells, as in "{rows[-1][k]}". '
                "Keep only the numbers, and put the unit in the header."
            )
    if "number" not in kinds:
        raise file.error(
            "it has no column of numbers. Give a WAV, COMTRADE, TDMS or CSV file of samples."
        )
    header: list[list[str]] = []
    while not _is_values(cells := split(lines[len(header)], delimiter), kinds, table):
        header.append(cells)
        if len(header) >= min(MAX_HEADER_LINES, len(lines)):
            raise file.error(
                f"no row of values was found in its first {MAX_HEADER_LINES} lines, which is the "
                "limit for a header. Delete the lines above the table."
            )
    return CsvLayout(table, _columns(file, header, kinds, delimiter), header)


def _delimiter(sample: list[str], lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "", line) for line in sample]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            break
    else:
        delimiter = " "
    if delimiter == "," and all(
        re.fullmatch(r"\s*(\S+\s+)*-?\d+(,\d+)?([eE]\S+)?\s*", b) for b in bare
    ):
        # Commas only ever between digits are decimal marks, if the header has none.
        top = [line for line in lines[:50] if re.search(r"[^\W\d_eE]", line)]
        spaced = all(re.search(r",\d+\s+\S", line) for line in bare[:3])
        if spaced or (top and "," not in top[-1] and all(b.count(",") <= 1 for b in bare)):
            delimiter = " "
    if delimiter == " " and all(len(line.split()) == 1 for line in sample):
        return ";"
    return delimiter


def _number_style(file: Recording, rows: list[list[str]], delimiter: str) -> tuple[bool, bool]:
    """Whether the decimal mark is a comma, and whether digits are grouped in thousands."""
    votes = Counter[tuple[bool, bool]]()
    for cell in (cell for row in rows for cell in row if "," in cell or "." in cell):
        votes[read_number(cell) is not None, read_number(cell, True) is not None] += 1
    point, comma = votes[True, False], votes[False, True]
    either = [c for row in rows for c in row if re.fullmatch(r"[-+]?\d{1,3}[.,]\d{3}", c)]
    marks = {cell[-4] for cell in either}
    if not point and not comma and len(marks) == 2:
        raise file.error(
            f'cannot tell the decimal mark from the thousands mark, as in "{either[0]}". '
            "Save it without thousands separators."
        )
    decimal_comma = comma > point or (not point and marks == {","})
    return decimal_comma, decimal_comma and "." in marks


def _cell_kind(cell: str, table: RowFormat) -> ColumnKind:
    number = read_number(cell, table.decimal_comma)
    if is_date(cell) and (number is None or cell.count(".") == 2):
        return "date"
    if number is not None:
        return "empty" if math.isnan(number) else "number"
    return "stamp" if Stamp.of(cell) else "text"


def _column_kind(cells: list[str], table: RowFormat) -> ColumnKind:
    kinds = Counter(_cell_kind(cell, table) for cell in cells)
    # In a short file the header is among these cells.
    if 4 * kinds["text"] < kinds.total() or (kinds["text"] <= 3 and set(kinds) != {"text"}):
        del kinds["text"]
    del kinds["empty"]
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _is_values(cells: list[str], kinds: list[ColumnKind], table: RowFormat) -> bool:
    typed = [(k, kind) for k, kind in enumerate(kinds) if kind not in ("text", "empty")]
    if len(cells) <= typed[-1][0] or any(cells[table.width :]):
        return False
    found = [_cell_kind(cells[k], table) for k, _ in typed]
    fits = [own == kind for own, (_, kind) in zip(found, typed, strict=True)]
    if found[0] == "text" and typed[0][1] == "number":
        # A row of details begins with a label; a row of values may have one bad cell.
        return any(fit and kind == "stamp" for fit, (_, kind) in zip(fits, typed, strict=True))
    return (fits[0] or found[0] == "empty") and sum(fits) >= max(1, found.count("text"))


def _is_units(cells: list[str]) -> bool:
    words = [cell.strip("()[] ") for cell in cells if cell and read_number(cell) is None]
    known = [word for word in words if parse_unit(word) or _OTHER_UNITS.fullmatch(word)]
    return bool(known) and len(known) >= max(len(words) - 1, len(words) / 2 + 0.1)


def _columns(
    file: Recording, header: list[list[str]], kinds: list[ColumnKind], delimiter: str
) -> list[Column]:
    width = len(kinds)
    used = max(k for k, kind in enumerate(kinds) if kind != "empty") + 1
    rows = [cells for cells in header if any(cells) and not cells[0].startswith(("```", "sep="))]
    if delimiter == " ":
        rows = [_rejoined(cells) for cells in rows]
    names = rows[-1] if rows and delimiter == "," and not re.search("[:=]", rows[-1][0]) else []
    if all(names) and 1 < len(names) < used <= 2 * len(names):
        raise file.error(
            f"its header has {len(names)} names and its rows have {used} cells. If commas are its "
            "decimal or thousands marks too, save it with semicolons between the cells."
        )
    rows = [cells + [""] * (width - len(cells)) for cells in rows if len(cells) >= used]
    # A first row of values with a bad cell in it is no header.
    while (
        len(rows) > 1
        and 2 * sum(bool(re.fullmatch(r"[-+\d.,eE]+", c)) for c in rows[-1][:used]) >= used
    ):
        rows.pop()
    units = [""] * width
    # A few instruments put a row of details, such as the probes' factors, under the names.
    for k in range(len(rows) - 1, max(len(rows) - 3, 0), -1):
        above = [cell for cell in rows[k - 1][:used] if cell]
        if _is_units(rows[k][:used]) and len(above) >= used - 1:
            units, rows = [cell.strip("()[] ") for cell in rows[k]], rows[:k]
            break
    labels = rows[-1] if rows else [""] * width
    columns = []
    for label, unit, kind in zip(labels, units, kinds, strict=False):
        label = label.lstrip("#% ")
        name, own_unit = split_unit(label)
        unit = unit if read_number(unit) is None else ""
        columns.append(Column(label, name, unit or own_unit, kind))
    return columns


def _rejoined(cells: list[str]) -> list[str]:
    """Names that were split at spaces get their bracketed units back."""
    return re.split(r" (?![(\[])", " ".join(cells).lstrip("#% "))
