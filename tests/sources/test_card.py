import ctypes.util
import pickle
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from flickerd.config.schema import Card, Tls
from flickerd.errors import InputError
from flickerd.sources.card import task as card_link
from flickerd.sources.card.errors import CardError
from flickerd.sources.card.lock import card_lock
from flickerd.sources.card.reader import CardReader
from hwsim.daq.faults import WhenFull
from hwsim.daq.models import Quirks
from hwsim.rpc import server
from tests.support.daqmx import Client, read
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


def patiently(reader, seconds):
    """The readings, through any stalls, and how many tries failed."""
    readings, failures = [], 0
    while not readings or readings[-1].first < seconds * reader.rate_hz:
        try:
            readings.append(reader.read())
        except CardError:
            if not reader.stalled:
                raise
            failures += 1
            time.sleep(0.05)
    return readings, failures


def samples_of(readings, count):
    return np.hstack([reading.samples for reading in readings])[:, :count]


@pytest.mark.parametrize(
    "faults",
    [
        ["hang@2+1"],
        ["disconnect@2+0.3"],
        ["disconnect@0.01+0.3"],
        ["leftover@2"],
        ["disconnect@2+0.3", "short@2", "lost@2+7", "hang@6+1"],
    ],
    ids=",".join,
)
def test_a_stall_or_a_lost_connection_changes_no_sample(monkeypatch, faults):
    with hwsim_threads() as sim, reader_of(sim.address) as reader:
        reader.open()
        clean = read_for(reader, 10)
    with hwsim_threads(faults=faults) as sim, reader_of(sim.address) as reader:
        reader.open()
        monkeypatch.setattr(card_link, "CALL_DEADLINE_S", 0.6)
        readings, failures = patiently(reader, 10)
    assert failures
    assert_unbroken(readings, reader.rate_hz)
    assert np.array_equal(samples_of(readings, 19200), samples_of(clean, 19200))


def test_samples_that_another_read_took_are_read_again():
    with hwsim_threads(faults=["lost@2+64"]) as sim, reader_of(sim.address) as reader:
        reader.open()
        assert_unbroken(read_for(reader, 10), reader.rate_hz)


@pytest.mark.parametrize("fault", ["lost@2+64", "disconnect@2+0.3"])
def test_samples_that_cannot_be_read_again_are_counted_exactly(fault):
    with hwsim_threads() as sim, reader_of(sim.address) as reader:
        reader.open()
        clean = samples_of(read_for(reader, 20), None)
    quirks = Quirks(rereads=False)
    with hwsim_threads(faults=[fault], quirks=quirks) as sim, reader_of(sim.address) as reader:
        reader.open()
        *before, last = patiently(reader, 10)[0]
    (lost,) = (reading.lost for reading in (*before, last) if reading.lost)
    assert last.first == lost + sum(reading.samples.shape[1] for reading in before)
    assert last.samples[:, :100] == pytest.approx(clean[:, last.first :][:, :100], abs=0.01)


@pytest.mark.parametrize("when_full", WhenFull)
def test_a_full_buffer_gives_right_samples_or_names_the_cause(when_full):
    with (
        hwsim_threads(speed=1, faults=["hang@0.2+2.3"], quirks=Quirks(when_full)) as sim,
        reader_of(sim.address, buffer_s=2) as reader,
    ):
        reader.open()
        if when_full == WhenFull.FIFO:
            assert_unbroken(read_for(reader, 2.5), reader.rate_hz)
        else:
            with pytest.raises(CardError, match="raise buffer_s") as raised:
                read_for(reader, 2.5)
            assert raised.value.code == (-200222 if when_full == WhenFull.STOP else -200279)


def test_another_task_under_our_name_is_not_taken_for_ours_or_cleared():
    with hwsim_threads() as sim, reader_of(sim.address) as reader, Client(sim) as other:
        reader.open()
        reader.read()
        task = other.task("flickerd_Dev1_input")
        task.stop()
        task.start()
        read(task, 500)
        with pytest.raises(CardError, match="no longer holds the samples"):
            reader.read()
        reader.close()
        assert read(task, 10).shape == (3, 10)


def test_a_restarted_server_is_named_when_it_is_back():
    with hwsim_threads(faults=["restart@1+0.3"]) as sim, reader_of(sim.address) as reader:
        reader.open()
        with pytest.raises(CardError, match="no longer has our task: it was restarted"):
            patiently(reader, 10)


def test_a_start_may_take_longer_than_a_read(monkeypatch):
    monkeypatch.setattr(card_link, "CALL_DEADLINE_S", 0.5)
    with hwsim_threads(quirks=Quirks(start_s=0.7)) as sim, reader_of(sim.address) as reader:
        reader.open()
        assert reader.read().first == 0


def test_a_server_with_no_driver_is_named():
    with hwsim_threads(faults=["no-driver@0+60"]) as sim, reader_of(sim.address) as reader:
        assert "cannot load NI-DAQmx (Could not find DAQmxCreateTask)" in str(failure_of(reader))


def test_a_server_as_shipped_is_reached_only_over_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    with hwsim_threads(ipv6=True) as sim, socket.socket() as unheard:
        unheard.bind(("127.0.0.1", sim.port))
        with reader_of(f"127.0.0.1:{sim.port}") as reader:
            assert 'listens only on "[::1]"' in str(failure_of(reader))
        with reader_of(sim.address) as reader:
            reader.open()
            assert reader.read().first == 0


def test_the_range_is_the_smallest_of_the_card_that_holds_range_v():
    with hwsim_threads() as sim:
        with reader_of(sim.address, range_v=3) as reader:
            reader.open()
            assert reader.hardware[0].full_scale == -reader.read().samples.min() == 5
        with reader_of(sim.address, range_v=500) as reader:
            error = failure_of(reader)
    assert "has only ±1, 2, 5, 10 V" in str(error)
    assert error.permanent


@pytest.mark.parametrize(
    ("fault", "code", "said"),
    [
        ("overflow@1", -200279, "buffer overflowed"),
        ("fifo@1", -200361, "own memory"),
        ("unplug@1+0.3", -88709, "unplugged"),
        ("usb@1+0.3", -50405, "USB transfer"),
        ("reserved@1+0.3", -50103, "reserved"),
        ("hardware@1+0.3", -50152, "IOMMU"),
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
        assert "did not answer in time. Check the network, that a firewall" in str(
            failure_of(reader)
        )


def test_a_hang_is_a_stall_until_the_buffer_would_be_full(monkeypatch):
    with hwsim_threads(faults=["hang@1+60"]) as sim, reader_of(sim.address, buffer_s=2) as reader:
        reader.open()
        monkeypatch.setattr(card_link, "CALL_DEADLINE_S", 0.5)
        began_s = time.monotonic()
        with pytest.raises(CardError, match="did not answer in time"):
            patiently(reader, 10)
        assert time.monotonic() - began_s >= 2


def test_tasks_that_could_not_be_cleared_do_not_keep_the_card():
    faults = ["close-error@0+60", "stop-error@0+60"]
    with hwsim_threads(faults=faults) as sim, reader_of(sim.address) as reader:
        for _ in range(3):
            reader.open()
            assert reader.read().first == 0
        assert len(sim.driver.stranded) == 2
        # As a killed client would, it leaves the task behind, under a name that is not the first.
        with reader_of(sim.address) as successor:
            successor.open()
            assert successor.read().first == 0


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
