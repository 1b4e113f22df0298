"""What the service's processes say to each other. None of it is public.

supervisor  → acquisition   AcquisitionJob, then ReadPace, Stop
supervisor  → worker        WorkerJob, then Config, Topics, Stop
acquisition → worker        Samples, Idle (through the card's queue)
acquisition → supervisor    CardReport each second, CardFailed, Retiring, Crashed
worker      → supervisor    Results each second and with each record, PointFailed, Crashed
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from flickerd._base.blocks import Block
from flickerd.config.schema import Card, Config
from flickerd.measure.settings import Curve
from flickerd.sources.card.inputs import InputDevice

if TYPE_CHECKING:
    from flickerd.records import Record

# A child that has nothing else to say reports this often, which shows that it is alive.
REPORT_EVERY_S = 1.0

SavedState = dict[str, Any]


class AcquisitionJob(NamedTuple):
    """All that an acquisition process needs to start."""

    config: Config
    card: Card
    queue_fd: int
    position_fd: int
    # Failures in a row after which the process makes way for a fresh one.
    attempts: int
    # Those of them that came before this process.
    failures: int
    gap_reason: str | None


class WorkerJob(NamedTuple):
    """All that a worker process needs to start."""

    config: Config
    queue_fds: Mapping[str, int]
    curves: Mapping[str, Mapping[str, Curve]]
    states: Mapping[str, SavedState]
    # The points that had settled under an earlier worker.
    settled: frozenset[str]


class Topics(NamedTuple):
    """Which of `cycles` and `live` have a subscriber."""

    by_point: Mapping[str, frozenset[str]]


class ReadPace(NamedTuple):
    """Whether a point on the card has a subscriber to `cycles`."""

    for_cycles: bool


class Stop:
    """Asks a child to finish and exit."""


class Samples(NamedTuple):
    """A block in card volts. `lost` samples just before it went to another read."""

    block: Block
    rate_hz: float
    lost: int
    read_at_steady_ns: int
    hardware: tuple[InputDevice, ...] = ()


class Idle(NamedTuple):
    """The card is away, and no sample will come for the time before `now_ns`."""

    now_ns: int


class CardReport(NamedTuple):
    """How a card is. `counts` holds what has been added since the last report."""

    reading: bool
    counts: Mapping[str, int]
    backlog_s: float | None = None
    clock_offset_s: float | None = None
    clock_warning: str | None = None
    recording_problem: str | None = None
    # Why no samples are coming, while the card's buffer still holds them.
    stall: str | None = None


class CardFailed(NamedTuple):
    """An error of the driver."""

    message: str
    code: int | None
    permanent: bool
    at_ns: int


class Retiring:
    """The acquisition process is leaving on purpose, since a fresh driver may do better."""


class Crashed(NamedTuple):
    """The exception that is ending a child."""

    traceback: str


class PointReport(NamedTuple):
    """How a point's meter is."""

    settled: bool
    warnings: tuple[str, ...]
    queued_s: float
    supply_off: bool


class Results(NamedTuple):
    """New records, with saved states and reports by point."""

    records: "list[Record]"
    states: Mapping[str, SavedState]
    points: Mapping[str, PointReport]


class PointFailed(NamedTuple):
    """An exception in one point's meter."""

    point: str
    traceback: str
