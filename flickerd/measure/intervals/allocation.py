"""Which intervals count, and the emission that is judged: in events and the report alike."""

from typing import NamedTuple

from flickerd.records import Flag, Flicker, Plt

# An emission under this is rounding, and says nothing of the ratio of two impedances.
_LEAST_EMISSION = 1e-6


class Judged(NamedTuple):
    """A record from before there were bounds has None for both."""

    value: float | None
    low: float | None
    high: float | None


def judged(record: Flicker | Plt) -> Judged:
    """`emission_reference` where there is one, with the bounds scaled to it; else `emission`."""
    emission, reference = record.emission, record.emission_reference
    low, high = record.emission_low, record.emission_high
    if emission is None or reference is None:
        return Judged(emission, low, high)
    if low is None or high is None:
        return Judged(reference, None, None)
    ratio = reference / emission if emission > _LEAST_EMISSION else 1.0
    return Judged(reference, min(low * ratio, reference), max(high * ratio, reference))


def left_out_for(record: Flicker | Plt) -> set[str]:
    """Its flags, less a clipping that spared v2. A record that names no signal spared none."""
    spared = record.clipped_signals and "v2" not in record.clipped_signals
    return set(record.flags) - ({Flag.CLIPPED} if spared else set())
