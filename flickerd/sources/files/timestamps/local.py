"""Times that were read from a local clock, which summer time moves."""

from datetime import tzinfo
from itertools import pairwise

import numpy as np

from flickerd._base.blocks import NS, Floats, to_datetime, to_ns

_MINUTE_NS = 60 * NS
_MOST_MINUTES = 10**8


def utc_readings(clock_ns: int, zone: tzinfo) -> list[int]:
    """In order. There are two in the hour that a change of the clocks repeats or skips."""
    clock = to_datetime(clock_ns)
    offsets = {to_ns(clock) - to_ns(clock.replace(tzinfo=zone, fold=fold)) for fold in (0, 1)}
    return sorted(clock_ns - offset_ns for offset_ns in offsets)


def elapsed_s(
    clock_s: Floats, origin_ns: int, start_ns: int, zone: tzinfo, after_s: float
) -> Floats:
    """Seconds on the clock from `origin_ns`, as true seconds from the UTC time `start_ns`.

    `after_s` is the result for the row before: it tells a repeated hour's second pass.
    """
    whole, rest_ns = divmod(origin_ns, _MINUTE_NS)
    minutes = np.clip((clock_s + rest_ns / NS + 1e-6) // 60, -_MOST_MINUTES, _MOST_MINUTES)
    firsts = np.flatnonzero(np.diff(minutes, prepend=np.nan) != 0)
    result = clock_s.copy()
    for row, end in pairwise([*firsts.tolist(), len(result)]):
        minute_ns = (whole + int(minutes[row])) * _MINUTE_NS
        shifts = [
            (utc_ns - minute_ns + origin_ns - start_ns) / NS
            for utc_ns in utc_readings(minute_ns, zone)
        ]
        runs_back = clock_s[row] + shifts[0] < after_s - (shifts[-1] - shifts[0]) / 4
        result[row:end] += shifts[-1] if runs_back else shifts[0]
        after_s = result[end - 1]
    return result
