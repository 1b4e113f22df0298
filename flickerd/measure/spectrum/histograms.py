"""The Pinst of v1, v2, i and v1 − v2: histograms on fixed logarithmic bins, and correlations."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from flickerd._base.blocks import Floats

BINS_PER_DECADE = 10
# The lower edge of each bin. The first and the last bin are open-ended.
EDGES = np.r_[0.0, 10.0 ** (np.arange(-4 * BINS_PER_DECADE, 9 * BINS_PER_DECADE) / BINS_PER_DECADE)]
_ORDER = ("v1", "v2", "i", "drop")
# A channel that varies by less than this is steady, and its correlation would be rounding.
_LEAST_DEVIATION = 1e-6


class ChannelComparison:
    """One interval's histograms and correlations of Pinst."""

    def __init__(self) -> None:
        self._names: list[str] = []

    def _begin(self, names: list[str], origin: Floats) -> None:
        self._names = names
        # Sums are taken about the first value, lest a large steady Pinst swamp its own ripple.
        self._origin = origin
        self._counts = np.zeros((len(names), len(EDGES)), dtype=np.int64)
        self._sums = np.zeros(len(names))
        self._products = np.zeros((len(names), len(names)))

    def push(self, pinst: Mapping[str, Floats]) -> None:
        names = [name for name in _ORDER if name in pinst]
        if not names or not len(pinst[names[0]]):
            return
        values = np.stack([pinst[name] for name in names])
        values = np.maximum(values[:, np.isfinite(values).all(axis=0)], 0)
        if not values.size:
            return
        if not self._names:
            self._begin(names, values[:, :1].copy())
        for counts, found in zip(self._counts, EDGES.searchsorted(values, "right"), strict=True):
            counts += np.bincount(found - 1, minlength=len(EDGES))
        moved = values - self._origin
        self._sums += moved.sum(axis=1)
        self._products += moved @ moved.T

    def take(self) -> dict[str, Any]:
        if not self._names:
            return {"histograms": None}
        total = int(self._counts[0].sum())
        mean = self._sums / total
        histograms = {
            "bins_per_decade": BINS_PER_DECADE,
            "channels": dict(zip(self._names, map(_histogram, self._counts), strict=True)),
            "correlation": self._by_pair(self._products / total - np.outer(mean, mean)),
            "histogram_correlation": self._by_pair(np.atleast_2d(np.cov(self._counts))),
        }
        self._names = []
        return {"histograms": histograms}

    def _by_pair(self, covariance: Floats) -> dict[str, float | None]:
        deviation = np.sqrt(np.maximum(np.diag(covariance), 0))
        return {
            f"{first}:{second}": (
                float(np.clip(covariance[a, b] / deviation[a] / deviation[b], -1, 1))
                if min(deviation[a], deviation[b]) > _LEAST_DEVIATION
                else None
            )
            for (a, first), (b, second) in combinations(enumerate(self._names), 2)
        }


def _histogram(counts: Any) -> dict[str, Any]:
    used = np.flatnonzero(counts)
    kept = slice(used[0], used[-1] + 1)
    exceeded = counts[::-1].cumsum()[::-1] / counts.sum()
    return {
        "pinst": EDGES[kept].tolist(),
        "counts": counts[kept].tolist(),
        "exceeded_pct": (100 * exceeded[kept]).tolist(),
    }
