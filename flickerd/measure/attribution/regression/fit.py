"""The most probable Z and Y of one sequence: Newton's method on `residuals` and `posterior`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.attribution.regression import steady
from flickerd.measure.attribution.regression.frames import Frames
from flickerd.measure.attribution.regression.posterior import (
    Evidence,
    Posterior,
    Prior,
    SeriesEstimate,
    place_of,
)
from flickerd.measure.attribution.regression.responses import Y_SIZE, Z_SIZE, Responses, combined
from flickerd.measure.attribution.regression.state import ApparentSupply, Levels, LoadState
from flickerd.measure.attribution.regression.steady import OwnShare

POSITIVE, NEGATIVE, ZERO = range(3)

# With nothing else to go on: a supply's impedance as a share of the load's, and its deviation.
_USUAL_SUPPLY, _ANY_SUPPLY = 0.01 + 0.03j, 0.1
# The spreads stay as they start for the first steps.
_FIRST_FREE_STEP, _MOST_STEPS = 2, 20
# In squared standard deviations: a step this small is the last, and a last step this large means
# that the data settles on no Z and Y.
_CONVERGED, _ADRIFT = 1.0, 10.0
# With no neighbours a deviation is so small that the steps never end. Those that move Z by under
# this share do not matter.
_NEGLIGIBLE_STEP = 0.01
# A misfit above this is no longer chance, nor an error of the model.
_DEPENDENT = 5.0


class Admittance(NamedTuple):
    """The load's Y in one operating state."""

    y_s: complex
    weights: Floats
    own: OwnShare
    # Where its weights are among the fit's, and what makes e white. A steady load has neither.
    place: slice = slice(0)
    whitening: Complexes | None = None


class Solution(NamedTuple):
    """One sequence's Z, and its Y in each operating state."""

    z_weights: Floats
    loads: list[Admittance]
    # Of Z's weights and then each fitted load's.
    covariance: Floats
    estimate: SeriesEstimate
    # Without the earlier evidence.
    alone: SeriesEstimate
    evidence: Evidence


class _Start(NamedTuple):
    """Where Newton's method starts for one state of the load."""

    state: LoadState
    weights: Floats
    supply: ApparentSupply | None


class _Found(NamedTuple):
    """Where Newton's method ended: with each state's whitening of e, and the largest misfit."""

    weights: Floats
    whitenings: list[Complexes]
    misfit: float
    # In squared standard deviations.
    last_step: float


class Fitter:
    """Fits frames whose bins are at the frequencies of `responses`.

    `step_gain` is what taking steps has multiplied each windowed bin by.
    """

    def __init__(self, responses: Responses, step_gain: Floats) -> None:
        self._responses, self._step_gain = responses, step_gain

    def fit(
        self,
        frames: Frames,
        states: tuple[Complexes, Counts],
        guess: SeriesEstimate | None,
        earlier: Evidence | None,
        sequence: int = POSITIVE,
        positive: Solution | None = None,
    ) -> Solution:
        """`states` has the admittance of each state, and each frame's state.

        Another sequence needs the `positive` one's solution: a load that is steady there is steady.
        """
        voltage_v, phases = float(frames.voltage_v.mean()), len(frames.spectra)
        levels = Levels(voltage_v, max(math.sqrt(np.mean(frames.current_a**2)), 1e-12 * voltage_v))
        base_ohm = levels.base_ohm
        guess = guess or SeriesEstimate(_USUAL_SUPPLY * base_ohm, _ANY_SUPPLY * base_ohm)
        loads: dict[int, Admittance] = {}
        starts: dict[int, _Start] = {}
        for index, y_s in enumerate(states[0].tolist()):
            if positive and positive.loads[index].whitening is None:
                loads[index] = Admittance(y_s, np.zeros(Y_SIZE), OwnShare(0, 0, 0))
                continue
            chosen = frames.of_sequence(sequence)[states[1] == index]
            plain_s = 0j if sequence == ZERO else y_s
            state = LoadState(chosen, plain_s, levels, self._responses, self._step_gain)
            start = _start(state, None if positive else phases)
            if isinstance(start, _Start):
                starts[index] = start
            else:
                loads[index] = start

        currents = [start.state.current for start in starts.values()]
        to_series = self._responses.to_series(np.sum(currents, axis=0) if currents else None)
        # If no Z and Y make e and j independent, a free Z only bends to explain their dependence.
        for loose in (True, False):
            known = [(start.weights, start.state.distortion) for start in starts.values()]
            posterior = Posterior(Prior(guess, earlier or Evidence.none(), base_ohm), known, loose)
            found = self._newton(posterior, list(starts.values()), loose)
            weights, covariance = found.weights, posterior.solve()[1]
            estimate = _series(to_series, weights, covariance)
            failed = _failed(posterior, estimate, found.last_step)
            if found.misfit < _DEPENDENT and not failed:
                break
        for k, (index, (state, _, _)) in enumerate(starts.items()):
            own = steady.of_source(state.answer(y_weights := weights[place_of(k)]), phases)
            undecided = not positive and _may_keep_time(state, y_weights)
            own = steady.UNKNOWN if failed or undecided else own
            loads[index] = Admittance(state.y_s, y_weights, own, place_of(k), found.whitenings[k])

        alone = _series(to_series, *posterior.solve(with_earlier=False))
        evidence = posterior.evidence_on_z()
        if failed:
            estimate = alone = estimate._replace(sigma_ohm=base_ohm + abs(estimate.z_ohm))
            evidence = Evidence.none()
        in_order = [loads[index] for index in sorted(loads)]
        return Solution(weights[:Z_SIZE], in_order, covariance, estimate, alone, evidence)

    def _newton(self, posterior: Posterior, starts: Sequence[_Start], loose: bool) -> _Found:
        z_weights = posterior.solve()[0][:Z_SIZE]
        if supplies := [start.supply for start in starts if start.supply]:
            z_ohm = max(supplies, key=lambda supply: supply.current).z_ohm
            z_weights[:2], z_weights[2:] = (z_ohm.real, z_ohm.imag), 0
        weights = np.concatenate([z_weights, *(start.weights for start in starts)])
        if not starts:
            return _Found(weights, [], 0, 0)
        for step in range(_MOST_STEPS):
            z = combined(self._responses.z_terms, weights[:Z_SIZE])
            found = [s.state.newton_step(z, weights[place_of(k)]) for k, s in enumerate(starts)]
            hessian, gradient = Evidence.none(len(weights))
            for k, (one, _) in enumerate(found):
                index = np.r_[:Z_SIZE, place_of(k)]
                # Data that is more correlated than chance allows counts for less. A loose fit is
                # meant to remove a large misfit, so it must not discount that away.
                discount = min(one.misfit, _DEPENDENT) if loose else one.misfit
                gradient[index] += one.gradient / discount
                hessian[np.ix_(index, index)] += one.hessian / discount
            data = Evidence(hessian, hessian @ weights - gradient)
            move = posterior.revise(data, weights, step >= _FIRST_FREE_STEP) - weights
            weights += move
            if (moved := move @ hessian @ move) < _CONVERGED and step > _FIRST_FREE_STEP:
                break
        misfit = max(one.misfit for one, _ in found)
        return _Found(weights, [whitening for _, whitening in found], misfit, float(moved))


def _start(state: LoadState, phases: int | None) -> _Start | Admittance:
    """Or, given the number of `phases`, a steady load's Y, which needs no fit.

    Minus the load's impedance fits as well as the supply's does, with e and j swapped. Only the
    start keeps them apart: it is from whichever side moves the current more.
    """
    supply = state.apparent_supply()
    if supply and supply.explains_voltage:
        return _Start(state, np.zeros(Y_SIZE), supply)
    answer = state.answer(weights := state.regression())
    v, j = state.powers(weights)
    if phases:
        own = steady.of_steady_load(answer, v, j, phases)
        if own := own or (None if supply else steady.of_explained_load(answer, phases)):
            own = steady.UNKNOWN if _may_keep_time(state, weights) else own
            return Admittance(state.y_s, weights, own)
    # A Y far from the plain load's can be told from Z only if the neighbours swell and fade.
    far = not supply or steady.swells(v)
    return _Start(state, state.rough_regression() if far else np.zeros(Y_SIZE), supply)


def _may_keep_time(state: LoadState, y_weights: Floats) -> bool:
    """A source that keeps time with a periodic neighbour passes for a large Y."""
    return state.is_far(y_weights) and steady.repeats(state.powers(y_weights)[0])


def _failed(posterior: Posterior, estimate: SeriesEstimate, last_step: float) -> bool:
    """Whether the data asks for a Z that no supply has, or settles on none."""
    z_ohm, sigma_ohm = estimate
    # The general part can make up for an R + jX that is held, and so hide how certain that is.
    beyond = posterior.held and estimate.precise and min(z_ohm.real, z_ohm.imag) < -sigma_ohm
    step_ohm = sigma_ohm * math.sqrt(max(last_step, 0))
    adrift = last_step > _ADRIFT and step_ohm > _NEGLIGIBLE_STEP * abs(z_ohm)
    return posterior.impossible or beyond or adrift


def _series(to_series: Floats, weights: Floats, covariance: Floats) -> SeriesEstimate:
    variance = np.trace(to_series @ covariance[:Z_SIZE, :Z_SIZE] @ to_series.T)
    return SeriesEstimate(complex(*to_series @ weights[:Z_SIZE]), math.sqrt(max(variance, 0)))
