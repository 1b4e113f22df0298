import matplotlib
import numpy as np
import pytest

from flickerd.store.writer import Store
from tests.support.docs import ROOT, blocks
from tests.support.intervals import intervals
from tests.support.recordings import write_comtrade


def test_the_pages_examples_run_and_read_the_standards_test_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    # Table 5: 0.894 % at 39 changes a minute is Pst 1. The load makes it all, through 0.23 ohm.
    t = np.arange(1260 * 800) / 800
    carrier = np.sqrt(2) * np.sin(2 * np.pi * 50 * t)
    i = carrier * (10 + 4.47 * np.sign(np.sin(np.pi * 39 / 60 * t)))
    write_comtrade(
        tmp_path / "bay3.cfg",
        np.array([232.3 * carrier - 0.23 * i, i]),
        [(800, len(t))],
        start="05/01/2026,01:49:00.000000",
    )
    store = Store(tmp_path / "store", "north")
    store.add(intervals(12, point="furnace1", pst=1.5), {})
    store.close()
    config = (ROOT / "config/substation.toml").read_text().replace("/var/lib/flickerd", "store")
    (tmp_path / "site.toml").write_text(config)

    names = {}
    for example in blocks("docs/python.md", "python"):
        exec(example, names)

    assert {record.topic for record in names["records"]} == {"flicker", "plt", "event"}
    assert list(names["valid"]["pst"]) == pytest.approx([1, 1], rel=0.01)
    assert list(names["axes"].lines[1].get_ydata()) == pytest.approx([1, 1], rel=0.03)
    assert (tmp_path / "bay3.png").read_bytes().startswith(b"\x89PNG")
    assert "against a limit of 0.9" in (tmp_path / "bay3.html").read_text()
    assert names["assumed"]["lamp_v"] == 230
    assert not names["again"].assumptions
    assert (names["found"].samples, names["found"].channels[1].unit) == (len(t), "A")
    assert names["worst"] == 1.5
    assert "Pst 1.50 against a limit of 0.8" in (tmp_path / "week.html").read_text()
    assert names["interval"].pst == pytest.approx(1, rel=0.01)
    assert names["at_fault"] == ("lamp_v",)
