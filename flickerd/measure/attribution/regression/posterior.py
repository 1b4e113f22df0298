"""The prior on the weights of Z and Y, and what earlier and present data make of it.

Everything is Gaussian. How far each side departs from its plain form, its spread, is itself
estimated from the data (MacKay's evidence framework).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.attribution.regression.responses import (
    Y_GENERAL,
    Y_SIZE,
    Z_ARC,
    Z_GENERAL,
    Z_SIZE,
    Responses,
    nearest_supply,
)

# The priors that are shares of |Z| take it to be at least this share of the load's impedance.
STRONGEST_SUPPLY = 1e-4
# The deviation of a neighbouring arc's weight, against |Z|.
_NEIGHBOUR_ARC = 0.05
# A load may hold an arc if its current's distortion is over that of a fifth harmonic of 2 %.
_DISTORTED = 24 * 0.02**2
_REVISIONS = 3
_CERTAIN_SIGMA = 3.0
# How far each of Z's weights may drift from one interval to the next, against |Z|.
_DRIFT = 0.01
# What scatter cannot show, such as nonlinearity and aliasing.
_MODEL_ERROR_PCT = 1.5
_USABLE_PCT = 20.0


class _Spread(NamedTuple):
    """The deviation of a general part's weights: Z's against |Z|, and Y's against I/V."""

    start: float
    # Counts as one weight that has been seen.
    usual: float
    least: float
    most: float

    def revised(self, weights: Floats, determined: float) -> float:
        found = math.sqrt((weights @ weights + self.usual**2) / (determined + 1))
        return min(max(found, self.least), self.most)


# A regulator next door needs Z's start, and a motor or a regulator needs a Y of many times I/V.
_Z_SPREAD = _Spread(start=0.2, usual=0.01, least=0.003, most=0.3)
_Y_SPREAD = _Spread(start=0.3, usual=0.05, least=0.02, most=30)
# The mean and deviation of the load's own arc weight, which is 1 for a furnace and 0 for an
# impedance; and its spread. No real furnace answers quite as the arc's term has it.
_IF_CLEAN, _IF_DISTORTED = (0.0, 0.2, _Y_SPREAD), (1.0, 0.5, _Y_SPREAD._replace(least=0.15))


class SeriesEstimate(NamedTuple):
    """R + jX, and the rms of its complex error."""

    z_ohm: complex
    sigma_ohm: float

    @property
    def uncertainty_pct(self) -> float:
        """The radius that holds the truth about 19 times in 20."""
        chance_pct = 200 * self.sigma_ohm / abs(self.z_ohm) if self.z_ohm else math.inf
        return math.hypot(chance_pct, _MODEL_ERROR_PCT)

    @property
    def precise(self) -> bool:
        return self.uncertainty_pct <= _USABLE_PCT

    @property
    def usable(self) -> bool:
        return self.precise and nearest_supply(self.z_ohm) == self.z_ohm


class Evidence(NamedTuple):
    """What data says of some weights: a Gaussian's precision, and that times its mean."""

    precision: Floats
    pull: Floats

    @classmethod
    def none(cls, size: int = Z_SIZE) -> "Evidence":
        return cls(np.zeros((size, size)), np.zeros(size))

    @classmethod
    def of(cls, estimate: SeriesEstimate, responses: Responses) -> "Evidence":
        to_series, z_ohm = responses.to_series(), estimate.z_ohm
        weighted = to_series.T * 2 / estimate.sigma_ohm**2
        return cls(weighted @ to_series, weighted @ [z_ohm.real, z_ohm.imag])

    def aged(self, z_ohm: complex) -> "Evidence":
        widening = np.eye(len(self.pull)) + self.precision * (_DRIFT * abs(z_ohm)) ** 2
        return Evidence._make(np.linalg.solve(widening, part) for part in self)


class Prior(NamedTuple):
    """What is known of Z before the present data."""

    guess: SeriesEstimate
    earlier: Evidence
    # The load's impedance, V/I.
    base_ohm: float


def place_of(state: int) -> slice:
    """Where a fitted state's weights of Y are. Z's come first."""
    return slice(Z_SIZE + state * Y_SIZE, Z_SIZE + (state + 1) * Y_SIZE)


class Posterior:
    """Of Z's weights, and of a Y's for each of `starts`: its first weights and its distortion.

    Z's general part starts free if `loose`, and otherwise close to zero.
    """

    def __init__(self, prior: Prior, starts: Sequence[tuple[Floats, float]], loose: bool) -> None:
        size, (guess, self._earlier, self._base_ohm) = place_of(len(starts)).start, prior
        self._data = Evidence.none(size)
        # Whether the data asks for a Z that no supply has, as it does with a reversed current.
        self.impossible = False
        # Whether R + jX had to be held to the range of supplies at all.
        self.held = False
        self._mean, self._deviations = np.zeros(size), np.zeros(size)
        self._mean[:2], self._deviations[:2] = (guess.z_ohm.real, guess.z_ohm.imag), guess.sigma_ohm
        # Z's general part and then each Y's, with its spread.
        self._parts, self._kinds = [slice(Z_GENERAL, Z_SIZE)], [_Z_SPREAD]
        self._spreads = [_Z_SPREAD.start if loose else _Z_SPREAD.usual]
        for state, (weights, distortion) in enumerate(starts):
            place = place_of(state)
            mean, deviation, kind = _IF_DISTORTED if distortion > _DISTORTED else _IF_CLEAN
            self._mean[place.start], self._deviations[place.start] = mean, deviation
            self._kinds.append(kind)
            self._parts.append(slice(place.start + Y_GENERAL, place.stop))
            spread = self._base_ohm * weights[Y_GENERAL:].std()
            self._spreads.append(min(max(spread, _Y_SPREAD.start), _Y_SPREAD.most))
        self._scale(abs(guess.z_ohm))

    def revise(self, data: Evidence, weights: Floats, free: bool) -> Floats:
        """The most probable weights given new `data`. If `free`, the spreads are found too."""
        self._data = data
        units = self._scale(math.hypot(*weights[:2]))
        weights, covariance = self.solve()
        for _ in range(_REVISIONS * free):
            determined = np.clip(1 - np.diag(covariance) / self._deviations**2, 0, 1)
            self._spreads = [
                kind.revised(weights[part] / unit, determined[part].sum())
                for kind, part, unit in zip(self._kinds, self._parts, units, strict=True)
            ]
            self._scale(units[0])
            weights, covariance = self.solve()
        z_ohm = nearest_supply(found_ohm := complex(*weights[:2]), self._base_ohm)
        certain = abs(z_ohm - found_ohm) ** 2 > _CERTAIN_SIGMA**2 * covariance[:2, :2].trace()
        self.impossible = bool(certain) or nearest_supply(found_ohm) != z_ohm
        self.held = z_ohm != found_ohm
        weights[:2] = z_ohm.real, z_ohm.imag
        return weights

    def solve(self, with_earlier: bool = True) -> tuple[Floats, Floats]:
        """The mean and the covariance."""
        precision, pull = (part.copy() for part in self._data)
        if with_earlier:
            precision[:Z_SIZE, :Z_SIZE] += self._earlier.precision
            pull[:Z_SIZE] += self._earlier.pull
        covariance = _with_prior(precision, self._deviations)
        return self._mean + covariance @ (pull - precision @ self._mean), covariance

    def evidence_on_z(self) -> Evidence:
        """The data and the earlier evidence, with each Y integrated out over its prior."""
        z, y = slice(Z_SIZE), slice(Z_SIZE, None)
        precision = self._data.precision
        pull = self._data.pull - precision[:, y] @ self._mean[y]
        through_y = precision[z, y] @ _with_prior(precision[y, y], self._deviations[y])
        return Evidence(
            self._earlier.precision + precision[z, z] - through_y @ precision[y, z],
            self._earlier.pull + pull[z] - through_y @ pull[y],
        )

    def _scale(self, size_ohm: float) -> list[float]:
        """Sets the prior's deviations for a Z of this size. Gives the unit of each spread."""
        size_ohm = max(size_ohm, STRONGEST_SUPPLY * self._base_ohm)
        units = [size_ohm] + [1 / self._base_ohm] * (len(self._parts) - 1)
        self._deviations[Z_ARC] = _NEIGHBOUR_ARC * size_ohm
        for part, spread, unit in zip(self._parts, self._spreads, units, strict=True):
            self._deviations[part] = spread * unit
        return units


def _with_prior(precision: Floats, deviations: Floats) -> Floats:
    """The covariance after independent priors. Scaling by them keeps the inverse well posed."""
    scale = np.outer(deviations, deviations)
    return np.asarray(np.linalg.inv(precision * scale + np.eye(len(scale))) * scale)
