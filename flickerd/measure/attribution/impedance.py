"""The supply's R and X as the records give them: what the methods have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.measure.intervals.events import Occurrence, impedance_change
from flickerd.measure.memory import Memory
from flickerd.measure.settings import MeterSettings
from flickerd.records import Impedance

_State = Literal["initial", "tracking", "stale", "fixed"]

# An estimate that nothing has confirmed for a whole interval is stale.
STALE_S = INTERVAL_S


class Measurement(NamedTuple):
    """What `regression` has found. Times are seconds on `Attribution`'s axis."""

    z_ohm: complex
    uncertainty_pct: float
    confirmed_s: float
    zero_ohm: complex | None = None


@dataclass(frozen=True, slots=True)
class Change:
    """The network switched between `from_s` and `to_s`, and this was found at `found_s`."""

    from_s: float
    to_s: float
    found_s: float
    before_ohm: complex
    after_ohm: complex

    def occurrence(self, utc_ns: Callable[[float], int]) -> Occurrence:
        start_ns, end_ns = utc_ns((self.from_s + self.to_s) / 2), utc_ns(self.found_s)
        return impedance_change(start_ns, end_ns, self.before_ohm, self.after_ohm)


class Estimator:
    """The impedance as one method has found it so far, and how lately that was confirmed."""

    def __init__(self, settings: MeterSettings) -> None:
        self.settings, self._method = settings, settings.thevenin.method
        initial = settings.thevenin.initial_ohm
        self.z_ohm = None if initial is None else complex(*initial)
        self.uncertainty_pct: float | None = None
        self._now_s = 0.0
        self._confirmed_s: float | None = None

    @property
    def state(self) -> _State:
        if self._confirmed_s is None:
            return "initial"
        return "stale" if self._now_s - self._confirmed_s > STALE_S else "tracking"

    @property
    def settled(self) -> bool:
        return self.state in ("fixed", "tracking")

    def memory(self) -> Memory:
        age_s = None if self._confirmed_s is None else round(self._now_s - self._confirmed_s)
        return {"z_ohm": self.z_ohm, "z_state": (self.state, age_s)}

    def reconfigure(self, settings: MeterSettings) -> None:
        self.settings = settings

    def age_to(self, now_s: float) -> None:
        """Time has passed with no samples."""
        self._now_s = now_s

    @property
    def measurement(self) -> Measurement | None:
        """What `regression` can go on from."""
        return None

    def restart(self) -> None:
        """What comes next does not join what came before."""

    def update(self, v2: Complexes, i: Complexes, edges_s: Floats) -> Complexes:
        """The impedance in force for each cycle, NaN while there is none.

        The phasors `v2` and `i` are (phases, cycles).
        """
        self._now_s = float(edges_s[-1])
        return self.held(v2.shape[1])

    def held(self, cycles: int) -> Complexes:
        return np.full(cycles, self._z_or_nan)

    def adopt(self, measurement: Measurement | None) -> bool:
        """Whether this method goes by what `regression` finds."""
        return False

    @property
    def _z_or_nan(self) -> complex:
        return complex("nan") if self.z_ohm is None else self.z_ohm

    def report(self) -> Impedance:
        settings, z_ohm = self.settings, self.z_ohm
        report = Impedance(
            method=self._method, state=self.state, uncertainty_pct=self.uncertainty_pct
        )
        if z_ohm is not None:
            report.r_ohm, report.x_ohm = z_ohm.real, z_ohm.imag
            if settings.base_va:
                z_pu = z_ohm * settings.base_va / settings.nominal_v**2
                report.r_pu, report.x_pu = z_pu.real, z_pu.imag
        return report

    def save(self) -> dict[str, Any] | None:
        if self._confirmed_s is None or self.z_ohm is None:
            return None
        return {
            "method": self._method,
            "ohm": [self.z_ohm.real, self.z_ohm.imag],
            "uncertainty_pct": self.uncertainty_pct,
            "age_s": self._now_s - self._confirmed_s,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        if saved["method"] == self._method:
            self.z_ohm = complex(*saved["ohm"])
            self.uncertainty_pct = saved["uncertainty_pct"]
            self._confirmed_s = -saved["age_s"]


class Fixed(Estimator):
    """The `fixed` method: `initial_ohm`, whatever the signals show."""

    def __init__(self, settings: MeterSettings) -> None:
        super().__init__(settings)
        self._method = "fixed"

    @property
    def state(self) -> _State:
        return "fixed"


class Regression(Estimator):
    """The `regression` method's R and X, which `regression.learner` finds."""

    _zero_ohm: complex | None = None

    @property
    def measurement(self) -> Measurement | None:
        if self.z_ohm is None or self.uncertainty_pct is None or self._confirmed_s is None:
            return None
        return Measurement(self.z_ohm, self.uncertainty_pct, self._confirmed_s, self._zero_ohm)

    def adopt(self, measurement: Measurement | None) -> bool:
        if measurement:
            self.z_ohm, self.uncertainty_pct, self._confirmed_s, self._zero_ohm = measurement
        return True

    def report(self) -> Impedance:
        report = super().report()
        if self._zero_ohm is not None:
            report.r0_ohm, report.x0_ohm = self._zero_ohm.real, self._zero_ohm.imag
        return report
