"""Consecutive files as one series of samples, in primary units."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from flickerd._base.blocks import NS, Block, Floats, Timebase
from flickerd.errors import InputError
from flickerd.sources.files.recording import MAX_VALUE, TIME_RANGE_NS, Recording
from flickerd.sources.files.units import split_unit, to_primary

_RATE_TOLERANCE = 5e-3
# How far a recorder's sample clock may drift from the clock that dates its files.
_CLOCK_TOLERANCE = 100e-6
# How much of the wave is compared on each side of a join, and the change, as a share of its rms,
# that shows two separate clips: 3° of phase, or 5 % of level.
_JOIN_S, _JOIN_CHANGE = 0.06, 0.05


class Joined:
    """A series of files: in order of their start times, or else in the order given."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = [file for file in recordings if file.rows]
        if not self.recordings:
            raise recordings[0].error("it holds no samples. Record or export it again.")
        self.skipped = [file for file in recordings if not file.rows]
        for file in self.recordings:
            if doubt := file.rate_doubt or file.date_doubt:
                raise file.error(doubt)
            self._check_match(file)
        starts = {file.start_ns for file in self.recordings}
        # Whether the files' own times say how they follow one another.
        self.placed = self.recordings[0].dated or len(starts) == len(self.recordings)
        if self.placed:
            self.recordings.sort(key=_order)
            for before, after in pairwise(self.recordings):
                if _order(before) == _order(after):
                    raise _overlap(before, after, "start at the same time")
        self.head = head = self.recordings[0]
        self.info, self.channels, self.rate_hz = head.info, head.channels, head.rate_hz
        self.seekable = all(file.seekable for file in self.recordings)
        self.rows = sum(file.rows for file in self.recordings)
        more = f" and {len(self.recordings) - 1} more" if len(self.recordings) > 1 else ""
        self.name, self.label = f"{head.name}{more}", f"{Path(head.name).name}{more}"

    def _check_match(self, file: Recording) -> None:
        head = self.recordings[0]
        if sorted(_names(file)) != sorted(_names(head)):
            listed = [", ".join(c.name for c in each.channels[:12]) for each in (head, file)]
            difference = f"different channels ({listed[0]}; and {listed[1]})"
        elif abs(file.rate_hz / head.rate_hz - 1) > _RATE_TOLERANCE:
            difference = f"different sample rates ({head.rate_hz:g} and {file.rate_hz:g} Hz)"
        elif file.info.units != head.info.units:
            difference = "different scales: only one is in volts and amperes"
        elif file.dated != head.dated:
            difference = "different time axes: only one has a start time"
        else:
            return
        raise InputError(
            f"{head.name} and {file.name} cannot be joined: they have {difference}. "
            "Analyze them separately."
        )

    def _locate(self, file: Recording, channels: Sequence[int]) -> tuple[list[int], Floats]:
        """Where one file keeps these channels, and its factors to primary units."""
        names, own = _names(self.head), _names(file)
        places = [k if own == names else own.index(names[k]) for k in channels]
        return places, np.array([[to_primary(file.channels[k])] for k in places])

    def excerpts(self, count: int, rows: int) -> Iterator[Floats]:
        """Short stretches of shape (channels, up to `rows`), spread evenly over the series."""
        count = max(1, min(count, self.rows // rows))
        ends = np.cumsum([file.rows for file in self.recordings])
        for k in range(count):
            row = k * self.rows // count
            index = int(np.searchsorted(ends, row, side="right"))
            file = self.recordings[index]
            places, factors = self._locate(file, range(len(self.channels)))
            fraction = 1 - float(ends[index] - row) / file.rows
            yield _scaled(file.excerpt(fraction, rows)[places], factors)

    def blocks(
        self, channels: Sequence[int], start_ns: int, skip: int = 0
    ) -> Iterator[tuple[int, Block]]:
        """The series, with its first sample at `start_ns`; and how many precede each block.

        Blocks that fewer than `skip` precede are left out. The others are the same with any `skip`.
        """
        count = 0
        last: tuple[Recording, Block] | None = None
        shift_ns = start_ns - self.head.start_ns
        tail: Floats = np.empty(0)
        join_rows = round(_JOIN_S * self.rate_hz)
        for file in self.recordings:
            places, factors = self._locate(file, channels)
            offset, nudge_ns, reason = 0, 0, None
            for k, block in enumerate(
                file.blocks_from(places, max(skip - count - 1 - join_rows, 0))
            ):
                is_read = len(block.samples) > 0
                samples = _scaled(block.samples, factors) if is_read else block.samples
                compare = is_read and not self.placed
                if k == 0 and last:
                    late_ns = block.timebase.utc_ns(block.first) + shift_ns
                    late_ns -= last[1].timebase.utc_ns(last[1].end)
                    follow = last[1].end - block.first
                    offset, nudge_ns, reason = self._seam(last[0], file, follow, late_ns)
                    if reason and late_ns < 0:
                        block = replace(block, clock_step_s=late_ns / NS)
                    if compare and _breaks(tail, samples[0, :join_rows], self.rate_hz):
                        reason = "a file does not go on from the one before"
                if compare:
                    tail = np.append(tail, samples[0, -join_rows - 1 :])[-join_rows - 1 :]
                own = block.timebase
                timebase = Timebase(
                    own.anchor_sample + offset, own.anchor_ns + shift_ns + nudge_ns, own.rate_hz
                )
                block = replace(
                    block,
                    samples=samples,
                    first=block.first + offset,
                    timebase=timebase,
                    gap_reason=block.gap_reason or (reason if k == 0 else None),
                )
                if timebase.utc_ns(block.end) not in TIME_RANGE_NS:
                    raise file.error("its times run outside the years 1900 to 2200. Correct them.")
                last = file, block
                if count >= skip:
                    yield count, block
                count += samples.shape[1]

    def _seam(
        self, before: Recording, after: Recording, follow: int, late_ns: int
    ) -> tuple[int, int, str | None]:
        """What to add to the next file's counts and times, and the reason for a gap between.

        Adding `follow` would make its count follow on, and it starts `late_ns` after that.
        """
        if (earlier := before.info.order_key) and (later := after.info.order_key):
            return 0, 0, None if earlier[0] == later[0] else "the recording was restarted"
        late = late_ns * after.rate_hz / NS
        if not self.placed or abs(late) < 0.5:
            return follow, -late_ns, None
        slack_s = _CLOCK_TOLERANCE * before.rows / before.rate_hz
        if before.start_ns % 10**6 == after.start_ns % 10**6 == 0:
            slack_s += 1e-3
        # Drift between two clocks leaves any fraction of a sample. Lost samples leave none.
        whole = late > 0 and abs(late - round(late)) / after.rate_hz < 2e-6
        if abs(late_ns) / NS < slack_s and not whole:
            return follow, 0, None
        if late < 0:
            raise _overlap(before, after, f"overlap by {-late_ns / NS:.6g} s")
        return follow + round(late), 0, "time is missing between two files"


def _breaks(before: Floats, after: Floats, rate_hz: float) -> bool:
    """Whether a mains wave changes far more at a join than it does from cycle to cycle nearby."""
    wave, apart = np.append(before, after), max(1, round(rate_hz / 1000))
    too_few = min(len(before), len(after)) < max(rate_hz / 20, 16)
    if too_few or not np.isfinite(wave).all():
        return False
    fits = []
    for cycle in (round(rate_hz / 50), round(rate_hz / 60)):
        # Two samples from about a cycle earlier give a sine exactly, whatever its frequency.
        lag = cycle + apart
        earlier = np.c_[wave[:-lag], wave[apart:-cycle], np.ones(len(wave) - lag)]
        join = len(before) - lag
        errors = wave[lag:] - earlier @ np.linalg.lstsq(earlier[:join], wave[lag:][:join])[0]
        fits.append([np.sqrt(np.mean(part**2)) for part in np.split(errors, [join, join + lag])])
    ahead, at_join, behind = min(fits)
    return bool(at_join > max(_JOIN_CHANGE * wave.std(), 3 * min(ahead, behind)))


def _scaled(samples: Floats, factors: Floats) -> Floats:
    if not (samples.size and samples.min() > -MAX_VALUE and samples.max() < MAX_VALUE):
        samples = np.where(np.abs(samples) < MAX_VALUE, samples, np.nan)
    return samples if (factors == 1).all() else samples * factors.astype(samples.dtype)


def _names(file: Recording) -> list[str]:
    return [split_unit(channel.name)[0].lower() for channel in file.channels]


def _order(file: Recording) -> tuple[int, int]:
    # A clock that was stepped back must not reorder the service's own files.
    return file.info.order_key or (file.start_ns, 0)


def _overlap(before: Recording, after: Recording, how: str) -> InputError:
    return InputError(
        f"{before.name} and {after.name} {how}, so they cannot be joined. "
        "Leave one out, or analyze them separately."
    )
