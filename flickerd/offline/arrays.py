"""`flickerd.meter`: the pipeline, on arrays that are already in memory."""

import math

import numpy as np
from numpy.typing import ArrayLike

from flickerd._base.blocks import Block, Floats, Timebase
from flickerd._base.numbering import RecordNumberer
from flickerd.config.schema import Thevenin
from flickerd.errors import InputError
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.offline.assumptions import (
    LAMP_OF_MAINS,
    MAX_WAVEFORM_HZ,
    MIN_WAVEFORM_HZ,
    undated_start_ns,
)
from flickerd.offline.probe import GLIMPSE_S, survey_glimpses
from flickerd.records import Flicker, Record

_BLOCK_SAMPLES = 2**16
_GLIMPSES = 48


def meter(
    v2: ArrayLike,
    rate_hz: float,
    *,
    i: ArrayLike | None = None,
    v1: ArrayLike | None = None,
    lamp_v: int | None = None,
    nominal_v: float | None = None,
    impedance_ohm: complex | None = None,
    settle_s: float = 60.0,
) -> list[Flicker]:
    """A `flicker` record for each ten minutes and phase, from `settle_s` into the arrays.

    Each array is in volts or amperes, with the shape (samples,) or (3, samples). A NaN is a gap.
    The mains frequency is found in `v2`. By default so is `nominal_v`, and `lamp_v` is 120 at
    60 Hz and 230 at 50 Hz. The source impedance is estimated, unless `impedance_ohm` fixes it.
    Raises `InputError`, a ValueError, if there is nothing to meter.
    """
    signals = [np.atleast_2d(np.asarray(signal)) for signal in (v2, i, v1) if signal is not None]
    phases, count = signals[0].shape[0], signals[0].shape[-1]
    fixed = None if impedance_ohm is None else (impedance_ohm.real, impedance_ohm.imag)
    for fault, message in (
        (
            phases not in (1, 3) or any(signal.shape != (phases, count) for signal in signals),
            "give v2, i and v1 one shape: (samples,) or (3, samples)",
        ),
        (any(signal.dtype.kind not in "fiu" for signal in signals), "give arrays of real numbers"),
        (
            not MIN_WAVEFORM_HZ <= rate_hz <= MAX_WAVEFORM_HZ,
            f"rate_hz must be from {MIN_WAVEFORM_HZ} to {MAX_WAVEFORM_HZ:.0f}",
        ),
        (lamp_v not in (None, 120, 230), "lamp_v must be 120 or 230"),
        (nominal_v is not None and not 0 < nominal_v < math.inf, "nominal_v must be above 0"),
        (not 0 <= settle_s < math.inf, "settle_s must be 0 or more"),
        (fixed and not all(0 <= x < math.inf for x in fixed), "impedance_ohm needs R ≥ 0, X ≥ 0"),
    ):
        if fault:
            raise InputError(message)

    mains_hz, level_v = _find_mains(signals[0], rate_hz)
    pipeline = Meter(
        MeterSettings(
            rate_hz=rate_hz,
            mains_hz=mains_hz,
            lamp_v=lamp_v or LAMP_OF_MAINS[mains_hz],
            nominal_v=nominal_v or level_v,
            phases=phases,
            has_i=i is not None,
            has_v1=v1 is not None,
            settle_s=settle_s,
            thevenin=Thevenin(method="fixed", initial_ohm=fixed) if fixed else Thevenin(),
        )
    )
    timebase = Timebase(0, undated_start_ns(settle_s), rate_hz)
    records: list[Record] = []
    for first in range(0, count, _BLOCK_SAMPLES):
        rows = [signal[:, first : first + _BLOCK_SAMPLES] for signal in signals]
        records += pipeline.push(Block(np.vstack(rows, dtype=float), first, timebase))
    stamper = RecordNumberer("recording")
    stamped = map(stamper.stamp, records + pipeline.finish())
    if flicker := [record for record in stamped if isinstance(record, Flicker)]:
        return flicker
    raise InputError(
        f"{count / rate_hz:.4g} s leave nothing to meter after settling: "
        "give more samples, or a smaller settle_s"
    )


def _find_mains(v2: Floats, rate_hz: float) -> tuple[int, float]:
    size = round(GLIMPSE_S * rate_hz)
    starts = np.linspace(0, max(v2.shape[1] - size, 0), _GLIMPSES).astype(int)
    found = survey_glimpses((v2[:1, k : k + size].astype(float) for k in starts), rate_hz, 1)
    if not found.has_mains(0):
        raise InputError(f"v2 {found.describe(0)}, not 50 or 60 Hz mains: check it and rate_hz")
    return found.mains_hz(0), found.level(0)
