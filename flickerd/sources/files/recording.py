"""What every file format looks like to `inspect` and `analyze`, and the limits they share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Literal

from flickerd._base.blocks import NS, Block, Floats, Timebase, to_datetime
from flickerd.errors import InputError
from flickerd.sources.files.timestamps.local import utc_readings

MAX_CHANNELS = 4096
MAX_RATE_HZ = 1e11
MIN_RATE_HZ = 1e-6
MAX_LINE_CHARS = 1 << 18
MAX_HEADER_BYTES = 1 << 22
# Anything larger is a "no value" mark or damage, and its square would overflow.
MAX_VALUE = 1e15
# The years 1900 to 2200, well inside what 64 bits of nanoseconds hold.
TIME_RANGE_NS = range(-2_208_988_800 * NS, 7_258_118_400 * NS)

_BLOCK_S = 120
_BLOCK_VALUES = 1 << 20
_MAX_WARNINGS = 20


@dataclass(frozen=True)
class FileChannel:
    name: str
    unit: str = ""
    # Primary over secondary, where the file holds secondary values.
    ratio: float = 1.0
    # The size at which the converter runs out of range, in the file's own units.
    full_scale: float | None = None
    # How long after the time of its row each value was sampled: a part of one period.
    skew_s: float = 0.0
    # How many it has, in a format whose channels may differ in that.
    samples: int | None = None


@dataclass(frozen=True)
class ObservationSummary:
    """One of the captures or logs in a PQDIF file."""

    number: int
    name: str
    start: datetime
    holds: str


@dataclass(frozen=True)
class Hints:
    """What the user says about a file that does not say it itself."""

    rate_hz: float | None = None
    start_ns: int | None = None
    # That of times with no zone.
    zone: tzinfo = UTC
    # The name of the voltage, for a file whose channels cannot all be read together.
    voltage: str = ""
    # Of a PQDIF file, from 1.
    observation: int | None = None
    # The file is a log of ten-minute values, which has no sample rate.
    is_log: bool = False


@dataclass(frozen=True)
class RecordingInfo:
    """How a recording's values, channels and place among other files are to be taken."""

    format: str
    # "stated": each channel's own unit. "card volts": a configuration's scales apply.
    units: Literal["stated", "card volts", "uncalibrated"] = "stated"
    # Without names, only its position says what a channel holds.
    has_channel_names: bool = True
    # The recorder meant its samples to be filtered down by this factor.
    oversample: int = 1
    # (The recorder's start, the file's number), if the count of samples goes on across files.
    order_key: tuple[int, int] | None = None


class Recording(ABC):
    """One file. Making one reads only its header and first rows, and keeps nothing open."""

    info: RecordingInfo
    channels: Sequence[FileChannel]
    rate_hz: float
    # About how many rows there are. Exact only where the format allows it without reading.
    rows: int
    # The first sample's time. It is UTC when `dated`, and otherwise on the file's own time axis.
    start_ns = 0
    dated = False
    # Whether the file says how its times stand to UTC.
    zoned = False
    # Why the rate or the date cannot be told. `inspect` warns of these, and `analyze` stops.
    rate_doubt: str | None = None
    date_doubt: str | None = None
    observations: Sequence[ObservationSummary] = ()
    # Whether `blocks_from` can pass over samples without reading them.
    seekable = False

    def __init__(self, path: Path) -> None:
        self.path = path
        # For messages. A file that was unpacked is named after its archive.
        self.name = str(path)
        # What must last as long as it does: the directory that it was unpacked into.
        self.needs: list[object] = []
        # The first warning of each kind.
        self.warned: dict[str, str] = {}

    def __getstate__(self) -> dict[str, object]:
        """A copy in another process owns no directory."""
        return {**vars(self), "needs": []}

    @abstractmethod
    def blocks(self, channels: Sequence[int]) -> Iterator[Block]:
        """These channels at `rate_hz`, in the file's own units. A missing value is NaN."""

    def blocks_from(self, channels: Sequence[int], row: int) -> Iterator[Block]:
        """As `blocks`. But those that end by sample `row` may be merged, and have no channels."""
        return self.blocks(channels)

    @abstractmethod
    def excerpt(self, fraction: float, rows: int) -> Floats:
        """Shape (channels, up to `rows`), from about that fraction of the way in."""

    def stored(self) -> Iterator[Floats]:
        """Every channel's values as the file holds them, before any resampling."""
        return (block.samples for block in self.blocks(range(len(self.channels))))

    def span_s(self, stored_rows: int) -> float:
        """The time that the file covers, gaps included, once `stored` has been read."""
        return stored_rows / self.rate_hz

    def localise(self, hints: Hints) -> None:
        """Takes a start that has no zone from the local clock to UTC."""
        if not self.dated or self.zoned:
            return
        readings = utc_readings(self.start_ns, hints.zone)
        if len(readings) > 1 and hints.start_ns is None:
            self.date_doubt = self.date_doubt or (
                f"it starts at {to_datetime(self.start_ns):%Y-%m-%d %H:%M}, just when the clocks "
                f"of {hints.zone} change. Give that time with its offset from UTC as `start`."
            )
        self.start_ns = min(readings, key=lambda ns: abs(ns - (hints.start_ns or 0)))

    def first_row(self, fraction: float, rows: int) -> int:
        """Where an excerpt of that many rows begins."""
        return max(0, min(round(fraction * self.rows), self.rows - rows))

    @property
    def timebase(self) -> Timebase:
        return Timebase(0, self.start_ns, self.rate_hz)

    @property
    def block_rows(self) -> int:
        """Long enough to be cheap, and bounded whatever the header claims."""
        most = _BLOCK_VALUES // len(self.channels)
        return min(max(round(_BLOCK_S * self.rate_hz), 8192), most)

    @property
    def warnings(self) -> list[str]:
        return list(self.warned.values())

    def warn(self, message: str, kind: str | None = None) -> None:
        """Keeps the first warning of each kind."""
        if len(self.warned) < _MAX_WARNINGS:
            self.warned.setdefault(kind or message, message)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def check_channel_count(self, count: int) -> None:
        if count < 1:
            raise self.error("it has no analog channel. Export it again with the voltage.")
        if count > MAX_CHANNELS:
            raise self.error(
                f"it has {count} channels, and the limit is {MAX_CHANNELS}. "
                "Export only the ones that you need."
            )

    def check_rate(self, rate_hz: float) -> float:
        if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
            raise self.error(
                f"its sample rate of {rate_hz:g} Hz is outside the limits of {MIN_RATE_HZ:g} to "
                f"{MAX_RATE_HZ:g} Hz. Correct the file, or give the true rate with `rate_hz`."
            )
        return rate_hz
