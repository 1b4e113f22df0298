"""Flags and cautions as bits. The order is part of the Modbus map: add only at the end."""

from collections.abc import Iterable, Sequence

FLAG_BITS = ("gap", "dip", "swell", "interruption", "clipped", "partial", "clock", "flagged")
CAUTION_BITS = ("impedance_unsettled", "fast_fluctuation", "wiring", "no_current")
# For a name that a later release of the service has added.
OTHER_BIT = 14
# Beside the flags: they leave the interval out of statistics, as a clipped current alone does not.
LEFT_OUT_BIT = 15


def as_bits(names: Iterable[str], order: Sequence[str]) -> int:
    return sum({1 << (order.index(name) if name in order else OTHER_BIT) for name in names})


def flags_in(bits: int) -> list[str]:
    names = {**dict(enumerate(FLAG_BITS)), OTHER_BIT: "other"}
    return [name for bit, name in names.items() if bits >> bit & 1]
