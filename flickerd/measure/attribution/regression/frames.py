"""Spectra of v and i in overlapping one-second frames, and the load's operating state in each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.attribution.baseband import BAND, Baseband, unit_phasors

# A second resolves a motor's swing, 2 Hz wide near 6 Hz, and still follows a melt.
FRAME_S = 1.0
# Hann windows that overlap by half give this many values for each independent one, in frequency
# and in time.
BIN_OVERLAP, FRAME_OVERLAP = 1.94, 1.06
# Under this share of nominal the supply is off, and under this share of the frame's highest it is
# faulted. No load answers those linearly.
LEAST_VOLTAGE, DEEPEST_SAG = 0.5, 0.85
# With a negative sequence over this share of the positive, a phase is faulted or its input is dead.
_MOST_UNBALANCE = 0.2

# A load's state is its median admittance over this many frames, which single pulses do not move.
_STATE_FRAMES = 11
# States differ by more than this share of their admittance, or of a tenth of the largest.
_STATE_WIDTH = 0.35
_MOST_STATES = 3
_FEWEST_IN_STATE = 10

Spectra = NDArray[np.complex64]


@dataclass(frozen=True, slots=True)
class Frames:
    """Frames in order of time, which is the last axis of each array."""

    # Of the steps from value to value, with no window: (sequences, bins, vd vq id iq, frames).
    spectra: Spectra
    middle_s: Floats
    # The positive sequence's voltage and admittance, and the rms current of a phase.
    voltage_v: Floats
    admittance_s: Complexes
    current_a: Floats
    # As `distortion` gives it for the samples that completed the frame.
    distortion: Floats

    def __len__(self) -> int:
        return len(self.middle_s)

    def __getitem__(self, index: slice | NDArray[Any]) -> "Frames":
        return Frames(*(getattr(self, name)[..., index] for name in self.__slots__))

    def of_sequence(self, sequence: int) -> "Frames":
        return replace(self, spectra=self.spectra[sequence : sequence + 1])

    def without_current_under(self, least_a: float) -> "Frames":
        """The converter's noise in i moves no voltage, which would pass for a Z of zero."""
        if (flows := self.current_a >= least_a).all():
            return self
        spectra = self.spectra.copy()
        spectra[:, :, 2:, ~flows] = 0
        level_a = np.maximum(self.current_a, least_a)
        return replace(self, spectra=spectra, current_a=level_a)

    @classmethod
    def joined(cls, parts: Sequence["Frames"]) -> "Frames":
        columns = ([getattr(part, name) for part in parts] for name in cls.__slots__)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))


def windowed(spectra: NDArray[Any]) -> NDArray[Any]:
    """Lays a Hann window over (bins, ...), which loses the bin at each end.

    Z and Y are applied before it, so that the window does not smear them.
    """
    result: NDArray[Any] = spectra[2:] + spectra[:-2]
    result *= -0.5
    result += spectra[1:-1]
    return result


class Framer:
    """Cuts baseband values at `rate_hz` into frames, and leaves out those with a fault."""

    def __init__(self, rate_hz: float, mains_hz: int, nominal_v: float) -> None:
        self._hop = round(FRAME_S * rate_hz / 2)
        self._length, self._least_v = 2 * self._hop, LEAST_VOLTAGE * nominal_v
        bin_hz = rate_hz / self._length
        self.frequency_hz: Floats = np.arange(BAND * mains_hz // bin_hz, dtype=float) * bin_hz
        # So that the square of a windowed bin is a density, for each hertz.
        self._scale = np.float32(1 / math.sqrt(0.75 * self._length * rate_hz))
        self.step_gain = 2 * np.sin(math.pi * self.frequency_hz[1:-1] / rate_hz)
        self._held: tuple[NDArray[np.complex64], Floats] | None = None
        self._skip = 0
        # From a frame's middle to its end.
        self.reach_s = self._hop / rate_hz

    def begin(self, position: int) -> None:
        """A run's first value is at `position` on the raster."""
        self._held, self._skip = None, -position % self._hop

    def push(self, baseband: Baseband) -> Frames | None:
        """Their `distortion` is not filled in."""
        phasors, times_s = baseband.phasors[..., self._skip :], baseband.times_s[self._skip :]
        self._skip -= len(baseband.times_s) - len(times_s)
        if self._held:
            phasors = np.concatenate([self._held[0], phasors], axis=-1)
            times_s = np.concatenate([self._held[1], times_s])
        count = max((len(times_s) - 1) // self._hop - 1, 0)
        self._held = phasors[..., count * self._hop :], times_s[count * self._hop :]
        if not count:
            return None
        # (v and i, sequences, frames, values)
        frames = sliding_window_view(phasors, self._length + 1, axis=-1)[:, :, :: self._hop]
        size = np.abs(frames[0, 0])
        healthy = size.min(axis=1) > np.maximum(self._least_v, DEEPEST_SAG * size.max(axis=1))
        if len(phasors[0]) > 1:
            healthy &= np.abs(frames[0, 1]).max(axis=1) < _MOST_UNBALANCE * size.min(axis=1)
        if not healthy.any():
            return None
        frames = _turned(frames if healthy.all() else frames[:, :, healthy])
        steps = np.diff(frames)
        spectra = fft.rfft(np.stack([steps.real, steps.imag], axis=1), axis=-1)
        spectra = spectra[..., : len(self.frequency_hz)].reshape(4, *steps.shape[1:3], -1)
        # A steady rate of turning, and with it any error of the frame's own, is all in bin 0.
        spectra[..., 0] = 0
        v, i = frames[:, 0].mean(axis=2, dtype=complex)
        return Frames(
            np.ascontiguousarray(spectra.transpose(1, 3, 0, 2)) * self._scale,
            times_s[self._hop :: self._hop][:count][healthy],
            np.abs(v),
            i / v,
            np.sqrt(np.vecdot(frames[1], frames[1]).real.sum(axis=0, dtype=float) / size.shape[1]),
            np.zeros(len(v)),
        )


def distortion(i: Floats, d: Floats) -> float:
    """Σ (h² − 1)·Ih² over Σ Ih², for the harmonics h of a current, with d = (di/dt)/ω."""
    size, slope = (float(np.vecdot(each, each).sum()) for each in (i, d))
    return slope / size - 1 if size > 0 else 0.0


def _turned(frames: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Each frame turned at its own mean frequency, so that its positive voltage is real."""
    v = frames[0, 0]
    speed = np.angle(np.vecdot(v[:, :-1], v[:, 1:]))
    back = unit_phasors(speed[:, None] / -math.tau * np.arange(v.shape[1], dtype=np.float32))
    mean = (v * back).mean(axis=1, keepdims=True)
    return np.asarray(frames * (back * (mean.conj() / np.abs(mean))))


def operating_states(frames: Frames) -> tuple[Complexes, Counts]:
    """The admittance of each state of the load, such as melting and idle, and each frame's state.

    A load answers its voltage differently in each, so each gets a Y of its own.
    """
    real, imaginary = (
        ndimage.median_filter(part, _STATE_FRAMES, mode="mirror")
        for part in (frames.admittance_s.real, frames.admittance_s.imag)
    )
    usual = left = real + 1j * imaginary
    least = (frames.current_a / frames.voltage_v).max() / 10
    centres: list[complex] = []
    while len(centres) < _MOST_STATES and (not centres or len(left) >= _FEWEST_IN_STATE):
        middle = left[np.argsort(np.abs(left))[len(left) // 2]]
        near = np.abs(left - middle) <= _STATE_WIDTH * max(abs(middle), least)
        centres.append(left[near].mean())
        left = left[~near]
    nearest = np.abs(usual - np.array(centres)[:, None]).argmin(axis=0)
    counts = np.bincount(nearest, minlength=len(centres))
    kept = np.array(centres)[counts >= min(_FEWEST_IN_STATE, counts.max())]
    return kept, np.abs(usual - kept[:, None]).argmin(axis=0)
