"""The spikes that the load's own switching leaves in the source voltage e = v + R·i + X·d.

A switching load makes L·di/dt jump between two samples. An unfiltered card catches a random part
of that jump in v, and no derivative of the sampled current can match it. The difference is a spike
in e, which would be metered as background: up to 0.25 at 32 samples a cycle. This finds the kinks
in the current and measures the spike at each, so that it can be taken out of the background.
"""

import math
from functools import cache

import numpy as np

from flickerd._base.blocks import Counts, Floats

_TOP = np.array([0.25, 0.75, 1, 0.75, 0.25])
_FLANK = 6
_SINC = 3
_APART = 4
# A fourth difference this large, as a share of the rms current, is a kink and not noise.
_LEAST_KINK = 0.003


@cache
def _probe(samples_per_cycle: float) -> Floats:
    """Weights that give a spike's area, and are blind to the mains, its flicker and its odd
    harmonics: flanks cancel the fundamental, and so do half-size copies half a cycle either way.
    """
    top = np.pad(_TOP, _FLANK)
    flanks = np.pad(np.hanning(_FLANK + 4)[1:-1], (0, len(top) - _FLANK - 2))
    flanks += flanks[::-1]
    carrier = np.cos(math.tau * (np.arange(len(top)) - len(top) // 2) / samples_per_cycle)
    window = top - flanks * (top @ carrier) / (flanks @ carrier)
    reach = math.ceil(samples_per_cycle / 2) + _SINC - 1
    offset = np.abs(np.arange(-reach, reach + 1)) - samples_per_cycle / 2
    copies = np.sinc(offset) * np.sinc(offset / _SINC) * (np.abs(offset) < _SINC)
    copies /= copies.sum()
    copies[reach] = 1
    return np.convolve(window, copies)


class Spikes:
    """Finds one phase's spikes. The output trails the input by `lag` times `unit` samples."""

    def __init__(self, samples_per_cycle: float, unit: int) -> None:
        probe = _probe(samples_per_cycle)
        used = np.flatnonzero(np.abs(probe) > 1e-12)
        self._probe, self._around = probe[used], used - len(probe) // 2
        self._half, self._fraction = math.ceil(samples_per_cycle / 2), -samples_per_cycle / 2 % 1
        self.lag = math.ceil(len(probe) // 2 / unit)
        self.delay = unit * self.lag
        self._held: Floats = np.zeros((3, 2 * self.delay))

    def push(
        self, vid: list[Floats], i_rms: Floats, z_ohm: complex | None, lengths: Counts
    ) -> Floats:
        """What the spikes add to e². `i_rms` and `lengths` have a value for each cycle."""
        count, delay, half = len(vid[0]), self.delay, self._half
        samples = np.concatenate([self._held, vid], axis=1, dtype=vid[0].dtype)
        self._held = samples[:, count:].copy()
        added = np.zeros(count, samples.dtype)
        if z_ohm is None:
            return added

        margin = _APART + 1
        reach = margin + half + 2
        bend = np.diff(samples[1, delay - reach : delay + count + reach], 4)
        # Odd harmonics bend the other way half a cycle off, and cancel. A kink stands alone.
        middle, before, after = bend[half:-half], bend[: -2 * half], bend[2 * half :]
        if self._fraction:
            before = before + self._fraction * (bend[1 : 1 - 2 * half] - before)
            after = after + self._fraction * (bend[2 * half - 1 : -1] - after)
        kink = np.minimum(np.abs(middle + before), np.abs(middle + after))
        smooth = kink[:-2] + 2 * kink[1:-1] + kink[2:]
        least = (4 * _LEAST_KINK * i_rms).astype(smooth.dtype)
        large = smooth[_APART:-_APART] > least.repeat(lengths)
        if not large.any():
            return added
        # Of each 2, 4 and 8 values, and then of the 9 that are `_APART` either way.
        highest = smooth
        for shift in (1, 2, 4, 1):
            highest = np.maximum(highest[:-shift], highest[shift:])
        found = np.flatnonzero((smooth[_APART:-_APART] == highest) & large)
        source = samples[0] + z_ohm.real * samples[1] + z_ohm.imag * samples[2]
        spike = self._probe @ source.take(found + (delay + self._around)[:, None])
        added[found] = spike * (2 * source[found + delay] - spike)
        return added
