"""What each channel holds, judged from short excerpts spread over a recording."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Complexes, Floats
from flickerd.sources.files.concatenate import Joined

EXCERPT_S = 0.4
_EXCERPT_VALUES = 1 << 20
# The second, closer look is for a recording that is dead nearly throughout.
_EXCERPT_COUNTS = (48, 600)
# EN 50160 lets the frequency fall 6 % below nominal.
_FREQUENCY_TOLERANCE = 0.06
# Below this share of the live level, a mains-frequency tone is hum on a dead line.
_HUM = 0.03
# Even a square wave has more of its power than this in the fundamental.
_TONE_SHARE = 0.8


@dataclass(frozen=True)
class ChannelProbe:
    """Each channel's level and strongest tone. Every array has the shape (excerpts, channels)."""

    rms: Floats
    # The strongest tone: NaN where it has too little of the power.
    tone_hz: Floats
    phasor: Complexes

    def live(self, channel: int) -> NDArray[np.bool_]:
        """The excerpts in which a channel carries mains."""
        hz, rms = self.tone_hz[:, channel], self.rms[:, channel]
        live = np.minimum(abs(hz / 50 - 1), abs(hz / 60 - 1)) <= _FREQUENCY_TOLERANCE
        if not live.any():
            return np.asarray(live)
        live &= rms > _HUM * np.quantile(rms[live], 0.95)
        # Noise, or another signal, passes for mains now and then.
        loud = rms > np.median(rms[live]) / 2
        return np.asarray(live & (4 * live.sum() >= loud.sum()))

    def has_mains(self, channel: int) -> bool:
        return bool(self.live(channel).any())

    def is_empty(self, channel: int) -> bool:
        return bool(np.isnan(self.rms[:, channel]).all())

    def mains_hz(self, channel: int) -> int:
        return 50 if np.median(self.tone_hz[self.live(channel), channel]) < 55 else 60

    def level(self, channel: int) -> float:
        """The usual rms, or zero without mains."""
        return usual_level(self.rms[self.live(channel), channel])

    def lead_deg(self, channel: int, reference: int) -> float:
        live = self.live(channel) & self.live(reference)
        turns = self.phasor[live, channel] * self.phasor[live, reference].conj()
        return float(np.angle(np.exp(1j * np.angle(turns)).sum(), deg=True))

    def describe(self, channel: int) -> str:
        """Why a channel is not a mains voltage."""
        tones = self.tone_hz[np.isfinite(self.tone_hz[:, channel]), channel]
        if not (self.rms[:, channel] > 0).any():
            return "is silent, constant or without values"
        if 2 * len(tones) > len(self.rms):
            return f"is mostly a tone of about {np.median(tones):.4g} Hz"
        return "has no steady tone"


def usual_level(levels: Floats) -> float:
    """The mean of the values near the median, which dips, swells and jumps do not move."""
    if not len(levels):
        return 0.0
    middle = np.quantile(levels, 0.5, method="higher")
    return float(levels[abs(levels - middle) <= 0.08 * middle].mean())


def probe(files: Joined) -> ChannelProbe:
    rows = min(max(round(EXCERPT_S * files.rate_hz), 8), _EXCERPT_VALUES // len(files.channels))
    for count in _EXCERPT_COUNTS:
        count = min(count, 32 * _EXCERPT_VALUES // (rows * len(files.channels)))
        found = probe_excerpts(files.excerpts(count, rows), files.rate_hz, len(files.channels))
        live = max(found.live(k).sum() for k in range(len(files.channels)))
        if live >= min(6, len(found.rms)):
            break
    return found


def probe_excerpts(excerpts: Iterable[Floats], rate_hz: float, channels: int) -> ChannelProbe:
    tones = [_tones(samples, rate_hz) for samples in excerpts if samples.shape[1] >= 8]
    table = np.array(tones, complex).reshape(-1, 3, channels)
    return ChannelProbe(table[:, 0].real, table[:, 1].real, table[:, 2])


def _tones(samples: Floats, rate_hz: float) -> tuple[Floats, Floats, Complexes]:
    """For each row of (channels, count): its rms, and its strongest tone's frequency and phasor."""
    count = samples.shape[1]
    present = np.isfinite(samples)
    window = np.hanning(count) * present
    weight = np.maximum(window.sum(axis=1, keepdims=True), 1e-9)
    values = np.where(present, samples, 0)
    mean = (values * window).sum(axis=1, keepdims=True) / weight
    values = values - mean
    rms = np.sqrt((values**2 * window).sum(axis=1) / weight[:, 0])
    rms[(rms < 1e-9 * abs(mean[:, 0])) | (present.mean(axis=1) < 0.7)] = 0
    rms[~present.any(axis=1)] = np.nan
    size = 4 << (count - 1).bit_length()
    spectrum = np.fft.rfft(values * window, size)
    power = abs(spectrum) ** 2
    peak = power.argmax(axis=1)
    bins = np.arange(power.shape[1])
    near = power * (abs(bins - peak[:, None]) <= 2 * size / count)
    clear = (rms > 0) & (near.sum(axis=1) > _TONE_SHARE * power.sum(axis=1))
    centre = (near * bins).sum(axis=1) / np.maximum(near.sum(axis=1), 1e-300)
    tone_hz = np.where(clear, centre * rate_hz / size, np.nan)
    # The phase at the window's middle does not depend on which bin was nearest.
    middle = np.exp(1j * np.pi * peak * (count - 1) / size)
    return rms, tone_hz, spectrum[np.arange(len(peak)), peak] * middle
