"""The curves that are built in, and reading any curve between its points."""

import numpy as np
from numpy.typing import ArrayLike

from flickerd._base.blocks import Floats
from flickerd.measure.flicker import iec_tables
from flickerd.measure.flicker.severity import pst_from_levels
from flickerd.measure.settings import Curve, MeterSettings
from flickerd.measure.spectrum.windows import BIN_HZ

CHANGES_PER_MINUTE_AT_1_HZ = 120
PAIR_HZ = BIN_HZ * np.arange(1.0, 8.0)
PUBLISHED_WEIGHTS = (1.4493, 2.1322, 1.1429, 0.71429, 0.47619, 0.35714, 0.25)
_PUBLISHED_LAMP_V = 120
# Above this, rectangular changes give a Pinst that hardly ripples.
_STEADY_PINST_HZ = 2.0
# A tone at a curve's very end is measured a little to either side of it.
_END_TOLERANCE = 1.02


def values_at(curve: Curve, frequency_hz: ArrayLike, margin_hz: float = 0.0) -> Floats:
    """Straight lines on logarithmic axes; NaN further than `margin_hz` beyond the ends."""
    frequency_hz = np.asarray(frequency_hz, dtype=float)
    first_hz, last_hz = curve.frequency_hz[0], curve.frequency_hz[-1]
    where, known = np.log(np.clip(frequency_hz, first_hz, last_hz)), np.log(curve.frequency_hz)
    if min(curve.values) > 0:
        values = np.exp(np.interp(where, known, np.log(curve.values)))
    else:
        values = np.interp(where, known, curve.values)
    low_hz, high_hz = first_hz / _END_TOLERANCE - margin_hz, last_hz * _END_TOLERANCE + margin_hz
    return np.where((frequency_hz >= low_hz) & (frequency_hz <= high_hz), values, np.nan)


def weights_at(curve: Curve, frequency_hz: ArrayLike, margin_hz: float = 0.0) -> Floats:
    """Nothing counts beyond a weighting's ends."""
    return np.nan_to_num(values_at(curve, frequency_hz, margin_hz))


def sensitivity(threshold: Curve) -> Curve:
    """The weighting that a threshold in percent implies: 1 where the threshold is lowest."""
    lowest = min(threshold.values)
    weights = tuple(lowest / value for value in threshold.values)
    return Curve(threshold.name, threshold.frequency_hz, weights)


def _curve(name: str, points: dict[float, float]) -> Curve:
    frequency_hz, values = zip(*sorted(points.items()), strict=True)
    return Curve(name, frequency_hz, values)


def perceptibility(lamp_v: int, mains_hz: int) -> Curve:
    """The sinusoidal ΔV/V, in percent, at which Pinst is 1."""
    name = f"IEC 61000-4-15 Table 1, {lamp_v} V lamp, {mains_hz} Hz"
    return _curve(name, dict(iec_tables.TABLE_1[lamp_v, mains_hz]))


def rectangular_limit(lamp_v: int, mains_hz: int) -> Curve:
    """The rectangular ΔV/V, in percent, at which Pst is 1.

    Table 5 has no point between 110 and 1620 changes a minute, where the eye is keenest.
    Table 2 has many, and a steady Pinst of 1 has a known Pst.
    """
    steady_pst = pst_from_levels(np.ones_like)
    table_2, table_5 = iec_tables.TABLE_2[lamp_v, mains_hz], iec_tables.TABLE_5[lamp_v, mains_hz]
    points = {hz: dv / steady_pst for hz, dv in table_2.items() if hz >= _STEADY_PINST_HZ}
    points |= {rate / CHANGES_PER_MINUTE_AT_1_HZ: dv for rate, dv in table_5.items()}
    return _curve(f"IEC 61000-4-15 Tables 5 and 2, {lamp_v} V lamp, {mains_hz} Hz", points)


def pair_weights(settings: MeterSettings) -> Curve:
    """W for each pair of bins."""
    if "weights" in settings.curves:
        return settings.curves["weights"]
    name, weights = f"published weights, {_PUBLISHED_LAMP_V} V lamp", np.array(PUBLISHED_WEIGHTS)
    if settings.lamp_v != _PUBLISHED_LAMP_V:
        # W multiplies a square. This keeps `pst_scaled` / Pst the same for both lamps at every
        # tone. Only the 60 Hz tables reach the last pair.
        published, ours = (perceptibility(v, 60) for v in (_PUBLISHED_LAMP_V, settings.lamp_v))
        weights *= (values_at(published, PAIR_HZ) / values_at(ours, PAIR_HZ)) ** 2
        name = f"published weights, moved to the {settings.lamp_v} V lamp by IEC 61000-4-15 Table 1"
    return Curve(name, tuple(PAIR_HZ.tolist()), tuple(weights.tolist()))
