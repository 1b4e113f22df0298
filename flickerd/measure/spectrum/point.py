"""Feeds each phase's spectrum meter from the chain, and writes the `spectrum` records."""

from collections.abc import Sequence

from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum import SpectrumMeter
from flickerd.measure.waveform import Measured, WaveformChain, meter_rows
from flickerd.records import Flicker, Spectrum


class PointSpectra:
    def __init__(self, settings: MeterSettings, chain: WaveformChain) -> None:
        self._meters = [SpectrumMeter(settings, chain.rate_hz) for _ in range(settings.phases)]
        rows = meter_rows(settings)
        self._rows = {name: rows[name].start for name in rows if name not in ("tfl", "dfl")}

    def restart(self) -> None:
        for meter in self._meters:
            meter.restart()

    def add(self, measured: Measured, chain: WaveformChain) -> None:
        edges = measured.cycles.edges[:-1] - chain.origin
        for phase, meter in enumerate(self._meters):
            pinst = {name: measured.pinst[row + phase] for name, row in self._rows.items()}
            meter.push(measured.cycles.samples[phase], edges[edges >= 0.5], pinst)

    def take(self, flicker: Sequence[Flicker]) -> list[Spectrum]:
        """One beside each phase's `flicker` record. With none, it only clears the meters."""
        taken = [meter.take() for meter in self._meters]
        return [
            Spectrum(
                point=r.point, phase=r.phase, start=r.start, end=r.end, flags=r.flags, **fields
            )
            for r, fields in zip(flicker, taken, strict=False)
        ]
