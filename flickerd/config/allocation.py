"""A customer's share of a planning level, by the cubic summation law (IEC 61000-3-7)."""

import math
from typing import NamedTuple

# No customer is allowed less than this.
LEAST = {"pst": 0.35, "plt": 0.25}


class Allocation(NamedTuple):
    """The terms of the sum, for Pst or for Plt."""

    level: float
    upstream: float
    transfer: float
    agreed_va: float
    total_va: float
    least: float

    @property
    def shared(self) -> float:
        """What all the customers at this voltage level may cause together."""
        return math.cbrt(self.level**3 - (self.transfer * self.upstream) ** 3)

    @property
    def by_power(self) -> float:
        return self.shared * math.cbrt(self.agreed_va / self.total_va)

    @property
    def limit(self) -> float:
        """To three decimals, so that the figure in a report is the one that was applied."""
        return max(round(self.by_power, 3), self.least)
