"""Plays a waveform from a card's analog output, and leaves the output at 0 V."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flickerd._base.blocks import Floats
from flickerd.config.schema import Card
from flickerd.sources.card.errors import CardError
from flickerd.sources.card.task import CALL_DEADLINE_S, Link

# How far the writer stays ahead. Nothing repeats, so a killed process stops the wave this soon.
LEAD_S = 10
_OUTPUT_RANGE_V = 10
_MOST_SAMPLES_IN_A_WRITE = 2**17

# (first sample, number of samples, rate in Hz) → volts
Waveform = Callable[[int, int, float], Floats]


class Player:
    """An output task at the inputs' rate, so that the converter's steps fold onto the wave."""

    def __init__(self, link: Link, card: Card, channel: str, waveform: Waveform) -> None:
        from nidaqmx.constants import AcquisitionType, RegenerationMode

        self._link, self._waveform = link, waveform
        self._written = 0
        with link.explained():
            _open(link, channel)
            asked_hz = card.sample_rate_hz * card.oversample
            self._lead = round(LEAD_S * asked_hz / 2) * 2
            link.task.timing.cfg_samp_clk_timing(
                asked_hz, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=2 * self._lead
            )
            link.task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
            link.task.out_stream.output_buf_size = 2 * self._lead
            self._rate_hz: float = link.task.timing.samp_clk_rate
            self.keep_ahead_of(0)
            link.task.start()

    def keep_ahead_of(self, played: int) -> None:
        """Tops up the buffer, given that at least `played` samples have gone out."""
        from nidaqmx.stream_writers import AnalogSingleChannelWriter

        while (due := played + self._lead - self._written) >= self._rate_hz:
            count = min(due, _MOST_SAMPLES_IN_A_WRITE) // 2 * 2
            volts = self._waveform(self._written, count, self._rate_hz)
            with self._link.explained():
                writer = AnalogSingleChannelWriter(self._link.task.out_stream, auto_start=False)
                writer.verify_array_shape = False
                writer.write_many_sample(volts, CALL_DEADLINE_S / 2)
            self._written += count


@contextmanager
def playing(card: Card, channel: str, waveform: Waveform) -> Iterator[Player]:
    link = Link(card, "output")
    try:
        player = Player(link, card, channel, waveform)
    except CardError:
        link.close()
        raise
    except BaseException:
        _rest(link, channel)
        raise
    try:
        yield player
    finally:
        _rest(link, channel)


def _open(link: Link, channel: str) -> None:
    link.open()
    link.task.ao_channels.add_ao_voltage_chan(
        channel, min_val=-_OUTPUT_RANGE_V, max_val=_OUTPUT_RANGE_V
    )


def _rest(link: Link, channel: str) -> None:
    """A stopped output holds its last value, so a task of its own sets it to zero."""
    from nidaqmx.stream_writers import AnalogSingleChannelWriter

    link.close()
    try:
        with link.explained():
            _open(link, channel)
            writer = AnalogSingleChannelWriter(link.task.out_stream, auto_start=True)
            writer.write_one_sample(0.0, CALL_DEADLINE_S / 2)
    except CardError as error:
        message = f"{error} {channel} could not be set to 0 V and may still carry a voltage."
        raise CardError(message, error.code) from None
    finally:
        link.close()
