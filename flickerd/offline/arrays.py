"""`flickerd.meter`: an analysis of arrays that are already in memory."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flickerd._base.blocks import Block, Floats
from flickerd.config.schema import MIN_RATE_HZ
from flickerd.errors import InputError
from flickerd.offline.analysis import measure
from flickerd.offline.infer import MAX_WAVEFORM_HZ, Plan
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import EXCERPT_S, probe_excerpts
from flickerd.records import Flicker
from flickerd.sources.files.recording import FileChannel, Recording, RecordingInfo

_EXCERPTS = 48


class _Arrays(Recording):
    info = RecordingInfo("arrays", has_channel_names=False)

    def __init__(self, rows: dict[str, NDArray[Any]], rate_hz: float) -> None:
        super().__init__(Path("the arrays"))
        self.channels, self._rows = [FileChannel(name) for name in rows], list(rows.values())
        self.rate_hz, self.rows = rate_hz, len(self._rows[0])

    def blocks(self, channels: Sequence[int]) -> Iterator[Block]:
        for first in range(0, self.rows, self.block_rows):
            rows = [self._rows[k][first : first + self.block_rows] for k in channels]
            yield Block(np.array(rows, float), first, self.timebase)

    def excerpt(self, fraction: float, rows: int) -> Floats:
        first = self.first_row(fraction, rows)
        return np.array([row[first : first + rows] for row in self._rows], float)


def meter(
    v2: ArrayLike,
    rate_hz: float,
    *,
    i: ArrayLike | None = None,
    v1: ArrayLike | None = None,
    lamp_v: int | None = None,
    nominal_v: float | None = None,
    impedance_ohm: complex | tuple[float, float] | None = None,
    settle_s: float = 60.0,
) -> list[Flicker]:
    """A `flicker` record for each ten minutes and phase, from `settle_s` into the arrays.

    Each array is in volts or amperes, with the shape (samples,) or (3, samples). A NaN is a gap.
    The mains frequency is found in `v2`. By default so is `nominal_v`, and `lamp_v` is 120 at
    60 Hz and 230 at 50 Hz. The source impedance is estimated, unless `impedance_ohm` fixes it.
    Raises `InputError`, a ValueError, if there is nothing to meter.
    """
    given = {"v2": v2, "i": i, "v1": v1}
    signals = {role: np.atleast_2d(np.asarray(s)) for role, s in given.items() if s is not None}
    phases, count = signals["v2"].shape[0], signals["v2"].shape[-1]
    if phases not in (1, 3) or any(s.shape != (phases, count) for s in signals.values()):
        raise InputError("give v2, i and v1 one shape: (samples,) or (3, samples)")
    if any(signal.dtype.kind not in "fiu" for signal in signals.values()):
        raise InputError("give arrays of real numbers")
    if not MIN_RATE_HZ <= rate_hz <= MAX_WAVEFORM_HZ:
        raise InputError(f"rate_hz must be from {MIN_RATE_HZ} to {MAX_WAVEFORM_HZ:.0f}")
    level_v = _level_v(signals["v2"], rate_hz)
    nominal_v = level_v if nominal_v is None else nominal_v
    names = {role: [role] if phases == 1 else [f"{role} {p}" for p in "abc"] for role in signals}
    rows = {name: signals[role][k] for role in signals for k, name in enumerate(names[role])}
    keywords = {"lamp_v": lamp_v, "nominal_v": nominal_v, "settle_s": settle_s}
    fixed = {} if impedance_ohm is None else {"thevenin": "fixed", "initial_ohm": impedance_ohm}
    try:
        plan = Plan(AnalysisOptions(names | keywords | fixed), [_Arrays(rows, float(rate_hz))])
    except InputError as error:
        raise InputError(str(error).replace("`initial_ohm`", "`impedance_ohm`")) from None
    return [record for record in measure(plan, lambda _: None) if isinstance(record, Flicker)]


def _level_v(v2: NDArray[Any], rate_hz: float) -> float:
    """The first live phase's usual rms. DFL depends on it, so it is not rounded as a file's is."""
    size = round(EXCERPT_S * rate_hz)
    starts = np.linspace(0, max(v2.shape[1] - size, 0), _EXCERPTS).astype(int)
    found = probe_excerpts((v2[:, k : k + size].astype(float) for k in starts), rate_hz, len(v2))
    if not (live := [k for k in range(len(v2)) if found.has_mains(k)]):
        raise InputError(f"v2 {found.describe(0)}, not 50 or 60 Hz mains: check it and rate_hz")
    return found.level(live[0])
