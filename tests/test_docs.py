"""The manual's links, and its walk-through."""

import re
import shlex
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from flickerd.cli import main
from flickerd.config.load import load
from flickerd.store.writer import Store
from hwsim import catalog
from tests.support.docs import ROOT, blocks, headings, section
from tests.support.intervals import intervals

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WALK = "docs/walkthrough.md"
COMMANDS = [line for block in blocks(WALK, "sh") for line in block.splitlines()]


def resolves(link, page):
    name, _, anchor = link.partition("#")
    path = page.parent / name if name else page
    if not (anchor and path.is_file()):
        return path.exists()
    return [name for name, _, _ in headings(path.read_text("utf-8"))].count(anchor) == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_to_just_one_heading(page):
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', page.read_text("utf-8"))
    assert [link for link in links if not resolves(link, page)] == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/([\w-]+\.md)", section("README.md#manual"))
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_every_page_that_the_source_names_exists():
    named = {
        link
        for folder in ("flickerd", "hwsim", "benchmarks", "config", "systemd")
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
        for link in re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", path.read_text("utf-8", "replace"))
    }
    assert named
    assert {link for link in named if not resolves(link, PAGES[0])} == set()


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, language in (("site.toml", "toml"), ("class-a.csv", "csv")):
        (tmp_path / name).write_text(*blocks(WALK, language))
    return load(tmp_path / "site.toml")


def test_the_walk_through_is_wired_as_its_simulator_is(site):
    scenario = catalog.load(re.search(r"--scenario (\S+)", COMMANDS[0])[1])
    wired = [scenario.card[0].inputs[c.channel.split("/")[1]] for c in site.point[0].channels]
    assert wired == ["v2.a", "v2.b", "v2.c", "i.a", "i.b", "i.c"]
    scales = [scenario.voltage_scale] * 3 + [scenario.current_scale] * 3
    assert [channel.scale for channel in site.point[0].channels] == scales


@pytest.mark.parametrize("line", COMMANDS[1:])
def test_the_walk_through_uses_real_options(line, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [*line.split()[:2], "--help"])
    with pytest.raises(SystemExit, match="0"):
        main()
    usage = capsys.readouterr().out
    assert set(re.findall(r"--[\w-]+", line)) <= set(re.findall(r"--[\w-]+", usage))


def test_the_walk_through_exports_compares_and_reports_its_hour(site, tmp_path):
    store = Store(site.store.directory, site.site)
    store.add(intervals(6, datetime(2026, 1, 5, 6, tzinfo=UTC), "steelworks", pst=2.5), {})
    store.close()
    for line in COMMANDS:
        if line.split()[1] in ("export", "compare", "report"):
            subprocess.run(f"{shlex.quote(sys.executable)} -m {line}", shell=True, check=True)
    assert len((tmp_path / "week.csv").read_text().splitlines()) == 7
    assert "Intervals compared: 6" in (tmp_path / "compare.html").read_text("utf-8")
    assert "Flicker exceeds its limits" in (tmp_path / "week.html").read_text("utf-8")
