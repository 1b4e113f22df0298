"""Finds when the network was switched, by Page's cumulative sum on the size and angle of Z."""

from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.attribution.regression.fit import Solution
from flickerd.measure.attribution.regression.frames import (
    BIN_OVERLAP,
    FRAME_OVERLAP,
    Frames,
    Spectra,
    windowed,
)
from flickerd.measure.attribution.regression.posterior import SeriesEstimate
from flickerd.measure.attribution.regression.residuals import power, to_sources
from flickerd.measure.attribution.regression.responses import ONE, J, Responses, combined, inverse

# Of |Z|. Smaller changes are followed by refitting.
_LEAST_CHANGE = 0.1
_CERTAIN_SIGMA = 4.0
# No frame's e is taken to be weaker than this share of its usual power.
_NOISE = 2e-3
# Log-likelihood ratios: for a suspicion, and within which its moment is in doubt.
_SUSPICIOUS, _IN_DOUBT = 20.0, 4.0
# Frames confirm an impedance once they would have shown an error of 20 % as one standard deviation.
_CONFIRMING = (_LEAST_CHANGE / 0.2) ** 2


def differ(one: SeriesEstimate, other: SeriesEstimate) -> bool:
    return abs(one.z_ohm - other.z_ohm) > max(
        _CERTAIN_SIGMA * float(np.hypot(one.sigma_ohm, other.sigma_ohm)),
        _LEAST_CHANGE * min(abs(one.z_ohm), abs(other.z_ohm)),
    )


class Scores(NamedTuple):
    """How each frame bears on a solution. Both are (size and angle, frames), in deviations."""

    # How far its Z seems to be from the solution's, and how far the least change would put it.
    departure: Floats
    sensitivity: Floats

    def of(self, frames: slice) -> "Scores":
        return Scores(self.departure[:, frames], self.sensitivity[:, frames])

    def suspicion(self, first: int) -> tuple[int, int] | None:
        """If Z seems to have changed since `first`: the first and last frame where it may have."""
        departure, sensitivity = self.of(np.s_[first:])
        gain, cost = sensitivity * departure, sensitivity * sensitivity / 2
        since = np.concatenate([gain - cost, -gain - cost])[:, ::-1].cumsum(axis=1)[:, ::-1]
        if not since.size or since.max() < _SUSPICIOUS:
            return None
        best = since[since.max(axis=1).argmax()]
        likely = first + np.flatnonzero(best > best.max() - _IN_DOUBT)
        return max(int(likely[0]) - 1, 0), int(likely[-1])

    def confirming(self) -> int | None:
        """The latest frame from which on there is enough to confirm the impedance."""
        size, angle = self.sensitivity[:, ::-1]
        later = int((size * size + angle * angle).cumsum().searchsorted(2 * _CONFIRMING))
        return len(size) - 1 - later if later < len(size) else None


class Scorer:
    """Correlates e with the drop that the load's own current causes, in the positive sequence."""

    def __init__(self, solution: Solution, responses: Responses) -> None:
        self._admittances_s = np.array([load.y_s for load in solution.loads])[:, None]
        # By state: from v and i to e and j; and from those to e, the drop and the drop turned.
        self._matrices: dict[int, tuple[Spectra, Spectra]] = {}
        z = combined(responses.z_terms, solution.z_weights)
        for state, load in enumerate(solution.loads):
            if (white := load.whitening) is not None:
                y = responses.load(load.y_s, load.weights)
                drop, zero = (z @ inverse(ONE + y @ z))[1:-1], np.zeros_like(white)
                rows = [[white, zero], [zero, white @ drop], [zero, white @ J @ drop]]
                self._matrices[state] = to_sources(z, y), np.block(rows).astype(np.complex64)

    def __call__(self, frames: Frames) -> Scores:
        result = Scores(np.zeros((2, len(frames))), np.zeros((2, len(frames))))
        nearest = np.abs(frames.admittance_s - self._admittances_s).argmin(axis=0)
        for state, (to_e_and_j, to_drops) in self._matrices.items():
            if not (chosen := nearest == state).any():
                continue
            spectra = np.compress(chosen, frames.spectra[0], axis=2)
            # (frequencies; e and the two drops; d and q; frames)
            values = (to_drops @ windowed(to_e_and_j @ spectra)).reshape(len(to_drops), 3, 2, -1)
            sizes = power(values).sum(axis=(0, 2), dtype=float) + 1e-30
            variance = sizes[0] / (2 * len(values)) * BIN_OVERLAP * FRAME_OVERLAP
            error = -(values[:, 1:].conj() * values[:, :1]).real.sum(axis=(0, 2)) / sizes[1:]
            sigma = np.sqrt((variance + _NOISE) / sizes[1:])
            result.departure[:, chosen] = error / sigma
            result.sensitivity[:, chosen] = _LEAST_CHANGE / sigma
        return result
