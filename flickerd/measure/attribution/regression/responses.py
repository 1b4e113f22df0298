"""What Z and Y can be: weighted sums of causal responses, each a 2 × 2 matrix on d and q.

Z is R + jX, the answer of an arc next door, and a general part. Y is the load as a plain
impedance, the answer of an arc, and a general part. The weights are real.
"""

import cmath
import math
from functools import cached_property

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.flicker import lamp

ONE: Floats = np.eye(2)
# Multiplying by j, as it acts on d and q.
J = np.array([[0.0, -1.0], [1.0, 0.0]])
# A complex gain, and a complex gain on the conjugate. Arcs and regulators need the second.
_MATRICES = np.array([ONE, J, [[1, 0], [0, -1]], [[0, 1], [1, 0]]])

# The general part's poles in hertz, each with how large its terms are likely to be. They make an
# orthogonal (Takenaka-Malmquist) basis, so a pole that lies between them is fitted too.
_POLES = (
    (12, 1.0),  # the lag of a compensator or a phase-locked loop
    (3 + 6j, 1.0),  # a motor's swing
    (4, 0.7),  # a rotor's flux, and a regulator's closed loop
    (1, 0.5),  # a regulator's integrator
    (4 + 8j, 0.3),  # a lighter motor
    (25, 0.3),
    (12 + 48j, 0.3),  # a filter bank near the second harmonic, and a decaying offset
)
# An arc holds its voltage, so it has no resistance to a change in the size of its current. It is
# about this share of a furnace's resistance, whose reactance is at least this share of the whole.
_ARC_SHARE, _LEAST_REACTANCE = 0.85, 0.6
# A neighbour's furnace of unit size, at a usual power factor.
_NEIGHBOUR_S = 0.75 - 0.66j

# A supply's angle is 0 to 90°, and transducers and neighbours may add 15° either way. No load is
# served through more than this share of its own impedance.
_WIDEST_ANGLE, _WEAKEST_SUPPLY = math.radians(45 + 15), 0.3

# Where the weights of each part begin.
Z_ARC, Z_GENERAL, Y_GENERAL = 2, 3, 1
_GENERAL_SIZE = len(_MATRICES) * (2 + sum(2 if pole.imag else 1 for pole, _ in _POLES))
Z_SIZE, Y_SIZE = Z_GENERAL + _GENERAL_SIZE, Y_GENERAL + _GENERAL_SIZE


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def inverse(matrices: Complexes) -> Complexes:
    """Of (..., 2, 2). The formula is many times faster than a solver at this size."""
    a, b, c, d = (matrices[..., row, column] for row in (0, 1) for column in (0, 1))
    determinant = a * d - b * c
    cofactors = np.stack([d, -b, -c, a], axis=-1).reshape(matrices.shape)
    return np.asarray(cofactors / np.where(determinant == 0, np.inf, determinant)[..., None, None])


def combined(terms: Complexes, weights: Floats) -> Complexes:
    """(terms, frequencies, 2, 2) by (..., terms) gives (..., frequencies, 2, 2)."""
    flat = weights @ terms.reshape(len(terms), -1).view(float)
    return np.reshape(flat.view(complex), (*weights.shape[:-1], *terms.shape[1:]))


class Responses:
    """The terms of Z and Y at some frequencies of fluctuation: (terms, frequencies, 2, 2)."""

    def __init__(self, frequency_hz: Floats, mains_hz: int, lamp_v: int) -> None:
        self.frequency_hz, self._mains_hz, self._lamp_v = frequency_hz, mains_hz, lamp_v
        # What one ohm of reactance is to a fluctuation: j + s/ω.
        self._reactance: Complexes = J + (1j * frequency_hz / mains_hz)[:, None, None] * ONE
        shapes = _orthogonal_basis(frequency_hz, mains_hz)[:, None, :, None, None]
        self._general = (shapes * _MATRICES[:, None]).reshape(-1, len(frequency_hz), 2, 2)
        neighbour = -self._reactance @ self._arc(_NEIGHBOUR_S) @ self._reactance
        self.z_terms = np.concatenate([[self.series(1), self._reactance, neighbour], self._general])

    def series(self, z_ohm: complex) -> Complexes:
        """A resistor and an inductor."""
        return z_ohm.imag * self._reactance + z_ohm.real * ONE

    def plain_load(self, y_s: complex) -> Complexes:
        """The load as an impedance: a resistor and an inductor, if it can be those."""
        if y_s.real > 0 and y_s.imag < 0:
            return inverse(self.series(1 / y_s))
        return np.broadcast_to(y_s.real * ONE + y_s.imag * J + 0j, self._reactance.shape)

    def y_terms(self, y_s: complex) -> Complexes:
        """What may be added to `plain_load`."""
        return np.concatenate([[self._arc(y_s)], self._general])

    def load(self, y_s: complex, weights: Floats) -> Complexes:
        return self.plain_load(y_s) + combined(self.y_terms(y_s), weights)

    @cached_property
    def visibility(self) -> Floats:
        """How much each frequency's power counts as flicker."""
        return np.abs(lamp.response(self.frequency_hz, self._mains_hz, self._lamp_v)) ** 2

    def to_series(self, current: Complexes | None = None) -> Floats:
        """Takes Z's weights to the R and X that give most nearly the same visible drop.

        `current` is the covariance of the current that flows, or None for any current alike.
        """
        terms, seen = self.z_terms, self.visibility[:, None, None]
        drops = terms @ (seen * (ONE if current is None else current))
        products = (terms[:2].conj().reshape(2, -1) @ drops.reshape(len(terms), -1).T).real
        return np.asarray(np.linalg.solve(products[:, :2], products))

    def _arc(self, y_s: complex) -> Complexes:
        """How a furnace that draws `y_s` differs from an impedance."""
        if y_s.real <= 1e-3 * abs(y_s):
            return np.zeros_like(self._reactance)
        z = 1 / y_s
        z = complex(z.real, max(z.imag, _LEAST_REACTANCE * abs(z)))
        along = np.array([z.real, -z.imag]) / abs(z)
        plain = self.series(z)
        return inverse(plain - _ARC_SHARE * z.real * np.outer(along, along)) - inverse(plain)


def own_voltage(z: Complexes, y: Complexes) -> Complexes:
    """(..., 2, 4): takes v and i to the voltage of the load's sources, −(1 + ZY)⁻¹·Z·(i − Y·v)."""
    gain = inverse(ONE + z @ y) @ z
    return np.concatenate([gain @ y, -gain], axis=-1)


def _orthogonal_basis(frequency_hz: Floats, mains_hz: int) -> Complexes:
    """(terms, frequencies): a constant, a slope, and one term for each pole."""
    s = 1j * frequency_hz
    terms, all_pass = [np.ones_like(s), s / (2 / 3 * mains_hz)], np.ones_like(s)
    for pole, size in _POLES:
        damping, natural = pole.real, abs(pole)
        if pole.imag:
            below, above = (s * s + sign * 2 * damping * s + natural**2 for sign in (1, -1))
            terms += [size * all_pass * 2 * damping * top / below for top in (s, natural)]
        else:
            below, above = damping + s, damping - s
            terms.append(size * all_pass * damping / below)
        all_pass = all_pass * above / below
    return np.array(terms)


def nearest_supply(z_ohm: complex, base_ohm: float = math.inf) -> complex:
    """The nearest impedance that can be the supply of a load of `base_ohm`."""
    off = cmath.phase(z_ohm * cmath.rect(1, -math.pi / 4))
    beyond, most_ohm = max(abs(off) - _WIDEST_ANGLE, 0), _WEAKEST_SUPPLY * base_ohm
    if not beyond and abs(z_ohm) <= most_ohm:
        return z_ohm
    size_ohm = min(max(abs(z_ohm) * math.cos(beyond), 0), most_ohm)
    return cmath.rect(size_ohm, math.pi / 4 + off - math.copysign(beyond, off))
