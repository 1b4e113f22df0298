import json
import re
import shlex
import subprocess
import sys
import tomllib

import soundfile

from flickerd.config.schema import SpectrumSection
from flickerd.measure.flicker.iec_tables import TABLE_5
from flickerd.sources.curve_file import load_curves
from tests.support.docs import ROOT, blocks
from tests.support.spectrum import RATE_HZ, modulated


def test_the_analyze_example_gives_every_part_and_the_report(tmp_path):
    soundfile.write(tmp_path / "furnace.wav", modulated(70, {10: 0.5}), RATE_HZ, "FLOAT")
    command = [sys.executable, "-m", *shlex.split(blocks("docs/spectrum.md", "sh")[0]), "--json"]
    lines = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout
    (record,) = (r for r in map(json.loads, lines.splitlines()) if r["topic"] == "spectrum")
    assert all(record[field] for field in ("groups", "pairs", "histograms", "envelope", "legacy"))
    assert "single tone is at 10.00 Hz" in (tmp_path / "furnace.html").read_text("utf-8")


def test_the_configuration_example_is_valid():
    (line,) = re.findall(
        r"^    (spectrum = .*)", (ROOT / "docs/spectrum.md").read_text("utf-8"), re.M
    )
    assert SpectrumSection(**tomllib.loads(line)["spectrum"]).parts == ("groups", "envelope")


def test_the_curve_example_holds_points_of_table_5(tmp_path):
    (tmp_path / "curve.csv").write_text(blocks("docs/spectrum.md", "csv")[0])
    curve = load_curves(SpectrumSection(flicker_curve_file=tmp_path / "curve.csv"))["flicker_curve"]
    assert tuple(TABLE_5[120, 60][round(120 * hz)] for hz in curve.frequency_hz) == curve.values
