import numpy as np
import pytest
from nidaqmx.constants import AcquisitionType, RegenerationMode

from tests.support.daqmx import NOISE_V, RATE_HZ, client, fails, read

WAVE = np.random.default_rng(0).uniform(-9, 9, 40_000)


def output(daq, mode=AcquisitionType.CONTINUOUS, buffer=None, samples=1000):
    task = daq.task()
    task.ao_channels.add_ao_voltage_chan("Dev1/ao0")
    if mode:
        task.timing.cfg_samp_clk_timing(RATE_HZ, sample_mode=mode, samps_per_chan=samples)
    if buffer:
        task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
        task.out_stream.output_buf_size = buffer
    return task


def near(volts):
    return pytest.approx(volts, abs=NOISE_V)


@pytest.mark.parametrize(("speed", "blocks"), [(1, 1), (500, 30), ("max", 30)])
def test_a_written_stream_comes_back_whole_through_the_wire(speed, blocks):
    with client(loopback=["ao0:ai7"], speed=speed) as daq:
        out, heard = output(daq, buffer=10_000), daq.inputs("Dev1/ai7", samples=120_000)
        out.write(WAVE[:9000])
        out.start()
        heard.start()
        volts = []
        for k in range(9, 9 + blocks):
            out.write(WAVE[1000 * k : 1000 * (k + 1)])
            volts.extend(read(heard, 1000)[0])
    # The input began a whole number of cycles after the output.
    first = 40 * np.argmin([np.abs(WAVE[k : k + 9] - volts[:9]).sum() for k in range(0, 9040, 40)])
    assert volts == near(WAVE[first : first + len(volts)])


def test_one_long_write_does_not_wait_for_a_reader_at_full_speed():
    with client(loopback=["ao0:ai7"]) as daq:
        out, heard = output(daq, buffer=1000), daq.inputs("Dev1/ai7", samples=120_000)
        heard.start()
        out.write(WAVE[:1000], auto_start=True)
        out.write(WAVE[1000:])
        assert read(heard, len(WAVE))[0] == near(WAVE)


def test_a_regenerated_buffer_repeats_and_its_last_value_stays_after_a_stop():
    with client(loopback=["ao0:ai0"]) as daq:
        out, heard = output(daq), daq.inputs()
        out.write(WAVE[:70], auto_start=True)
        assert read(heard, 300)[0] == near(np.resize(WAVE[:70], 300))
        out.write(WAVE[100:170])
        assert read(heard, 120)[0] == near([*WAVE[20:70], *WAVE[100:170]])
        out.stop()
        assert read(heard, 100)[0] == near([WAVE[100]] * 100)


def test_a_finite_output_ends_and_an_untimed_one_holds_its_value():
    with client(loopback=["ao0:ai7"]) as daq:
        out, heard = output(daq, AcquisitionType.FINITE, samples=50), daq.inputs("Dev1/ai7")
        heard.start()
        out.write(WAVE[:50], auto_start=True)
        out.wait_until_done()
        out.close()
        output(daq, None).write(1.25)
        assert read(heard, 60)[0] == near([*WAVE[:50], *[1.25] * 10])


def test_an_open_wire_carries_nothing():
    with client() as daq:
        output(daq).write(WAVE[:100], auto_start=True)
        assert read(daq.inputs("Dev1/ai7"), 100)[0] == near(np.zeros(100))


def test_a_writer_that_falls_behind_starves_the_output():
    with client(speed=1) as daq:
        out = output(daq, buffer=100)
        with fails(-200462):
            out.start()
        with fails(-200561):
            out.write([0, 10.5])
        with fails(-200292):
            out.write(WAVE[:101])
        out.write(WAVE[:100], auto_start=True)
        with fails(-200290):
            out.wait_until_done(30)
