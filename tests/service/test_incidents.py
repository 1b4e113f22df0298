from flickerd._base.blocks import NS
from flickerd.service.supervisor.incidents import BURST, PERIOD_S, Incidents


def fail_at(incidents, times_s, kind="card_error"):
    events = []
    for at_s in times_s:
        incidents.add(kind, at_s * NS, "unplugged", None, -88709)
        events += incidents.collect(at_s * NS)
    return events


def test_faults_far_apart_are_each_reported_at_once():
    events = fail_at(Incidents("p"), range(0, 86400, 600))
    assert [event.count for event in events] == [1] * 144


def test_a_storm_is_merged_and_every_fault_is_counted():
    incidents = Incidents("p")
    events = fail_at(incidents, range(3600))
    assert len(events) <= BURST + 3600 / PERIOD_S
    events += incidents.collect(3600 * NS, everything=True)
    assert sum(event.count for event in events) == 3600
    assert events[-1].end.timestamp() == 3599


def test_the_end_of_a_storm_is_reported_without_another_fault():
    incidents = Incidents("p")
    fail_at(incidents, [0] * (BURST + 3))
    assert [event.count for event in incidents.collect(PERIOD_S * NS)] == [3]


def test_a_storm_of_one_kind_does_not_hold_back_another():
    incidents = Incidents("p")
    fail_at(incidents, range(50))
    assert [event.kind for event in fail_at(incidents, [50], "restart")] == ["restart"]
