import json
import re
import subprocess
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flickerd import InputError
from flickerd.cli.compare import command
from flickerd.store.writer import Store
from tests.support.intervals import START, intervals
from tests.support.logs import by_phase, ends, furnace, write_log
from tests.support.pqdif import Channel, write_pqdif
from tests.support.service import flickerd, point, write_config

TRUTH = furnace(288)
# Ours reads 3 % high, and the other meter has 1 % of noise.
OURS = 1.03 * TRUTH
THEIRS = np.round(TRUTH * np.random.default_rng(2).normal(1, 0.01, TRUTH.shape), 3)


def site(directory, pst=OURS, phases="abc", start=START, flagged=(), points=None):
    store = Store(directory / "store", "north")
    for phase, row in zip(phases, pst, strict=False):
        flags = [["dip"] * (k in flagged and phase != "b") for k in range(len(row))]
        store.add(intervals(len(row), start, "furnace1", phase=phase, pst=row, flags=flags), {})
    store.close()
    return write_config(directory, {"Dev1": None}, points)


@pytest.fixture
def compare(capsys):
    def run(config, log, **options):
        command([log], config, as_json=True, **options)
        out, err = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()], err

    return run


def test_the_command_finds_a_bias_of_3_percent_and_an_offset_of_an_hour(tmp_path):
    config, page = site(tmp_path, flagged=(10, 11, 50)), tmp_path / "page.html"
    # The log goes on for five intervals more, and has nonsense wherever either meter flags.
    logged = np.hstack([THEIRS, np.ones((3, 5))])
    logged[:, [10, 11, 50, 70]] = 9
    columns = by_phase(logged) | {"Flag": 1 * np.isin(np.arange(293), (50, 70))}
    log = write_log(tmp_path / "<b>.csv", ends(293, late_s=3600), columns)
    arguments = flickerd("compare", "--config", config, log, "--json", "--out", page)
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert [each["phase"] for each in found] == ["a", "b", "c"]
    for each, ours in zip(found, np.delete(OURS, [10, 11, 50, 70], axis=1), strict=True):
        # Three standard errors of each.
        assert each["bias_pct"] == pytest.approx(3, abs=0.25)
        assert each["scatter_pct"] == pytest.approx(1.03, abs=0.2)
        assert (each["offset_s"], each["offset_changes"]) == (3600, [])
        counts = [each[name] for name in ("intervals", "flagged_log", "flagged_ours", "unmatched")]
        assert counts == [284, 2, 2, 5]
        assert each["pst_95"] == np.sort(ours)[269]
        assert (each["start"], each["end"]) == ("2026-01-05T00:00:00Z", "2026-01-07T00:00:00Z")
    html = page.read_text()
    assert (html.count("<svg"), "&lt;b&gt;.csv" in html, "1 h ahead of" in html) == (5, True, True)
    assert "Warning" not in done.stderr


def test_the_text_for_one_phase_and_a_pqdif_log_that_is_behind(tmp_path, capsys):
    config = site(tmp_path, 0.9 * TRUTH, [None])
    channel = Channel("U", 600.0 * np.arange(-8, 280), TRUTH[0], "a", logs="FLKR_PST")
    command([write_pqdif(tmp_path / "a.pqd", [channel])], config)
    text = " ".join(capsys.readouterr().out.split())
    assert "flickerd reads -10.0 % against the log, with a scatter of 0.0 %." in text
    assert "1 h 30 min behind flickerd's" in text


@pytest.mark.parametrize(
    ("day", "offsets_s", "since"),
    [((3, 28), [3600, 7200], "03-29T0[23]"), ((10, 24), [7200, 3600], "10-25T0[123]")],
)
def test_a_log_in_local_time_across_a_change_of_the_clocks(
    tmp_path, compare, day, offsets_s, since
):
    start = datetime(2026, *day, tzinfo=UTC)
    config = site(tmp_path, start=start)
    times = [time.astimezone(ZoneInfo("Europe/Berlin")) for time in ends(288, start)]
    log = write_log(tmp_path / "log.csv", times, by_phase(THEIRS))
    (found, *_), _ = compare(config, log)
    (change,) = found["offset_changes"]
    assert [found["offset_s"], change["offset_s"]] == offsets_s
    assert re.search(since, change["since"])
    assert found["scatter_pct"] == pytest.approx(1.03, abs=0.2)
    assert found["intervals"] == (288 if day[0] == 3 else 276)
    (found, *_), _ = compare(config, log, time_zone="Europe/Berlin")
    assert (found["offset_s"], found["offset_changes"], found["intervals"]) == (0, [], 288)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (OURS, furnace(288, seed=5)),
        (np.full((3, 288), 1.03), np.ones((3, 288))),
        (np.tile(OURS[:, :12], 24), np.tile(TRUTH[:, :12], 24)),
    ],
    ids=["unrelated", "steady", "repeating"],
)
def test_no_offset_is_claimed_unless_it_is_clear(tmp_path, compare, ours, theirs):
    config = site(tmp_path, ours)
    log = write_log(tmp_path / "log.csv", ends(288, late_s=3600), by_phase(theirs))
    (found, *_), err = compare(config, log)
    assert (found["offset_s"], found["intervals"]) == (None, 282)
    assert "only if the clocks agree" in err
    (found, *_), _ = compare(config, log, offset_min=60)
    assert (found["offset_s"], found["intervals"]) == (3600, 288)


def test_phases_that_are_swapped_are_named(tmp_path, compare):
    config = site(tmp_path)
    log = write_log(tmp_path / "log.csv", ends(288), by_phase(THEIRS[[1, 2, 0]]))
    assert "A, B, C fit the log's C, A, B" in compare(config, log)[1]
    found, err = compare(config, log, v2="Pst L3,Pst L1,Pst L2")
    assert [each["bias_pct"] for each in found] == pytest.approx([3] * 3, abs=0.25)
    assert "Warning" not in err


def test_one_phase_against_three(tmp_path, compare):
    lone = write_log(tmp_path / "lone.csv", ends(288), {"Pst L2": THEIRS[1]})
    (found,), _ = compare(site(tmp_path / "three"), lone)
    assert (found["phase"], found["scatter_pct"] < 1.3) == ("b", True)
    log = write_log(tmp_path / "log.csv", ends(288), by_phase(THEIRS))
    found, err = compare(site(tmp_path / "one", OURS[2:], [None]), log)
    assert [(each["log_phase"], each["scatter_pct"] < 1.3) for each in found] == [
        ("a", False),
        ("b", False),
        ("c", True),
    ]
    assert "set against each" in err


def test_flicker_too_low_for_a_bias(tmp_path, compare):
    config, page = site(tmp_path, OURS / 20), tmp_path / "page.html"
    log = write_log(tmp_path / "log.csv", ends(288), by_phase(TRUTH / 20))
    (found, *_), _ = compare(config, log, out=page)
    assert (found["bias_pct"], found["agreeing"]) == (None, 288)
    assert "Too few intervals" in page.read_text()


@pytest.mark.parametrize(
    ("name", "start", "options", "message"),
    [
        ("Pst L{}", START + timedelta(days=30), {}, "log covers 2026-02-04 00:00 to"),
        ("Pst L{}", START, {"since": "2027-01-01"}, "Widen `since`"),
        ("Pst L{}", START, {"offset_min": 15}, "whole intervals"),
        ("Pst L{}", START, {"point": None}, "furnace1, furnace2"),
        ("Pst U12", START, {}, "between lines"),
    ],
)
def test_refusals(tmp_path, compare, name, start, options, message):
    config = site(tmp_path, OURS[:, :12], points=[point(), point("furnace2", v1=3, v2=4, i=5)])
    log = write_log(tmp_path / "log.csv", ends(288, start), by_phase(THEIRS, name))
    with pytest.raises(InputError, match=message):
        compare(config, log, **{"point": "furnace1"} | options)
