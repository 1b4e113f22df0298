"""Which date a file means: what its numbers count from, and the order of day, month and year."""

import time
from typing import NamedTuple, get_args

from flickerd._base.blocks import NS, to_datetime
from flickerd.sources.files.recording import Recording
from flickerd.sources.files.timestamps.parse import DateOrder, Stamp

DAY_S = 86_400


class Epoch(NamedTuple):
    """A way of writing a date as one number."""

    name: str
    unit_s: float
    # The number that stands for 1970, and the range of those that are taken for such dates.
    at_1970: float
    low: float
    high: float
    zoned: bool = False
    # Whether it is so common that it needs no remark.
    usual: bool = False

    def start_ns(self, file: Recording, number: float) -> int:
        start_ns = round((number - self.at_1970) * self.unit_s * 1e6) * 1000
        if not self.usual:
            file.warn(
                f"Its times are taken as {self.name}, which dates it "
                f"{to_datetime(start_ns):%Y-%m-%d}. If that is wrong, give `start`."
            )
        return start_ns


# No two ranges overlap, and each holds the years 2010 to 2040.
_EPOCHS = [
    *(Epoch("Unix time", 1 / n, 0, 1e9 * n, 3e9 * n, True, True) for n in (1, 1e3, 1e6, 1e9)),
    *(
        Epoch("LabVIEW's count from 1904", 1 / n, 2_082_844_800 * n, 3e9 * n, 4.4e9 * n, True)
        for n in (1, 1e3)
    ),
    Epoch("Windows file times", 1e-7, 116_444_736e9, 1.26e17, 1.45e17, True),
    Epoch(".NET ticks", 1e-7, 621_355_968e9, 6.3e17, 6.5e17),
    Epoch("a spreadsheet's days", DAY_S, 25_569, 30_000, 55_000, usual=True),
    Epoch("modified Julian days", DAY_S, 40_587, 55_000, 73_000, True),
    Epoch("MATLAB's days", DAY_S, 719_529, 726_000, 752_000),
    Epoch("Julian days", DAY_S, 2_440_587.5, 2_447_000, 2_473_000, True),
]


def epoch_of(first: float, step: float, unit_s: float) -> Epoch | None:
    """For times that begin at `first` and rise by `step`. A `unit_s` of 1 may be a mere default."""
    # As seconds, these steps would be over 2 MHz, or the 144 and 12 Hz that nothing samples at.
    like_days = step < 5e-7 or any(abs(step * DAY_S / log_s - 1) < 0.01 for log_s in (600, 7200))
    for epoch in _EPOCHS:
        fits = unit_s == epoch.unit_s or (unit_s == 1 and (epoch.unit_s < 1 or like_days))
        if fits and epoch.low < first < epoch.high:
            return epoch
    return None


def date_order(
    file: Recording, first: Stamp, later: Stamp, hint_ns: int | None
) -> tuple[DateOrder, str | None]:
    """The order that puts the two nearest together, and the doubt if that leaves a choice."""
    spans: dict[tuple[DateOrder, int], int] = {}
    for order in get_args(DateOrder):
        if (start := first.utc_ns(order)) is not None:
            end = later.utc_ns(order)
            spans[order, start] = 1 << 62 if end is None else abs(end - start)
    if not spans:
        return (
            "dmy",
            f'"{first.match[0]}" is not a date. Save the times as 2026-01-05 00:09:00.123.',
        )
    orders: dict[int, DateOrder] = {}
    for (order, start), span in spans.items():
        if span == min(spans.values()):
            orders.setdefault(start, order)
    usual, *others = orders
    if not others or hint_ns is not None:
        return orders[min(orders, key=lambda start: abs(start - (hint_ns or 0)))], None
    date, now_ns = first.match["date"], time.time_ns()
    fix = "Give the first sample's time with `start`, or save the dates as 2026-01-05."
    if orders[others[0]] != "ymd":
        return orders[usual], f'the date "{date}" may have its day or its month first. {fix}'
    # The year comes last far more often. That reading stands if it is also the more recent.
    recent = min(orders, key=lambda start: (start > now_ns + DAY_S * NS, abs(start - now_ns)))
    if recent != usual and "." not in date:
        return orders[usual], f'the date "{date}" may have its year first or last. {fix}'
    if recent != usual or "." not in date:
        file.warn(
            f'The date "{date}" is taken as {to_datetime(usual):%Y-%m-%d}. If its year comes '
            "first, give `start`."
        )
    return orders[usual], None
