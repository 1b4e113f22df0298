"""Whose flicker it is: the supply's impedance, DFL, emission and background."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flickerd._base.blocks import Complexes
from flickerd.measure.attribution.emission import WeightedProducts
from flickerd.measure.attribution.impedance.base import Change, Estimator, Fixed, Observed
from flickerd.measure.attribution.impedance.regression import Regression
from flickerd.measure.attribution.impedance.threshold import Threshold
from flickerd.measure.dsp.cycles import WholeCycles
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.dsp.phasors import Phasors, positive_sequence
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.settings import MeterSettings
from flickerd.records import Caution, Flicker, Impedance

_METHODS: dict[str, type[Estimator]]
_METHODS = {"fixed": Fixed, "threshold": Threshold, "regression": Regression}
_SETTLED_PCT = 10.0


class Attribution:
    """Learns one point's supply impedance, and splits each interval's flicker with it.

    `signals` names the rows v2, i and d = (di/dt)/ω of what is pushed, at `rate_hz`. Its time axis
    is in seconds, counts gaps and downtime, and ignores steps of the clock.
    """

    def __init__(
        self,
        settings: MeterSettings,
        signals: RowLayout,
        rate_hz: float,
        filtered: bool,
        saved: Mapping[str, Any] | None,
    ) -> None:
        self._signals, self._rate_hz = signals, rate_hz
        self._estimator = _METHODS[settings.thevenin.method](settings)
        # An impedance in ohms holds only for the scales of v2 and i that it was measured with.
        self._scales = list(settings.scales[: settings.i.stop]) if settings.scales else None
        if saved and saved.get("scales", self._scales) == self._scales:
            self._estimator.restore(saved)
        self._products = WeightedProducts(settings, signals, rate_hz, spiky=not filtered)
        self._start_s = 0.0
        # The open interval's changes of impedance, and whether it began with a settled one.
        self._changes: list[Change] = []
        self._began_settled = False

    def restart(self, after_s: float) -> None:
        """What comes next joins nothing, and begins `after_s` later than the last start did."""
        self._start_s += after_s
        self._products.restart()
        self._estimator.restart()
        self._estimator.age_to(self._start_s)
        self._began_settled &= self._estimator.settled

    def push(
        self, cycles: WholeCycles | None, windowed: Phasors, utc_ns: Callable[[float], int]
    ) -> tuple[Complexes, list[Occurrence]]:
        """The impedance in force for each cycle, NaN while there is none; and any changes found.

        `utc_ns` dates a position in samples since the last start.
        """
        start_s, rate_hz = self._start_s, self._rate_hz
        phasors = self._sequence(cycles.phasors, "v2", "i") if cycles else np.empty((2, 0), complex)
        edges_s = start_s + cycles.edges / rate_hz if cycles else np.zeros(1)
        windows = self._sequence(windowed.values, "v2", "i", "d")
        observed = Observed(phasors, edges_s, windows, start_s + windowed.centres / rate_hz)
        z_ohm, changes = self._estimator.update(observed)
        self._changes += changes
        if cycles:
            self._products.add(cycles, z_ohm, start_s)
        return z_ohm, [c.occurrence(lambda s: utc_ns((s - start_s) * rate_hz)) for c in changes]

    def conclude(self, flicker: list[Flicker]) -> None:
        """Ends an interval, and fills in its records: one for each phase name, or none."""
        estimator, changes = self._estimator, self._changes
        precise = (estimator.uncertainty_pct or 0) <= _SETTLED_PCT
        settled = self._began_settled and estimator.settled and precise and not changes
        for phase, record in enumerate(flicker):
            record.thevenin = self.impedance()
            record.cautions += [Caution.IMPEDANCE_UNSETTLED] * (not settled)
            if record.pst is not None:
                measured = estimator.state != "initial"
                shares = self._products.shares(
                    phase, record.pst, estimator.z_ohm, measured, changes
                )
                record.emission, record.background, record.direction, fast = shares
                record.cautions += [Caution.FAST_FLUCTUATION] * fast
            # A reversed current swaps the blame. Only a measured impedance shows that it is export.
            unmeasured = estimator.state in ("initial", "fixed")
            if Caution.WIRING in record.cautions and unmeasured and (record.p_w or 0) < 0:
                record.dfl = record.emission = record.background = None
        self._products.clear()
        self._changes, self._began_settled = [], estimator.settled

    def impedance(self) -> Impedance:
        return self._estimator.report()

    def reconfigure(self, settings: MeterSettings) -> None:
        self._estimator.reconfigure(settings)

    def save(self) -> dict[str, Any] | None:
        saved = self._estimator.save()
        return saved and {**saved, "scales": self._scales}

    def _sequence(self, phasors: Complexes, *names: str) -> Complexes:
        """The positive sequence of each of `names`: (names, values)."""
        return np.array([positive_sequence(phasors[self._signals[name]]) for name in names])
