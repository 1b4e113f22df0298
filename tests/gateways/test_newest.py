"""An old result never passes for a new one, and an interval's phases come together."""

from datetime import timedelta

import pytest

from flickerd.gateways import newest as module
from flickerd.gateways.newest import Newest, worst_of
from flickerd.records import Flicker
from tests.support.outputs import INTERVAL, START, flicker, outputs_config, status


@pytest.fixture
def newest(tmp_path):
    return Newest(outputs_config(tmp_path), ["flicker"])


def status_at(after_s, **fields):
    return status(**fields).model_copy(
        update={"end": START + INTERVAL + timedelta(seconds=after_s)}
    )


@pytest.mark.parametrize(
    ("after_s", "run", "current"),
    [(30, "", True), (719, "", True), (721, "", False), (30, "new", True), (-900, "new", False)],
)
def test_a_result_holds_until_the_next_is_two_minutes_late(newest, after_s, run, current):
    newest.hear(flicker())
    assert not newest.last(Flicker, "furnace1").current
    newest.hear(status_at(after_s, run=run))
    last = newest.last(Flicker, "furnace1")
    assert (last.current, last.age_s) == (current, after_s if after_s > 0 else None)


def test_the_time_follows_a_clock_that_is_set_back(newest):
    newest.hear(flicker(6))
    newest.hear(status_at(0))
    assert newest.now("furnace1") == START + INTERVAL


def test_nothing_holds_once_the_service_is_silent(newest, monkeypatch):
    newest.hear(flicker())
    newest.hear(status_at(240))
    monkeypatch.setattr(module, "SILENCE_S", 0)
    assert not newest.last(Flicker, "furnace1").current
    assert [record.topic for record in newest.records()] == ["flicker"]
    assert newest.now("furnace1") == START + INTERVAL + timedelta(seconds=240)


def test_phases_are_swapped_in_together_and_a_missed_one_is_not_made_up(newest):
    def hear(index, pst_of):
        for seq, (phase, pst) in enumerate(pst_of.items(), 4 * index + 1):
            newest.hear(flicker(index, phase=phase, pst=pst, seq=seq))
        return worst_of(newest.last(Flicker, "furnace1").phases).pst

    assert hear(0, {"a": 1, "b": 2, "c": None, "positive": None}) == 2
    assert hear(1, {"a": 5}) == 2
    assert hear(2, {"b": 6, "c": 7, "positive": None}) == 2
    assert hear(3, {"a": 9, "b": 3, "c": 3, "positive": None}) == 9
