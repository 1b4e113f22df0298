"""What the report keeps of a point's `spectrum` records: sums, and a few numbers from each."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.records import Phase, Spectrum

ESTIMATES = {
    "phasor_group": "Phasor group",
    "pair_sum_group": "Pair-sum group",
    "magnitude_group": "Magnitude group",
    "pst_scaled": "Scaled estimate",
    "pst_modelled": "Modelled estimate",
}


class EarlierIndex(NamedTuple):
    """A row of the table of earlier methods. `limit` is a number, or the key that holds it."""

    method: str
    key: str
    label: str
    limit: str | float | None = None
    curve: str = "curve"


INDICES = (
    EarlierIndex("flicker_curve", "ratio", "Flicker curve: changes ÷ curve", 1.0),
    EarlierIndex(
        "flicker_curve", "dominant_ratio", "Flicker curve: tone ÷ curve", 1.0, "dominant_curve"
    ),
    EarlierIndex("gauge_point", "gauge_point_pct", "British gauge point, %", "limit_pct"),
    EarlierIndex("french_dose", "dose_1min", "French dose in 1 min, %²·min", "limit_1min"),
    EarlierIndex("french_dose", "dose_15min", "French dose in 15 min, %²·min", "limit_15min"),
    EarlierIndex("uhp", "weighted_max_pct", "UHP/Schwabe, highest, %"),
    EarlierIndex("v_flicker", "index", "V-Flicker"),
    EarlierIndex("multi_window", "index", "Multi-window FFT"),
)


class Profile:
    """The rms and the highest of lists, place by place. A change of settings may lengthen them."""

    def __init__(self) -> None:
        self._count, self._squares, self.highest = np.zeros(0), np.zeros(0), np.zeros(0)

    def add(self, values: Sequence[float] | None) -> None:
        new = np.array(values or [], dtype=float)
        if (more := len(new) - len(self._count)) > 0:
            self._count, self._squares, self.highest = (
                np.pad(old, (0, more)) for old in (self._count, self._squares, self.highest)
            )
        self._count[: len(new)] += 1
        self._squares[: len(new)] += new**2
        self.highest[: len(new)] = np.maximum(self.highest[: len(new)], new)

    @property
    def rms(self) -> Floats:
        return np.sqrt(self._squares / self._count)


class Pool:
    """All phases together. Of two records for one time and phase, the first counts."""

    def __init__(self) -> None:
        self.intervals: dict[tuple[datetime, Phase | None], None] = {}
        # Each holds a value for every interval, NaN where there is none.
        self._columns: dict[str | EarlierIndex, array[float]] = defaultdict(lambda: array("d"))
        self.groups, self.groups_3s, self.subgroups = Profile(), Profile(), Profile()
        self.envelope = Profile()
        self.latest_envelope: dict[str, Any] = {}
        self.latest_legacy: dict[str, Any] = {}
        self.curves: dict[str, dict[str, None]] = defaultdict(dict)
        self.bins_per_decade = 1
        self.counts: dict[str, Counter[float]] = defaultdict(Counter)
        self.correlations: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))

    def column(self, name: str | EarlierIndex) -> Floats:
        return np.array(self._columns[name])

    def add(self, record: Spectrum) -> None:
        if (record.start, record.phase) in self.intervals:
            return
        self.intervals[record.start, record.phase] = None
        legacy, envelope = record.legacy or {}, record.envelope or {}
        values: dict[str | EarlierIndex, float | None] = {
            **{name: getattr(record, name) for name in (*ESTIMATES, "dominant_hz")},
            **{index: legacy.get(index.method, {}).get(index.key) for index in INDICES},
            "most_visible_hz": envelope.get("most_visible_hz"),
        }
        for name, value in values.items():
            self._columns[name].append(math.nan if value is None else value)
        self.groups.add(record.groups)
        self.subgroups.add(record.subgroups)
        self.groups_3s.add((record.interharmonics or {}).get("groups_3s_max"))
        self.envelope.add(envelope.get("dv_pct"))
        self.latest_envelope = envelope or self.latest_envelope
        self.latest_legacy = legacy or self.latest_legacy
        for use, name in (record.curves or {}).items():
            self.curves[use][name] = None
        if record.histograms:
            self._add_histograms(record.histograms)

    def _add_histograms(self, histograms: dict[str, Any]) -> None:
        self.bins_per_decade = histograms["bins_per_decade"]
        for name, channel in histograms["channels"].items():
            self.counts[name].update(dict(zip(channel["pinst"], channel["counts"], strict=True)))
        for kind in ("correlation", "histogram_correlation"):
            for pair, value in histograms[kind].items():
                self.correlations[pair, kind].append(math.nan if value is None else value)
