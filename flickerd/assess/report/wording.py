"""How the assessment writes quantities, numbers and times."""

import math
from datetime import UTC, datetime

from flickerd.records import Phase

LABELS = {
    "pst": "Pst",
    "pst_from_rms": "Pst estimated from rms",
    "emission": "Emission",
    "background": "Background",
    "tfl": "TFL",
    "dfl": "DFL",
    "referred_emission": "Emission, referred",
    "referred_tfl": "TFL, referred",
    "referred_dfl": "DFL, referred",
}


def number(value: float | None, decimals: int = 2) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{decimals}f}"


def against(value: float | None, limit: float) -> str:
    """A value with enough decimals to show on which side of the limit it lies."""
    if value is not None:
        for decimals in range(2, 7):
            if (round(value, decimals) > limit) == (value > limit):
                return number(value, decimals)
    return number(value)


def exactly(limit: float) -> str:
    return number(limit) if round(limit, 2) == limit else f"{limit:g}"


def utc(seconds: float, pattern: str = "%Y-%m-%d %H:%M") -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(pattern)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def on_phase(phase: Phase | None) -> str:
    if phase == "positive":
        return " in the positive sequence"
    return f" on phase {phase.upper()}" if phase else ""
