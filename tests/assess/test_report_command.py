import re
import shlex
import subprocess
import sys
from datetime import timedelta

import pytest

from flickerd.cli.report import command
from flickerd.errors import InputError
from flickerd.store.writer import Store
from tests.support.docs import ROOT, blocks
from tests.support.intervals import START, intervals


@pytest.fixture
def config(tmp_path):
    """The manual's two points, each with a quiet day's first hours and a loud day's."""
    store = Store(tmp_path / "store", "north")
    for point in ("furnace1", "furnace2"):
        store.add(intervals(24, point=point, pst=0.3, emission=0.1, background=0.2), {})
        store.add(intervals(24, START + timedelta(days=7), point, pst=2.0), {})
    store.close()
    cards = (ROOT / "config/simulator.toml").read_text().split("[[point]]")[0]
    (points,) = blocks("docs/reports.md", "toml")
    path = tmp_path / "site.toml"
    path.write_text(f'{cards}{points}\n[store]\ndirectory = "store"\n')
    return path


def test_the_manuals_commands_report_the_period_and_point_that_they_name(config):
    lines = [line for block in blocks("docs/reports.md", "sh") for line in block.splitlines()]
    for line in lines:
        if line.startswith("flickerd report"):
            words = [sys.executable, "-m", *shlex.split(line)]
            assert subprocess.check_output(words, cwd=config.parent) == b""
    verdicts = r"Verdict for (\w+).*?<h3>Flicker (exceeds|is within)"
    everything, one = ((config.parent / n).read_text() for n in ("all.html", "week.html"))
    assert re.findall(verdicts, everything, re.S) == [
        ("furnace1", "exceeds"),
        ("furnace2", "exceeds"),
    ]
    assert re.findall(verdicts, one, re.S) == [("furnace1", "is within")]
    assert "This load is within its allocation" in one


def test_a_plt_that_runs_past_the_end_is_not_counted(config):
    command(config, out := config.with_name("r.html"), until="2026-01-05T04:00+01:00")
    assert "<b>18 of 1008</b>" in out.read_text()
    assert "<b>1 of 84</b>" in out.read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": "last week"}, "not a time"),
        ({"since": "2026-01-06", "until": "2026-01-05"}, "not after"),
        ({"since": "2030-01-01"}, "nothing to report"),
        ({"point": ["kiln"]}, "It has: furnace1, furnace2"),
        ({"out": "site.toml"}, "would overwrite"),
        ({"out": "store/flickerd.db"}, "would overwrite"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(config, options, message):
    with pytest.raises(InputError, match=message):
        command(config, **options | {"out": config.parent / options.get("out", "r.html")})
