"""The sources e and j that a given Z and Y imply, and how far from independent they are.

Each source is taken as a fixed spectrum times a strength that changes from frame to frame. A wrong
Z leaves some j in e, which shows most when e is weak; a wrong Y leaves some e in j, which shows
most when j is weak. So their correlation is taken twice, weighted by the inverse of each strength,
and that gives equations for both (independent vector analysis).
"""

import math
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.regression.frames import (
    BIN_OVERLAP,
    FRAME_OVERLAP,
    Spectra,
    windowed,
)
from flickerd.measure.attribution.regression.responses import ONE, adjoint, inverse

# A frequency with less than this share of a source's mean power holds mostly leakage, aliases and
# the products of nonlinearity.
_QUIETEST = 0.1


class Whitened(NamedTuple):
    """One source as two uncorrelated components at each frequency, each of unit power."""

    # (frequencies, 2, frames), and the (frequencies, 2, 2) that made them from d and q.
    values: Spectra
    whitening: Complexes
    # (frequencies, 2): how far each component stands above noise, and above what a small error of
    # the model would leave of the other side. Both run from 0 to 1.
    above_noise: Floats
    trust: Floats
    # (frames,)
    strength: Floats
    # 1 / strength, less what a value gains from being part of the strength that it is divided by.
    leverage: Floats


class NewtonStep(NamedTuple):
    """Of the negative log-likelihood, in Z's weights and then Y's."""

    gradient: Floats
    hessian: Floats
    # How many times more correlated than by chance e and j usually are; at least 1.
    misfit: float


def to_sources(z: Complexes, y: Complexes) -> Spectra:
    """(bins, 4, 4): takes v and i to e and j."""
    matrix = np.empty((len(z), 4, 4), np.complex64)
    matrix[:] = np.eye(4)
    matrix[:, :2, 2:], matrix[:, 2:, :2] = z, -y
    return matrix


def sources(spectra: Spectra, z: Complexes, y: Complexes) -> tuple[Spectra, Spectra]:
    """e and j, each (frequencies, 2, frames), from (bins, 4, frames)."""
    both = windowed(to_sources(z, y) @ spectra)
    return both[:, :2], both[:, 2:]


def power(values: Spectra) -> Floats:
    return np.asarray(np.square(np.abs(values)))


def covariance(left: Spectra, right: Spectra) -> Complexes:
    """The mean of left·rightᴴ over frames: (frequencies, rows, rows)."""
    sums: Complexes = np.vecdot(right[:, None], left[:, :, None]).astype(complex)
    return sums / len(left[0, 0])


def whitened(values: Spectra, strength: Floats, noise: Floats, leak: Complexes) -> Whitened:
    """One step in finding a source's spectrum and strength, from an earlier `strength`.

    `noise` is a density for each frequency, and `leak` the covariance of the model's likely error.
    """
    variances, axes = np.linalg.eigh(covariance(values * (1 / strength).astype(np.float32), values))
    floor = noise[:, None] + _QUIETEST * variances.mean()
    variances = np.maximum(variances, 1e-6 * floor)
    whitening = adjoint(axes) / np.sqrt(variances)[..., None]
    values = whitening.astype(np.complex64) @ values
    powers = power(values)

    # The strength is the mean power of the components that stand above the floor, with noise added.
    share = variances / (variances + floor)
    share /= share.sum()
    measured = (share.ravel().astype(np.float32) @ powers.reshape(share.size, -1)).astype(float)
    strength = measured + (share * noise[:, None] / variances).sum()
    leverage = np.maximum(1 - BIN_OVERLAP * (share**2).sum() * measured / strength, 0)
    strength /= strength.mean()

    size = np.maximum(powers @ (1 / strength).astype(np.float32) / len(strength), 1e-12)
    values *= (1 / np.sqrt(size)).astype(np.complex64)[..., None]
    above_noise = 1 / (1 + floor / (variances * size))
    leaked = (axes.conj() * (leak @ axes)).sum(axis=1).real
    trust = 1 / (1 + leaked / (variances * powers.mean(axis=2) + floor))
    whitening /= np.sqrt(size)[..., None]
    return Whitened(values, whitening, above_noise, trust, strength, leverage / strength)


def newton_step(
    e: Whitened, j: Whitened, z: Complexes, y: Complexes, z_terms: Complexes, y_terms: Complexes
) -> NewtonStep:
    """The likelihood is a sum over pairs of one component of e and one of j, at one frequency."""
    by_e = covariance(e.values * (1 / e.strength).astype(np.float32), j.values).ravel()
    by_j = covariance(e.values * (1 / j.strength).astype(np.float32), j.values).ravel()
    # How large each source is when the other is weak. Z and Y can be told apart only as far as the
    # product of the two exceeds 1, which needs strengths that vary.
    count = len(e.strength)
    j_size, e_size = (
        power(one.values) @ other.leverage.astype(np.float32) / count + 1e-12
        for one, other in ((j, e), (e, j))
    )
    j_size, e_size = (x.ravel() for x in np.broadcast_arrays(j_size[:, None], e_size[:, :, None]))
    at_least_one = np.sqrt(np.maximum(1 / (j_size.astype(float) * e_size), 1))
    j_size, e_size = j_size * at_least_one, e_size * at_least_one

    independent = count / BIN_OVERLAP / FRAME_OVERLAP
    trust = ((e.above_noise * e.trust)[:, :, None] * (j.above_noise * j.trust)[:, None]).ravel()
    misfit = independent * (np.abs(by_e) ** 2 / j_size + np.abs(by_j) ** 2 / e_size) / 2
    weight = 2 * independent * trust

    # What each weight adds of j to e, and takes of e from j: (terms, pairs).
    into_e = _between(e.whitening, z_terms, inverse(ONE + y @ z) @ inverse(j.whitening))
    from_j = adjoint(_between(j.whitening, y_terms, inverse(ONE + z @ y) @ inverse(e.whitening)))
    into_e, from_j = into_e.reshape(len(z_terms), -1), from_j.reshape(len(y_terms), -1)
    # Z shows only in a j that is real, and Y only in a real e: leaks count against those twice.
    real_j, real_e = (x.ravel() for x in np.broadcast_arrays(j.trust[:, None], e.trust[:, :, None]))
    for_z, for_y = into_e.conj() * (weight * real_j), from_j.conj() * (weight * real_e)
    across = -((into_e.conj() * (weight * np.sqrt(real_j * real_e))) @ from_j.T).real
    hessian = [
        [((for_z * j_size) @ into_e.T).real, across],
        [across.T, ((for_y * e_size) @ from_j.T).real],
    ]
    gradient = np.concatenate([(for_z @ by_e).real, -(for_y @ by_j).real])
    return NewtonStep(gradient, np.block(hessian), _usual(misfit * trust, trust))


def _between(left: Complexes, terms: Complexes, right: Complexes) -> Complexes:
    """left·term·right for each of (terms, frequencies, 2, 2), as one product at each frequency."""
    both = np.einsum("fma,fbn->fabmn", left, right).reshape(-1, 4, 4)
    products = terms.reshape(len(terms), -1, 4).swapaxes(0, 1) @ both
    return np.reshape(products.swapaxes(0, 1), terms.shape)


def _usual(misfit: Floats, trust: Floats) -> float:
    order = np.argsort(misfit)
    median = misfit[order[np.searchsorted(np.cumsum(trust[order]), trust.sum() / 2)]]
    # The median of an exponential distribution is ln 2 of its mean.
    return max(float(median) / math.log(2), 1)
