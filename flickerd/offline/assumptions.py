"""What is asked and assumed of a waveform that comes with no configuration."""

from datetime import UTC, datetime

from flickerd._base.blocks import NS, to_ns
from flickerd.config.schema import MIN_RATE_HZ

MIN_WAVEFORM_HZ = MIN_RATE_HZ
MAX_WAVEFORM_HZ = 2e6
LAMP_OF_MAINS = {50: 230, 60: 120}


def undated_start_ns(settle_s: float) -> int:
    """The first sample's time, such that the first interval begins as the year 2000 does."""
    return to_ns(datetime(2000, 1, 1, tzinfo=UTC)) - round(settle_s * NS)
