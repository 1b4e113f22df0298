import io
import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest
from rich.console import Console

from flickerd.cli.watch import screen as watch_screen
from flickerd.cli.watch.lines import PlainLines
from flickerd.cli.watch.screen import Screen
from flickerd.config.load import load
from flickerd.records import Impedance, Live, Plt
from tests.support.outputs import INTERVAL, START, Station, event, flicker, outputs_config, status
from tests.support.service import flickerd, write_config

Z = Impedance(method="regression", state="tracking", r_ohm=1.31, x_ohm=5.32, uncertainty_pct=1.6)
RESULTS = {
    "tfl": 1.11,
    "dfl": 0.92,
    "emission": 0.93,
    "background": 0.54,
    "direction": "downstream",
}


def live(point="furnace1", phase=None, pinst=4.0):
    levels = {"v2_rms": 66395, "i_rms": 412, "p_w": -21e6, "q_var": -15e6, "frequency_hz": 60}
    values = {"pinst": pinst, "pst": 2.11, "tfl": 2.12, "dfl": 2.13, "thevenin": Z}
    return Live(point=point, phase=phase, start=START, end=START, **levels, **values)


def drawn(records, problem=None):
    console = Console(file=io.StringIO(), width=80, height=24)
    screen = Screen(console, "tcp://127.0.0.1:5556")
    for record in records:
        screen.add(record)
    screen._problem = problem
    console.print(screen.draw())
    return console.file.getvalue()


@pytest.fixture
def station(tmp_path):
    with Station(outputs_config(tmp_path)) as running:
        yield running


def test_one_point_shows_everything():
    interval = flicker(flags=["dip"], cautions=["fast_fluctuation"], **RESULTS)
    text = drawn([status(), live(pinst=1), live(), interval, event(count=2, message="v2 fell")])
    for part in (
        "measuring",
        "66.39 kV",
        "-21.00 MW",
        "1.31 + j5.32 Ω ± 1.6 %",
        "██",
        "dip ×2: v2 fell",
    ):
        assert part in text
    assert "00:10 furnace1 1.25 1.11 0.92 0.93 0.54 downstream dip, fast" in " ".join(text.split())


def test_bounds_stand_beside_the_emission_and_a_null_direction_is_undecided(capsys):
    results = RESULTS | {"direction": None, "emission_low": 0.4, "emission_high": 1.2}
    record = flicker(0, "steelworks", phase="ca", cautions=["impedance_unsettled"], **results)
    assert "s ca 1.25 1.11 0.92 0.93 (0.40-1.20) 0.54 undecided Z?" in " ".join(
        drawn([record]).split()
    )
    PlainLines().add(record)
    assert "0.93 (0.40-1.20)  background 0.54  direction undecided" in capsys.readouterr().out


@pytest.mark.parametrize("phases", [[None], ["a", "b", "c", "positive"]])
@pytest.mark.parametrize("points", [1, 2, 16])
def test_a_busy_site_fits_80_by_24_with_no_number_cut(points, phases):
    records = []
    for point in (f"a long name for furnace {n}" for n in range(points)):
        records.append(status("degraded", point, reason="why " * 99, warnings=["odd " * 99] * 2))
        for phase in phases:
            times = {"start": START, "end": START + 12 * INTERVAL}
            records += [live(point, phase), Plt(point=point, phase=phase, intervals=12, **times)]
        for n in range(30):
            records += [flicker(n, point, phase=phase, **RESULTS) for phase in phases]
            records.append(event(point=point, message="long " * 50))
    lines = drawn(records, "Nothing is arriving " * 7).splitlines()
    assert len(lines) <= 23
    assert max(map(len, lines)) <= 80
    assert sum(line.endswith("2.13") for line in lines) >= len(phases)
    assert any(line.startswith("05:00") and "downstream" in line for line in lines)


def test_points_that_do_not_fit_take_turns(monkeypatch):
    monkeypatch.setattr(watch_screen, "PAGE_S", 1e-7)
    records = [live(f"point{n}") for n in range(5)]
    assert {"point4" in drawn(records) for _ in range(30)} == {True, False}


def test_users_text_is_neither_markup_nor_control_codes():
    text = drawn([status(), event(point="[/b]:+1:", message="[red]x\x1b[2J\ny")])
    assert "[/b]:+1: dip: [red]x?[2J?y" in text


def test_silence_is_explained_and_the_old_state_is_marked_as_old():
    assert "Waiting for the service" in drawn([])
    assert "It stopped.\nlast heard: measuring" in drawn([status()], "It stopped.")


def test_a_pipe_gets_plain_lines_and_partial_intervals_do_not_count(station):
    station.send(flicker(0, flags=["partial"]), *(flicker(n, **RESULTS) for n in (1, 2, 3)))
    command = flickerd("watch", station.endpoint, "--query", station.query, "--intervals", 2)
    lines = subprocess.check_output(command, text=True, timeout=60).splitlines()
    assert len(lines) == 3
    assert lines[-1] == (
        "2026-01-05T00:30:00Z  furnace1  Pst 1.25  TFL 1.11  DFL 0.92  "
        "emission 0.93  background 0.54  direction downstream"
    )


def test_json_is_one_record_a_line_until_a_signal(station):
    command = flickerd("watch", station.endpoint, "--json")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watch:
        station.await_subscriber()
        station.send(status(), flicker())
        records = [json.loads(watch.stdout.readline()) for _ in range(2)]
        watch.send_signal(signal.SIGTERM)
        assert watch.communicate(timeout=60) == (b"", b"")
    assert watch.returncode == 0
    assert records[::-1] == station.ask(op="latest")["records"]


def test_a_terminal_is_left_with_the_last_screen(station):
    station.send(flicker(**RESULTS))
    ours, theirs = pty.openpty()
    command = flickerd("watch", station.endpoint, "--query", station.query, "--intervals", 1)
    with subprocess.Popen(command, stdout=theirs, env=os.environ | {"TERM": "xterm"}) as watch:
        os.close(theirs)
        output = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                output += chunk
    os.close(ours)
    assert watch.returncode == 0
    assert b"downstream" in output.split(b"\x1b[?1049l")[1]


def test_repeated_limit_events_leave_room_for_the_others():
    limits = [event("limit", message="pst is over its limit") for _ in range(200)]
    text = drawn([status(), event(message="v2 fell"), *limits])
    assert "v2 fell" in text
    assert text.count("over its limit") == text.count("limit ×200") == 1


def test_a_configuration_gives_the_sockets_and_the_time_zone(tmp_path):
    path = write_config(tmp_path, {"Dev1": None})
    path.write_text(f'time_zone = "Asia/Kathmandu"\n{path.read_text()}')
    with Station(load(path)) as running:
        running.send(flicker(), status())
        command = flickerd("watch", "--config", path, "--intervals", 1)
        assert "05:55" in subprocess.check_output(command, text=True, timeout=60)
