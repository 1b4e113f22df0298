"""What each input carried over a whole interval, however seldom the load was on."""

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.checks.survey import FAINT, NO_SHARE, Level, WiringReading
from flickerd.measure.settings import MeterSettings

# A current that never passes these shares of the converter's range and of the base current is
# pickup from the next input.
_PICKUP_OF_RANGE, _PICKUP_OF_BASE = 5e-4, 1e-3
# Noise has at most a fifth of its power at the mains frequency.
_LEAST_FUNDAMENTAL = 0.5
# The mean of n phasors of noise has about 1.5/n of their power. This is in units of 1/n.
_LEAST_COHERENCE = 25


class IntervalSurvey:
    """Sums the products of every input's phasor with every other's."""

    def __init__(self, settings: MeterSettings) -> None:
        self._count = self._cycles = 0
        self._products = np.zeros((settings.rows, settings.rows), complex)
        self._peak_a = self._squares = np.zeros(len(settings.wired("i")))

    def add(self, phasors: Complexes, current_a: Floats, settings: MeterSettings) -> None:
        """A phasor of each input for about every cycle, and the rms of each current's cycles."""
        self._count += phasors.shape[1]
        self._products += phasors @ phasors.conj().T
        self._peak_a = np.maximum(self._peak_a, np.abs(phasors[settings.i]).max(axis=1, initial=0))
        self._cycles += current_a.shape[1]
        self._squares = self._squares + np.vecdot(current_a, current_a)

    def reading(self, settings: MeterSettings) -> WiringReading | None:
        """The mean phasors, with the currents at the size that they had under load.

        None if the supply was off. A current that was only noise has the phasor 0.
        """
        power = np.diag(self._products).real / max(self._count, 1)
        reference = int(power[settings.v2].argmax())
        if power[reference] <= settings.interruption_v**2 or not self._cycles:
            return None
        means = self._products[:, reference] / (self._count * np.sqrt(power[reference]))
        sizes, i = np.sqrt(power), settings.i
        phasors = np.where(np.abs(means) > np.maximum(sizes / 2, settings.interruption_v), means, 0)
        flowing = self.flowing(settings)
        phasors[i] = means[i] * flowing
        if (largest := np.abs(phasors[i]).max(initial=0)) > 0:
            # On for the share d of the time, a current has the mean d·I and the power d·I².
            gain = min(power[i].max() / largest, self._peak_a.max()) / largest
            phasors[i] *= gain
            sizes[i] *= np.sqrt(gain)
            least_a = np.maximum(FAINT * self._ranges_a(settings), NO_SHARE * gain * largest)
            phasors[i] *= np.abs(phasors[i]) > least_a
        levels = zip(settings.row_names, sizes.tolist(), phasors.tolist(), strict=True)
        return WiringReading(settings.mains_hz, tuple(Level(*each, False, 0) for each in levels))

    def flowing(self, settings: MeterSettings) -> Floats:
        """For each current input, 1 if it carried more than noise, and else 0."""
        power, i = np.diag(self._products).real, settings.i
        reference = int(power[settings.v2].argmax())
        coherent = self._count * np.abs(self._products[i, reference]) ** 2
        is_coherent = coherent > _LEAST_COHERENCE * power[i] * power[reference]
        is_mains = power[i] * self._cycles > _LEAST_FUNDAMENTAL * self._squares * self._count
        pickup_a = np.maximum(
            _PICKUP_OF_RANGE * self._ranges_a(settings), _PICKUP_OF_BASE * settings.base_a
        )
        return np.asarray((is_coherent | is_mains) & (self._peak_a > pickup_a), float)

    def _ranges_a(self, settings: MeterSettings) -> Floats:
        """0 where the range is not known."""
        ranges = np.array(settings.full_scale or [0.0] * settings.rows)[settings.i]
        return np.where(np.isfinite(ranges), ranges, 0)
