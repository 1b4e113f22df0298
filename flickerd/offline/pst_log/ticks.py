"""From a log's stamps to the ticks of the UTC clock."""

from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from flickerd.errors import InputError
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.sources.files.logs import Readings

Whole = NDArray[np.int64]

# A stamp this near a tick is on it.
SLACK_S = 30


def in_utc(name: str, local_s: Whole, zone: tzinfo) -> tuple[Whole, NDArray[np.bool_]]:
    """Stamps in the order of their writing, and which of them could be either of two times.

    Where the clocks go back, each stamp is the earliest time that follows the one before.
    """
    stamps, counts = np.unique(np.round(local_s / 60), return_counts=True)
    once = set(stamps[counts == 1].tolist())
    utc_s, unsure, last_s = [], [], -np.inf
    for stamp_s in local_s.tolist():
        early, late = _offsets_s(stamp_s, zone)
        # A meter may stamp the interval that ends at the change by either clock.
        before, after = _offsets_s(stamp_s - 2 * SLACK_S, zone), _offsets_s(stamp_s + SLACK_S, zone)
        offsets = {o for pair in (before, (early, late), after) if pair[0] >= pair[1] for o in pair}
        if not offsets:
            raise InputError(
                f"{name}: it has the time {_naive(stamp_s):%Y-%m-%d %H:%M}, which {zone} skips for "
                "summer time. If the meter keeps one offset all year, give that as `time_zone`, "
                "such as Etc/GMT-1 for UTC+1."
            )
        times_s = sorted(stamp_s - offset for offset in offsets)
        last_s = next((time_s for time_s in times_s if time_s > last_s), times_s[-1])
        utc_s.append(last_s)
        twice = before[0] > before[1] and after[0] > after[1]
        unsure.append(twice and last_s == times_s[0] and round(stamp_s / 60) in once)
    return np.array(utc_s, np.int64), np.array(unsure, bool)


def _naive(stamp_s: int) -> datetime:
    return datetime.fromtimestamp(stamp_s, UTC).replace(tzinfo=None)


def _offsets_s(stamp_s: int, zone: tzinfo) -> tuple[int, int]:
    """Before and after any change. They fall in a repeated hour, and rise in a skipped one."""
    early, late = (zone.utcoffset(_naive(stamp_s).replace(fold=fold)) for fold in (0, 1))
    second = timedelta(seconds=1)
    return (early or timedelta()) // second, (late or timedelta()) // second


def past_tick_s(times_s: Whole, tick_s: int = 0) -> Whole:
    """From -300 to 299: how long after the nearest tick, if the ticks are `tick_s` late."""
    return (times_s - tick_s + INTERVAL_S // 2) % INTERVAL_S - INTERVAL_S // 2


def usual_past_tick_s(times_s: Whole) -> int:
    commonest = int(np.bincount(times_s % INTERVAL_S // 10).argmax()) * 10
    return int(past_tick_s(np.array(commonest + round(np.median(past_tick_s(times_s, commonest))))))


def ten_minute_rows(name: str, pst: Readings) -> NDArray[np.bool_]:
    """The rows that stand for an interval each. They are in order of time, and all have values."""
    times_s, steps_s = pst.stamps_s, np.diff(pst.stamps_s)
    apart_s = steps_s[steps_s > 0]
    step_s = float(np.quantile(apart_s, 0.4)) if len(apart_s) else INTERVAL_S
    if step_s < INTERVAL_S - 2 * SLACK_S:
        # A faster log may repeat each Pst until the next. The first row to show one is its stamp.
        changes_s = times_s[1:][np.diff(pst.values) != 0]
        late_s = past_tick_s(times_s, usual_past_tick_s(changes_s) if len(changes_s) else 0)
        first = (-step_s / 2 <= late_s) & (late_s < step_s / 2)
        if first.any() and np.isin(changes_s, times_s[first]).sum() >= 0.9 * len(changes_s):
            return first
    elif not len(apart_s) or (abs(apart_s - INTERVAL_S) <= 2 * SLACK_S).any():
        # A value at a stop or a restart is off the tick, and out of step with both neighbours.
        in_step = (steps_s > 0) & (abs(past_tick_s(steps_s)) <= SLACK_S)
        on_tick = abs(past_tick_s(times_s, usual_past_tick_s(times_s))) <= SLACK_S
        return np.asarray(on_tick | np.append(in_step, False) | np.append(False, in_step))
    raise InputError(
        f"{name}: its Pst has a new value every {step_s:g} s, and the standard's has one every "
        "600 s. Export the ten-minute values, or choose their column with `v2`."
    )
