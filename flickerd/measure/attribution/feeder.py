"""The impedance of the feeder between v1 and v2."""

import numpy as np

from flickerd._base.blocks import Complexes
from flickerd.records import Line

# The ratio error is only fitted once the load varies by about 0.3 %; until then it is taken as 0.
_RIDGE = 1e-5
_MOST_UNEXPLAINED = 0.25  # of the drop's mean square


class LineFit:
    """Least squares on V1 − V2 = R·I + X·D + ε·V2, with D = (di/dt)/ω.

    ε is the mismatch of the two voltage transformers. The drop is so small a difference that 0.2 %
    of mismatch would otherwise be a fifth of it.
    """

    def __init__(self) -> None:
        self._products = np.zeros((5, 5))

    def add(self, v2: Complexes, i: Complexes, v1: Complexes, d: Complexes) -> None:
        terms = np.array([i, d, v2, 1j * v2, v1 - v2]).view(float)
        self._products += terms @ terms.T

    def unexplained(self) -> float:
        """The rms of the drop that the fit leaves, as a share of v2."""
        size = np.sqrt(np.diag(self._products)) + 1e-300
        products = self._products / size / size[:, None]
        solution = np.linalg.lstsq(products[:4, :4], products[:4, 4], 1e-12)[0]
        left = max(products[4, 4] - solution @ products[:4, 4], 0)
        return float(np.sqrt(left) * size[4] / size[2]) if size[2] > 1e-100 else 0.0

    def result(self) -> Line | None:
        size = np.sqrt(np.diag(self._products))
        if not size.all():
            return None
        products = self._products / np.outer(size, size)
        normal = products[:4, :4] + np.diag([1e-12, 1e-12, _RIDGE, _RIDGE])
        solution = np.linalg.solve(normal, products[:4, 4])
        by_current = np.linalg.solve(normal[:2, :2], products[:2, 4]) @ products[:2, 4]
        if by_current < 1 - _MOST_UNEXPLAINED:
            return None
        r_ohm, x_ohm = solution[:2] * size[4] / size[:2]
        return Line(r_ohm=r_ohm, x_ohm=x_ohm)
