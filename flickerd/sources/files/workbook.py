"""The sheets of an Excel workbook as tab-separated text, for the CSV reader."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from flickerd.errors import InputError
from flickerd.sources.files.recording import MAX_CHANNELS

# Excel's own limit.
_MAX_ROWS = 1 << 20
_PIECE_ROWS = 256


def sheets_as_text(path: Path) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Each sheet's title and lines. A formula gives the value that was saved with it."""
    with path.open("rb") as file:
        with _reading(path):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            yield sheet.title, _pieces(path, sheet)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        # openpyxl warns of styles and extensions that it does not keep.
        with warnings.catch_warnings(action="ignore"):
            yield
    # On a damaged workbook it raises whatever its parsers do.
    except Exception as error:
        cause = str(error.__cause__ or error).partition("\n")[0][:80]
        message = f"{path}: it is a damaged workbook ({cause}). Save the sheet as CSV."
        raise InputError(message) from None


def _pieces(path: Path, sheet: Any) -> Iterator[bytes]:
    # Some programs state a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    rows = islice(sheet.iter_rows(values_only=True), _MAX_ROWS)
    while True:
        with _reading(path):
            piece = list(islice(rows, _PIECE_ROWS))
        if not piece:
            return
        if (width := max(map(len, piece))) > MAX_CHANNELS:
            raise InputError(
                f'{path}: its sheet "{sheet.title}" has {width} columns, and the limit is '
                f"{MAX_CHANNELS}. Delete those that you do not need."
            )
        yield "".join(_line(row, width) for row in piece).encode(errors="replace")


def _line(row: Sequence[object], width: int) -> str:
    cells = ["" if value is None else re.sub(r"[\t\r\n]", " ", str(value)) for value in row]
    # A cell that holds only a date comes as its midnight.
    if any(re.match(r"\d\d?:\d\d", cell) for cell in cells):
        for k, value in enumerate(row):
            if isinstance(value, datetime) and value.time() == time.min:
                cells[k] = str(value.date())
    return "\t".join(cells + [""] * (width - len(cells))) + "\n"
