"""What the service's processes say to each other. None of it is public.

supervisor  → acquisition   AcquisitionJob, then Stop
supervisor  → worker        WorkerJob, then Reconfigure, Topics, Stop
acquisition → worker        Samples, Idle (through the card's queue)
acquisition → supervisor    CardReport each second, CardFailed, Retiring, Crashed
worker      → supervisor    Results each second and with each record, PointFailed, Crashed
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from flickerd._base.blocks import Block
from flickerd.config.schema import Card, Config
from flickerd.measure.settings import Curve

if TYPE_CHECKING:
    from flickerd.records import Record

# A child that has nothing else to say reports this often, which shows that it is alive.
REPORT_EVERY_S = 1.0

State = dict[str, Any]


@dataclass(frozen=True)
class AcquisitionJob:
    config: Config
    card: Card
    queue_fd: int
    bookmark_fd: int
    # Failures in a row after which the process makes way for a fresh one.
    attempts: int
    gap_reason: str | None


@dataclass(frozen=True)
class WorkerJob:
    config: Config
    queue_fds: Mapping[str, int]
    curves: Mapping[str, Mapping[str, Curve]]
    states: Mapping[str, State]
    # The points that had settled under an earlier worker.
    settled: frozenset[str]


@dataclass(frozen=True)
class Reconfigure:
    config: Config


@dataclass(frozen=True)
class Topics:
    by_point: Mapping[str, frozenset[str]]


@dataclass(frozen=True)
class Stop:
    pass


@dataclass(frozen=True)
class Samples:
    """A block in card volts. `lost` samples went missing just before it, by the counters."""

    block: Block
    rate_hz: float
    lost: int
    read_at_steady_ns: int


@dataclass(frozen=True)
class Idle:
    """The card is away, and no sample will come for the time before `now_ns`."""

    now_ns: int


@dataclass(frozen=True)
class CardReport:
    """`counts` holds what has been added since the last report."""

    reading: bool
    counts: Mapping[str, int]
    backlog_s: float | None = None
    clock_offset_s: float | None = None
    clock_warning: str | None = None
    recording_problem: str | None = None


@dataclass(frozen=True)
class CardFailed:
    message: str
    code: int | None
    permanent: bool
    at_ns: int


@dataclass(frozen=True)
class Retiring:
    """The acquisition process is leaving on purpose, since a fresh driver may do better."""


@dataclass(frozen=True)
class Crashed:
    traceback: str


@dataclass(frozen=True)
class PointReport:
    settled: bool
    warnings: tuple[str, ...]
    queued_s: float


@dataclass(frozen=True)
class Results:
    records: "list[Record]"
    states: Mapping[str, State]
    points: Mapping[str, PointReport]


@dataclass(frozen=True)
class PointFailed:
    point: str
    traceback: str
