"""Reads a card's analog inputs without a break, and accounts for every sample."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.config.schema import Card
from flickerd.sources.card.errors import TIMEOUT, CardError, card_label
from flickerd.sources.card.task import CALL_DEADLINE_S, Link

BLOCK_S = 0.1
BUFFER_S = 60
_LONGEST_READ_S = 4
_MOST_VALUES_IN_A_READ = 2**19
# Inside the call's deadline, so that a silent card is not mistaken for a hung server.
_READ_TIMEOUT_S = CALL_DEADLINE_S / 2
_READS_BETWEEN_CHECKS = 10


@dataclass(frozen=True, slots=True)
class Hardware:
    """A card or module, as the driver knows it."""

    device: str
    model: str
    # In hexadecimal, as on its label.
    serial: str


@dataclass(frozen=True, slots=True)
class Reading:
    # Card volts, one row for each channel.
    samples: Floats
    # The count since `open`, lost samples included.
    first: int
    # Samples that are still in the driver's buffer.
    backlog: int
    # Samples that the driver counted but never delivered, since the reading before.
    lost: int


class CardReader:
    """A card's input task. A failed read cannot be repeated: after a CardError, `open` again."""

    def __init__(self, card: Card, channels: Sequence[str], block_s: float = BLOCK_S) -> None:
        self.rate_hz: float = card.sample_rate_hz * card.oversample
        self.hardware: tuple[Hardware, ...] = ()
        self._card = card
        self._channels = tuple(channels)
        self._block_s = block_s
        self._link = Link(card, "input")
        self._reader: Any = None
        self._position = self._backlog = self._unchecked_reads = 0
        self._last_read_s = 0.0

    def open(self) -> None:
        """Takes the card and starts sampling. `rate_hz` is then the rate that the card chose."""
        self.close()
        try:
            with self._link.explained():
                self._link.open()
                self._start(self._link.task)
        except BaseException:
            self.close()
            raise

    def read(self) -> Reading:
        """The next `block_s` or so; up to a few seconds while there is a backlog."""
        if self._reader is None:
            raise CardError(f"{card_label(self._card)}: the card is not open.")
        longest = min(_LONGEST_READ_S * self.rate_hz, _MOST_VALUES_IN_A_READ / len(self._channels))
        count = _even(min(max(self._block_s * self.rate_hz, self._backlog), longest))
        with self._link.explained():
            began_s = time.monotonic()
            samples = self._read_samples(count)
            first, self._backlog = self._counters(samples.shape[1], began_s)
        if first < self._position:
            raise CardError(
                f"{card_label(self._card)}: the driver's sample count went back, as when the task "
                "is restarted. Look for another program that uses the card."
            )
        lost, self._position = first - self._position, first + samples.shape[1]
        return Reading(samples, first, self._backlog, lost)

    def close(self) -> None:
        """Frees the card. Never raises."""
        self._reader = None
        self._link.close()

    def _start(self, task: Any) -> None:
        from nidaqmx.constants import AcquisitionType, OverwriteMode, TerminalConfiguration
        from nidaqmx.stream_readers import AnalogMultiChannelReader

        card = self._card
        for channel in self._channels:
            task.ai_channels.add_ai_voltage_chan(
                channel,
                terminal_config=TerminalConfiguration.DIFF,
                min_val=-card.range_v,
                max_val=card.range_v,
            )
        asked_hz = card.sample_rate_hz * card.oversample
        buffer = _even(BUFFER_S * asked_hz + 2)
        task.timing.cfg_samp_clk_timing(
            asked_hz, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=buffer
        )
        task.in_stream.input_buf_size = buffer
        task.in_stream.overwrite = OverwriteMode.DO_NOT_OVERWRITE_UNREAD_SAMPLES
        task.in_stream.auto_start = False
        self.rate_hz = task.timing.samp_clk_rate
        self.hardware = tuple(
            Hardware(each.name, each.product_type, f"{each.serial_num:08X}")
            for each in task.devices
        )
        self._reader = AnalogMultiChannelReader(task.in_stream)
        self._reader.verify_array_shape = False
        self._position = self._backlog = 0
        self._unchecked_reads = _READS_BETWEEN_CHECKS
        task.start()

    def _read_samples(self, count: int) -> Floats:
        from nidaqmx.errors import DaqReadError

        rows = len(self._channels)
        values = np.empty((rows, count))
        try:
            got = self._reader.read_many_sample(values, count, _READ_TIMEOUT_S)
        except DaqReadError as error:
            got = error.samps_per_chan_read
            if error.error_code != TIMEOUT or got <= 0:
                raise
        # A short read is packed at the front of the array, not left in its rows.
        return values.reshape(-1)[: rows * got].reshape(rows, got)

    def _counters(self, count: int, began_s: float) -> tuple[int, int]:
        """The first sample just read, and the backlog. Each call to the driver costs as a read."""
        if self._is_keeping_up(began_s):
            return self._position, 0
        stream = self._link.task.in_stream
        return stream.curr_read_pos - count, stream.avail_samp_per_chan

    def _is_keeping_up(self, began_s: float) -> bool:
        """A read that waited and came on time left no backlog, and any loss in it is small."""
        now_s = time.monotonic()
        waited = now_s - began_s > self._block_s / 2
        on_time = waited and now_s - self._last_read_s < 1.1 * self._block_s
        self._last_read_s = now_s
        self._unchecked_reads += 1
        was_behind = self._backlog > self.rate_hz * self._block_s / 10
        if on_time and not was_behind and self._unchecked_reads < _READS_BETWEEN_CHECKS:
            return True
        self._unchecked_reads = 0
        return False


def _even(count: float) -> int:
    """The USB-6356 moves samples in pairs."""
    return int(count) // 2 * 2
