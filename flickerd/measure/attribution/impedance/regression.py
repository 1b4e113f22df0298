"""The `regression` method: keeps half an hour of evidence, and refits it every ten seconds."""

import math

import numpy as np

from flickerd._base.blocks import Complexes
from flickerd.measure.attribution.impedance.base import STALE_S, Change, Estimator, Observed
from flickerd.measure.attribution.impedance.evidence import Evidence, gather
from flickerd.measure.attribution.impedance.fit import LEAST_SECONDS, Fit, find_change, fit
from flickerd.measure.settings import MeterSettings

_REFIT_S = 10
_MEMORY = 1800  # seconds of evidence
_FORGETTING_S = 1200.0
# A second with this little of the usual excitation is an idle load's noise.
_LEAST_EXCITATION = 1e-3
# What scatter cannot show: a network that is not one resistor and one inductor, and aliasing.
_MODEL_ERROR_PCT = 1.5
# Nor can it show how far the load answers a change of voltage unlike a plain impedance.
_NOT_AN_IMPEDANCE = 0.1
# More than the usual 2, because the weights are fitted to the same data as the impedance.
_COVERAGE = 2.5
_USABLE_PCT = 20.0


class Regression(Estimator):
    """The `regression` method."""

    def __init__(self, settings: MeterSettings) -> None:
        super().__init__(settings)
        self._evidence = Evidence.none()
        self._fit: Fit | None = None
        self._waiting = np.empty((3, 0), dtype=complex)
        self._waiting_s = np.empty(0)
        self._earlier_ohm = self._z_or_nan
        self._refitted_s = -math.inf
        self._changes: list[Change] = []

    @property
    def _fitted_ohm(self) -> complex | None:
        return self._fit.z_ohm if self._fit and _usable(self._fit) else None

    def restart(self) -> None:
        self._take((len(self._waiting_s) - 1) // self.settings.mains_hz)
        self._waiting, self._waiting_s = self._waiting[:, :0], self._waiting_s[:0]

    def update(self, observed: Observed) -> tuple[Complexes, list[Change]]:
        starts_s = observed.edges_s[:-1]
        # The windowed phasors run a little ahead of the cycles.
        z_ohm = np.where(starts_s < self._refitted_s, self._earlier_ohm, self._z_or_nan)
        self._waiting = np.hstack([self._waiting, observed.windowed])
        self._waiting_s = np.concatenate([self._waiting_s, observed.windowed_s])
        while len(self._waiting_s) > _REFIT_S * self.settings.mains_hz:
            self._take(_REFIT_S)
            z_ohm[starts_s >= self._refitted_s] = self._z_or_nan
        changes, self._changes = self._changes, []
        return z_ohm, changes

    def _take(self, seconds: int) -> None:
        if seconds < 1:
            return
        cycles = self.settings.mains_hz
        index = np.arange(seconds)[:, None] * cycles + np.arange(cycles + 1)
        end_s = self._waiting_s[index[:, -1]]
        new = gather(self._waiting[:, index], end_s, self.settings.nominal_v, self._fitted_ohm)
        self._waiting = self._waiting[:, seconds * cycles :]
        self._waiting_s = self._waiting_s[seconds * cycles :]
        self._now_s = self._refitted_s = float(self._waiting_s[0])
        self._earlier_ohm = self._z_or_nan
        if len(new):
            self._refit(new)

    def _refit(self, new: Evidence) -> None:
        evidence = (self._evidence + new)[-_MEMORY:]
        if len(evidence) >= LEAST_SECONDS:
            usual = np.partition(evidence.excitation, -LEAST_SECONDS)[-LEAST_SECONDS]
            useful = evidence.excitation >= _LEAST_EXCITATION * usual
            if not useful.all():
                evidence = evidence[useful]
        news = evidence.end_s[-1] >= new.end_s[0]
        self._evidence = evidence
        if not news:
            return
        age_s = np.minimum(self._now_s - evidence.end_s, 20 * _FORGETTING_S)
        self._fit = found = fit(evidence, np.exp(-age_s / _FORGETTING_S), self._fitted_ohm)
        if found is None:
            return
        if _usable(found) and (change := find_change(evidence, found)):
            first, before, after = change
            if _usable(after):
                self._evidence, self._fit = evidence[first:], after
                if _usable(before):
                    self._switch(before.z_ohm, after, *evidence.end_s[first - 1 : first + 1])
                self._adopt(after)
                return
        if _usable(found) and self._outweighs_the_last(found):
            self._adopt(found)

    def _outweighs_the_last(self, found: Fit) -> bool:
        """A few fresh seconds must not displace a good estimate, unless they contradict it."""
        if self.z_ohm is None or self.uncertainty_pct is None or self._confirmed_s is None:
            return True
        if found.differs_from(self.z_ohm, abs(self.z_ohm) * self.uncertainty_pct / 100 / _COVERAGE):
            self._switch(self.z_ohm, found, self._confirmed_s, self._confirmed_s)
            return True
        overdue = self._now_s - self._confirmed_s > STALE_S / 2
        return overdue or _uncertainty_pct(found) <= 1.5 * self.uncertainty_pct

    def _switch(self, before_ohm: complex, after: Fit, last_old_s: float, first_s: float) -> None:
        # Both arguments are the ends of seconds, and the switching may lie in either second.
        change = Change(float(last_old_s) - 1, float(first_s), self._now_s, before_ohm, after.z_ohm)
        self._changes.append(change)

    def _adopt(self, found: Fit) -> None:
        self.z_ohm, self.uncertainty_pct = found.z_ohm, _uncertainty_pct(found)
        self._confirmed_s = float(self._evidence.end_s[-1])


def _uncertainty_pct(found: Fit) -> float:
    """The radius around the estimate that holds the truth about 95 times in 100."""
    error_ohm = math.hypot(_COVERAGE * found.sigma_ohm, _NOT_AN_IMPEDANCE * found.exposure_ohm)
    return math.hypot(100 * error_ohm / abs(found.z_ohm), _MODEL_ERROR_PCT)


def _usable(found: Fit) -> bool:
    """Precise enough, and passive: a reversed current or a steady motor gives a negative one."""
    z_ohm = found.z_ohm
    passive = min(z_ohm.real, z_ohm.imag) > -0.3 * abs(z_ohm)
    return passive and _uncertainty_pct(found) <= _USABLE_PCT
