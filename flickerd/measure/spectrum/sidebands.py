"""The pairs of bins around the fundamental, their weighted groups, and Pst estimated from them."""

from typing import Any

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.dsp.iir import Smoother
from flickerd.measure.flicker import lamp
from flickerd.measure.flicker.flickermeter import LEVEL_S
from flickerd.measure.flicker.severity import pst_of
from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum.curves import PAIR_HZ, pair_weights, weights_at
from flickerd.measure.spectrum.windows import BIN_HZ, WINDOWS_PER_S, cycles_in_window

PST_PER_PHASOR_GROUP = 429  # The published fit to field data, with a mean error of 13.2 %.
_PINST_STEPS_IN_WINDOW = 4
_GROUPS = ("magnitude_group", "pair_sum_group", "phasor_group")


class WeightedGroups:
    """The pairs and their groups, per unit of the slow level. Interruptions are left out."""

    def __init__(self, settings: MeterSettings) -> None:
        self._fundamental = cycles_in_window(settings.mains_hz)
        self._dead_v = settings.interruption_v
        self._curve = pair_weights(settings)
        self._weights = weights_at(self._curve, PAIR_HZ)
        # The model takes every pair, not just seven: the meter still sees 40 Hz.
        pair_hz = BIN_HZ * np.arange(1.0, self._fundamental)
        gain = np.abs(lamp.response(pair_hz, settings.mains_hz, settings.lamp_v))
        # A pair M modulates the squared voltage by 2M, whose mean square is 2M².
        self._pinst_per_square = 2 * lamp.pinst_scale(settings.lamp_v) * gain**2
        self._level = Smoother(LEVEL_S, WINDOWS_PER_S)
        self._sensation = Smoother(lamp.SMOOTHING_S, WINDOWS_PER_S * _PINST_STEPS_IN_WINDOW)
        self._reset()

    def _reset(self) -> None:
        self._windows = 0
        self._square_sums = np.zeros((len(_GROUPS), len(PAIR_HZ)))
        self._pinst: list[Floats] = []

    def restart(self) -> None:
        self._level.restart()
        self._sensation.restart()

    def push(self, bins: Complexes) -> None:
        f = self._fundamental
        bins = bins[np.abs(bins[:, f]) > self._dead_v, : 2 * f]
        if not len(bins):
            return
        size = np.abs(bins[:, f])
        # Turned so that the fundamental is real. Then amplitude modulation adds in
        # conj(lower) + upper, and phase modulation cancels.
        turned = bins * (bins[:, f].conj() / size / self._level.push(size))[:, None]
        lower, upper = turned[:, f - 1 : 0 : -1], turned[:, f + 1 :]
        pair_squares = np.abs(lower.conj() + upper) ** 2
        below, above = np.abs(lower), np.abs(upper)
        squares = np.stack([below**2 + above**2, (below + above) ** 2, pair_squares])
        self._windows += len(bins)
        self._square_sums += squares[:, :, : len(PAIR_HZ)].sum(axis=1)
        held = np.repeat(pair_squares @ self._pinst_per_square, _PINST_STEPS_IN_WINDOW)
        self._pinst.append(self._sensation.push(held))

    def take(self) -> dict[str, Any]:
        if not self._windows:
            return dict.fromkeys(("pairs", *_GROUPS, "pst_scaled", "pst_modelled"))
        squares = self._square_sums / self._windows
        groups = dict(zip(_GROUPS, np.sqrt(squares @ self._weights).tolist(), strict=True))
        fields = {
            "pairs": np.sqrt(squares[-1]).tolist(),
            **groups,
            "pst_scaled": PST_PER_PHASOR_GROUP * groups["phasor_group"],
            "pst_modelled": pst_of(np.concatenate(self._pinst)),
            "curves": {"weights": self._curve.name},
        }
        self._reset()
        return fields
