"""What a meter carries from the past, so that one that began later can be held against it."""

import cmath
from collections.abc import Mapping
from typing import Any

# By name. Floats and complex numbers may differ by `_SHARE`, and all else must be equal.
Memory = Mapping[str, Any]

# A fifth of what the emission of a split recording may differ by.
_SHARE = 0.002
# For a Pst, or a share, that is next to nothing.
_FLOOR = 1e-4
# Times are compared in whole steps of this.
MOMENT_NS = 10**7


def agree(one: Memory, other: Memory) -> bool:
    """Whether two meters that have just had the same samples would go on alike."""
    return one.keys() == other.keys() and all(_same(one[name], other[name]) for name in one)


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, complex) and isinstance(other, complex):
        return cmath.isclose(one, other, rel_tol=_SHARE)
    if isinstance(one, float) and isinstance(other, float):
        return cmath.isclose(one, other, rel_tol=_SHARE, abs_tol=_FLOOR)
    return bool(one == other)


def is_no_higher(peak: float, true_peak: float) -> bool:
    """Whether a later meter's `Peak` holds nothing that the earlier one's has not seen."""
    return peak <= (1 + _SHARE) * true_peak + _FLOOR / 100


class Peak:
    """The most that a value has ever been, which no later meter comes to know by itself.

    So it keeps how much higher it could have been without changing an answer.
    """

    def __init__(self, value: float = 0.0) -> None:
        self.value, self._headroom = value, cmath.inf

    def raise_to(self, value: float) -> None:
        self.value = max(self.value, value)

    def relied_on_under(self, limit: float) -> None:
        """An answer was given that holds only if the peak is under `limit`."""
        self._headroom = min(self._headroom, limit)

    def take_headroom(self) -> float:
        """The highest peak with which every answer since the last call would stand."""
        headroom, self._headroom = self._headroom, cmath.inf
        return headroom
