from datetime import UTC, datetime, timedelta

import numpy as np

from flickerd.measure.intervals.long_term import LongTerm
from flickerd.records import Flicker

START = datetime(2026, 1, 5, tzinfo=UTC)
STEP = timedelta(minutes=10)


def intervals(count, start=START, point="p", **fields):
    """Consecutive flicker records and their plt records. A list or array has a value for each."""
    records, long_term = [], LongTerm()
    for k in range(count):
        own = {n: v[k] if isinstance(v, list | np.ndarray) else v for n, v in fields.items()}
        record = Flicker(point=point, start=start + k * STEP, end=start + (k + 1) * STEP, **own)
        records += [record, *long_term.add([record])]
    return records


def bounded(low, emission, high):
    return {"emission_low": low, "emission": emission, "emission_high": high}
