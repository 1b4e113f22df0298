"""Bounds are rounded outward wherever they are shown, so that none looks tighter than it is."""

import math


def down(value: float, decimals: int = 2) -> float:
    scale: int = 10**decimals
    return math.floor(value * scale + 1e-9) / scale if math.isfinite(value) else value


def up(value: float, decimals: int = 2) -> float:
    return 0.0 - down(-value, decimals)
