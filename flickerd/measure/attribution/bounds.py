"""How far the true emission may lie from the estimate, and the direction that this allows."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.baseband import to_sequences
from flickerd.measure.attribution.regression.fit import Admittance, Solution
from flickerd.measure.attribution.regression.frames import windowed
from flickerd.measure.attribution.regression.learner import NetworkState
from flickerd.measure.attribution.regression.residuals import covariance
from flickerd.measure.attribution.regression.responses import (
    Z_SIZE,
    Responses,
    combined,
    own_voltage,
)
from flickerd.measure.flicker.severity import NEGLIGIBLE_PST
from flickerd.records import Direction, Flicker

_DRAWS = 64
_SIGMA = 1.96
# What a linear model cannot show, as shares of the emission and of Pst. An arc answers a little
# differently when its neighbours are held steady.
_MODEL_OF_EMISSION, _MODEL_OF_PST = 0.02, 0.005
# What a flickermeter may read on a steady sine.
_METER_FLOOR = 0.01
# With no filter, an arc's harmonics fold into both v and i, and the emission reads low. In
# simulation that is by up to about 40 times `aliasing`, and 4 % of Pst.
_ALIASED_PST, _MOST_ALIASED = 40, 0.04
# By the cubic summation law, a source of half the other's size is a ninth of the total;
# one a little smaller than that is minor.
_MINOR = 0.45


class Powers(NamedTuple):
    """One phase's visible power: of v2, of the load's part, and the least and most of that."""

    total: float
    own: float
    least: float
    most: float

    def bounds(self, emission: float, pst: float, aliasing: float) -> tuple[float, float]:
        # Pst² for each unit of power: the load's own, or v2's where the load has next to none.
        scale = (emission**2 + 1e-4 * pst**2) / (self.own + 1e-4 * self.total + 1e-300)
        below, above = (
            math.sqrt(max(emission**2 + scale * (limit - self.own), 0)) - emission
            for limit in (self.least, self.most)
        )
        model = math.hypot(_MODEL_OF_EMISSION * emission, _MODEL_OF_PST * pst)
        # Independent sources only add, so the load alone cannot cause much more than the total.
        # An estimate above the total is wrong by at least as much.
        aliased = min(_ALIASED_PST * aliasing, _MOST_ALIASED * pst)
        high = min(emission + math.hypot(above, model, aliased), (1 + _MODEL_OF_EMISSION) * pst)
        return max(min(emission - math.hypot(below, model), 2 * pst - emission), 0), high


def of_no_load(pst: float) -> float:
    """The upper bound where the current is too small to measure."""
    return min(math.hypot(_METER_FLOOR, _MODEL_OF_PST * pst), pst)


def widen(record: Flicker, *, downward: bool) -> None:
    """For a current that is in doubt: up to Pst and, if `downward`, down to 0."""
    pst, emission, background = record.pst, record.emission, record.background
    if pst is None or emission is None or background is None:
        return
    low = 0.0 if downward else record.emission_low or 0.0
    high = max(record.emission_high or 0, (1 + _MODEL_OF_EMISSION) * pst)
    record.emission_low, record.emission_high = low, high
    record.direction = None if downward else direction(pst, emission, background, low, high)


def aliasing(v: Floats) -> float:
    """The mean share of (stretches, phases, samples) above 0.45 of their rate.

    A filter leaves nothing there.
    """
    spectra = (np.abs(fft.rfft(v * np.hanning(v.shape[2]))) ** 2).sum(axis=1)
    high = spectra[:, round(0.9 * spectra.shape[1]) :].sum(axis=1)
    return float(np.sqrt(high / (spectra.sum(axis=1) + 1e-300)).mean())


def powers(
    networks: Sequence[NetworkState], responses: Responses, step_gain: Floats
) -> list[Powers]:
    """For each phase, from seeded draws of Z and Y out of their posterior."""
    phases = len(networks[0].frames.spectra)
    to_phases = np.linalg.inv(to_sequences(phases))
    to_size = to_phases / to_phases[:, :1]
    to_size = np.stack([to_size.real, -to_size.imag], axis=2)
    visibility = responses.visibility[1:-1] / step_gain**2
    # Rows: v2; the load's part with its least, likely and most share of j; draws of the last.
    sums = np.zeros((4 + _DRAWS, phases))
    for network in networks:
        spectra = network.frames.spectra.swapaxes(0, 1)
        for state in np.unique(network.states).tolist():
            values = windowed(np.compress(network.states == state, spectra, axis=3))
            values = values.reshape(len(values), 4 * phases, -1)
            gains = np.zeros((len(sums), phases, len(values), 2, 4), complex)
            gains[0, ..., :2] = np.eye(2)
            for sequence, solution in network.solutions.items():
                load = solution.loads[state]
                drawn = _drawn(solution, load, responses, sequence)[:, 1:-1]
                shares = np.sqrt(load.own)[:, None, None, None]
                gains[1:3, sequence], gains[3:, sequence] = shares[:2] * drawn[0], shares[2] * drawn
            rows = np.einsum("psa,nsfab->fnpsb", to_size, gains).reshape(
                len(values), -1, 4 * phases
            )
            each = np.vecdot(rows, rows @ covariance(values, values)).real
            sums += values.shape[2] * (visibility @ each).reshape(sums.shape)
    total, least, own, whole = sums[:4]
    spread = _SIGMA * np.sqrt(np.mean((sums[4:] - whole) ** 2, axis=0))
    return [
        Powers(*each) for each in np.array([total, own, least - spread, whole + spread]).T.tolist()
    ]


def _drawn(solution: Solution, load: Admittance, responses: Responses, seed: int) -> Complexes:
    """`own_voltage` for the solution itself, and then for each draw."""
    index = np.r_[:Z_SIZE, load.place]
    moments = solution.covariance[np.ix_(index, index)]
    size = np.sqrt(np.maximum(np.diag(moments), 1e-300))
    variances, axes = np.linalg.eigh(moments / np.outer(size, size))
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    errors = np.zeros((1 + _DRAWS, Z_SIZE + len(load.weights)))
    errors[1:, : len(index)] = _normal(seed, len(index)) @ root * size
    z_weights = solution.z_weights + errors[:, :Z_SIZE]
    # A supply's R and X are not negative, however little is known of them.
    z_weights[1:, :2] = np.where(
        solution.z_weights[:2] > 0, abs(z_weights[1:, :2]), z_weights[1:, :2]
    )
    z = combined(responses.z_terms, z_weights)
    return own_voltage(z, responses.load(load.y_s, load.weights + errors[:, Z_SIZE:]))


@cache
def _normal(seed: int, size: int) -> Floats:
    return np.random.default_rng(seed).standard_normal((_DRAWS, size))


def direction(
    pst: float, emission: float, background: float, low: float, high: float
) -> Direction | None:
    """By the sizes of the two parts; None if the bounds allow the opposite."""
    if pst < NEGLIGIBLE_PST:
        return "none"
    # The background that each bound would leave, were powers to add.
    left_by_low, left_by_high = (
        math.sqrt(max(background**2 + emission**2 - bound**2, 0)) for bound in (low, high)
    )
    if background < _MINOR * emission:
        return "downstream" if low > left_by_low else None
    if emission < _MINOR * background:
        return "upstream" if high < left_by_high else None
    return "both" if low > _MINOR / 2 * left_by_low and left_by_high > _MINOR / 2 * high else None
