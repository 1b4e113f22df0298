import subprocess
import sys

import numpy as np
import pytest

import flickerd
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.docs import blocks
from tests.support.recordings import write_wav

SINE = np.sin(2 * np.pi * 50 * np.arange(16_000) / 1600)


def test_the_readme_example_reads_the_standards_test_point(tmp_path, monkeypatch):
    t = np.arange(660 * 1600) / 1600
    # Table 5: 0.894 % at 39 changes a minute is Pst 1 for the 230 V lamp.
    samples = np.sin(2 * np.pi * 50 * t) * (1 + 0.00447 * np.sign(np.sin(np.pi * 39 / 60 * t)))
    monkeypatch.chdir(tmp_path)
    write_wav("furnaces.wav", samples, 1600)
    (example,) = blocks("README.md", "python")
    exec(example, names := {"samples": samples})
    assert (names["pst"][0], names["intervals"][0].pst) == pytest.approx((1, 1), rel=0.01)
    assert "Flicker exceeds" in (tmp_path / "furnaces.html").read_text()


def test_an_impedance_may_be_a_pair_and_may_not_be_zero():
    options = {"i": SINE / 10, "settle_s": 3}
    (record,) = flickerd.meter(SINE, 1600, impedance_ohm=(0.1, 0.3), **options)
    assert (record.thevenin.r_ohm, record.thevenin.x_ohm) == pytest.approx((0.1, 0.3))
    assert record.thevenin.state == "fixed"
    for zero in (0, 0j, (0, 0)):
        with pytest.raises(flickerd.InputError, match=r"impedance_ohm.*would hide") as refusal:
            flickerd.meter(SINE, 1600, impedance_ohm=zero, **options)
        assert refusal.value.settings == ("impedance_ohm",)


def test_dfl_rests_on_the_true_level_and_not_on_a_rounded_one():
    i = SINE * (2 + np.sin(2 * np.pi * 8.8 * np.arange(len(SINE)) / 1600))
    v2, options = 304.45 * np.sqrt(2) * SINE, {"i": i, "impedance_ohm": 1, "settle_s": 3}
    (found,), (given,) = (flickerd.meter(v2, 1600, nominal_v=v, **options) for v in (None, 304.45))
    assert found.dfl == pytest.approx(given.dfl, rel=1e-4)


def test_a_dead_first_phase_leaves_the_others_metered():
    t = np.arange(40 * 1600) / 1600
    # Table 1: 0.25 % at 8.8 Hz is Pinst 1 for the 230 V lamp.
    envelope = 325 * (1 + 0.00125 * np.sin(2 * np.pi * 8.8 * t))
    v2 = [bool(k) * envelope * np.sin(2 * np.pi * (50 * t - k / 3)) for k in range(3)]
    _, b, c, _ = flickerd.meter(v2, 1600, settle_s=30)
    assert (b.pinst_max, c.pinst_max) == pytest.approx((1, 1), rel=0.02)


def test_settling_may_last_longer_than_a_configuration_allows():
    v2 = np.sin(2 * np.pi * 50 * np.arange(3710 * 400) / 400)
    assert flickerd.meter(v2, 400, settle_s=3700)[0].measured_s == pytest.approx(10, abs=0.5)


def test_a_current_gives_the_impedance_and_a_known_one_is_used():
    circuit = Circuit(catalog.load("two-furnaces"))
    v2, i = circuit.record(1920, 90, ["v2", "i"])
    (found,) = flickerd.meter(v2, 1920, i=i)
    truth = circuit.thevenin_ohm("furnace1", 0)
    assert complex(found.thevenin.r_ohm, found.thevenin.x_ohm) == pytest.approx(truth, rel=0.05)
    (fixed,) = flickerd.meter(v2, 1920, i=i, impedance_ohm=truth)
    assert fixed.thevenin.state == "fixed"
    assert found.emission == pytest.approx(fixed.emission, rel=0.05)


@pytest.mark.parametrize(
    ("v2", "options", "cause"),
    [
        (np.zeros((16_000, 3)), {}, "shape"),
        (SINE, {"i": SINE[1:]}, "shape"),
        (SINE * 1j, {}, "real numbers"),
        (SINE, {"rate_hz": 100}, "rate_hz"),
        (SINE, {"lamp_v": 100}, "lamp_v"),
        (SINE, {"nominal_v": -1}, "nominal_v"),
        (SINE, {"impedance_ohm": -1j}, "impedance_ohm"),
        (SINE, {"rate_hz": 8000}, "250 Hz"),
        ([], {}, "silent"),
        (SINE, {}, "settle_s"),
    ],
)
def test_bad_input_names_its_cause(v2, options, cause):
    with pytest.raises(flickerd.InputError, match=cause):
        flickerd.meter(v2, **{"rate_hz": 1600} | options)


@pytest.mark.parametrize(
    ("words", "needed"),
    [(["-m", "flickerd", "--help"], "typer"), (["-c", "import flickerd.client"], "zmq")],
)
def test_help_and_a_subscriber_import_nothing_heavy(words, needed):
    command = [sys.executable, "-X", "importtime", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert needed in imported
    assert not imported & {"scipy", "grpc", "numpy"}
