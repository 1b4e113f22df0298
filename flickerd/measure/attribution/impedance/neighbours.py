"""Keeps other people's flicker out of a second's evidence: their steps, and their frequencies.

`changes` holds ΔV, ΔI, ΔD and the load's own change u, for each second and cycle.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from flickerd._base.blocks import Complexes, Floats

Mask = NDArray[np.bool_]

# A neighbour's step is this many times the second's usual change, and this share of the load's own.
_STEP_OVER_USUAL = 5
_STEP_OF_OWN = 0.05
# No frequency is taken to be quieter than this share of the mean.
_QUIETEST = 0.02
# A frequency with this many times the mean power holds a tone.
_TONE = 6
_TAPER = 0.3


def left_over(changes: Complexes, z_ohm: complex | Complexes) -> Complexes:
    """What the impedance does not explain: everyone else's doing."""
    return np.asarray(changes[0] + z_ohm.real * changes[1] + z_ohm.imag * changes[2])


def drop_steps(changes: Complexes, own_steps: Mask, z_ohm: complex) -> Mask:
    """Blanks the cycles in which a neighbour stepped, and says which seconds had any.

    Otherwise a neighbour that keeps time with the load, even a few cycles apart, would bias every
    second alike. The load's own steps stay, so that a change of impedance still shows.
    """
    left = left_over(changes, z_ohm)
    drift = _middle(left.real) + 1j * _middle(left.imag)
    size = np.abs(left - drift)
    own_v = abs(z_ohm) * np.abs(changes[3]).max(axis=1, keepdims=True)
    # A load that never rests has sampling errors of its own in every cycle, and far more evidence.
    least_v = np.where(own_steps.any(axis=1, keepdims=True), _STEP_OF_OWN * own_v, own_v)
    stepped = size > np.maximum(_STEP_OVER_USUAL * _middle(size), least_v)
    disturbed = np.asarray((stepped & ~_widened(own_steps)).any(axis=1))
    if disturbed.any():
        blank = _widened(stepped) & ~own_steps & disturbed[:, None]
        changes[0] = np.where(blank, drift, changes[0])
        changes[1:, blank] = 0
    return disturbed


def weigh_frequencies(
    changes: Complexes, stepping: Mask, z_ohm: complex, floor: Floats
) -> tuple[Complexes, Floats]:
    """The spectra of `changes`, and a weight for each frequency: high where others are quiet."""
    count = changes.shape[2]
    # A steady tone leaks across a second's abrupt ends. Tapering them wastes some of the evidence,
    # so it is only done when there is a tone.
    for taper in (0, _TAPER):
        spectra = changes @ _spectrum_without_trend(count, taper)
        power = np.abs(left_over(spectra, z_ohm)) ** 2 + floor[:, None]
        # A step's sampling errors are odd in frequency, and cancel if the sidebands weigh alike.
        power += power[:, -np.arange(count)] * stepping[:, None]
        shape = (power / power.mean(axis=1, keepdims=True)).mean(axis=0)
        shape = np.convolve(np.r_[shape[-1], shape, shape[0]], [0.25, 0.5, 0.25], "valid")
        if shape.max() < _TONE:
            break
    return spectra, 1 / (shape + _QUIETEST)


@cache
def _spectrum_without_trend(count: int, taper: float) -> Complexes:
    """What a drifting frequency leaves in the differences is a slow trend, projected out here."""
    window = signal.windows.tukey(count + 2, taper)[1:-1, None]
    trend = np.linalg.qr(window * np.vander(np.linspace(-1, 1, count), 3))[0]
    return np.fft.fft(window * (np.eye(count) - trend @ trend.T), norm="ortho")


def _widened(cycles: Mask) -> Mask:
    """The window smears a step into the cycle on each side."""
    wide = cycles.copy()
    wide[:, 1:] |= cycles[:, :-1]
    wide[:, :-1] |= cycles[:, 1:]
    return wide


def _middle(values: Floats) -> Floats:
    half = values.shape[1] // 2
    return np.partition(values, half, axis=1)[:, half : half + 1]
