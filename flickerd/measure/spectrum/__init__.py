"""What kind of flicker it is: the parts of the `spectrum` record, for one phase."""

from collections.abc import Mapping
from typing import Any

from flickerd._base.blocks import Floats
from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum.envelope import Demodulator
from flickerd.measure.spectrum.envelope_spectrum import envelope_fields
from flickerd.measure.spectrum.histograms import ChannelComparison
from flickerd.measure.spectrum.interharmonics import Interharmonics
from flickerd.measure.spectrum.legacy.indices import EarlierMethods
from flickerd.measure.spectrum.sidebands import WeightedGroups
from flickerd.measure.spectrum.windows import SynchronisedWindows, rms_phasors

# Finer than the converter, and a stored record stays a few kilobytes.
_SIGNIFICANT_DIGITS = 6


class SpectrumMeter:
    """Feeds one phase's samples, at the working rate, to the parts that are switched on."""

    def __init__(self, settings: MeterSettings, rate_hz: float) -> None:
        parts = set(settings.spectrum_parts)
        self._settings = settings
        self._windows = None
        if parts & {"interharmonics", "groups", "legacy"}:
            self._windows = SynchronisedWindows(settings.mains_hz, rate_hz)
        self._interharmonics = None
        if "interharmonics" in parts:
            self._interharmonics = Interharmonics(settings, rate_hz)
        self._groups = WeightedGroups(settings) if "groups" in parts else None
        self._channels = ChannelComparison() if "histograms" in parts else None
        self._envelope = Demodulator(settings, rate_hz) if parts & {"envelope", "legacy"} else None
        self._legacy = EarlierMethods(settings) if "legacy" in parts else None

    def restart(self) -> None:
        """What follows does not join what came before. The interval's aggregates are kept."""
        parts = (self._windows, self._interharmonics, self._groups, self._envelope, self._legacy)
        for part in parts:
            if part:
                part.restart()

    def push(self, v2: Floats, edges: Floats, pinst: Mapping[str, Floats]) -> None:
        """`edges` are the starts of cycles, in samples since the last restart."""
        if self._channels:
            self._channels.push(pinst)
        if self._envelope:
            self._envelope.push(v2)
        if self._windows is None:
            return
        windows = self._windows.push(v2, edges)
        if not len(windows):
            return
        if self._legacy:
            self._legacy.push(windows)
        if spectral := [part for part in (self._interharmonics, self._groups) if part]:
            bins = rms_phasors(windows)
            for part in spectral:
                part.push(bins)

    def take(self) -> dict[str, Any]:
        """The fields of `records.Spectrum` for what came since the last call."""
        found = [p.take() for p in (self._interharmonics, self._groups, self._channels) if p]
        if self._envelope:
            runs = self._envelope.take()
            if "envelope" in self._settings.spectrum_parts:
                found.append(envelope_fields(runs, self._settings))
            if self._legacy:
                found.append(self._legacy.take(runs))
        fields = {name: value for part in found for name, value in part.items()}
        curves = {use: name for part in found for use, name in part.get("curves", {}).items()}
        return {name: _rounded(v) for name, v in {**fields, "curves": curves or None}.items()}


def _rounded(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return value
