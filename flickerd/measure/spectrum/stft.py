"""Short-time spectra of the envelope. A size is ΔV/V from peak to peak, in percent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from flickerd._base.blocks import Floats
from flickerd.measure.spectrum.envelope import ENVELOPE_HZ

PEAK_TO_PEAK_PER_RMS = 2 * math.sqrt(2)
# The Hann window spreads a tone over two bins either way, and its power over 1.5 bins.
_SPREAD_BINS = 2
_NOISE_BANDWIDTH_BINS = 1.5
# At this overlap the squares of the windows add to a constant: every instant counts alike.
_HOPS_IN_FRAME = 4


@dataclass(frozen=True)
class ShortTimeSpectra:
    """Spectra as (frames, bins) of `squares`. A tone's bins add up to its size squared."""

    bin_hz: float
    squares: Floats

    @property
    def frequency_hz(self) -> Floats:
        return np.arange(self.squares.shape[1], dtype=np.float64) * self.bin_hz

    @property
    def hop_s(self) -> float:
        return 1 / self.bin_hz / _HOPS_IN_FRAME

    @property
    def spread_hz(self) -> float:
        return _SPREAD_BINS * self.bin_hz

    def averaged(self) -> "ShortTimeSpectra":
        return ShortTimeSpectra(self.bin_hz, self.squares.mean(axis=0, keepdims=True))

    def weighted_size(self, weights: Floats) -> Floats:
        """√Σ (size · weight)² for each frame."""
        return np.asarray(np.sqrt(self.squares @ weights**2))

    def tones(self, top_hz: float) -> tuple[Floats, Floats]:
        """The frequency and size of every peak in every frame, wherever between bins it lies."""
        size = np.sqrt(self.squares * _NOISE_BANDWIDTH_BINS)
        # Taking out the mean bends the first two bins, so a peak must lie beyond them.
        below, centre, above = size[:, 1:-2], size[:, 2:-1], size[:, 3:]
        at = np.nonzero((centre > below) & (centre >= above))
        below, centre, above = below[at], centre[at], above[at]
        # Exact for one tone under a Hann window.
        offset = np.clip(2 * (above - below) / (below + 2 * centre + above), -0.5, 0.5)
        frequency_hz = (at[1] + 2 + offset) * self.bin_hz
        kept = frequency_hz <= top_hz + self.bin_hz / 2
        return frequency_hz[kept], (centre * (1 - offset**2) / np.sinc(offset))[kept]


def spectra_of(runs: Sequence[Floats], frame_s: float) -> ShortTimeSpectra | None:
    """Overlapping Hann frames, in order of time. None if no run fills one."""
    length = round(frame_s * ENVELOPE_HZ)
    framed = [
        sliding_window_view(run, length)[:: length // _HOPS_IN_FRAME]
        for run in runs
        if len(run) >= length
    ]
    if not framed:
        return None
    window = np.hanning(length + 1)[:-1]
    frames = np.concatenate(framed)
    frames /= (frames @ window / window.sum())[:, None]
    amplitude = np.abs(fft.rfft((frames - 1) * window, axis=1)) * 2 / window.sum()
    return ShortTimeSpectra(ENVELOPE_HZ / length, (200 * amplitude) ** 2 / _NOISE_BANDWIDTH_BINS)


def longest_s(runs: Sequence[Floats]) -> float:
    return max(map(len, runs), default=0) / ENVELOPE_HZ
