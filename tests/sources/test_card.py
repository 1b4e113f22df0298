import ctypes.util
import pickle
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import closing

import numpy as np
import pytest

from flickerd.config.schema import Card, Tls
from flickerd.errors import InputError
from flickerd.sources.card import task as card_link
from flickerd.sources.card.errors import CardError
from flickerd.sources.card.lock import card_lock
from flickerd.sources.card.reader import CardReader
from hwsim.rpc import server
from tests.support.simulator import hwsim_threads

CHANNELS = ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2"]


def reader_of(address, channels=CHANNELS, device="Dev1", **more):
    return closing(CardReader(Card(device=device, server=address, **more), channels))


def read_for(reader, seconds):
    readings = [reader.read()]
    while readings[-1].first < seconds * reader.rate_hz:
        readings.append(reader.read())
    return readings


def failure_of(reader):
    with pytest.raises(CardError) as raised:
        reader.open() or read_for(reader, 30)
    return raised.value


def assert_unbroken(readings, rate_hz):
    counts = [reading.samples.shape[1] for reading in readings]
    assert [reading.first for reading in readings] == [0, *np.cumsum(counts)[:-1]]
    v1, v2, i = np.hstack([reading.samples for reading in readings])
    assert np.abs(v1 - v2).max() < 0.3
    assert np.abs(i).max() < 3
    bent = v2[2:] + v2[:-2] - 2 * np.cos(2 * np.pi * 60 / rate_hz) * v2[1:-1]
    assert np.abs(bent).max() < 0.03


def test_samples_come_in_order_at_the_rate_that_the_card_chose():
    with hwsim_threads() as sim, reader_of(sim.address, oversample=2) as reader:
        reader.open()
        assert reader.rate_hz == pytest.approx(100e6 / (100e6 // 3840))
        readings = read_for(reader, 10)
    assert_unbroken(readings, reader.rate_hz)
    assert readings[0].samples.shape == (3, 384)
    assert readings[1].samples.shape[1] > 3840


def test_a_paced_card_is_read_in_tenths_of_a_second():
    with hwsim_threads(speed=1) as sim, reader_of(sim.address) as reader:
        reader.open()
        readings = read_for(reader, 1)
    assert_unbroken(readings, reader.rate_hz)
    assert min(reading.samples.shape[1] for reading in readings) == 192


def test_a_packed_short_read_does_not_mix_the_channels():
    with hwsim_threads(faults=["short@1.01"]) as sim, reader_of(sim.address) as reader:
        reader.open()
        readings = read_for(reader, 6)
        sim.wait_for("fault begins short")
    assert_unbroken(readings, reader.rate_hz)


def test_a_loss_that_the_counters_show_is_counted():
    with hwsim_threads(faults=["lost@2+64"]) as sim, reader_of(sim.address) as reader:
        reader.open()
        *before, last = read_for(reader, 10)
    assert [reading.lost for reading in before if reading.lost] == [64]
    assert last.first == 64 + sum(reading.samples.shape[1] for reading in before)


@pytest.mark.parametrize(
    ("fault", "code", "said"),
    [
        ("overflow@1", -200279, "buffer overflowed"),
        ("fifo@1", -200361, "own memory"),
        ("unplug@1+0.3", -88709, "unplugged"),
        ("usb@1+0.3", -50405, "USB transfer"),
        ("reserved@1+0.3", -50103, "reserved"),
        ("restart@1+0.3", None, "device server"),
        ("leftover@1", None, "device server"),
    ],
)
def test_a_fault_is_named_and_opening_again_recovers(fault, code, said):
    with hwsim_threads(faults=[fault]) as sim, reader_of(sim.address) as reader:
        error = pickle.loads(pickle.dumps(failure_of(reader)))
        assert (error.code, error.permanent, error.exit_status) == (code, False, 1)
        assert said in str(error)
        if "+" in fault:
            sim.wait_for("fault ends")
        reader.open()
        assert reader.read().first == 0


def test_a_hung_server_is_noticed(monkeypatch):
    monkeypatch.setattr(card_link, "CALL_DEADLINE_S", 0.5)
    mute = socket.create_server(("127.0.0.1", 0))
    with mute, reader_of(f"127.0.0.1:{mute.getsockname()[1]}") as reader:
        assert "did not answer in time" in str(failure_of(reader))


def test_a_read_that_hangs_ends_at_its_deadline():
    with hwsim_threads(faults=["hang@1+60"]) as sim, reader_of(sim.address) as reader:
        assert "did not answer in time" in str(failure_of(reader))


def test_closing_never_raises_and_the_card_can_be_taken_again():
    with hwsim_threads(faults=["close-error@0+1"]) as sim, reader_of(sim.address) as reader:
        reader.open()
        reader.close()
        reader.close()
        sim.wait_for("fault ends")
        reader.open()
        assert reader.read().first == 0


def test_a_task_left_by_a_killed_client_is_cleared():
    with hwsim_threads(faults=["leftover@0"]) as sim, reader_of(sim.address) as reader:
        reader.open()
        assert reader.read().first == 0


def test_a_task_that_someone_is_reading_is_not_taken():
    with (
        hwsim_threads(speed=1) as sim,
        reader_of(sim.address) as service,
        reader_of(sim.address) as intruder,
    ):
        service.open()
        errors = []
        attempt = threading.Thread(target=lambda: errors.append(failure_of(intruder)))
        attempt.start()
        while attempt.is_alive():
            service.read()
        assert "in use by flickerd" in str(errors[0])
        assert service.read().lost == 0


@pytest.mark.parametrize(
    ("device", "channel", "code", "permanent"),
    [("Dev1", "Dev1/ai9", -200170, True), ("Dev7", "Dev7/ai0", -200220, False)],
)
def test_a_wrong_name_is_for_the_configuration_to_fix(device, channel, code, permanent):
    with hwsim_threads() as sim, reader_of(sim.address, [channel], device) as reader:
        error = failure_of(reader)
    assert (error.code, error.permanent, error.exit_status) == (code, permanent, 2)


def test_an_unreachable_server_is_named():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with reader_of(address) as reader:
            error = failure_of(reader)
    assert f"{address}: cannot reach the device server" in str(error)
    assert not error.permanent


@pytest.mark.skipif(ctypes.util.find_library("nidaqmx") is not None, reason="NI-DAQmx is here")
def test_a_missing_driver_is_named():
    with reader_of(None) as reader:
        error = failure_of(reader)
    assert "driver is not installed" in str(error)
    assert error.permanent


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make certificates")
def test_mutual_tls_needs_the_right_files_on_both_sides(tmp_path):
    def identity(name):
        cert, key = tmp_path / f"{name}.pem", tmp_path / f"{name}.key"
        request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
        names = ["-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}"]
        subprocess.run(
            [*request.split(), *names, "-out", cert, "-keyout", key],
            capture_output=True,
            check=True,
        )
        return cert, key

    (daq, daq_key), (ours, our_key) = identity("daq"), identity("flickerd")
    right = {"ca_file": daq, "cert_file": ours, "key_file": our_key, "server_name": "daq"}
    with hwsim_threads(tls=server.ServerTls(daq, daq_key, ours)) as sim:
        with reader_of(sim.address, tls=Tls(**right)) as reader:
            reader.open()
            assert reader.read().samples.shape == (3, 192)
        for wrong, said in (
            (None, "whether it needs tls"),
            ({"ca_file": ours}, "tls files"),
            ({"server_name": "other"}, "tls files"),
            ({"cert_file": None, "key_file": None}, "tls files"),
            ({"key_file": daq_key}, "not a PEM certificate and its key"),
            ({"ca_file": our_key}, "holds no PEM certificate"),
            ({"ca_file": tmp_path / "absent"}, "cannot read"),
        ):
            with reader_of(sim.address, tls=wrong and Tls(**right | wrong)) as reader:
                assert said in str(failure_of(reader))


def test_the_lock_holds_between_processes_until_its_owner_is_killed(tmp_path):
    device = f"Dev{abs(hash(tmp_path))}"
    holder = f"""if True:
        import sys
        from flickerd.config.schema import Card
        from flickerd.sources.card import reader as card
        from flickerd.sources.card import lock as card_lock
        with card_lock.card_lock(Card(device="{device}", server="localhost")):
            print(sorted({{"grpc", "nidaqmx", "scipy"}} & set(sys.modules)), flush=True)
            sys.stdin.read()"""
    same = Card(device=device.upper(), server="127.0.0.1:31763")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder], text=True, **pipes) as process:
        assert process.stdout.readline() == "[]\n", "naming a card must load no heavy package"
        with pytest.raises(InputError, match="already running"), card_lock(same):
            pass
        with card_lock(Card(device=device, server="127.0.0.1:31764")):
            process.kill()
    with card_lock(same):
        pass


def test_the_length_of_a_read_can_be_chosen():
    with hwsim_threads() as sim:
        card = Card(device="Dev1", server=sim.address)
        with closing(CardReader(card, CHANNELS, block_s=0.2)) as reader:
            reader.open()
            assert reader.read().samples.shape == (3, 384)
