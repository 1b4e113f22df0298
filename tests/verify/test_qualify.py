import cmath
import json
import math
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from flickerd.cli.qualify import command
from flickerd.config.schema import Thevenin
from flickerd.errors import FlickerdError, InputError
from flickerd.measure.flicker import iec_tables
from flickerd.verify import waveforms as signals
from flickerd.verify.cases import TABLES, cases
from flickerd.verify.qualify import run
from tests.support.docs import blocks, section


def named(case):
    return f"{case.system.lamp_v} V {case.system.mains_hz} Hz, {case.point}"


@pytest.mark.parametrize(
    "case", [c for c in cases("5") if c.system in ((120, 60), (230, 50))], ids=named
)
def test_table_5_reads_within_one_percent_at_32_samples_a_cycle(case):
    assert case.rate_hz == 32 * case.system.mains_hz
    assert run(case).measured == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("table", [name for name in TABLES if name != "5"])
def test_the_quick_points_of_each_table_pass(table):
    results = [run(case) for case in cases(table, quick=True)]
    assert results
    assert [(named(r.case), r.measured) for r in results if not r.passed] == []


def test_the_full_run_has_every_point_of_every_table():
    counts = {name: len(list(cases(name))) for name in ("1", "2", "5", "scaled", "6", "8", "10")}
    assert counts == {"1": 150, "2": 168, "5": 28, "scaled": 112, "6": 4, "8": 4, "10": 16}


def test_the_twelve_generator_points_are_held_to_one_percent():
    assert [(case.low, case.high) for case in cases("emission")] == [(1.98, 2.02)] * 12


def test_a_fixed_impedance_gives_the_generators_coefficient_too():
    *_, generator = cases("emission")
    # A steady load beside it keeps the power flowing in, so the wiring is in no doubt.
    steady = signals.tones(60)
    case = replace(generator, current=lambda *at: generator.current(*at) + 2 * steady(*at))
    z_ohm = cmath.rect(1 / 50, math.radians(85))
    fixed = Thevenin(method="fixed", initial_ohm=(z_ohm.real, z_ohm.imag))
    assert run(case, thevenin=fixed).measured == pytest.approx(2, rel=0.01)


def test_without_oversampling_the_31st_harmonic_does_read_as_flicker():
    case = replace(next(cases("alias")), oversample=1, settle_s=10, measure_s=20)
    assert run(case).measured > 0.5


def test_json_gives_one_object_a_point_and_nothing_else():
    call = [sys.executable, "-m", "flickerd", "qualify", "--tables", "8,6", "--quick", "--json"]
    rows = [json.loads(line) for line in subprocess.check_output(call).splitlines()]
    assert [(row["table"], row["lamp_v"], row["passed"]) for row in rows] == [
        ("8", 120, True), ("8", 230, True), ("6", 120, True), ("6", 230, True),
    ]  # fmt: skip
    assert all(row["error_pct"] == pytest.approx(100 * row["measured"] - 100) for row in rows)


def test_a_point_out_of_tolerance_fails_the_command(monkeypatch, capsys):
    too_deep = signals.sinusoidal(60, 8.8, 1.02 * iec_tables.TABLE_1[120, 60][8.8])
    case = replace(next(cases("1")), signal=too_deep)
    monkeypatch.setitem(TABLES, "1", ("Too deep", lambda _: [case]))
    with pytest.raises(FlickerdError, match="4 of 4 test points failed") as raised:
        command(tables="1")
    assert raised.value.exit_status == 1
    assert "FAIL" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "why"), [("7", "only lists"), ("x", "no table 'x'")])
def test_an_unknown_table_is_refused_with_the_known_ones(name, why):
    with pytest.raises(InputError, match=f"{why}.*scaled"):
        command(tables=name)


def test_every_scaled_point_is_held_to_two_percent_but_the_four_largest_steps():
    scaled = list(cases("scaled"))
    largest = [case for case in scaled if case.reference_pct]
    assert [(c.point[:10], c.low, c.high) for c in largest] == [("1 a minute", 4.75, 5.25)] * 4
    for case in (case for case in scaled if case not in largest):
        assert (case.low, case.high) == pytest.approx((0.98 * case.expected, 1.02 * case.expected))


def test_the_largest_step_passes_only_within_half_a_percent_of_the_reference_meter():
    result = run(next(c for c in cases("scaled") if c.reference_pct and c.system == (120, 50)))
    assert result.passed
    assert result.case.high / result.case.low == pytest.approx(1.005 / 0.995)


def test_the_manuals_options_are_the_commands():
    (block,) = blocks("docs/accuracy.md#conformance", "sh")
    named = set(re.findall(r"^\| `(\w+)` \|", section("docs/accuracy.md#conformance"), re.M))
    assert named | {"9"} == set(TABLES)
    usage = subprocess.check_output(
        [sys.executable, "-m", "flickerd", "qualify", "--help"], text=True, env={"NO_COLOR": "1"}
    )
    assert all(option in usage for option in re.findall(r"--\w+", block))
