"""Whose flicker it is: the supply's impedance, DFL, emission and background."""

from flickerd.measure.attribution.point import Attribution

__all__ = ["Attribution"]
