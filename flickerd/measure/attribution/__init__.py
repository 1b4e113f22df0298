"""Whose flicker it is: the supply's impedance, DFL, emission and background."""
