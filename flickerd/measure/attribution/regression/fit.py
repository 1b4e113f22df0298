"""The most probable Z and Y of one sequence, and how sure they are.

Newton's method maximises the likelihood of `residuals` times a Gaussian prior. How far each side
departs from its plain form is itself estimated from the data (MacKay's evidence framework).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.attribution.regression.frames import Frames
from flickerd.measure.attribution.regression.responses import (
    Y_GENERAL,
    Z_ARC,
    Z_GENERAL,
    Responses,
    combined,
    nearest_passive,
)
from flickerd.measure.attribution.regression.state import Levels, LoadState

# With nothing else to go on: a supply's impedance as a share of the load's, and its deviation.
_USUAL_SUPPLY, _ANY_SUPPLY = 0.01 + 0.03j, 0.1
# The priors that are shares of |Z| take it to be at least this share of the load's impedance.
_STRONGEST_SUPPLY = 1e-4
# The deviation of a neighbouring arc's weight, against |Z|.
_NEIGHBOUR_ARC = 0.05
# The load's is 1 for a furnace and 0 for an impedance. An arc distorts its current, so the mean and
# the deviation depend on whether the distortion is over that of a fifth harmonic of 2 %.
_ARC_IF_CLEAN, _ARC_IF_DISTORTED, _DISTORTED = (0.0, 0.2), (0.9, 0.5), 24 * 0.02**2
# The spreads stay as they start for a few steps. Then each step revises them this many times.
_FIRST_FREE_STEP, _MOST_STEPS, _REVISIONS = 2, 20, 3
# A step is done when it is this small, in squared standard deviations.
_CONVERGED = 1.0
# What scatter cannot show, such as nonlinearity and aliasing.
_MODEL_ERROR_PCT = 1.5
_USABLE_PCT = 20.0
# How far each of Z's weights may drift between two fits that follow one another, against |Z|.
_DRIFT = 0.01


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


_Z_SPREAD = _Spread(start=0.02, usual=0.01, least=0.003, most=0.3)
_Y_SPREAD = _Spread(start=0.3, usual=0.05, least=0.02, most=30)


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
    def usable(self) -> bool:
        return self.uncertainty_pct <= _USABLE_PCT and nearest_passive(self.z_ohm) == self.z_ohm


class Evidence(NamedTuple):
    """What earlier data says of Z's weights: a Gaussian's precision, and that times its mean."""

    precision: Floats
    pull: Floats

    @classmethod
    def of(cls, estimate: SeriesEstimate, responses: Responses) -> "Evidence":
        to_series, z_ohm = responses.to_series(), estimate.z_ohm
        weighted = to_series.T * 2 / estimate.sigma_ohm**2
        return cls(weighted @ to_series, weighted @ [z_ohm.real, z_ohm.imag])

    def aged(self, z_ohm: complex) -> "Evidence":
        widening = np.eye(len(self.pull)) + self.precision * (_DRIFT * abs(z_ohm)) ** 2
        return Evidence._make(np.linalg.solve(widening, part) for part in self)


@dataclass
class Load:
    """The load in one operating state."""

    y_s: complex
    distortion: float
    weights: Floats
    # For a steady load, the share of j's power that is its own. The rest is the model's error.
    own_share: float | None = None
    # The power of Y·v over that of j.
    answer_share: float = 0.0
    # Where its weights are among the fit's, and what makes e white. A steady load has neither.
    place: slice = field(default_factory=lambda: slice(0))
    whitening: Complexes | None = None

    @property
    def own_gain(self) -> float:
        return 1.0 if self.own_share is None else math.sqrt(self.own_share)


@dataclass(frozen=True)
class Solution:
    z_weights: Floats
    loads: list[Load]
    # Of Z's weights and then each fitted load's.
    covariance: Floats
    estimate: SeriesEstimate
    # Without the earlier evidence.
    alone: SeriesEstimate
    evidence: Evidence


class Fitter:
    """Fits frames whose bins are at the frequencies of `responses`.

    `step_gain` is what taking steps has multiplied each windowed bin by.
    """

    def __init__(self, responses: Responses, step_gain: Floats) -> None:
        self.responses, self._step_gain = responses, step_gain
        self._z_size = len(responses.z_terms)

    def fit(
        self,
        frames: Frames,
        sequence: int,
        states: tuple[Complexes, Counts],
        guess: SeriesEstimate | None,
        earlier: Evidence | None,
    ) -> Solution:
        """`states` has the admittance of each state, and each frame's state."""
        voltage_v = float(frames.voltage_v.mean())
        current_a = math.sqrt(np.mean(frames.current_a**2))
        levels = Levels(voltage_v, max(current_a, 1e-12 * voltage_v))
        base_ohm = levels.base_ohm
        guess = guess or SeriesEstimate(_USUAL_SUPPLY * base_ohm, _ANY_SUPPLY * base_ohm)
        loads: list[Load] = []
        fitted: list[tuple[LoadState, Load]] = []
        supplies, size = [], self._z_size
        for index, y_s in enumerate(states[0].tolist()):
            chosen = states[1] == index
            spectra = np.compress(chosen, frames.spectra[sequence], axis=2)
            distortion = float(np.median(frames.distortion[chosen]))
            state = LoadState(spectra, y_s, levels, self.responses, self._step_gain)
            # Minus the load's impedance fits as well as the supply's does, with e and j swapped.
            # Only the start keeps them apart: from whichever side moves the current more.
            load, supply = Load(y_s, distortion, np.zeros(state.size)), state.apparent_supply()
            if not (supply and supply.explains_voltage):
                weights = state.regression()
                if (own_share := state.own_share(weights)) is not None:
                    load, supply = Load(y_s, distortion, weights, own_share), None
                elif not supply:
                    load.weights = state.rough_regression()
            supplies += [supply] if supply else []
            loads.append(load)
            if load.own_share is None:
                load.place, size = slice(size, size + state.size), size + state.size
                fitted.append((state, load))
        posterior = _Posterior(self._z_size, [load for _, load in fitted], base_ohm, guess, earlier)
        weights = posterior.solve()[0]
        if supplies:
            start_ohm = max(supplies, key=lambda supply: supply.current).z_ohm
            weights[:2], weights[2:] = (start_ohm.real, start_ohm.imag), 0
        for _, load in fitted:
            weights[load.place] = load.weights
        if fitted:
            weights = self._solve(posterior, weights, fitted)
        for state, load in fitted:
            load.weights = weights[load.place]
            load.answer_share = state.answer_share(load.weights)
        covariance = posterior.solve()[1]
        currents = [state.current for state, _ in fitted]
        to_series = self.responses.to_series(np.sum(currents, axis=0) if currents else None)
        return Solution(
            weights[: self._z_size],
            loads,
            covariance,
            _series(to_series, weights, covariance),
            _series(to_series, *posterior.solve(with_earlier=False)),
            posterior.evidence_on_z(),
        )

    def _solve(
        self, posterior: "_Posterior", weights: Floats, fitted: list[tuple[LoadState, Load]]
    ) -> Floats:
        """Newton's method, from `weights`."""
        z_size = self._z_size
        for step in range(_MOST_STEPS):
            z = combined(self.responses.z_terms, weights[:z_size])
            hessian, gradient = np.zeros((len(weights),) * 2), np.zeros(len(weights))
            for state, load in fitted:
                own_gradient, own_hessian, load.whitening = state.newton_step(
                    z, weights[load.place]
                )
                index = np.r_[:z_size, load.place]
                gradient[index] += own_gradient
                hessian[np.ix_(index, index)] += own_hessian
            data = Evidence(hessian, hessian @ weights - gradient)
            before, weights = weights, posterior.revise(data, weights, step >= _FIRST_FREE_STEP)
            if (
                step > _FIRST_FREE_STEP
                and (weights - before) @ hessian @ (weights - before) < _CONVERGED
            ):
                break
        return weights


def _series(to_series: Floats, weights: Floats, covariance: Floats) -> SeriesEstimate:
    z = slice(to_series.shape[1])
    variance = np.trace(to_series @ covariance[z, z] @ to_series.T)
    return SeriesEstimate(complex(*to_series @ weights[z]), math.sqrt(max(variance, 0)))


class _Posterior:
    """Joins the prior, earlier evidence on Z, and the present data, all as Gaussians."""

    def __init__(
        self,
        z_size: int,
        loads: list[Load],
        base_ohm: float,
        guess: SeriesEstimate,
        earlier: Evidence | None,
    ) -> None:
        size = loads[-1].place.stop if loads else z_size
        self._z, self._base_ohm = slice(z_size), base_ohm
        self._data = Evidence(np.zeros((size, size)), np.zeros(size))
        self._earlier = earlier or Evidence(np.zeros((z_size, z_size)), np.zeros(z_size))
        self._mean, self._deviations = np.zeros(size), np.zeros(size)
        self._mean[:2], self._deviations[:2] = (guess.z_ohm.real, guess.z_ohm.imag), guess.sigma_ohm
        for load in loads:
            arc = _ARC_IF_DISTORTED if load.distortion > _DISTORTED else _ARC_IF_CLEAN
            self._mean[load.place.start], self._deviations[load.place.start] = arc
        # Z's general part and then each Y's, with the deviation of its weights.
        self._parts = [slice(Z_GENERAL, z_size)]
        self._parts += [slice(load.place.start + Y_GENERAL, load.place.stop) for load in loads]
        self._spreads = [_Z_SPREAD.start] + [
            min(max(_Y_SPREAD.start, base_ohm * load.weights[Y_GENERAL:].std()), _Y_SPREAD.most)
            for load in loads
        ]
        self._scale(abs(guess.z_ohm))

    def revise(self, data: Evidence, weights: Floats, free: bool) -> Floats:
        """The most probable weights given new `data`. If `free`, the spreads are found too."""
        self._data = data
        units = self._scale(math.hypot(*weights[:2]))
        weights, covariance = self.solve()
        for _ in range(_REVISIONS * free):
            determined = 1 - np.diag(covariance) / self._deviations**2
            for k, (part, unit) in enumerate(zip(self._parts, units, strict=True)):
                kind = _Y_SPREAD if k else _Z_SPREAD
                self._spreads[k] = kind.revised(weights[part] / unit, determined[part].sum())
            self._scale(units[0])
            weights, covariance = self.solve()
        z_ohm = nearest_passive(complex(*weights[:2]))
        weights[:2] = z_ohm.real, z_ohm.imag
        return weights

    def solve(self, with_earlier: bool = True) -> tuple[Floats, Floats]:
        """The mean and the covariance."""
        precision, pull = (part.copy() for part in self._data)
        if with_earlier:
            precision[self._z, self._z] += self._earlier.precision
            pull[self._z] += self._earlier.pull
        covariance = _with_prior(precision, self._deviations)
        return self._mean + covariance @ (pull - precision @ self._mean), covariance

    def evidence_on_z(self) -> Evidence:
        """The data and the earlier evidence, with each Y integrated out over its prior."""
        z, y = self._z, slice(self._z.stop, None)
        precision, pull = self._data
        through_y = precision[z, y] @ _with_prior(precision[y, y], self._deviations[y])
        return Evidence(
            self._earlier.precision + precision[z, z] - through_y @ precision[y, z],
            self._earlier.pull
            + pull[z]
            - through_y @ (pull[y] - precision[y, y] @ self._mean[y])
            - precision[z, y] @ self._mean[y],
        )

    def _scale(self, size_ohm: float) -> list[float]:
        """Sets the prior's deviations for a Z of this size. Gives the unit of each spread."""
        size_ohm = max(size_ohm, _STRONGEST_SUPPLY * self._base_ohm)
        units = [size_ohm] + [1 / self._base_ohm] * (len(self._parts) - 1)
        self._deviations[Z_ARC] = _NEIGHBOUR_ARC * size_ohm
        for part, spread, unit in zip(self._parts, self._spreads, units, strict=True):
            self._deviations[part] = spread * unit
        return units


def _with_prior(precision: Floats, deviations: Floats) -> Floats:
    """The covariance after independent priors. Scaling by them keeps the inverse well posed."""
    scale = np.outer(deviations, deviations)
    return np.asarray(np.linalg.inv(precision * scale + np.eye(len(scale))) * scale)
