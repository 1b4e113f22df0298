"""Curve files: two columns, frequency and value, as people save them from a spreadsheet.

A heading row says what the columns hold. Without one they are hertz, and whatever the curve's
role takes: percent for the flicker curve, weights for the others.
"""

import math
import re
from pathlib import Path

import numpy as np

from flickerd._base.encoding import decode
from flickerd.config.schema import SpectrumSection
from flickerd.errors import InputError
from flickerd.measure.settings import Curve
from flickerd.sources.files.csv.cells import read_number, split

MAX_BYTES = 1 << 20
# The heading of the first column → how many of its units make one hertz. Two changes are a cycle.
_RATE_UNITS = {r"hz|hertz": 1, r"\bmin|_min|cpm": 120, r"hour|/ ?h\b": 7200, r"sec|/ ?s\b": 2}
# Where a weighting must not be all zero: at the pairs of bins, and at the dose's reference.
_NEEDED_HZ = {"weights": (5, 10, 15, 20, 25, 30, 35), "dose_curve": (10,)}


def load_curves(spectrum: SpectrumSection) -> dict[str, Curve]:
    """The curves that a point names, by role."""
    paths = {
        "weights": spectrum.weights_file,
        "flicker_curve": spectrum.flicker_curve_file,
        "dose_curve": spectrum.dose_curve_file,
        "uhp_curve": spectrum.uhp_curve_file,
    }
    return {role: _load(role, path) for role, path in paths.items() if path}


def _load(role: str, path: Path) -> Curve:
    what = f"{role}_file {path}"
    heading, points = _table(_read(path, what), what)
    per_hz = _units_per_hz(heading[0], what)
    frequency_hz = tuple(rate / per_hz for rate in sorted(points))
    values = tuple(points[rate] for rate in sorted(points))
    is_percent = _holds_percent(role, heading[1], values, what)
    if is_percent and min(values) == 0:
        raise InputError(f"{what} has a threshold of 0 %. Delete that row.")
    name = path.name
    if is_percent and role != "flicker_curve":
        top, formula = (1.0, "1") if role == "weights" else (min(values), "lowest")
        values, name = tuple(top / value for value in values), f"{name} ({formula} / percent)"
    curve = Curve(name, frequency_hz, values)
    _check_reach(role, curve, what)
    return curve


def _read(path: Path, what: str) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {what}: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{what} is over 1 MB, too large for a curve. Check the path.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{what} is a workbook. Save the sheet as CSV.")
    return decode(data, what)


def _cells(line: str) -> list[str]:
    """A comma separates only where nothing else does; otherwise it is a decimal sign."""
    # One space before a unit does not part it from its name or number, except in "1/min %".
    line = re.sub(r"(?<!/min)(?<!/[hs]) (?=[%(\[])", "", line.strip().lower().replace("\t", ";"))
    bare = re.sub(r'"[^"]*"', "0", line)
    commas = "," in bare and not re.fullmatch(r"\S*\d +\d\S*", bare)
    cells = split(line, ";" if ";" in line else "," if commas else " ")
    return [cell.strip() for cell in cells if cell.strip()]


def _number(cell: str) -> float | None:
    """Here a space is not a thousands mark, nor a bracket a minus sign."""
    cell = cell.removesuffix("%").strip()
    value = None if set(cell) & set(" (") else read_number(cell, "," in cell)
    return value if value is not None and math.isfinite(value) else None


def _table(text: str, what: str) -> tuple[list[str], dict[float, float]]:
    """The two columns' headings, with any row of units, and the points."""
    heading = ["", ""]
    points: dict[float, float] = {}
    decimal_signs: set[str] = set()
    for count, line in enumerate(text.split("\n"), 1):
        cells = _cells(line.partition("#")[0])
        numbers = [_number(cell) for cell in cells]
        if not cells:
            continue
        if not points and numbers[0] is None:
            if len(cells) == 2:
                heading = [f"{above} {cell}" for above, cell in zip(heading, cells, strict=True)]
            elif len(cells) > 2:
                # It may be a title, or headings of several words with only spaces between them.
                units = (r"(per |/ ?)(min|hour|sec)", r"%|percent")
                heading = ["unclear" if re.search(unit, line, re.I) else "" for unit in units]
            continue
        where = f"{what}, line {count}"
        rate, value = numbers if len(numbers) == 2 else (None, None)
        if rate is None or value is None:
            raise InputError(
                f"{where}: expected a frequency and a value, but found {line.strip()[:60]!r}. "
                "Give two columns; with decimal commas, separate them by semicolons."
            )
        decimal_signs |= set("".join(cells)) & set(".,")
        if len(decimal_signs) > 1:
            raise InputError(
                f"{where}: the numbers use both '.' and ','. Save them with one decimal sign "
                "and no separator of thousands."
            )
        if rate <= 0 or value < 0:
            raise InputError(f"{where}: a frequency must be above 0, and a value 0 or more.")
        if points.setdefault(rate, value) != value:
            raise InputError(f"{where}: {rate:g} is listed twice, with different values. Keep one.")
        if cells[1].endswith("%"):
            heading[1] += "%"
    if "unclear" in heading:
        raise InputError(
            f"{what}: cannot tell which heading belongs to which column. "
            "Put a row such as 'hz,percent' just above the numbers."
        )
    if len(points) < 2:
        raise InputError(f"{what} needs at least two rows of a frequency and a value.")
    return heading, points


def _units_per_hz(heading: str, what: str) -> float:
    if re.search(r"dip|%|percent|weight", heading):
        raise InputError(
            f"{what}: the first column is headed {heading.strip()!r}. It must be in Hz or in "
            "changes per minute, hour or second. (A dip and its recovery are two changes.)"
        )
    return next((per_hz for unit, per_hz in _RATE_UNITS.items() if re.search(unit, heading)), 1)


def _holds_percent(role: str, heading: str, values: tuple[float, ...], what: str) -> bool:
    if re.search(r"weight|gain|coeff|sensitiv", heading):
        if role == "flicker_curve":
            raise InputError(f"{what} holds weights. A flicker curve must give ΔV/V in percent.")
        return False
    if role == "flicker_curve" or re.search(r"%|percent|pct", heading):
        return True
    # The eye is keenest in mid-band, so this is a threshold that nobody has labelled as one.
    if min(values) < min(values[0], values[-1]) and max(values) in (values[0], values[-1]):
        raise InputError(
            f"{what} is lowest in the middle, like a threshold and unlike a weighting. "
            "Say which it is with a heading row: 'hz,percent' or 'hz,weight'."
        )
    return False


def _check_reach(role: str, curve: Curve, what: str) -> None:
    needed_hz = _NEEDED_HZ.get(role, curve.frequency_hz)
    if not np.interp(needed_hz, curve.frequency_hz, curve.values, left=0, right=0).any():
        raise InputError(
            f"{what} gives no weight at {', '.join(f'{hz:g}' for hz in needed_hz[:7])} Hz. It runs "
            f"from {curve.frequency_hz[0]:g} to {curve.frequency_hz[-1]:g} Hz: extend it, or "
            "check the first column's unit."
        )
