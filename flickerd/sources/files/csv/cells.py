"""Delimited text in bounded pieces: numpy's parser where it can, and cell by cell where not."""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Floats
from flickerd._base.encoding import unify_line_endings
from flickerd.sources.files.recording import MAX_LINE_CHARS, Recording
from flickerd.sources.files.units import time_unit_s

PIECE_BYTES = 1 << 20
Cells = list[NDArray[np.bytes_]]

_TEXT = "S48"
_MISSING = re.compile(r"|-+|\?|\*+|#.*|[-+]?(nan|inf(inity)?)|n/?a|n\.a\.|null|none|nat", re.I)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)
_GROUPED = re.compile(r"[-+]?\d{1,3}([,' ]\d{3})+(\.\d*)?")
_DURATION = re.compile(r" *([-+]?\d+[.,]?\d*(?:e[-+]?\d+)?) *([a-zµμ?]+) *", re.I)
# What loggers write for no value.
_NO_VALUES = np.array(
    [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 9999.999, 99_999, 99_999.9, 999_999]
)
_NO_VALUES = np.append(
    _NO_VALUES, [9_999_999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1]
)
_SWAP_MARKS = str.maketrans(",.", ".,")


def read_lines(
    file: Recording, path: Path, encoding: str, start: int = 0, size: int = PIECE_BYTES
) -> Iterator[str]:
    """Whole lines from byte `start` on. Only the last piece may lack its line end."""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    rest = ""
    with path.open("rb") as stream:
        stream.seek(start)
        while data := stream.read(size):
            text = rest + decoder.decode(data).lstrip("\ufeff")
            if "\0" in text or "\x1a" in text:
                # A power cut leaves whole sectors of NULs, and DOS its mark. A few NULs pad a cell.
                text = re.sub("\0+", " ", re.sub("\0{256,}|\x1a+", "\n", text))
            # A CR may yet be followed by its LF.
            body = text[:-1] if text.endswith("\r") else text
            cut = max(body.rfind("\n"), body.rfind("\r")) + 1
            whole, rest = unify_line_endings(text[:cut]), text[cut:]
            if len(rest) > MAX_LINE_CHARS or _has_long_line(whole):
                raise file.error(
                    f"it has a line of over {MAX_LINE_CHARS} characters, which is the limit. "
                    "Export it with one row for each sample."
                )
            if whole:
                yield whole
    if rest.strip():
        yield unify_line_endings(rest)


def _has_long_line(text: str) -> bool:
    at = 0
    while len(text) - at > MAX_LINE_CHARS:
        end = text.rfind("\n", at, at + MAX_LINE_CHARS + 1)
        if end < 0:
            return True
        at = end + 1
    return False


def lines_at(file: Recording, path: Path, encoding: str, start: int, size: int) -> str:
    """About `size` bytes of whole lines, from the first line that begins after byte `start`."""
    text = next(read_lines(file, path, encoding, start - start % 4, max(size, 4096)), "")
    return text[text.find("\n") + 1 : text.rfind("\n") + 1]


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def read_number(cell: str, decimal_comma: bool = False) -> float | None:
    """NaN for a cell that says it has no value, and None for one that is no number."""
    text = cell.translate(_SWAP_MARKS) if decimal_comma else cell
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    if _PLAIN.fullmatch(text):
        return float(text)
    if _MISSING.fullmatch(cell):
        return math.nan
    if text[-1:] == "-" or text[:1] + text[-1:] == "()":
        text = "-" + text.removeprefix("(")[:-1]
    if _GROUPED.fullmatch(text) or _PLAIN.fullmatch(text):
        return float(re.sub("[,' ]", "", text))
    return None


def read_duration(cell: str) -> float | None:
    """The seconds in a cell such as "1.25 ms". As bytes, a cell has "?" for "µ"."""
    match = _DURATION.fullmatch(cell)
    unit_s = time_unit_s(match[2].replace("?", "u")) if match else None
    return float(match[1].replace(",", ".")) * unit_s if match and unit_s else None


def drop_marks(file: Recording, values: Floats) -> Floats:
    """Puts NaN for each number such as -9999 that is far from the rest of its row."""
    for row in (row for row in values if (abs(row) >= _NO_VALUES[0]).any()):
        marked = np.isin(abs(row), _NO_VALUES)
        if marked.any() and len(rest := row[~marked & np.isfinite(row)]):
            margin = np.ptp(rest) / 2 + abs(rest).max() / 5
            marked &= (row < rest.min() - margin) | (row > rest.max() + margin)
        if marked.any():
            file.warn(f"{row[marked][0]:.10g} is taken for no value, and counts as a gap.", "mark")
            row[marked] = np.nan
    return values


@dataclass(frozen=True)
class RowFormat:
    """How the rows of one file are written."""

    file: Recording
    # A space stands for any amount of white space.
    delimiter: str
    width: int
    decimal_comma: bool = False
    # Whether digits are grouped in thousands, which numpy could misread.
    grouped: bool = False
    # Whether text after a row's last cell is a remark, and no sign that its cells have slipped.
    remarks: bool = False

    def is_too_wide(self, cells: list[str]) -> bool:
        extra = [cell for cell in cells[self.width :] if cell]
        if extra and self.remarks:
            return read_number(extra[0], self.decimal_comma) is not None
        return bool(extra)

    def pieces(
        self,
        texts: Iterator[str],
        line: int | None,
        numbers: Sequence[int],
        words: Sequence[int] = (),
    ) -> Iterator[tuple[Floats, Cells]]:
        """`parse` on each piece of a file, whose first line has the number `line`."""
        before = ""
        for text in texts:
            if text[-1:] not in "\n" and self._is_cut(text, before):
                self.file.warn("The file is cut short in its last line, which is left out.")
                return
            yield self.parse(text, numbers, words, line)
            line, before = line and line + text.count("\n"), text

    def _is_cut(self, last: str, before: str) -> bool:
        """A last line with no line end is cut if it has fewer cells or decimals than the others."""
        cells = split(last, self.delimiter)
        others = [split(line, self.delimiter) for line in before[-4096:].split("\n")[1:] if line]
        if not others or not re.search(r"\d", cells[0] if cells else ""):
            return False
        if len(cells) < min(map(len, others)):
            return True
        decimals = [len(re.sub(r"^[^.,]*", "", row[-1])) for row in (cells, *others) if row]
        return decimals[0] < min(decimals[1:], default=0) == max(decimals) and len(others) > 8

    def parse(
        self, text: str, numbers: Sequence[int], words: Sequence[int] = (), line: int | None = None
    ) -> tuple[Floats, Cells]:
        """The columns `numbers` as rows of floats, and the columns `words` as they are written.

        Odd cells are warned of if the number of the text's first line is given.
        """
        if not self.grouped and text.strip() and not (self.decimal_comma and self.delimiter == ","):
            plain = text.replace(",", ".") if self.decimal_comma else text
            with suppress(ValueError):
                return self._fast(plain, numbers, words)
            with suppress(ValueError):
                return self._fast(self._filled(plain), numbers, words)
        return self._slow(text, numbers, words, line)

    def _filled(self, text: str) -> str:
        mark = self.delimiter
        if mark == " " or f"\n{mark * (self.width - 1)}\n" in f"\n{text}":
            raise ValueError
        empty, filled = mark * 2, f"{mark}nan{mark}"
        text = f"\n{text}".replace(empty, filled).replace(empty, filled)  # Matches overlap.
        return text.replace(f"{mark}\n", f"{mark}nan\n").replace(f"\n{mark}", f"\nnan{mark}")

    def _fast(
        self, text: str, numbers: Sequence[int], words: Sequence[int]
    ) -> tuple[Floats, Cells]:
        rows = np.loadtxt(
            text.split("\n"),
            np.dtype([("numbers", float, (len(numbers),)), ("words", _TEXT, (len(words),))]),
            comments=None,
            delimiter=None if self.delimiter == " " else self.delimiter,
            usecols=[*numbers, *words],
            quotechar='"',
            ndmin=1,
        )
        # numpy ignores extra cells, but they mean that the others may have slipped.
        if self.delimiter != " " and text.count(self.delimiter) != len(rows) * (self.width - 1):
            raise ValueError
        return np.ascontiguousarray(rows["numbers"].T), list(rows["words"].T)

    def _slow(
        self, text: str, numbers: Sequence[int], words: Sequence[int], first_line: int | None
    ) -> tuple[Floats, Cells]:
        def warn(k: int, problem: str, kind: str) -> None:
            if first_line:
                self.file.warn(f"Line {first_line + k}{problem}", kind)

        values, texts = [], []
        for k, line in enumerate(text.split("\n")):
            if not line.strip() or line.lstrip().startswith(("```", "# ", "//")):
                continue
            cells = split(line, self.delimiter)
            if self.is_too_wide(cells):
                problem = f" has {len(cells)} cells and the others have {self.width}"
                warn(k, f"{problem}. Such lines count as gaps.", "width")
                cells = []
            cells += [""] * (self.width - len(cells))
            row = [read_number(cells[column], self.decimal_comma) for column in numbers]
            if None in row:
                cell = cells[numbers[row.index(None)]]
                warn(k, f': "{cell[:40]}" is not a number. Such cells count as gaps.', "cell")
            values.append(row)
            texts.append([cells[column].encode("ascii", "replace") for column in words])
        table = np.array(values, float).reshape(len(values), len(numbers))
        cells_by_row = np.array(texts, _TEXT).reshape(len(values), len(words))
        return np.ascontiguousarray(table.T), list(cells_by_row.T)
