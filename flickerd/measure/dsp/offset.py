"""Takes out a steady offset. A transformer passes no DC, so it comes from the instrument."""

import numpy as np

from flickerd._base.blocks import Floats

# The offset is the median of the tapered means of some windows, which a fault's transient or an
# inrush does not move. The taper lets through a ten-thousandth of the mains.
_WINDOW_S = 0.2
_FIRST_WINDOWS, _LATER_WINDOWS = 3, 50


class Offset:
    """Holds a run's first 0.6 s until it has their offset. Then it finds it anew every 10 s.

    The run's first sample is at `position` on the raster.
    """

    def __init__(self, rate_hz: float, position: int = 0) -> None:
        taper = np.blackman(round(_WINDOW_S * rate_hz) + 1)[:-1]
        self._taper = (taper / taper.sum()).astype(np.float32)
        # For each row, as a column.
        self.level: Floats | None = None
        self._parts: list[Floats] = []
        self._wanted, self._period = _FIRST_WINDOWS * len(taper), _LATER_WINDOWS * len(taper)
        # How long the next stretch is. The second ends on the raster.
        self._next = (-position - self._wanted) % self._period + self._wanted

    def push(self, samples: Floats) -> Floats:
        """(rows, samples) less their offset. What comes out ends where `samples` does."""
        if self.level is None:
            samples = np.concatenate([*self._parts, samples], axis=1)
            if samples.shape[1] < self._wanted:
                self._parts = [samples]
                return samples[:, :0]
            self._parts, self.level = [], self._median(samples[:, : self._wanted])
        centred, first = np.empty_like(samples), 0
        while (part := samples[:, first : first + self._wanted]).size:
            np.subtract(part, self.level, out=centred[:, first : first + self._wanted])
            self._parts.append(part)
            first, self._wanted = first + part.shape[1], self._wanted - part.shape[1]
            if not self._wanted:
                self.level = self._median(np.concatenate(self._parts, axis=1))
                self._parts, self._wanted, self._next = [], self._next, self._period
        return centred

    def _median(self, samples: Floats) -> Floats:
        whole = samples[:, samples.shape[1] % len(self._taper) :]
        means = np.sort(whole.reshape(len(whole), -1, len(self._taper)) @ self._taper)
        count = means.shape[1]
        return np.asarray((means[:, (count - 1) // 2, None] + means[:, count // 2, None]) / 2)
