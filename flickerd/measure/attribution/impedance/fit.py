"""A robust fit of one impedance to many seconds of evidence, and the search for a change in it."""

import math
from dataclasses import dataclass

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.impedance.evidence import Evidence, solve

LEAST_SECONDS = 5
# No second is trusted beyond this share of |Z|, so that one quiet second cannot outvote the rest.
_BEST_SECOND = 0.01
# A second this many standard deviations out keeps a quarter of its weight, and one far out none.
_OUTLIER_SIGMA = 3.0
# Errors can last longer than a second, so the scatter is also taken over runs of this many.
_RUN = 10
_LOOK_BACK = 600  # seconds of evidence in which a change is sought
_SUSPICIOUS = 6.0  # χ² of the latest seconds' common direction, above which they are fitted apart
_CERTAIN_SIGMA = 6.0
_LEAST_CHANGE = 0.1  # of |Z|; smaller changes are followed by forgetting


@dataclass(frozen=True, slots=True)
class Fit:
    """An impedance fitted to the evidence, with its errors."""

    z_ohm: complex
    # The rms of the complex error.
    sigma_ohm: float
    exposure_ohm: float
    # The variance of each second about the fit.
    variances: Floats

    def differs_from(self, z_ohm: complex, sigma_ohm: float) -> bool:
        return abs(self.z_ohm - z_ohm) > max(
            _CERTAIN_SIGMA * math.hypot(self.sigma_ohm, sigma_ohm),
            _LEAST_CHANGE * min(abs(self.z_ohm), abs(z_ohm)),
        )


def fit(
    evidence: Evidence, weights: Floats | float = 1, start: complex | None = None
) -> Fit | None:
    """Iteratively reweighted; from the `start` of an earlier fit, one pass is enough."""
    if len(evidence) < LEAST_SECONDS:
        return None
    z_ohm = _median(evidence) if start is None else start
    for _ in range(5 if start is None else 1):
        variances = evidence.variance + abs(_BEST_SECOND * z_ohm) ** 2
        misfit = np.abs(evidence.residual(z_ohm)) ** 2 / variances
        # The median of an exponential distribution is ln 2 of its mean.
        scale = max(_middle(misfit) / math.log(2), _BEST_SECOND)
        kept = 1 / (1 + misfit / (scale * _OUTLIER_SIGMA**2))
        weight = weights * kept**2 / variances
        v, i, d = weight @ evidence.v, weight @ evidence.i, weight @ evidence.d
        if not (i * d.conjugate()).imag:
            return None
        z_ohm = complex(solve(v, i, d))

    # The sandwich variance: each second's pull on the result, with the reweighting's own slope.
    slope = weight @ (2 * kept - 1) / weight.sum()
    pulls = solve(weight * evidence.residual(z_ohm), i, d) / max(slope, 0.25)
    seconds = weight.sum() ** 2 / (weight @ weight)
    if seconds < LEAST_SECONDS - 1:
        return None
    runs = np.add.reduceat(pulls, np.arange(0, len(pulls), _RUN))
    variance = max(np.vdot(pulls, pulls).real, np.vdot(runs, runs).real)
    # Few seconds give a poor measure of their own scatter, as in Student's t.
    sigma_ohm = math.sqrt(variance) * (1 + 4 / (seconds - 2))
    return Fit(z_ohm, sigma_ohm, weight @ evidence.exposure_ohm / weight.sum(), scale * variances)


def find_change(evidence: Evidence, whole: Fit) -> tuple[int, Fit, Fit] | None:
    """The index of the first second after a change, and the fits before and after it."""
    latest = evidence[-_LOOK_BACK:]
    # The floor keeps a small steady misfit from outvoting a large recent one.
    variances = whole.variances[-_LOOK_BACK:] + abs(_LEAST_CHANGE / 4 * whole.z_ohm) ** 2
    residual = latest.residual(whole.z_ohm)
    # Each second votes for a direction, with a bounded voice.
    votes = (residual / np.sqrt(variances + np.abs(residual) ** 2 / _OUTLIER_SIGMA**2))[::-1]
    agreement = np.abs(np.cumsum(votes)) ** 2 / np.cumsum(np.maximum(np.abs(votes) ** 2, 1))
    agreement = agreement[: len(evidence) - LEAST_SECONDS]
    if not len(agreement) or agreement.max() < _SUSPICIOUS:
        return None
    count = int(agreement.argmax()) + 1
    # Most suspicions are small drifts; a rough look saves two fits.
    rough = np.average(residual[-count:], weights=1 / variances[-count:])
    if abs(rough) < _LEAST_CHANGE / 4 * abs(whole.z_ohm):
        return None
    before, after = fit(evidence[:-count], start=whole.z_ohm), fit(evidence[-count:])
    if not (before and after and after.differs_from(before.z_ohm, before.sigma_ohm)):
        return None

    def loss(z_ohm: complex) -> Floats:
        misfit: Floats = np.abs(latest.residual(z_ohm)) ** 2 / variances
        return np.log1p(misfit / _OUTLIER_SIGMA**2)

    count = int(np.cumsum((loss(before.z_ohm) - loss(after.z_ohm))[::-1]).argmax()) + 1
    before, after = fit(evidence[:-count]), fit(evidence[-count:])
    if not (before and after and after.differs_from(before.z_ohm, before.sigma_ohm)):
        return None
    return len(evidence) - count, before, after


def _middle(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _median(evidence: Evidence) -> complex:
    """Weighted, but with the best few seconds held to the weight of the next."""
    best = max(LEAST_SECONDS // 2, len(evidence) // 10)
    weight = 1 / np.maximum(evidence.variance, np.partition(evidence.variance, best)[best])

    def of(values: Floats) -> float:
        order = np.argsort(values)
        return float(values[order[np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)]])

    z_ohm: Complexes = evidence.z_ohm
    return complex(of(z_ohm.real), of(z_ohm.imag))
