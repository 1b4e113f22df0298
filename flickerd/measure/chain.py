"""The interface between the meter and its two signal paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from flickerd._base.blocks import Floats, Timebase
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.flicker.flickermeter import FlickerSignals
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.memory import Memory, Peak
from flickerd.measure.settings import MeterSettings
from flickerd.records import Flicker, Record

# For each phase name, some of a record's fields.
PhaseFields = list[dict[str, Any]]


class Measured(NamedTuple):
    """What some whole cycles gave."""

    # By the name of the record field; (phase names, cycles).
    per_cycle: dict[str, Floats]
    # False if a cycle had no impedance, or no solution of the power flow.
    solved: bool
    flicker: FlickerSignals
    # The rms of v2 that dips are found in, (phases, values), and the UTC of a column.
    dip_rms: Floats
    dip_ns: Callable[[int], int]
    # How many cycles had a voltage to time, how many samples those span, and their true rate.
    # An rms log has none of these.
    timed: int = 0
    span: float = 0.0
    rate_hz: float = 0.0


class ChainOutput(NamedTuple):
    """What some pushes gave: values, and the occurrences that have and have not ended."""

    measured: Measured | None
    ended: list[Occurrence]
    ongoing: list[Occurrence]


class Chain(ABC):
    """A signal path, from a point's samples to cycle values and Pinst."""

    # The rows of a block, and those of Pinst, which are named after the fields that they fill.
    inputs: RowLayout
    metered: RowLayout
    pinst_hz: float
    # How many samples the results trail by.
    lag = 0
    # Of the samples that it takes.
    precision: DTypeLike = float

    def __init__(self, settings: MeterSettings) -> None:
        self._settings = settings

    @abstractmethod
    def push(
        self, samples: Floats, first: int, timebase: Timebase, topics: frozenset[str]
    ) -> Sequence[Record]:
        """Takes (inputs, samples), of which the first has the count `first`. Gives `cycles`."""

    @abstractmethod
    def collect(self, timebase: Timebase, topics: frozenset[str]) -> ChainOutput:
        """The rest of the work on what has been pushed."""

    @abstractmethod
    def restart(self) -> None:
        """Starts the filters again, in steady state on the samples that come next."""

    @abstractmethod
    def conclude(self, flicker: list[Flicker]) -> Sequence[Record]:
        """Ends an interval: fills this path's own fields, and gives any further records."""

    def skip(self, seconds: float) -> None:
        """The next samples open a run, after `seconds` with none."""
        self.restart()

    def reconfigure(self, settings: MeterSettings) -> None:
        self._settings = settings

    # Only waveforms have any of the rest.

    @property
    def warnings(self) -> list[str]:
        return []

    @property
    def has_raster(self) -> bool:
        return True

    @property
    def peaks(self) -> list[Peak]:
        return []

    def memory(self) -> Memory:
        return {}

    def push_if_calm(self, samples: Floats, first: int, timebase: Timebase) -> bool:
        """As `push`; or, if the samples hold a disturbance, nothing happens and this is False."""
        return False

    def flush(self, timebase: Timebase) -> list[Occurrence]:
        """Ends those that are ongoing."""
        return []

    def live(self, end_ns: int, so_far: PhaseFields | None) -> Sequence[Record]:
        """The second that ends at `end_ns`. There is nothing `so_far` while the meter settles."""
        return ()

    def save(self) -> dict[str, Any] | None:
        """The measured impedance, as plain JSON values."""
        return None
