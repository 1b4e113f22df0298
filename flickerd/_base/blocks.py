"""What a source hands to the meter: counted samples, and how the count maps to UTC."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Samples of waveforms may be in single precision. All else is in double.
Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complex128]
Counts = NDArray[np.intp]

NS = 10**9
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def side_by_side(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Arrays joined along their last axis, which is time. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def to_datetime(utc_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=(utc_ns + 500) // 1000)


def to_ns(moment: datetime) -> int:
    """A time with no zone is taken as UTC."""
    since_epoch = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return since_epoch // timedelta(microseconds=1) * 1000


@dataclass(frozen=True, slots=True)
class Timebase:
    """The one map between sample count and UTC: a straight line through an anchor."""

    anchor_sample: int
    anchor_ns: int
    rate_hz: float

    def utc_ns(self, sample: float) -> int:
        return self.anchor_ns + round((sample - self.anchor_sample) / self.rate_hz * NS)

    def sample_at(self, utc_ns: int) -> int:
        return self.anchor_sample + round((utc_ns - self.anchor_ns) * self.rate_hz / NS)


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples, of shape (channels, count).

    A block follows on from the one before when `first` is that block's `end` and `gap_reason`
    is None. Anything else is a gap, whose length the two timebases give, so a source may start
    counting afresh after one. A sample that is not finite is a gap too.
    """

    samples: Floats
    first: int
    timebase: Timebase
    gap_reason: str | None = None
    # How far the clock was stepped between the block before and this one.
    clock_step_s: float = 0.0

    @property
    def end(self) -> int:
        return self.first + int(self.samples.shape[1])
