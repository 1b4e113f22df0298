"""An interval's envelope spectrum, its dominant frequency, and how near it is to being seen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum.curves import perceptibility, values_at
from flickerd.measure.spectrum.envelope import TOP_HZ
from flickerd.measure.spectrum.stft import ShortTimeSpectra, longest_s, spectra_of

FRAME_S = 32.0
BAND_HZ = 0.5
_SHORTEST_FRAME_S = 4.0
# About the converter's noise. A smaller peak names no machine.
LEAST_DOMINANT_PCT = 0.002


def mean_spectrum(runs: Sequence[Floats]) -> ShortTimeSpectra | None:
    spectra = spectra_of(runs, min(max(longest_s(runs), _SHORTEST_FRAME_S), FRAME_S))
    return spectra.averaged() if spectra else None


def dominant(frequency_hz: Floats, size_pct: Floats) -> tuple[float, float] | tuple[None, None]:
    """The frequency and the size of the largest tone."""
    if size_pct.max(initial=0) < LEAST_DOMINANT_PCT:
        return None, None
    largest = size_pct.argmax()
    return float(frequency_hz[largest]), float(size_pct[largest])


def envelope_fields(runs: Sequence[Floats], settings: MeterSettings) -> dict[str, Any]:
    spectrum = mean_spectrum(runs)
    if spectrum is None:
        return {"dominant_hz": None, "envelope": None}
    top_hz = TOP_HZ[settings.mains_hz]
    curve = perceptibility(settings.lamp_v, settings.mains_hz)
    tone_hz, tone_pct = spectrum.tones(top_hz)
    dominant_hz, dominant_pct = dominant(tone_hz, tone_pct)
    ratios = np.nan_to_num(tone_pct / values_at(curve, tone_hz))
    seen = dominant_hz is not None and ratios.any()

    bands = round(top_hz / BAND_HZ)
    band_of_bin = np.floor(spectrum.frequency_hz / BAND_HZ + 0.5).astype(int)
    band_pct = np.sqrt(np.bincount(band_of_bin, spectrum.squares[0])[1 : bands + 1])
    band_hz = BAND_HZ * np.arange(1, bands + 1)
    threshold_pct = values_at(curve, band_hz[band_hz <= curve.frequency_hz[-1]])
    return {
        "dominant_hz": dominant_hz,
        "envelope": {
            "band_hz": BAND_HZ,
            "dv_pct": band_pct.tolist(),
            "threshold_pct": threshold_pct.tolist(),
            "dominant_pct": dominant_pct,
            "most_visible_hz": float(tone_hz[ratios.argmax()]) if seen else None,
            "most_visible_ratio": float(ratios.max()) if seen else None,
        },
        "curves": {"envelope": curve.name},
    }
