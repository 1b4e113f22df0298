"""How the assessment writes quantities, numbers and times."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, tzinfo

from flickerd._base.rounding import down, up
from flickerd.assess.criteria import Check
from flickerd.assess.weekly import Share
from flickerd.records import Phase

LABELS = {
    "pst": "Pst",
    "pst_from_rms": "Pst estimated from rms",
    "emission": "Emission",
    "emission_low": "Emission, lower bound",
    "emission_high": "Emission, upper bound",
    "emission_reference": "Emission, reference impedance",
    "background": "Background",
    "tfl": "TFL",
    "dfl": "DFL",
    "referred_emission": "Emission, referred",
    "referred_emission_low": "Lower bound, referred",
    "referred_emission_high": "Upper bound, referred",
    "referred_tfl": "TFL, referred",
    "referred_dfl": "DFL, referred",
}


def number(value: float | None, decimals: int = 2) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{decimals}f}"


def against(
    value: float | None, limit: float, rounded: Callable[[float, int], float] = round
) -> str:
    """A value with enough decimals to show on which side of the limit it lies."""
    if value is not None:
        for decimals in range(2, 7):
            if ((shown := rounded(value, decimals)) > limit) == (value > limit):
                return number(shown, decimals)
    return number(value)


def bounds(check: Check) -> str:
    """The range of a checked level, rounded outward; or nothing if it has none."""
    if not check.low < check.high:
        return ""
    return f"{against(check.low, check.limit, down)} to {against(check.high, check.limit, up)}"


def percent(share: float) -> str:
    if 0.01 <= share <= 0.99:
        return f"{share * 100:.0f} %"
    return "under 1 %" if share < 0.01 else "over 99 %"


def share_range(share: Share) -> str:
    """Rounded outward, or nothing if the share has no bounds."""
    low, high = math.floor(100 * share.low), math.ceil(100 * share.high)
    return f"{low} to {high} %" if share.low < share.high else ""


def exactly(limit: float) -> str:
    return number(limit) if round(limit, 2) == limit else f"{limit:g}"


def local(seconds: float, zone: tzinfo = UTC, pattern: str = "%Y-%m-%d %H:%M") -> str:
    """A time of day that occurs twice, as the clocks go back, gets its zone's abbreviation."""
    time = datetime.fromtimestamp(seconds, zone)
    twice = time.replace(fold=0).utcoffset() != time.replace(fold=1).utcoffset()
    return time.strftime(pattern + " %Z" * (twice and "%H" in pattern and "%Z" not in pattern))


def lasting(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    size_s, unit = next(
        (s, u) for s, u in ((3600, "h"), (60, "min"), (1, "s")) if seconds >= 2 * s or s == 1
    )
    return f"{seconds / size_s:.{2 if seconds < 2 else 1}f} {unit}"


def with_prefix(value: float, unit: str) -> str:
    size, prefix = next(
        (s, p) for s, p in ((1e6, "M"), (1e3, "k"), (1, "")) if abs(value) >= s or s == 1
    )
    return f"{value / size:g} {prefix}{unit}"


def listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def on_phase(phase: Phase | None) -> str:
    if phase == "positive":
        return " in the positive sequence"
    return f" on phase {phase.upper()}" if phase else ""
