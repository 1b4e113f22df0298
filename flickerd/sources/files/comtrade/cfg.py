"""The configuration of a COMTRADE recording (IEEE C37.111 of 1991, 1999 and 2013)."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from flickerd._base.blocks import NS
from flickerd.sources.files.csv.cells import read_number
from flickerd.sources.files.recording import MAX_CHANNELS, MAX_VALUE, FileChannel, Recording
from flickerd.sources.files.timestamps.parse import DateOrder, Stamp
from flickerd.sources.files.units import parse_unit

SAMPLE_TYPES = {"ASCII": None, "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_MAX_STATUS_CHANNELS = 1 << 16
# No instrument transformer's primary is rated higher.
_MOST_PRIMARY = {"voltage": 1.5e6, "current": 1e5}


@dataclass(frozen=True)
class Analog:
    """The value in the channel's unit is `gain` times the stored number, plus `offset`."""

    channel: FileChannel
    gain: float
    offset: float
    skew_s: float
    # The declared range of the stored numbers.
    low: float
    high: float


@dataclass(frozen=True)
class Configuration:
    analogs: list[Analog]
    status_count: int
    # Each rate, and the number of its last sample. A rate of 0 leaves time to the timestamps.
    rates: list[tuple[float, int]]
    start_ns: int | None
    zoned: bool
    data_type: str
    stamp_s: float


class _Lines:
    def __init__(self, file: Recording, text: str) -> None:
        self._file = file
        self._lines: Iterator[tuple[int, str]] = enumerate(text.split("\n"), 1)
        self.number, self.text = 0, ""

    def fields(self, what: str | None) -> list[str]:
        """The next line that is not blank. One that is not needed has no `what`."""
        for self.number, self.text in self._lines:  # noqa: B020
            if self.text.strip():
                return [field.strip() for field in self.text.split(",")]
        if what:
            raise self._file.error(f"it ends before {what}. Copy or export it again.")
        return [""]

    def bad(self, what: str) -> Exception:
        return self._file.error(
            f'line {self.number} should give {what}, but reads "{self.text.strip()[:60]}". '
            "Correct it, or export the recording again."
        )

    def value(self, fields: list[str], k: int, what: str, default: float | None = None) -> float:
        number = read_number(fields[k].upper().replace("D", "E")) if k < len(fields) else math.nan
        if number is not None and abs(number) < 1e40:
            return number
        if default is None:
            raise self.bad(what)
        return default


def parse_configuration(file: Recording, text: str) -> Configuration:
    lines = _Lines(file, text)
    fields = lines.fields("the station's name")
    year = int(fields[-1]) if len(fields) > 2 and re.fullmatch(r"\d{4}", fields[-1]) else 1991
    revision = 1991 if year <= 1991 else 1999 if year < 2013 else 2013
    what = "the numbers of channels, such as 8,4A,4D"
    # The first line may be blank.
    if not any(re.fullmatch(r"\d+ *[aA]", field) for field in fields[1:2]):
        fields = lines.fields(what)
    counts = {
        m[2].upper(): int(m[1]) for f in fields if (m := re.fullmatch(r"(\d{1,9}) *([aAdD])", f))
    }
    if "A" not in counts and "D" not in counts:
        raise lines.bad(what)
    file.check_channel_count(counts.get("A", 0))
    status_count = counts.get("D", 0)
    if status_count > _MAX_STATUS_CHANNELS:
        raise lines.bad(f"at most {MAX_CHANNELS} analog and {_MAX_STATUS_CHANNELS} status channels")
    analogs = [_analog(lines, k + 1) for k in range(counts["A"])]
    for _ in range(status_count):
        lines.fields("its last status channel")
    fields = lines.fields("the line frequency")
    rates, fields = _rates(lines, fields)
    start = Stamp.of(" ".join(fields[:2]))
    trigger = lines.fields("the trigger's time")
    data_type = trigger[0].upper()
    if data_type not in SAMPLE_TYPES:
        data_type = lines.fields("the data file's type")[0].upper()
    if data_type not in SAMPLE_TYPES:
        raise lines.bad(f"the data file's type: {', '.join(SAMPLE_TYPES)}")
    multiplier = lines.value(lines.fields(None), 0, "the time multiplier", 1)
    zone = re.fullmatch(r"([-+]?)(\d\d?)(?:h(\d\d)?)?", lines.fields(None)[0], re.I)
    start_ns = None
    if start and start.dated:
        # Month first until 1999 and day first since, but not every recorder obeys.
        orders: list[DateOrder] = ["dmy", "mdy"] if revision > 1991 else ["mdy", "dmy"]
        start_ns = start.utc_ns(orders[0]) or start.utc_ns(orders[1])
    if start_ns and zone:
        start_ns -= int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)) * 60 * NS
    in_ns = bool(start and re.search(r"\.\d{7}", start.match[0]))
    stamp_s = (multiplier if 0 < multiplier < MAX_VALUE else 1) * (1e-9 if in_ns else 1e-6)
    return Configuration(analogs, status_count, rates, start_ns, bool(zone), data_type, stamp_s)


def _analog(lines: _Lines, number: int) -> Analog:
    what = f"analog channel {number}, with its unit, multiplier and offset"
    fields = lines.fields(what)
    # Commas in a name push the other fields along.
    extra = len(fields) - 13 if fields[-1].upper() in ("P", "S") else 0
    if extra > 0:
        fields[1 : 2 + extra] = [",".join(fields[1 : 2 + extra])]
    gain, offset = lines.value(fields, 5, what), lines.value(fields, 6, what, 0)
    skew_us, low, high, primary, secondary = (lines.value(fields, k, what, 0) for k in range(7, 12))
    is_secondary = fields[12:13] in (["S"], ["s"]) and primary > 0 and secondary > 1e-9
    is_primary = fields[12:13] in (["P"], ["p"])
    name = fields[1] or f"channel {number}"
    unit, ratio = fields[4], primary / secondary if is_secondary else 1.0
    # "V/kV" is the secondary's unit and the primary's, in which the two ratings are given.
    sides = sorted((parsed, side) for side in unit.split("/") if (parsed := parse_unit(side)))
    if len(sides) == 2 and sides[0][0][0] == sides[1][0][0] and (is_secondary or is_primary):
        ((kind, small), secondary_unit), ((_, large), primary_unit) = sides
        unit = secondary_unit if is_secondary else primary_unit
        if is_secondary and primary * large <= _MOST_PRIMARY.get(kind, math.inf):
            ratio *= large / small
    return Analog(FileChannel(name, unit, ratio), gain, offset, skew_us * 1e-6, low, high)


def _rates(lines: _Lines, frequency: list[str]) -> tuple[list[tuple[float, int]], list[str]]:
    """The rates, and the line after them."""
    what = "the number of sample rates"
    fields = lines.fields(what)
    if len(fields) > 1 and fields[1] and len(frequency) == 1:
        # The line frequency was blank, so that line was this one.
        count = lines.value(frequency, 0, what)
    else:
        count, fields = lines.value(fields, 0, what), lines.fields("the sample rate")
    rates: list[tuple[float, int]] = []
    what = "a sample rate and the number of its last sample"
    while not re.search(r"[/:]", lines.text) and len(rates) < max(count, 1):
        rate_hz, last = lines.value(fields, 0, what, 0), int(lines.value(fields, 1, what, 0))
        if rate_hz < 0 or last < 0:
            raise lines.bad(what)
        rates.append((rate_hz, min(last, 2**53)))
        fields = lines.fields("the first sample's time")
    if not rates or not all(rate for rate, _ in rates):
        rates = [(0.0, rates[-1][1] if rates else 0)]
    return rates, fields
