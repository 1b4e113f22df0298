"""`analyze --jobs` and `--scheduler`, with real processes and a real cluster on loopback.

Dask is never imported here, since it changes how the whole process pickles exceptions.
"""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

import flickerd
from tests.support.recordings import write_wav
from tests.support.splitting import RATE_HZ, assert_alike, dumped, site

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

DIES_AT_ITS_FIRST_TASK = """
import os, signal

class Dies:
    def transition(self, key, start, finish, **_):
        if finish == "executing":
            os.kill(os.getpid(), signal.SIGKILL)

def dask_setup(worker):
    worker.plugins["dies"] = Dies()
"""


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return write_wav(tmp_path_factory.mktemp("jobs") / "a.wav", site(3900), RATE_HZ)


@pytest.fixture
def start():
    """Starts a Python module in a group of its own, and ends it with the test."""
    with ExitStack() as stack:

        def start(*words, **options):
            process = subprocess.Popen(
                [sys.executable, "-m", *map(str, words)],
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
                **options,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def busy(start, recording):
    """A long analysis that has given its first record, and the processes that it started."""
    links = [recording.with_name(f"{k}.wav") for k in range(20)]
    for link in links:
        link.exists() or link.symlink_to(recording)

    def begin(*options):
        command = start("flickerd", "analyze", *links, "--json", *options)
        assert json.loads(command.stdout.readline())["seq"] == 1
        return command, psutil.Process(command.pid).children(recursive=True)

    return begin


def assert_ended(processes):
    _, alive = psutil.wait_procs(processes, timeout=60)
    assert not [each for each in alive if each.status() != psutil.STATUS_ZOMBIE]


def test_a_script_with_no_main_guard_gets_the_records_of_one_job(tmp_path, recording):
    script = tmp_path / "script.py"
    script.write_text(
        "import flickerd\n"
        f"for record in flickerd.analyze({str(recording)!r}, jobs=2).records:\n"
        "    print(record.model_dump_json())\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert not done.stderr
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert_alike(found, dumped(flickerd.analyze(recording)))


@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.long)]
)
def test_ctrl_c_or_sigterm_stops_every_process_with_no_traceback(busy, number):
    command, children = busy("--jobs", 2)
    assert len(children) >= 2
    # Only the command may act on Ctrl-C: a process that is idle just then would print a traceback.
    for child in children:
        child.send_signal(signal.SIGINT)
    for _ in range(20):
        assert command.stdout.readline()
    (os.killpg if number == signal.SIGINT else os.kill)(command.pid, number)
    output, messages = command.communicate()
    assert command.returncode == 128 + number
    assert not re.search("Traceback|KeyboardInterrupt|leaked", messages)
    assert all(json.loads(line) for line in output.splitlines())
    assert_ended(children)


@pytest.mark.long
def test_a_killed_process_is_one_message_and_status_1(busy):
    command, children = busy("--jobs", 2)
    next(child for child in children if "popen_loky" in " ".join(child.cmdline())).kill()
    messages = command.communicate()[1]
    assert command.returncode == 1
    assert "was killed" in messages.splitlines()[-1]
    assert "Traceback" not in messages
    assert_ended(children)


@pytest.mark.long
def test_no_process_outlives_a_killed_command(busy):
    command, children = busy("--jobs", 2)
    command.kill()
    assert_ended(children)


def logged(process, pattern):
    for line in process.stderr:
        if found := re.search(pattern, line):
            return found
    raise AssertionError(f"it ended before {pattern}")


@pytest.fixture
def cluster(start, tmp_path):
    """Gives the address, the scheduler, and what adds a worker for each list of options."""
    scheduler = start("dask", "scheduler", "--port", 0, *LOOPBACK, cwd=tmp_path)
    address = logged(scheduler, r"Scheduler at:\s+(\S+)")[1]

    def workers(*each):
        options = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path, *LOOPBACK]
        started = [start("dask", "worker", address, *options, *more, cwd=tmp_path) for more in each]
        for worker in started:
            logged(worker, "Registered to")
        return started

    return address, scheduler, workers


def test_a_cluster_that_loses_a_worker_gives_the_records_of_one_job(
    tmp_path, start, recording, cluster
):
    address, _, add_workers = cluster
    words = "flickerd", "analyze", recording.name, "--json", "--scheduler", address
    assert "has no workers" in start(*words, cwd=recording.parent).communicate()[1]
    (script := tmp_path / "dies.py").write_text(DIES_AT_ITS_FIRST_TASK)
    workers = add_workers(["--preload", script], [])
    command = start(*words, cwd=recording.parent)
    output, messages = command.communicate()
    assert command.returncode == 0, messages
    assert workers[0].wait() == -signal.SIGKILL
    found = [json.loads(line) for line in output.splitlines()]
    assert_alike(found, dumped(flickerd.analyze(recording)))


@pytest.mark.long
@pytest.mark.parametrize("ending", ["ctrl-c", "scheduler"])
def test_a_run_on_a_cluster_ends_with_no_traceback(busy, cluster, ending):
    address, scheduler, add_workers = cluster
    add_workers([])
    command, _ = busy("--scheduler", address)
    if ending == "ctrl-c":
        command.send_signal(signal.SIGINT)
    else:
        scheduler.kill()
    messages = command.communicate()[1]
    assert command.returncode == (130 if ending == "ctrl-c" else 1)
    assert "Traceback" not in messages, messages
    assert ending == "ctrl-c" or "lost a piece" in messages


@pytest.mark.parametrize(
    "address", ["127.0.0.1:x", "foo://127.0.0.1:1", pytest.param(None, marks=pytest.mark.long)]
)
def test_an_address_with_no_scheduler_is_one_message_and_status_2(start, recording, address):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = address or f"127.0.0.1:{unheard.getsockname()[1]}"
        command = start("flickerd", "analyze", recording, "--scheduler", address)
        (message,) = command.communicate()[1].splitlines()
    assert command.returncode == 2
    assert f"--scheduler {address}: no Dask scheduler answers" in message


def test_without_dask_the_message_names_the_extra(monkeypatch, recording):
    monkeypatch.setitem(sys.modules, "dask", None)
    with pytest.raises(flickerd.InputError, match=r"\[dask\]"):
        flickerd.analyze(recording, scheduler="127.0.0.1:1")
