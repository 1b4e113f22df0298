"""How much of j is the load's own, and whether the load has a source at all.

No model of Y is exact, so a steady load leaves some j. That swells and fades with the voltage,
which a source of the load's own does not.
"""

import math
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats

# By the number of phases: the share of the power of Y·v that may be missed, and so pass for j.
# One phase alone mixes sequences, which a motor or a regulator answers differently.
_LEAK = {1: 0.15, 3: 0.01}
# Powers are compared over stretches of this many frames, and there must be this many stretches.
_STRETCH, _FEWEST_STRETCHES = 6, 8
# A signal swells if the logarithm of its power has this deviation. Chance alone gives about 0.2,
# and a periodic signal less.
_LEAST_SWELL, _MOST_PERIODIC = 0.3, 0.12
# j follows v if those logarithms have this correlation.
_FOLLOWS = 0.75
# Whether v swells or not, a j this many times weaker than Y·v may be nothing but aliases.
_EXPLAINED = 25


class OwnShare(NamedTuple):
    """The share of j's power that is the load's own: at least, most likely and at most."""

    least: float
    likely: float
    most: float


# The fit says nothing, and the load's part may be any size.
UNKNOWN = OwnShare(0, 1, 1e6)


def of_source(answer: float, phases: int) -> OwnShare:
    """For a load with a source. `answer` is the power of Y·v over that of j."""
    return OwnShare(max(1 - _LEAK[phases] * answer, 0), 1, 1)


def swells(powers: Floats) -> bool:
    """Whether a signal's power in each frame varies by more than chance."""
    return len(powers) >= _STRETCH * _FEWEST_STRETCHES and _logs(powers).std() >= _LEAST_SWELL


def repeats(powers: Floats) -> bool:
    """Whether a signal's power in each frame varies by less than chance."""
    return len(powers) >= _STRETCH * _FEWEST_STRETCHES and _logs(powers).std() < _MOST_PERIODIC


def of_steady_load(answer: float, v: Floats, j: Floats, phases: int) -> OwnShare | None:
    """None unless the load is steady. `v` and `j` are powers in each frame, after a regression.

    It is found in the positive sequence, and the others' sources can be as large: a load on one
    phase has all three alike.
    """
    if answer < 1 or not swells(v):
        return None
    (of_v, shared), (_, of_j) = np.cov(_logs(v), _logs(j)).tolist()
    if shared <= _FOLLOWS * math.sqrt(of_v * of_j):
        return None
    # If j = own + leak·v, log j rises with log v by the leak's share. The scatter about that line
    # may be either: it counts as leak in the likely share, and as the load's in the most.
    scatter = math.sqrt(max(1 - shared**2 / (of_v * of_j), 0))
    most = min(max(1 - shared / of_v, 0) + scatter, 1)
    return OwnShare(0, max(1 - of_j / shared, 0), phases * most)


def of_explained_load(answer: float, phases: int) -> OwnShare | None:
    """None unless the voltage explains so much of the current that the rest may all be leak."""
    return OwnShare(0, 1, phases) if answer > _EXPLAINED else None


def _logs(powers: Floats) -> Floats:
    stretches = powers[: len(powers) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
    return np.asarray(np.log(stretches.mean(axis=1)))
