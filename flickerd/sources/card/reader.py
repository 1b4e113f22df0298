"""Reads a card's analog inputs without a break, and accounts for every sample.

The driver's read position is always where the last read left it, so it is asked after each read.
It is not where we expect it if another read has taken samples: one that we gave up on, which a
device server still carries out, or another client's. Those samples stay in the buffer until it
wraps round, and are read again.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.config.schema import Card
from flickerd.sources.card.errors import TIMEOUT, CardError, card_label
from flickerd.sources.card.inputs import InputDevice, add_inputs
from flickerd.sources.card.task import CALL_DEADLINE_S, Link

BLOCK_S = 0.1
_LONGEST_READ_S = 4
_MOST_VALUES_IN_A_READ = 2**19
# Inside the call's deadline, so that a silent card is not mistaken for a hung server.
_READ_TIMEOUT_S = CALL_DEADLINE_S / 2
# Samples already delivered that a repeated read must bring back unchanged.
_OVERLAP = 32
_REPEATS = 5
# Reads that are each a little late would build up a backlog unseen.
_READS_BETWEEN_CHECKS = 10


@dataclass(frozen=True, slots=True)
class Reading:
    # Card volts, one row for each channel.
    samples: Floats
    # The count since `open`, lost samples included.
    first: int
    # Samples that are still in the driver's buffer. More may wait in the card.
    backlog: int
    # Samples since the reading before that another read took, and that cannot be read again.
    lost: int


class CardReader:
    """A card's input task. After a CardError, `read` again if `stalled`, and otherwise `open`."""

    def __init__(self, card: Card, channels: Sequence[str], block_s: float = BLOCK_S) -> None:
        self.rate_hz: float = card.sample_rate_hz * card.oversample
        self.hardware: tuple[InputDevice, ...] = ()
        self._card = card
        self._channels = tuple(channels)
        self.block_s = block_s
        self._link = Link(card, "input")
        self._reader: Any = None
        self._position = self._backlog = self._unchecked_reads = 0
        self._tail = np.empty((len(channels), 0))
        self._last_read_s = 0.0

    @property
    def stalled(self) -> bool:
        """The server is out of reach, but the task's buffer may still hold every sample."""
        return self._link.is_lost and time.monotonic() < self._last_read_s + self._card.buffer_s

    def open(self) -> None:
        self.reserve()
        self.start()

    def reserve(self) -> None:
        """Takes the card. `rate_hz` is then the rate that it chose, and `hardware` is known."""
        self.close()
        with self._link.explained(closing=True):
            self._link.open()
            with self._link.patient():
                self._configure(self._link.task)

    def clock_terminal(self) -> str:
        """Where another task can take the sample clock from."""
        with self._link.explained():
            return str(self._link.task.timing.samp_clk_term)

    def start(self) -> None:
        with self._link.explained(closing=True), self._link.patient():
            self._link.task.start()
        self._position = self._backlog = 0
        self._tail = self._tail[:, :0]
        self._last_read_s = time.monotonic()
        self._bind()

    def read(self) -> Reading:
        """The next `block_s` or so; up to a few seconds while there is a backlog."""
        if self._reader is None:
            raise CardError(f"{card_label(self._card)}: the card is not open.")
        began_s = time.monotonic()
        with self._link.explained():
            if self._link.is_lost:
                self._link.attach()
                self._bind()
                first, samples = self._read_again()
            else:
                first, samples = self._read_on()
            self._backlog = self._ask_backlog(began_s)
        lost, self._position = first - self._position, first + samples.shape[1]
        known = [samples[:, -_OVERLAP:]] if lost else [self._tail, samples[:, -_OVERLAP:]]
        self._tail = np.hstack(known)[:, -_OVERLAP:]
        self._last_read_s = time.monotonic()
        return Reading(samples, first, self._backlog, lost)

    def close(self) -> None:
        """Frees the card. Never raises."""
        self._reader, self._last_read_s = None, -np.inf
        self._link.close()

    def _configure(self, task: Any) -> None:
        from nidaqmx.constants import AcquisitionType, OverwriteMode, TaskMode

        card = self._card
        self.hardware = add_inputs(self._link, card, self._channels)
        asked_hz = card.sample_rate_hz * card.oversample
        task.timing.cfg_samp_clk_timing(asked_hz, sample_mode=AcquisitionType.CONTINUOUS)
        self.rate_hz = task.timing.samp_clk_rate
        task.in_stream.input_buf_size = _even(card.buffer_s * self.rate_hz + 2)
        task.in_stream.overwrite = OverwriteMode.DO_NOT_OVERWRITE_UNREAD_SAMPLES
        task.in_stream.auto_start = False
        task.control(TaskMode.TASK_COMMIT)

    def _bind(self) -> None:
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        self._reader = AnalogMultiChannelReader(self._link.task.in_stream)
        self._reader.verify_array_shape = False

    def _read_on(self) -> tuple[int, Floats]:
        longest = min(_LONGEST_READ_S * self.rate_hz, _MOST_VALUES_IN_A_READ / len(self._channels))
        wanted = min(max(self.block_s * self.rate_hz, self._backlog), longest)
        samples = self._read_from(self._position, _even(wanted))
        return self._read_again() if samples is None else (self._position, samples)

    def _read_again(self) -> tuple[int, Floats]:
        """Goes back to our place, wherever other reads have left the position."""
        stream, count = self._link.task.in_stream, _even(self.block_s * self.rate_hz)
        overlap = self._tail.shape[1]
        for _ in range(_REPEATS):
            position = stream.curr_read_pos
            if abs(position - self._position) > self._card.buffer_s * self.rate_hz:
                self._disown()
            if not _set_offset(stream, self._position - overlap - position):
                if position < self._position:
                    self._disown()
                if (samples := self._read_from(position, count)) is not None:
                    return position, samples
                continue
            try:
                samples = self._read_from(self._position - overlap, overlap + count)
            finally:
                stream.offset = 0
            if samples is not None and samples.shape[1] > overlap:
                if not np.array_equal(samples[:, :overlap], self._tail):
                    self._disown()
                return self._position, samples[:, overlap:]
        raise CardError(
            f"{card_label(self._card)}: something else keeps moving our task's read position. "
            "Stop the other program that reads it from the device server."
        )

    def _disown(self) -> NoReturn:
        self._reader = None
        self._link.let_go()
        raise CardError(
            f"{card_label(self._card)}: the task no longer holds the samples that were last read "
            "from it, as when it is restarted. Look for another program that uses the card."
        )

    def _read_from(self, first: int, count: int) -> Floats | None:
        """None if the read position then shows that the samples did not begin at `first`."""
        from nidaqmx.errors import DaqReadError

        rows = len(self._channels)
        values = np.empty((rows, count))
        try:
            got = self._reader.read_many_sample(values, count, _READ_TIMEOUT_S)
        except DaqReadError as error:
            got = error.samps_per_chan_read
            if error.error_code != TIMEOUT or got <= 0:
                raise
        if self._link.task.in_stream.curr_read_pos != first + got:
            return None
        # A short read is packed at the front of the array, not left in its rows.
        return values.reshape(-1)[: rows * got].reshape(rows, got)

    def _ask_backlog(self, began_s: float) -> int:
        """Each call costs as a read does, and a read that waited and is on time left none."""
        now_s = time.monotonic()
        waited = now_s - began_s > self.block_s / 2
        on_time = waited and now_s - self._last_read_s < 1.1 * self.block_s
        was_behind = self._backlog > self.rate_hz * self.block_s / 10
        self._unchecked_reads += 1
        if on_time and not was_behind and self._unchecked_reads < _READS_BETWEEN_CHECKS:
            return 0
        self._unchecked_reads = 0
        return int(self._link.task.in_stream.avail_samp_per_chan)


def _set_offset(stream: Any, offset: int) -> bool:
    """Whether that can be done while the task runs depends on the device."""
    from nidaqmx.errors import DaqError

    try:
        stream.offset = offset
    except DaqError:
        return False
    return True


def _even(count: float) -> int:
    """The USB-6356 moves samples in pairs."""
    return int(count) // 2 * 2
