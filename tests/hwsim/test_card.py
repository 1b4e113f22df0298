import time

import grpc
import nidaqmx
import numpy as np
import pytest
import soundfile
from nidaqmx import SessionInitializationBehavior as Behavior
from nidaqmx.constants import READ_ALL_AVAILABLE, TaskMode, TerminalConfiguration
from nidaqmx.stream_readers import AnalogUnscaledReader

from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.daqmx import NOISE_V, RATE_HZ, Client, client, fails, read, sine


@pytest.fixture
def daq():
    with client() as connected:
        yield connected


def test_the_system_describes_a_usb_6356(daq):
    system = nidaqmx.system.System.remote(daq.options())
    (device,) = system.devices
    assert (device.name, device.product_type) == ("Dev1", "USB-6356")
    assert device.ai_physical_chans.channel_names == [f"Dev1/ai{k}" for k in range(8)]
    assert device.ai_voltage_rngs == [-1, 1, -2, 2, -5, 5, -10, 10]
    assert len(device.ao_physical_chans) == 2
    assert system.driver_version.major_version > 0


def test_the_inputs_carry_the_circuit_at_the_coerced_rate():
    with client("two-furnaces") as daq:
        task = daq.inputs("Dev1/ai3, Dev1/ai0:2", 1920)
        rate_hz = task.timing.samp_clk_rate
        volts = np.hstack([task.read(100), task.read(900)])
    assert rate_hz == pytest.approx(1920.012288, abs=1e-6)
    truth = Circuit(catalog.load()).at(np.arange(1000) / rate_hz, ["furnace2", "v1", "v2", "i"])
    assert volts == pytest.approx(truth / [[400], [15000], [15000], [400]], abs=NOISE_V)


def test_samples_come_in_16_bit_steps_with_noise_and_clip_at_the_range(daq):
    task = daq.inputs("Dev1/ai0", range_v=1.5)
    task.ai_channels.add_ai_voltage_chan("Dev1/ai5", "spare", min_val=-10, max_val=10)
    clipped, silent = read(task, 4000)
    assert task.ai_channels[0].ai_max == 2
    assert (clipped.min(), clipped.max()) == (-2, 2 - 2 / 32768)
    assert not (silent * 3276.8 - np.rint(silent * 3276.8)).round(9).any()
    assert silent.std() == pytest.approx(np.hypot(250e-6, 20 / 65536 / 12**0.5), rel=0.05)


def test_the_unscaled_reader_gives_the_converters_codes(daq):
    task, codes = daq.inputs(), np.empty((1, 40), np.int16)
    AnalogUnscaledReader(task.in_stream).read_int16(codes, 40)
    assert np.polyval(task.ai_channels[0].ai_dev_scaling_coeff[::-1], codes[0]) == sine(range(40))


def test_a_fast_crystal_takes_its_samples_early():
    with client(clock_ppm=500) as daq:
        assert read(daq.inputs(), 4000)[0] == sine(range(4000), RATE_HZ * 1.0005)


def test_a_finite_task_ends_and_an_untimed_one_reads_on_demand(daq):
    task = daq.task()
    task.ai_channels.add_ai_voltage_chan("Dev1/ai0", min_val=-10, max_val=10)
    assert isinstance(task.read(), float)
    task.timing.cfg_samp_clk_timing(RATE_HZ, samps_per_chan=60)
    assert task.read(READ_ALL_AVAILABLE) == sine(range(60))
    task.start()
    task.wait_until_done()
    assert task.is_task_done()
    assert task.read(50) == sine(range(50))
    with fails(-200278):
        task.read(11)


def test_signal_time_goes_on_from_the_next_whole_cycle_in_the_next_task():
    dip = {"source.disturbance": [{"at_s": 1.02, "level": 0.5}], "voltage_scale": 2**0.5}
    with client(catalog.load({"mains_hz": 50, "source": {"voltage_v": 5}}, dip)) as daq:
        first = daq.inputs()
        read(first, RATE_HZ + 7)
        first.close()
        assert 2 * read(daq.inputs(), 10)[0] == pytest.approx(sine(range(10)).expected, abs=0.01)


def test_full_speed_reports_a_large_backlog_inside_the_buffer(daq):
    task = daq.inputs(samples=60 * RATE_HZ)
    read(task, 300)
    stream = task.in_stream
    assert 4 * RATE_HZ <= stream.avail_samp_per_chan <= stream.input_buf_size / 2
    assert stream.curr_read_pos == 300
    assert stream.total_samp_per_chan_acquired == 300 + stream.avail_samp_per_chan


def test_a_paced_read_waits_for_its_samples_and_a_timeout_returns_those_that_came():
    with client(speed=2) as daq:
        task, began_s = daq.inputs(samples=1_000_000), time.monotonic()
        read(task, 800)
        assert time.monotonic() - began_s >= 0.2
        with fails(-200284) as caught:
            read(task, 200_000, timeout_s=0.05)
        got = caught.value.samps_per_chan_read
        assert 0 < got == task.in_stream.curr_read_pos - 800
        assert read(task, 10)[0] == sine(800 + got + np.arange(10))


def test_a_buffer_that_is_not_read_overflows():
    with client(speed=1) as daq:
        task = daq.inputs()
        task.in_stream.input_buf_size = 100
        task.start()
        with fails(-200560):
            task.wait_until_done(0.1)
        for _ in range(2):
            with fails(-200279) as caught:
                read(task, 10)
        assert isinstance(caught.value, nidaqmx.errors.DaqReadError)


def test_a_task_keeps_the_card_after_its_client_has_gone(daq):
    with Client(daq.sim) as gone:
        task = gone.inputs(name="held")
        task.start()
        task._handle = None
    with fails(-50103):
        daq.inputs().start()
    with pytest.raises(nidaqmx.errors.RpcError) as caught:
        nidaqmx.Task("held", grpc_options=daq.options("held", Behavior.INITIALIZE_SERVER_SESSION))
    assert caught.value.rpc_code == grpc.StatusCode.ALREADY_EXISTS
    attached, stale = (daq.task("held", Behavior.ATTACH_TO_SERVER_SESSION) for _ in range(2))
    assert attached.read(5) == sine(range(5))
    attached.close()
    with fails(-200088):
        stale.start()
    with pytest.raises(nidaqmx.errors.RpcError) as caught:
        daq.task("held", Behavior.ATTACH_TO_SERVER_SESSION)
    assert caught.value.rpc_code == grpc.StatusCode.FAILED_PRECONDITION
    daq.inputs().start()


def test_a_committed_task_keeps_the_card_until_it_is_unreserved(daq):
    task, other = daq.inputs(), daq.inputs()
    task.control(TaskMode.TASK_COMMIT)
    task.start()
    task.stop()
    with fails(-50103):
        other.start()
    task.control(TaskMode.TASK_UNRESERVE)
    other.start()


@pytest.mark.parametrize(
    ("channel", "options", "code"),
    [
        ("Dev9/ai0", {}, -200220),
        ("Dev1/ai8", {}, -200170),
        ("Dev1/ai0:99999999", {}, -200170),
        ("Dev1/ai0", {"max_val": 11}, -200077),
        ("Dev1/ai0", {"terminal_config": TerminalConfiguration.RSE}, -200077),
        ("Dev1/ai0, Dev1/ai0", {}, -200489),
    ],
)
def test_a_wrong_channel_gets_the_drivers_code(daq, channel, options, code):
    with fails(code):
        daq.task().ai_channels.add_ai_voltage_chan(channel, **options)


def test_a_wrong_use_of_a_task_gets_the_drivers_code(daq):
    with fails(-200077):
        daq.inputs(rate_hz=2e6).start()
    task = daq.inputs()
    task.in_stream.auto_start = False
    with fails(-200473):
        task.read(1)
    task.start()
    with fails(-200557):
        task.in_stream.input_buf_size = 10


@pytest.fixture
def replayed(tmp_path):
    def write(rate_hz):
        angle = 2 * np.pi * 50 * np.arange(rate_hz // 10) / rate_hz
        frames = 5 * np.column_stack([np.cos(angle), np.sin(angle)])
        soundfile.write(tmp_path / "loop.wav", frames, rate_hz, "FLOAT")
        return tmp_path / "loop.wav"

    return write


def test_a_replay_at_the_files_own_rate_loops_frame_for_frame(replayed):
    with client(replayed(1920)) as daq:
        task = daq.inputs("Dev1/ai1", 1920)
        volts = np.hstack([read(task, count)[0] for count in (150, 100, 20_000)])
    assert volts == sine(range(20_250), 1920)


@pytest.mark.parametrize("file_hz", [400, 44_100])
def test_a_replay_at_another_rate_is_resampled_across_the_loop(replayed, file_hz):
    with client(replayed(file_hz)) as daq:
        assert read(daq.inputs("Dev1/ai1"), 5000)[0] == sine(range(5000))
