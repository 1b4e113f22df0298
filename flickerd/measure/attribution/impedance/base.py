"""What every method has in common, and the `fixed` method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.settings import MeterSettings
from flickerd.records import EventKind, Impedance

_State = Literal["initial", "tracking", "stale", "fixed"]

# An estimate that nothing has confirmed for a whole interval is stale.
STALE_S = INTERVAL_S
# A load's own change moves its voltage by a small share of what it moves its current. When the
# supply changes instead, the share is 1 for an impedance and 1/2 for a constant-power load.
MOST_VOLTAGE_PER_CURRENT = 0.4
# Below this share of the nominal voltage the supply is faulted or off.
LEAST_VOLTAGE = 0.5


@dataclass(frozen=True, slots=True)
class Observed:
    """Single-phase or positive-sequence phasors. Times are seconds on `Attribution`'s axis."""

    # Rows v and i: one whole cycle each, on the smooth time base. There may be none.
    cycles: Complexes
    edges_s: Floats
    # Rows v, i and (di/dt)/ω: through the triangular window, against the nominal frequency.
    windowed: Complexes
    windowed_s: Floats


@dataclass(frozen=True, slots=True)
class Change:
    """The network switched between `from_s` and `to_s`, and this was found at `found_s`."""

    from_s: float
    to_s: float
    found_s: float
    before_ohm: complex
    after_ohm: complex

    def occurrence(self, utc_ns: Callable[[float], int]) -> Occurrence:
        before, after = self.before_ohm, self.after_ohm
        return Occurrence(
            EventKind.IMPEDANCE_CHANGE,
            utc_ns((self.from_s + self.to_s) / 2),
            utc_ns(self.found_s),
            f"the source impedance went from {abs(before):.3g} to {abs(after):.3g} Ω",
            {"before_ohm": (before.real, before.imag), "after_ohm": (after.real, after.imag)},
        )


class Estimator(ABC):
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

    def reconfigure(self, settings: MeterSettings) -> None:
        self.settings = settings

    def age_to(self, now_s: float) -> None:
        """Time has passed with no samples."""
        self._now_s = now_s

    @abstractmethod
    def restart(self) -> None:
        """What comes next does not join what came before."""

    @abstractmethod
    def update(self, observed: Observed) -> tuple[Complexes, list[Change]]:
        """The impedance in force for each cycle, NaN while there is none; and any changes found."""

    def held(self, cycles: int) -> Complexes:
        return np.full(cycles, self._z_or_nan)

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

    def restart(self) -> None:
        """There is nothing to forget."""

    def update(self, observed: Observed) -> tuple[Complexes, list[Change]]:
        return self.held(observed.cycles.shape[1]), []
