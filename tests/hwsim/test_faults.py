import threading

import grpc
import nidaqmx
import numpy as np
import pytest
from nidaqmx.stream_readers import AnalogMultiChannelReader

from flickerd.errors import InputError
from hwsim.daq.faults import WhenFull, parse
from hwsim.daq.models import Quirks
from tests.support.daqmx import RATE_HZ, Client, client, close, fails, read, sine


@pytest.mark.parametrize("speed", ["max", 50])
@pytest.mark.parametrize(("kind", "counted"), [("drop", 0), ("lost", 3)])
def test_a_loss_removes_exactly_its_samples(kind, counted, speed):
    with client(faults=[f"{kind}@0.5+3"], speed=speed) as daq:
        task = daq.inputs()
        volts = np.hstack([read(task, count)[0] for count in (990, 10, 1000)])
        assert volts == sine([*range(1000), *range(1003, 2003)])
        assert task.in_stream.curr_read_pos == 2000 + counted


@pytest.mark.parametrize(("kind", "code"), [("overflow", -200279), ("fifo", -200361)])
def test_an_overflow_spoils_the_task_until_it_is_started_again(kind, code):
    with client(faults=[f"{kind}@1"]) as daq:
        task = daq.inputs()
        read(task, RATE_HZ - 1)
        for _ in range(2):
            with fails(code):
                read(task, 10)
        task.stop()
        assert read(task, 40)[0] == sine(range(40))


@pytest.mark.parametrize(
    ("kind", "on_read", "on_start"),
    [("unplug", -88709, -201003), ("usb", -50405, -50405), ("reserved", -50103, -50103)],
)
def test_a_card_is_away_for_the_length_of_its_fault_while_the_other_goes_on(
    kind, on_read, on_start
):
    with client(faults=[f"{kind}@1+2:Dev2"], devices=["Dev1", "Dev2"]) as daq:
        sound, struck, fresh = daq.inputs(), daq.inputs("Dev2/ai0"), daq.inputs("Dev2/ai0")
        with fails(on_read):
            read(struck, 2 * RATE_HZ)
        with fails(on_start):
            fresh.start()
        assert read(sound, 2 * RATE_HZ)[0] == sine(range(2 * RATE_HZ))
        daq.sim.wait_for(f"fault ends {kind}@1+2:Dev2 on Dev2")
        with fails(on_read):
            read(struck, 1)
        struck.close()
        assert read(fresh, 40)[0] == sine(range(40))


def test_a_hung_card_answers_nothing_until_the_hang_ends_and_loses_nothing():
    with client(faults=["hang@0.1+0.3"]) as daq:
        assert read(daq.inputs(), 400, timeout_s=0.01)[0] == sine(range(400))
        assert daq.sim.lines[-1] == "fault ends hang@0.1+0.3 on Dev1"


def test_a_read_whose_client_has_gone_still_takes_its_samples():
    with client(faults=["hang@0.1+1"]) as daq:
        task, gone = daq.inputs(name="shared"), Client(daq.sim)
        task.start()
        other = gone.task("shared")

        def leave():
            daq.sim.wait_for("fault begins hang")
            gone.channel.close()

        leaver = threading.Thread(target=leave)
        leaver.start()
        with pytest.raises(nidaqmx.errors.RpcError):
            read(other, 400)
        leaver.join()
        other._handle = None
        assert read(task, 40)[0] == sine(range(400, 440))


def test_samples_can_be_read_again_until_they_are_overwritten():
    with client() as daq:
        task = daq.inputs()
        task.in_stream.input_buf_size = 1000
        volts = np.hstack([read(task, 100) for _ in range(30)])
        task.in_stream.offset = -250
        assert (read(task, 200) == volts[:, 2750:2950]).all()
        assert task.in_stream.curr_read_pos == 2950
        for offset, code in ((-2000, -200279), (-3000, -200277)):
            task.in_stream.offset = offset
            with fails(code):
                read(task, 10)


@pytest.mark.parametrize("when_full", [WhenFull.FIFO, WhenFull.STOP])
def test_a_full_buffer_can_back_up_into_the_card_or_stop_it(when_full):
    with client(speed=1, quirks=Quirks(when_full)) as daq:
        task = daq.inputs()
        task.in_stream.input_buf_size = 100
        task.start()
        with fails(-200560):
            task.wait_until_done(0.2)
        assert task.in_stream.avail_samp_per_chan == 100
        assert read(task, 100)[0] == sine(range(100))
        if when_full == WhenFull.FIFO:
            assert read(task, 100)[0] == sine(range(100, 200))
        else:
            with fails(-200222):
                read(task, 100)


def test_a_short_read_is_packed_at_the_front_of_the_array():
    with client(faults=["short@0.01"]) as daq:
        task, values = daq.inputs("Dev1/ai0:1"), np.full((2, 50), 9.0)
        with fails(-200284) as caught:
            AnalogMultiChannelReader(task.in_stream).read_many_sample(values, 50)
        assert caught.value.samps_per_chan_read == 25
        assert values[0] == sine([*range(25)] * 2)
        assert read(task, 50)[1] == sine(range(25, 75))


def test_a_leftover_task_holds_the_card_until_it_is_attached_and_cleared():
    with client(faults=["leftover@0", "leftover@1"]) as daq:
        for _ in range(2):
            with pytest.raises(nidaqmx.errors.RpcError, match="already exists"):
                daq.task("mine", nidaqmx.SessionInitializationBehavior.INITIALIZE_SERVER_SESSION)
            with fails(-50103):
                daq.inputs().start()
            daq.task("mine").close()
            task = daq.inputs(name="mine")
            task.start()
            if "fault ends leftover@1 on Dev1" not in daq.sim.lines:
                with pytest.raises(nidaqmx.errors.RpcError):
                    read(task, 2 * RATE_HZ)
                close(task)
        assert read(task, 40)[0] == sine(range(40))


def test_a_restarted_server_comes_back_on_its_port_with_no_tasks():
    with client(faults=["restart@0.1+0.2"]) as daq:
        with pytest.raises(nidaqmx.errors.RpcError):
            read(daq.inputs(name="mine"), 400)
        daq.sim.wait_for("fault ends restart")
        with Client(daq.sim) as again:
            grpc.channel_ready_future(again.channel).result(30)
            assert again.task("mine").channel_names == []
            assert read(again.inputs(), 40)[0] == sine(range(40))


def test_a_task_that_could_not_be_cleared_keeps_its_name_and_has_no_session():
    with client(faults=["stop-error@0+60", "close-error@0+60"]) as daq:
        task = daq.inputs(name="mine")
        task.start()
        for end in (task.stop, task.close):
            with fails(-50405):
                end()
        with fails(-200089):
            daq.task("mine")
        assert read(daq.inputs(), 40)[0] == sine(range(40))


def test_clipping_and_a_change_of_clock_error_act_from_their_own_sample():
    with client(faults=["clip@0.1+0.1", "clock@0.5-1000"]) as daq:
        volts = read(daq.inputs(), 2000)[0]
    assert volts[200:400].min() == -10
    assert np.delete(volts[:1000], range(200, 400)) == sine(range(800))
    assert volts[1000:] == sine(range(1000), RATE_HZ * 0.999)


@pytest.mark.parametrize(
    "spec", ["drop", "melt@1", "drop@1", "drop@1+0.5", "overflow@1+2", "hang@-1+1", "hang@1+-1"]
)
def test_a_wrong_fault_says_how_to_write_it(spec):
    with pytest.raises(InputError, match="write "):
        parse(spec)
