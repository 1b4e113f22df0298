"""The frames of one sequence in one operating state of the load, and what is known of its Y."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.regression import residuals
from flickerd.measure.attribution.regression.frames import Frames, windowed
from flickerd.measure.attribution.regression.residuals import NewtonStep, covariance, power
from flickerd.measure.attribution.regression.responses import (
    ONE,
    Y_GENERAL,
    Y_SIZE,
    Responses,
    adjoint,
    combined,
    inverse,
    nearest_supply,
)

# Densities, as shares of the level for each √Hz: a few times a 16-bit converter's noise, and the
# current that gives as much through a tenth of the load's impedance. The first is a Pst near 0.03.
_VOLTAGE_NOISE, _CURRENT_NOISE = 1e-5, 1e-4
# The power that the model may miss of each side's answer. Y is the harder: it changes with the
# voltage, and one phase alone mixes sequences that a motor or a regulator answers differently.
_Z_LEAK, _Y_LEAK = 0.003, 0.15
# A supply explains the voltage if it takes away this share of its power, or of one component's.
_EXPLAINED = 0.4
# A component under this share of the voltage's power is faint.
_FAINT = 0.02
# In a plain regression, Y's weights are only held to about this many times the load's admittance.
_LOOSE_Y = 10
# An arc's Y is under twice its admittance, and a motor's about six times.
_FAR_Y = 3


class Levels(NamedTuple):
    """The rms values that noise and the priors are shares of."""

    voltage_v: float
    current_a: float

    @property
    def base_ohm(self) -> float:
        return self.voltage_v / self.current_a


class ApparentSupply(NamedTuple):
    """The R + jX that best takes the current to the voltage."""

    z_ohm: complex
    # The visible power of the current that shows it, summed over frames.
    current: float
    # A regulator's current can pass for a load's own, but does not explain the voltage.
    explains_voltage: bool


class LoadState:
    """Takes frames of one sequence. `gain` is what taking steps has multiplied each bin by."""

    def __init__(
        self, frames: Frames, y_s: complex, levels: Levels, responses: Responses, gain: Floats
    ) -> None:
        self.y_s, self.distortion = y_s, float(np.median(frames.distortion))
        self._spectra = spectra = np.ascontiguousarray(frames.spectra[0])
        self._levels, self._responses = levels, responses
        self._plain, self._terms = responses.plain_load(y_s), responses.y_terms(y_s)
        self._noise = np.outer(np.multiply(levels, (_VOLTAGE_NOISE, _CURRENT_NOISE)), gain) ** 2
        self._gain, self._visibility = gain, responses.visibility[1:-1] / gain**2
        values = windowed(spectra)
        self._covariance = covariance(values, values)
        self._strengths: tuple[Floats, Floats] = (np.ones(spectra.shape[2]),) * 2

    @property
    def current(self) -> Complexes:
        """The current's covariance in each bin, with noise, summed over the frames."""
        moments = self._covariance[:, 2:, 2:] + self._noise[1][:, None, None] * ONE
        moments *= self._spectra.shape[2] / self._gain[:, None, None] ** 2
        return np.pad(moments, ((1, 1), (0, 0), (0, 0)))

    def apparent_supply(self) -> ApparentSupply | None:
        """R + jX, were the load a plain impedance, if that can be a supply.

        Otherwise the current mostly answers the voltage, and this is minus the load's impedance.
        One that can be neither is a supply seen through wrong wiring, and the fit will reject it.
        """
        moments, seen, vv = self._covariance, self._visibility, self._covariance[:, :2, :2]
        # v and i, each correlated with what a plain impedance would not have drawn.
        with_j = moments @ adjoint(_beside(-self._plain[1:-1], ONE)) * seen[:, None, None]
        terms = self._responses.z_terms[:2, 1:-1]
        flat = terms.conj().reshape(2, -1)
        normal = (flat @ (terms @ with_j[:, 2:]).reshape(2, -1).T).real
        if not np.linalg.det(normal) > 0:
            return None
        z_ohm = complex(*np.linalg.solve(normal, -(flat @ with_j[:, :2].ravel()).real))
        base_ohm = self._levels.base_ohm
        is_supply = nearest_supply(z_ohm, base_ohm) == z_ohm
        # Only motors and regulators answer so strongly, and they answer as inductors do.
        if not is_supply and (abs(z_ohm) * _LOOSE_Y > base_ohm or nearest_supply(-z_ohm) == -z_ohm):
            return None
        to_e = _beside(ONE, self._responses.series(z_ohm)[1:-1])
        removed = vv - to_e @ moments @ adjoint(to_e)
        floored = vv + (self._noise[0] + _FAINT * _trace(vv))[:, None, None] * ONE
        shown = seen * _trace(moments[:, 2:, 2:])
        of_all = seen @ _trace(removed) / (seen @ _trace(floored))
        of_one = shown @ _trace(inverse(floored) @ removed) / shown.sum()
        explains = bool(max(of_all, of_one) > _EXPLAINED)
        supply = ApparentSupply(z_ohm, shown.sum() * self._spectra.shape[2], explains)
        return supply if is_supply or explains else None

    def regression(self) -> Floats:
        """Y's weights, were the load to have no source of its own."""
        precision = inverse(self._covariance[:, 2:, 2:] + self._noise[1][:, None, None] * ONE)
        normal, pull = self._normal_equations(precision * self._spectra.shape[2])
        ridge = np.r_[1, np.full(Y_SIZE - 1, (self._levels.base_ohm / _LOOSE_Y) ** 2)]
        return np.linalg.solve(normal + np.diag(ridge), pull)

    def rough_regression(self) -> Floats:
        """Y's weights from the bulk of the voltage alone. Its faint parts may be the load's own."""
        normal, pull = self._normal_equations(self._visibility[:, None, None] * ONE)
        general = slice(Y_GENERAL, None)
        normal, ridge = normal[general, general], _FAINT * np.diag(normal)[general].max() + 1e-300
        return np.append(0, np.linalg.solve(normal + ridge * np.eye(len(normal)), pull[general]))

    def _normal_equations(self, precision: NDArray[Any]) -> tuple[Floats, Floats]:
        terms, vv = self._terms[:, 1:-1], self._covariance[:, :2, :2]
        weighted = (precision @ terms).conj().reshape(Y_SIZE, -1)
        unexplained = self._covariance[:, 2:, :2] - self._plain[1:-1] @ vv
        normal = weighted @ (terms @ vv).reshape(Y_SIZE, -1).T
        return normal.real, (weighted @ unexplained.ravel()).real

    def powers(self, y_weights: Floats) -> list[Floats]:
        """The visible power of v and of j in each frame. A trace of noise keeps them above 0."""
        y = self._plain + combined(self._terms, y_weights)
        return [
            self._visibility @ (power(values).sum(axis=1) + 1e-3 * noise[:, None])
            for values, noise in zip(
                residuals.sources(self._spectra, 0 * y, y), self._noise, strict=True
            )
        ]

    def answer(self, y_weights: Floats) -> float:
        """The power of the load's answer, Y·v, over that of its own source, j."""
        y = (self._plain + combined(self._terms, y_weights))[1:-1]
        to_j = _beside(-y, ONE)
        answer, own = (
            self._visibility @ _trace(part @ moments @ adjoint(part))
            for part, moments in ((y, self._covariance[:, :2, :2]), (to_j, self._covariance))
        )
        return float(answer / max(own, 1e-9 * answer)) if answer > 0 else 0.0

    def is_far(self, y_weights: Floats) -> bool:
        """Whether this Y answers the voltage far more strongly than an impedance or an arc."""
        y, vv = (self._plain + combined(self._terms, y_weights))[1:-1], self._covariance[:, :2, :2]
        answer, voltage = (self._visibility @ _trace(part) for part in (y @ vv @ adjoint(y), vv))
        return bool(answer * self._levels.base_ohm**2 > _FAR_Y**2 * voltage)

    def newton_step(self, z: Complexes, y_weights: Floats) -> tuple[NewtonStep, Complexes]:
        """Also gives what makes e white where it shows Z. Each call refines the strengths."""
        y = self._plain + combined(self._terms, y_weights)
        values = residuals.sources(self._spectra, z, y)
        z, y = z[1:-1], y[1:-1]
        leaks = (
            _Z_LEAK * z @ self._covariance[:, 2:, 2:] @ adjoint(z),
            _Y_LEAK * y @ self._covariance[:, :2, :2] @ adjoint(y),
        )
        e, j = map(residuals.whitened, values, self._strengths, self._noise, leaks)
        self._strengths = e.strength, j.strength
        terms = self._responses.z_terms[:, 1:-1], self._terms[:, 1:-1]
        real_j = (j.above_noise * j.trust**2).max(axis=1, keepdims=True)
        showing_z = e.whitening * np.sqrt(e.above_noise * real_j)[..., None]
        return residuals.newton_step(e, j, z, y, *terms), showing_z


def _beside(on_v: NDArray[Any], on_i: NDArray[Any]) -> Complexes:
    """(frequencies, 2, 4), which acts on v and i."""
    return np.concatenate(np.broadcast_arrays(on_v, on_i), axis=2)


def _trace(matrices: Complexes) -> Floats:
    return np.asarray((matrices[:, 0, 0] + matrices[:, 1, 1]).real)
