"""Random numbers that are a function of their index, so that any time can be asked for."""

import hashlib

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]

_NOISE_HZ = 128


class Draws:
    """One named stream. Streams with different names do not affect each other."""

    def __init__(self, seed: int, *names: object) -> None:
        digest = hashlib.blake2b(repr((seed, *names)).encode(), digest_size=8).digest()
        self._key = np.uint64(int.from_bytes(digest, "little"))

    def uniform(self, index: Integers) -> Floats:
        """In (0, 1), by SplitMix64."""
        z = index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + self._key
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        mantissa: Floats = (z >> np.uint64(12)).astype(np.float64)
        return (mantissa + 0.5) / 2**52

    def noise(
        self, start_s: float, span_s: int, rate_hz: int, corner_hz: float, band_hz: float
    ) -> Floats:
        """Gaussian noise of rms 1: flat to `corner_hz`, then falling as 1/f until `band_hz`."""
        # Filtering twice the span leaves the wrap-around of the FFT outside the part kept.
        count = 2 * span_s * _NOISE_HZ
        index = round((start_s - span_s / 2) * _NOISE_HZ) + np.arange(count)
        white = np.sqrt(-2 * np.log(self.uniform(2 * index)))
        white *= np.cos(2 * np.pi * self.uniform(2 * index + 1))
        hz = np.fft.rfftfreq(count, 1 / _NOISE_HZ)
        shape = np.exp(-np.minimum((hz / band_hz) ** 8, 200) / 2) / np.hypot(1, hz / corner_hz)
        shape /= np.sqrt(np.trapezoid(shape**2) / (len(hz) - 1))
        kept = span_s * rate_hz
        shaped = np.fft.irfft(np.fft.rfft(white) * shape, 2 * kept)
        return shaped[kept // 2 : kept // 2 + kept] * (rate_hz / _NOISE_HZ)
