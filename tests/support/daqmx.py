"""An ordinary nidaqmx client, for the tests of the simulated card."""

from contextlib import ExitStack, contextmanager, suppress

import grpc
import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import AcquisitionType
from nidaqmx.stream_readers import AnalogMultiChannelReader

from tests.support.simulator import hwsim_threads

# It divides the timebase, so the card keeps it.
RATE_HZ = 2000
# 5 V peak at the card on ai0 and ai1, at 40 samples a cycle.
SINE = {"mains_hz": 50, "voltage_scale": 2**0.5, "source": {"voltage_v": 5}}
NOISE_V = 2e-3


def sine(ticks, rate_hz=RATE_HZ):
    return pytest.approx(5 * np.sin(2 * np.pi * 50 * np.asarray(ticks) / rate_hz), abs=NOISE_V)


class Client(ExitStack):
    def __init__(self, sim):
        super().__init__()
        self.sim = sim
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        self.channel = self.enter_context(grpc.insecure_channel(sim.address, options))

    def options(self, name="", behavior=0):
        return nidaqmx.GrpcSessionOptions(self.channel, name, initialization_behavior=behavior)

    def task(self, name="", behavior=0):
        task = nidaqmx.Task(name, grpc_options=self.options(name, behavior))
        self.callback(close, task)
        return task

    def inputs(self, channels="Dev1/ai0", rate_hz=RATE_HZ, name="", samples=1000, range_v=10):
        task = self.task(name)
        task.ai_channels.add_ai_voltage_chan(channels, min_val=-range_v, max_val=range_v)
        task.timing.cfg_samp_clk_timing(
            rate_hz, sample_mode=AcquisitionType.CONTINUOUS, samps_per_chan=samples
        )
        return task


@contextmanager
def client(signal=SINE, **options):
    with hwsim_threads(signal, **options) as sim, Client(sim) as connected:
        yield connected


def close(task):
    if task._handle is not None:
        with suppress(nidaqmx.errors.Error):
            task.close()
        task._handle = None


def read(task, count, timeout_s=30):
    values = np.empty((task.number_of_channels, count))
    AnalogMultiChannelReader(task.in_stream).read_many_sample(values, count, timeout_s)
    return values


@contextmanager
def fails(code):
    with pytest.raises(nidaqmx.DaqError) as caught:
        yield caught
    assert caught.value.error_code == code
