import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd.errors import FlickerdError
from flickerd.gateways.web import columns
from flickerd.gateways.web.columns import ColumnCache
from flickerd.gateways.web.trend import thinned
from flickerd.records import Impedance
from flickerd.store import database, reader
from flickerd.store.writer import Store
from tests.support.outputs import INTERVAL, START, flicker

STREAM, COUNT = ("flicker", "furnace1"), 3000
PST = np.random.default_rng(1).lognormal(0, 0.5, (COUNT, 3)).round(4)


def period(first, end):
    return database.period_us(START + first * INTERVAL, START + end * INTERVAL)


def trend(directory, cache, first, end, steps=1000, phase=None):
    with reader.opened(directory) as db:
        found = cache.read(db, STREAM, period(first, end))
    return thinned(found, period(first, end), 600, steps, phase)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """Every 97th interval has a dip."""
    with closing(Store(directory := tmp_path_factory.mktemp("store"), "north")) as store:
        records = [
            flicker(k, phase=phase, pst=pst, flags=["dip"] * (k % 97 == 0))
            for k, row in enumerate(PST.tolist())
            for phase, pst in zip("abc", row, strict=True)
        ]
        store.add(records, {})
    return directory, ColumnCache()


@settings(max_examples=40)
@given(
    st.integers(0, COUNT - 1),
    st.integers(1, COUNT),
    st.integers(1, 300),
    st.sampled_from([None, "b"]),
)
def test_every_step_keeps_its_extremes_and_its_flags(filled, first, length, steps, phase):
    found = trend(*filled, first, first + length, steps, phase)
    numbers = np.arange(first, min(first + length, COUNT))
    steps_s = (START.timestamp() + 600 * numbers) // found["step_s"] * found["step_s"]
    assert found["start_s"] == sorted(set(steps_s))
    assert len(found["start_s"]) <= steps + 1
    flagged = {each["start_s"]: each["pst"] for each in found["flagged"]}
    for k, start_s in enumerate(found["start_s"]):
        within, pst = numbers[steps_s == start_s], PST[:, 1:2] if phase else PST
        valid, dips = pst[within[within % 97 != 0]], pst[within[within % 97 == 0]]
        if valid.size:
            assert (found["highest"]["pst"][k], found["lowest"]["pst"][k]) == (
                valid.max(),
                valid.min(),
            )
        assert flagged.get(start_s) == (dips.max() if dips.size else None)


def test_the_cache_follows_the_store_and_keeps_to_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_CHUNK_ROWS", 4)
    monkeypatch.setattr(columns, "CACHE_BYTES", 500)
    cache = ColumnCache()
    with pytest.raises(FlickerdError, match="There is no store"):
        trend(tmp_path, cache, 0, 50)
    with closing(Store(tmp_path, "north")) as store:
        assert trend(tmp_path, cache, 0, 50)["start_s"] == []
        for count in (3, 4, 30):
            store.add([flicker(k, pst=k) for k in range(store.last_seq.get(STREAM, 0), count)], {})
            assert trend(tmp_path, cache, 0, 50)["highest"]["pst"] == list(range(count))
    assert cache._bytes <= 500
    with closing(sqlite3.connect(tmp_path / "flickerd.db")) as db, db:
        db.execute("DELETE FROM records WHERE seq = 29")
        db.execute("UPDATE records SET body = replace(body, '27.0', '97.0') WHERE seq = 28")
    found = trend(tmp_path, cache, 26, 50)
    assert (found["highest"]["pst"], found["damaged"]) == ([26, 29], 1)
    with reader.opened(tmp_path) as db:
        assert [row.seq for row in database.history(db, STREAM, 0, period(29, 30))] == [30]


def test_only_a_tracked_impedance_is_drawn_and_only_wiring_and_real_flags_are_shaded(tmp_path):
    states = "initial", "tracking", "stale", "fixed"
    z = [Impedance(method="regression", state=state, r_ohm=1, x_ohm=5) for state in states]
    more = [{"flags": ["clipped"], "clipped_signals": ["i"]}, {}, {"cautions": ["wiring"]}, {}]
    with closing(Store(tmp_path, "north")) as store:
        store.add([flicker(k, thevenin=z[k], **more[k]) for k in range(4)], {})
    found = trend(tmp_path, ColumnCache(), 0, 4)
    assert (found["highest"]["x_ohm"], found["flagged"]) == ([None, 5, None, None], [])
    assert found["miswired_s"] == [(START + 2 * INTERVAL).timestamp()]
