"""Writes unbroken samples as COMTRADE: IEEE C37.111-2013, FLOAT32, primary values, in UTC."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import NS, Block, to_datetime

# A row's number and its timestamp have 32 bits each.
_LARGEST = 2**32 - 2


class OutputChannel(NamedTuple):
    name: str
    phase: str
    unit: str
    full_scale: float
    # How much later than its row's time each value was taken.
    skew_us: float


def write_comtrade(
    cfg: Path,
    station: str,
    mains_hz: int,
    channels: Sequence[OutputChannel],
    blocks: Iterable[Block],
) -> tuple[int, int]:
    """Writes `cfg` and its .dat, and gives the UTC of the first sample and of the end.

    The format has one rate, so it gets the mean of the blocks', which differ by parts in a million.
    """
    row = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("values", "<f4", len(channels))])
    count = start_ns = end_ns = 0
    with cfg.with_suffix(".DAT" if cfg.suffix.isupper() else ".dat").open("wb") as dat:
        for block in blocks:
            start_ns = start_ns if count else block.timebase.utc_ns(block.first)
            end_ns = block.timebase.utc_ns(block.end)
            rows = np.empty(block.samples.shape[1], row)
            # A timestamp counts sample periods, so that it cannot overflow before the number.
            rows["stamp"] = np.arange(count, count + len(rows)) % _LARGEST
            rows["number"], rows["values"] = rows["stamp"] + 1, block.samples.T
            dat.write(rows.tobytes())
            count += len(rows)
    rate_hz, start = (
        count / ((end_ns - start_ns) / NS),
        f"{to_datetime(start_ns):%d/%m/%Y,%H:%M:%S.%f}",
    )
    lines = [
        f"{_field(station)},flickerd,2013",
        f"{len(channels)},{len(channels)}A,0D",
        *(
            f"{number},{_field(each.name)},{each.phase},,{each.unit},1,0,{each.skew_us + 0:g},"
            f"{-each.full_scale:.7g},{each.full_scale:.7g},1,1,P"
            for number, each in enumerate(channels, 1)
        ),
        *(str(mains_hz), "1", f"{rate_hz:.12g},{count}", start, start, "FLOAT32"),
        f"{1e6 / rate_hz:.12g}",
        # No offset from UTC; then the clock's quality, which is not known, and leap seconds.
        *("0,0", "B,3"),
    ]
    cfg.write_text("\r\n".join([*lines, ""]), encoding="utf-8", newline="")
    return start_ns, end_ns


def _field(text: str) -> str:
    return re.sub(r"[,\s]+", " ", text)[:64]
