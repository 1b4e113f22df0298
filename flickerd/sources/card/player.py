"""Plays a waveform from a card's analog output, and leaves the output at 0 V."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flickerd._base.blocks import Floats
from flickerd.config.schema import Card
from flickerd.sources.card.errors import CardError
from flickerd.sources.card.reader import CardReader
from flickerd.sources.card.task import CALL_DEADLINE_S, Link

# How far the writer stays ahead. Nothing repeats, so a killed process stops the wave this soon.
LEAD_S = 10
OUTPUT_RANGE_V = 10
_MOST_SAMPLES_IN_A_WRITE = 2**17

# (first sample, number of samples, rate in Hz) → volts
Waveform = Callable[[int, int, float], Floats]


class Player:
    """An output task on the inputs' sample clock, so that its steps fold onto the wave.

    A clock of its own could have another rate, and its steps would then beat with the samples.
    """

    def __init__(self, link: Link, inputs: CardReader, channel: str, waveform: Waveform) -> None:
        from nidaqmx.constants import AcquisitionType, RegenerationMode

        self._link, self._waveform, self._rate_hz = link, waveform, inputs.rate_hz
        self._written = 0
        self._lead = round(LEAD_S * self._rate_hz / 2) * 2
        with link.explained():
            _open(link, channel)
            link.task.timing.cfg_samp_clk_timing(
                self._rate_hz,
                inputs.clock_terminal(),
                sample_mode=AcquisitionType.CONTINUOUS,
                samps_per_chan=2 * self._lead,
            )
            link.task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
            link.task.out_stream.output_buf_size = 2 * self._lead
            self.keep_ahead_of(0)
            with link.patient():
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
def playing(card: Card, inputs: CardReader, channel: str, waveform: Waveform) -> Iterator[Player]:
    """`inputs` is reserved, and the wave begins when it starts."""
    link = Link(card, "output")
    try:
        player = Player(link, inputs, channel, waveform)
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
        channel, min_val=-OUTPUT_RANGE_V, max_val=OUTPUT_RANGE_V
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
