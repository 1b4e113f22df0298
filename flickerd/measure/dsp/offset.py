"""Takes out a steady offset. A transformer passes no DC, so it comes from the instrument."""

import numpy as np

from flickerd._base.blocks import Floats

# The offset is the median of the tapered means of some windows, which a fault's transient or an
# inrush does not move. The taper lets through a ten-thousandth of the mains.
_WINDOW_S = 0.2
_FIRST_WINDOWS, _LATER_WINDOWS = 3, 50


class Offset:
    """Holds a run's first 0.6 s until it has their offset. Then it finds it anew every 10 s."""

    def __init__(self, rate_hz: float) -> None:
        taper = np.blackman(round(_WINDOW_S * rate_hz) + 1)[:-1]
        self._taper = taper / taper.sum()
        # For each row, as a column.
        self.level: Floats | None = None
        self._parts: list[Floats] = []
        self._wanted = _FIRST_WINDOWS * len(taper)

    def push(self, samples: Floats) -> Floats:
        """(rows, samples) less their offset. What comes out ends where `samples` does."""
        out = [samples[:, :0]]
        while samples.size:
            part, samples = samples[:, : self._wanted], samples[:, self._wanted :]
            self._parts.append(part)
            self._wanted -= part.shape[1]
            if self.level is not None:
                out.append(part - self.level)
            if not self._wanted:
                whole = np.hstack(self._parts)
                means = whole.reshape(len(whole), -1, len(self._taper)) @ self._taper
                level = np.median(means, axis=1, keepdims=True)
                if self.level is None:
                    out.append(whole - level)
                self.level, self._parts, self._wanted = level, [], _LATER_WINDOWS * len(self._taper)
        return out[1] if len(out) == 2 else np.hstack(out)
