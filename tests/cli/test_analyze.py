import json
import os
import pty
import re
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import flickerd
from flickerd.cli import main
from flickerd.errors import InputError
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support import docs
from tests.support.recordings import analyze, sampled, write_comtrade, write_csv, write_wav

FLICKERD = [sys.executable, "-m", "flickerd"]


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `flickerd` in this process, and gives its status, output and messages."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["flickerd", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def furnace(tmp_path_factory):
    circuit = Circuit(catalog.load("two-furnaces"))
    samples = circuit.record(1920, 100, ["v1", "v2", "i"])
    return write_wav(tmp_path_factory.mktemp("furnace") / "a.wav", samples), samples, circuit


@pytest.mark.parametrize(("mains_hz", "lamp_v", "percent"), [(50, 230, 0.25), (60, 120, 0.321)])
def test_with_no_options_it_finds_the_system_and_says_so(tmp_path, mains_hz, lamp_v, percent):
    samples = sampled(70, 400, mains_hz=mains_hz, level_v=6350, percent=percent)
    result = analyze(write_wav(tmp_path / "a.wav", samples[0], 400), settle_s=None)
    assert result.first["pinst_max"] == pytest.approx(1, rel=0.02)
    assert (result.first["start"], result.first["flags"]) == ("2000-01-01T00:00:00Z", ["partial"])
    assert result.first["end"].startswith(("2000-01-01T00:00:10", "2000-01-01T00:00:09.9"))
    for assumed in (f"{mains_hz} Hz mains", f"{lamp_v} V lamp", "6350 V"):
        assert assumed in result.said


@pytest.mark.parametrize(
    ("until_s", "factor"), [(14, 0), (19.5, 0), (14, np.nan), (14, 1e-3), (6, 0.7), (6, 10)]
)
def test_a_dead_dipped_or_jumped_stretch_does_not_move_the_nominal(tmp_path, until_s, factor):
    samples = sampled(22, 480, percent=0)
    samples[:, : round(until_s * 480)] *= factor
    assert "level of 120 V" in analyze(write_wav(tmp_path / "a.wav", samples, 480)).said


@pytest.mark.parametrize(
    ("samples", "rate_hz", "message"),
    [
        (np.empty((1, 0)), 1920, "no samples"),
        (np.zeros(9600), 1920, "no mains voltage.*silent"),
        (np.full(9600, np.nan), 1920, "no mains voltage.*without values"),
        (np.random.default_rng(0).normal(size=96_000), 1920, "no mains voltage.*no steady tone"),
        (sampled(5, mains_hz=440), 1920, "no mains voltage.*440 Hz"),
        (sampled(2.5), 1920, "too short.*--settle-s"),
        (sampled(3.5), 1920, "too short.*--settle-s"),
        (sampled(9, 300), 300, "400 Hz or more"),
    ],
    ids=range(8),
)
def test_an_unusable_file_gives_one_message_and_status_2(
    tmp_path, monkeypatch, capsys, samples, rate_hz, message
):
    path = write_wav(tmp_path / "a.wav", samples, rate_hz)
    monkeypatch.setattr(sys, "argv", ["flickerd", "analyze", str(path), "--settle-s", "3"])
    with pytest.raises(SystemExit, match="2"):
        main()
    out, said = capsys.readouterr()
    assert (out, said.count("\n")) == ("", 1)
    assert re.search(message, said)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--mains-hz 55", "--mains-hz 55.*50 or 60"),
        ("--mains-hz 50", "60 Hz mains, but --mains-hz says 50"),
        ("--settle-s nan", "--settle-s"),
        ("--thevenin best", "--thevenin best.*regression"),
        ("--thevenin fixed", "--initial-ohm"),
        ("--thevenin fixed --initial-ohm 0 0", "--initial-ohm 0 0 would hide"),
        ("--topics flicker,status", "status"),
        ("--topics cycles", "--json"),
        ("--start noon", "--start"),
        ("--point a", "--config"),
        ("--limits mv,tfl=1", "--limits.*tfl is not one of"),
    ],
)
def test_a_bad_option_is_named(furnace, command, options, message):
    status, _, said = command("analyze", furnace[0], *options.split())
    assert status == 2
    assert re.search(message, said)


def test_the_command_and_the_function_give_the_same_records_and_notes(furnace, command):
    status, out, said = command("analyze", furnace[0], "--json", "--settle-s", 3, "--limits", "hv")
    result = analyze(furnace[0], limits="hv")
    printed = [json.loads(line) | {"run": ""} for line in out.splitlines()]
    assert (status, printed) == (0, [record | {"run": ""} for record in result.records])
    assert said.splitlines() == result.said.splitlines()
    assert "(--lamp-v)" in said


def test_the_version_is_that_of_the_project(command):
    version = tomllib.loads((docs.ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert command("--version") == (0, f"flickerd {version}\n", "")
    assert flickerd.__version__ == version


def test_an_rms_log_shows_its_estimate_of_plt(tmp_path, command):
    # Table 5: 1.040 % at 39 changes a minute is Pst 1 for the 120 V lamp.
    times = np.arange(7270 * 60) / 60
    volts = 120 * (1 + 0.0052 * np.sign(np.sin(np.pi * 39 / 60 * times)))
    table = command("analyze", write_wav(tmp_path / "log.wav", volts, 60), "--rms")[1]
    assert float(re.search(r"Plt~.*?00:00-02:00 +(\S+)", table, re.S)[1]) == pytest.approx(
        1, rel=0.05
    )


def test_a_recording_that_is_all_gaps_is_refused(tmp_path):
    samples = sampled(9)
    samples[1, ::500] = np.nan
    with pytest.raises(InputError, match="nothing could be measured"):
        analyze(write_wav(tmp_path / "a.wav", samples))


def test_the_impedance_is_found_with_no_base_and_no_guess(furnace):
    found = analyze(furnace[0]).first["thevenin"]
    truth = furnace[2].thevenin_ohm()
    assert abs(complex(found["r_ohm"], found["x_ohm"]) - truth) < 0.1 * abs(truth)
    assert found["x_pu"] is None


def test_threshold_assumes_a_base_and_says_so(furnace):
    result = analyze(furnace[0], thevenin="threshold", initial_ohm=(1, 5))
    assert result.first["thevenin"]["x_pu"] > 0
    assert "Assumed a base" in result.said


def test_integer_samples_give_flicker_but_no_ohms(furnace, tmp_path):
    samples = furnace[1] / (1.2 * abs(furnace[1]).max(axis=1)[[0, 0, 2], None])
    result = analyze(write_wav(tmp_path / "a.wav", samples, subtype="PCM_24"), nominal_v=66_400)
    record = result.first
    assert record["emission"] == pytest.approx(analyze(furnace[0]).first["emission"], rel=0.03)
    assert record["thevenin"]["x_ohm"] is record["line"] is record["p_w"] is None
    assert record["flags"] == ["partial"]
    assert "uncalibrated" in result.said


def test_integer_samples_at_full_scale_are_clipped(tmp_path):
    path = write_wav(tmp_path / "a.wav", np.clip(sampled(6)[0] / 168, -1, 1), subtype="PCM_16")
    assert "clipped" in analyze(path).first["flags"]


def test_a_reversed_current_is_warned_of(furnace, tmp_path):
    path = write_wav(tmp_path / "a.wav", furnace[1][:, :38_400] * [[1], [1], [-1]])
    assert re.search("Warning: .*revers", analyze(path).said)


def test_three_phases_give_four_records_in_a_table_of_80_columns(tmp_path, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80")
    circuit = Circuit(catalog.load("three-phase"))
    signals = [f"{name}.{phase}" for name in ("i", "v2") for phase in "abc"]
    path = write_wav(tmp_path / "a.wav", circuit.record(1920, 20, signals))
    options = {"v2": "4,5,6", "i": "1,2,3", "start": "2026-01-05T07:00+01:00"}
    records = analyze(path, **options).of("flicker")
    assert [r["phase"] for r in records] == ["a", "b", "c", "positive"]
    flags = [f"--{name}={value}" for name, value in options.items()]
    table = command("analyze", path, "--settle-s=3", *flags)[1]
    assert max(map(len, table.splitlines())) <= 80
    assert re.search(rf"06:00-06:00 +b +{records[1]['pst']:.3f} ", table)
    assert "…" not in table


def test_topics_choose_what_is_printed(tmp_path):
    path = write_wav(tmp_path / "a.wav", sampled(40))
    result = analyze(path, topics="spectrum,live,cycles")
    assert not result.of("flicker")
    assert len(result.of("live")) > 30
    assert sum(len(r["v2_rms"]) for r in result.of("cycles")) == pytest.approx(2400, abs=60)
    (spectrum,) = result.of("spectrum")
    assert spectrum["dominant_hz"] == pytest.approx(8.8, abs=0.3)
    assert all(spectrum[part] for part in ("groups", "pairs", "histograms", "legacy"))


def test_a_report_is_judged_by_the_limits_given(tmp_path):
    path = write_wav(tmp_path / "a.wav", sampled(604, 400)[0], 400)
    result = analyze(path, report=tmp_path / "week.html", limits="mv,plt=0.65")
    assert result.events("limit")[0]["limit"] == 0.9
    page = (tmp_path / "week.html").read_text()
    assert "0.65" in page
    assert "a.wav" in page


def test_a_terminal_gets_a_progress_bar_and_a_closed_pipe_is_no_error(furnace):
    screen, terminal = pty.openpty()
    command = [*FLICKERD, "analyze", furnace[0], "--json", "--topics", "cycles"]
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        assert json.loads(run.stdout.readline())["topic"] == "cycles"
        run.stdout.close()
    shown = os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)
    assert run.returncode == 0
    assert b"Metering" in shown
    assert b"Error" not in shown


def test_the_manuals_commands_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    samples = sampled(63, 480)
    write_wav(tmp_path / "feeder.wav", samples, 480)
    write_comtrade(tmp_path / "bay3.cfg", samples, [(480, 30_240)], names=("UA", "IA"))
    log = np.full((3, 4000), [[120], [500], [100]])
    write_csv(tmp_path / "log.csv", np.arange(4000) / 60, log, header="t,U,P,Q")
    (tmp_path / "class-a.csv").write_text("Time,Pst\n2026-01-05 00:10,0.5\n2026-01-05 00:20,0.6\n")
    lines = "".join(docs.blocks("docs/recordings.md", "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if "--config" not in line]
    assert len(commands) > 4
    for command in commands:
        monkeypatch.setattr(sys, "argv", command)
        with pytest.raises(SystemExit, match="0"):
            main()
        assert capsys.readouterr().out
