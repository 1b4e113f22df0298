"""Finds the table in a CSV file: its separator, decimal mark, header and kinds of column."""

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

from flickerd.sources.files.csv.cells import RowFormat, read_duration, read_number, split
from flickerd.sources.files.csv.header import TIME_UNITS, UNITS, CsvHeader, label_of
from flickerd.sources.files.recording import Recording
from flickerd.sources.files.timestamps.parse import Stamp, is_date
from flickerd.sources.files.units import parse_unit, split_unit

MAX_HEADER_LINES = 1000
ColumnKind = Literal["number", "stamp", "date", "duration", "text", "empty"]

_SAMPLE_LINES = 60
_SAMPLE_CELLS = 4000
_BESIDE_LINES = 40
_BEGINS_WITH_NUMBER = re.compile(r"[\s,;|\"'(]*[-+−.]?\d")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?\s*([^\W\d]+)")
_OTHER_UNITS = re.compile(
    r"[mnuµμ]?s|sec(ond)?s?|min|h|[kM]?hz|deg|°c?|%|pu|[km]?va|ohms?|sequence|utc|-|value|hh:mm.*",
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
    header: CsvHeader
    # How many lines are above the first row of values, and what a later copy of one looks like.
    header_lines: int
    repeated: re.Pattern[str] | None

    def without_headers(self, text: str) -> str:
        """Pages and segments bring the header again. Its lines are left blank."""
        return self.repeated.sub("\n", "\n" + text)[1:] if self.repeated else text


def find_layout(file: Recording, head: str, further: list[str]) -> CsvLayout:
    """`further` is lines from the rest of the file, in case its head is dead or empty."""
    lines = head.split("\n")
    filled = [line for line in lines if re.search(r"\d", line)]
    # A header's lines begin with a label, and in most tables the rows do not.
    unlabelled = list(filter(_BEGINS_WITH_NUMBER.match, filled))
    filled = unlabelled if 8 * len(unlabelled) > len(filled) else filled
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
        if match and parse_unit(match[1]):
            raise file.error(
                f'column {k + 1} has a unit in its cells, as in "{rows[-1][k]}". '
                "Keep only the numbers, and put the unit in the header."
            )
    if "number" not in kinds:
        raise file.error(
            "it has no column of numbers. Give a WAV, COMTRADE, TDMS or CSV file of samples."
        )
    table = replace(table, remarks=kinds[-1] != "text")
    header: list[list[str]] = []
    while not _is_values(cells := split(lines[len(header)], delimiter), kinds, table):
        header.append(cells)
        if len(header) >= min(MAX_HEADER_LINES, len(lines)):
            raise file.error(
                f"no row of values was found in its first {MAX_HEADER_LINES} lines, which is the "
                "limit for a header. Delete the lines above the table."
            )
    above, details = header, [[" ".join(c)] if delimiter == " " else c for c in header]
    repeated = _repeats(header, kinds, table)
    if kinds[0] == "empty" and _cell_kind(cells[0], table) == "text":
        # The details stand beside the first rows, in columns that are empty further down.
        top = [split(line, delimiter) for line in lines[: len(header) + _BESIDE_LINES]]
        pairs = [list(zip(row, kinds, strict=False)) for row in top]
        details = [[cell for cell, kind in row if kind == "empty"] for row in pairs]
        above = [[cell * (kind != "empty") for cell, kind in row] for row in pairs[: len(header)]]
        repeated = None
    columns = _columns(file, above, kinds, delimiter)
    return CsvLayout(table, columns, CsvHeader(details, table.decimal_comma), len(header), repeated)


def _repeats(
    header: list[list[str]], kinds: list[ColumnKind], table: RowFormat
) -> re.Pattern[str] | None:
    """Matches a line that begins as one of the header's does."""
    labels = {c[0] for c in header if c and _cell_kind(c[0], table) == "text" and len(c[0]) < 200}
    if not labels or kinds[0] == "text":
        return None
    either, delimiter = "|".join(map(re.escape, sorted(labels))), re.escape(table.delimiter)
    return re.compile(rf'\n[ "\f]*(?:{either})[ "]*(?:{delimiter}.*)?$', re.M)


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
    if Stamp.of(cell):
        return "stamp"
    if number is not None:
        return "empty" if math.isnan(number) else "number"
    return "text" if read_duration(cell) is None else "duration"


def _column_kind(cells: list[str], table: RowFormat) -> ColumnKind:
    kinds = Counter(_cell_kind(cell, table) for cell in cells)
    # In a short file the header is among these cells.
    if 4 * kinds["text"] < kinds.total() or (kinds["text"] <= 3 and set(kinds) != {"text"}):
        del kinds["text"]
    del kinds["empty"]
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _is_values(cells: list[str], kinds: list[ColumnKind], table: RowFormat) -> bool:
    typed = [(k, kind) for k, kind in enumerate(kinds) if kind not in ("text", "empty")]
    if len(cells) <= typed[-1][0] or table.is_too_wide(cells):
        return False
    # A label over an empty column begins a detail. One that stands beside the table ends before it.
    if kinds[0] == "empty" and _cell_kind(cells[0], table) == "text":
        last = typed[0][0] - 1
        if last < 2 or _cell_kind(cells[last], table) not in ("empty", "text"):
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
    """Named by the last line of words above the table, with any line of units under it."""
    width, filled = len(kinds), len(kinds) - kinds.count("empty")
    used = max(k for k, kind in enumerate(kinds) if kind != "empty") + 1
    rows = [cells for cells in header if any(cells) and not cells[0].startswith(("```", "sep="))]
    if delimiter == " " or (delimiter == "\t" and used > 1 and all(len(c) == 1 for c in rows)):
        # Names may be lined up with spaces over rows that have tabs.
        rows = [_rejoined(" ".join(cells).split()) for cells in rows]
        rows = [cells for cells in rows if delimiter == " " or len(cells) == used]
    names = rows[-1] if rows and delimiter == "," and not re.search("[:=]", rows[-1][0]) else []
    if all(names) and 1 < len(names) < used <= 2 * len(names):
        raise file.error(
            f"its header has {len(names)} names and its rows have {used} cells. If commas are its "
            "decimal or thousands marks too, save it with semicolons between the cells."
        )
    rows = [cells + [""] * (width - len(cells)) for cells in rows if len(cells) >= used]
    rows = [cells for cells in rows if not _is_detail(cells[0])] or rows[-1:]
    # Neither a line of figures, nor a first row of values with a bad cell in it, holds names.
    while rows and 2 * len(figures := list(filter(_is_figure, rows[-1][:used]))) >= filled:
        if len(rows) == 1 and all(map(str.isdecimal, figures)):
            break
        rows.pop()
    units = [""] * width
    # A few instruments put a row of details, such as the probes' factors, under the names.
    for k in range(len(rows) - 1, max(len(rows) - 3, 0), -1):
        above = [cell for cell in rows[k - 1][:used] if cell]
        if _is_units(rows[k][:used]) and len(above) >= filled - 1:
            units, rows = [cell.strip("()[] ") for cell in rows[k]], rows[:k]
            break
    labels = rows[-1] if rows else [""] * width
    columns = []
    for label, unit, kind in zip(labels, units, kinds, strict=False):
        label = label.lstrip("#% ")
        name, own_unit = split_unit(label)
        unit = unit if read_number(unit) is None and unit.lower() != "value" else ""
        columns.append(Column(label, name, unit or own_unit, kind))
    return columns


def _is_detail(first: str) -> bool:
    label = label_of(first)
    return first.endswith((":", "=")) or any(each.fullmatch(label) for each in (UNITS, TIME_UNITS))


def _is_figure(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,eE]+", cell) or is_date(cell) or Stamp.of(cell))


def _rejoined(cells: list[str]) -> list[str]:
    """Names that were split at spaces get their bracketed units back."""
    return re.split(r" (?![(\[])", " ".join(cells).lstrip("#% "))
