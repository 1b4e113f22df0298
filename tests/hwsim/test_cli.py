import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys

import grpc
import nidaqmx
import numpy as np
import psutil
import pytest
import soundfile

from hwsim import catalog, cli
from hwsim.circuit import Circuit
from tests.support.daqmx import Client, read
from tests.support.docs import blocks
from tests.support.simulator import Simulator, hwsim_server

HWSIM = [sys.executable, "-m", "hwsim"]


@pytest.fixture
def hwsim(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setenv("GRPC_VERBOSITY", "ERROR")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["hwsim", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_record_writes_v1_v2_and_i_as_floats_in_volts_and_amperes(hwsim):
    assert hwsim("record --scenario example2 --seconds 1.5 out.wav")[:2] == (0, "")
    frames, rate_hz = soundfile.read("out.wav")
    assert (rate_hz, soundfile.info("out.wav").subtype) == (1920, "FLOAT")
    truth = Circuit(catalog.load("example2")).record(1920, 1.5)
    assert frames == pytest.approx(truth.T, abs=0.01)


def test_the_manuals_commands_that_end_at_once_run(hwsim):
    lines = "".join(blocks("docs/simulator.md", "sh")).splitlines()
    quick = [line for line in lines if re.match("hwsim (record|scenarios)", line)]
    assert {hwsim(line.partition("#")[0].removeprefix("hwsim"))[0] for line in quick} == {0}


def test_scenarios_lists_one_name_for_each_family_or_all_of_them(hwsim):
    assert "two-furnaces" in hwsim("scenarios")[1]
    assert len(hwsim("scenarios --all")[1].splitlines()) == len(catalog.built_in())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("record --seconds 0 out.wav", "positive length"),
        ("record --seconds 1 nowhere/out.wav", "No such file"),
        ("record --seconds 1 --signals v9 out.wav", "no signal 'v9'"),
        ("serve --port 0 --scenario nothing", "hwsim scenarios"),
        ("serve --port 0 --speed 0", "give max"),
        ("serve --port 0 --fault hang@1+1:Dev7", "no card Dev7"),
        ("serve --port 0 --loopback ai0:ao0", "as in ao0:ai7"),
        ("serve --port 0 --device A --device a", "its own name"),
        ("serve --port 0 --replay missing.wav", "No such file"),
        (f"serve --port 0 --replay {shlex.quote(__file__)}", "not a WAV file"),
        ("serve --port 0 --replay a.wav --scenario example1", "not both"),
        ("serve --port 0 --tls-cert a.pem", "--tls-key"),
        ("serve --port 0 --tls-cert a.pem --tls-key a.key", "cannot use the TLS files"),
    ],
)
def test_a_bad_call_gives_status_2_and_one_line(hwsim, line, message):
    status, out, errors = hwsim(line)
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_a_port_in_use_is_named(hwsim):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, errors = hwsim(f"serve --port {taken.getsockname()[1]}")
    assert status == 2
    assert "already in use" in errors


def test_the_server_outlives_its_outputs_reader_and_ends_cleanly_while_hung():
    faults = ["--fault", "drop@1+1", "--fault", "hang@5+600:Dev2"]
    command = [*HWSIM, "serve", "--port", "0", "--speed", "max", "--scenario", "two-cards", *faults]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            sim = Simulator()
            line = process.stdout.readline().decode()
            sim.address = re.fullmatch(r"listening on (127\.0\.0\.1:\d+)\n", line)[1]
            process.stdout.close()
            with Client(sim) as daq:
                assert np.std(read(daq.inputs(), 20_000)) == pytest.approx(4.45, abs=0.1)
                hung = daq.inputs("Dev2/ai0")
                hung.start()
                stub = hung._interpreter._client
                request = nidaqmx._stubs.nidaqmx_pb2.ReadAnalogF64Request(
                    task=hung._handle, num_samps_per_chan=20_000, array_size_in_samps=20_000
                )
                with pytest.raises(grpc.RpcError, match="DEADLINE_EXCEEDED"):
                    stub.ReadAnalogF64(request, timeout=0.3)
                process.terminate()
                assert process.wait(30) == 0
            assert b"Dev2/ai2: furnace2, scale 400" in process.stderr.read()
        finally:
            process.kill()


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make certificates")
def test_mutual_tls_admits_only_a_client_with_a_certificate(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=hwsim"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)

    def devices(*identity):
        credentials = grpc.ssl_channel_credentials(cert.read_bytes(), *identity)
        options = [("grpc.enable_http_proxy", 0)]
        with grpc.secure_channel(sim.address, credentials, options) as channel:
            system = nidaqmx.system.System.remote(nidaqmx.GrpcSessionOptions(channel, ""))
            return system.devices.device_names

    with hwsim_server("--tls-cert", cert, "--tls-key", key, "--tls-client-ca", cert) as sim:
        assert devices(key.read_bytes(), cert.read_bytes()) == ["Dev1"]
        with pytest.raises(nidaqmx.errors.RpcError):
            devices()
        sim.process.send_signal(signal.SIGINT)
        assert sim.process.wait(30) == 0


def test_the_demo_shows_both_customers_and_leaves_nothing_behind(tmp_path):
    with subprocess.Popen(
        [*HWSIM, "demo", "--intervals", "1"],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        shown = demo.stdout.readline()
        children = psutil.Process(demo.pid).children(recursive=True)
        shown += demo.stdout.read()
    assert demo.returncode == 0
    results = re.findall(
        r"(steelworks|neighbour) +Pst ([\d.]+)  TFL [\d.]+  DFL [\d.]+  emission ([\d.]+)", shown
    )
    (_, pst, first), (_, _, second) = sorted(results)
    # Independent fluctuations add roughly as squares.
    assert np.hypot(float(first), float(second)) == pytest.approx(float(pst), rel=0.1)
    assert len(children) >= 3
    assert not psutil.wait_procs(children, timeout=5)[1]
    assert not list(tmp_path.iterdir())
