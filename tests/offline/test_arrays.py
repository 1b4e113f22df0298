import subprocess
import sys

import numpy as np
import pytest

import flickerd
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.docs import blocks

SINE = np.sin(2 * np.pi * 50 * np.arange(16_000) / 1600)


def test_the_readme_example_reads_the_standards_test_point(capsys):
    t = np.arange(660 * 1600) / 1600
    # Table 5: 0.894 % at 39 changes a minute is Pst 1 for the 230 V lamp.
    samples = np.sin(2 * np.pi * 50 * t) * (1 + 0.00447 * np.sign(np.sin(np.pi * 39 / 60 * t)))
    (example,) = (code for code in blocks("README.md", "python") if "flickerd.meter" in code)
    exec(example, {"samples": samples})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(1, rel=0.01)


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


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "flickerd", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"scipy", "grpc", "numpy"}
