"""The register map. docs/gateways.md describes it, and no address may ever change its meaning."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any

from flickerd.gateways.bits import CAUTION_BITS, FLAG_BITS, LEFT_OUT_BIT, as_bits
from flickerd.gateways.newest import LastResult, Newest, worst_of
from flickerd.measure.intervals.allocation import left_out_for
from flickerd.records import Flicker, Phase, Plt

REGISTERS = 800
# Of the worst phase, and then of each phase and the positive sequence.
_BLOCK = 100
_BLOCK_OF: dict[Phase | None, int] = {
    **{None: 1, "a": 1, "b": 2, "c": 3},
    **{"ab": 1, "bc": 2, "ca": 3, "positive": 4},
}
_SEVERITIES = (
    *("pst", "tfl", "dfl", "emission", "background"),
    *("emission_low", "emission_high", "emission_reference"),
)
_LEVELS = ("v2_rms", "i_rms", "p_w", "q_var", "frequency_hz")
# Addresses within a block: of an interval's values and of Plt's, and then within either.
_SHORT_TERM, _LONG_TERM, _LEVELS_AT = 0, 30, 70
_FLAGS, _AGE = 16, 20
_STATE, _NAME = 60, 600
_STATES = (None, "starting", "settling", "measuring", "degraded")
_NAN = struct.pack(">f", math.nan)
# What a word holds when nothing is known. Two of them are a NaN too.
_UNKNOWN = b"\xff\xff"

_Values = Iterator[tuple[int, bytes]]


def registers_of(point: str, newest: Newest) -> list[int]:
    image = bytearray(_UNKNOWN * REGISTERS)
    for address, value in _values(point, newest):
        image[2 * address : 2 * address + len(value)] = value
    return list(struct.unpack(f">{REGISTERS}H", image))


def _values(point: str, newest: Newest) -> _Values:
    short, long = newest.last(Flicker, point), newest.last(Plt, point)
    status = newest.status(point)
    state = struct.pack(">H", _STATES.index(status.state if status else None))
    warnings = struct.pack(">H", len(status.warnings)) if status else _UNKNOWN
    intervals, plts = _by_block(short), _by_block(long)
    for block in range(1 + max(_BLOCK_OF.values())):
        base, interval = block * _BLOCK, intervals.get(block)
        yield from _result(base + _SHORT_TERM, interval, short.age_s)
        yield from _result(base + _LONG_TERM, plts.get(block), long.age_s)
        yield base + _STATE, state + warnings
        levels = [getattr(interval, name, None) for name in _LEVELS]
        z = getattr(interval, "thevenin", None)
        # In any other state it was given, or is old.
        levels += [z.r_ohm, z.x_ohm] if z and z.state == "tracking" else [None, None]
        yield base + _LEVELS_AT, _floats(levels)
    yield _NAME, point.encode().ljust(2 * (REGISTERS - _NAME), b"\0")


def _by_block(last: LastResult[Any]) -> dict[int, Flicker | Plt | None]:
    if not last.current:
        return {}
    return {0: worst_of(last.phases), **{_BLOCK_OF[record.phase]: record for record in last.phases}}


def _result(base: int, record: Flicker | Plt | None, age_s: float | None) -> _Values:
    yield base, _floats([getattr(record, name, None) for name in _SEVERITIES])
    yield base + _AGE, _floats([age_s])
    if record:
        flags, cautions = as_bits(record.flags, FLAG_BITS), as_bits(record.cautions, CAUTION_BITS)
        flags |= bool(left_out_for(record)) << LEFT_OUT_BIT
        yield base + _FLAGS, struct.pack(">3H", flags, cautions, _BLOCK_OF[record.phase])
        yield base + _AGE + 2, struct.pack(">I", round(record.end.timestamp()) % 2**32)


def _floats(values: Sequence[float | None]) -> bytes:
    return b"".join(
        struct.pack(">f", value) if value is not None and abs(value) < 3e38 else _NAN
        for value in values
    )
