"""What kind of flicker it is: the parts of the `spectrum` record, for one phase."""

from flickerd.measure.spectrum.meter import SpectrumMeter

__all__ = ["SpectrumMeter"]
