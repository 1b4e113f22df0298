"""Faults of the card and of the service's own processes, each in an interval of its own."""

import random
import signal
import time
from datetime import datetime

import pytest

from flickerd.records import STORED_TOPICS
from flickerd.store.reader import read_store
from hwsim.daq.models import Quirks
from tests.support.outputs import eventually
from tests.support.service import Service, is_alive, point, write_config
from tests.support.simulator import hwsim_threads

RESUME_WITHIN_S = 15
# Periodic, so that every interval with no fault has the same Pst: the published 1.25.
SCENARIO = "example2"
VOLTAGE_ONLY = [point(v1=None, i=None)]


def first_interval(service):
    record = service.wait_for("flicker", seq=1)
    assert record["flags"] == []
    assert record["pst"] == pytest.approx(1.25, rel=0.05)
    return record


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def check_flagged_then_right(service, event, flag, reference):
    """The interval in which the event ends has the flag, and the next is as with no fault."""
    at_s = seconds(event["end"])
    hit = service.wait_for("flicker", lambda r: seconds(r["end"]) > at_s)
    after = service.wait_for("flicker", seq=hit["seq"] + 1)
    assert flag in hit["flags"]
    assert after["flags"] == []
    for name in ("pst", "tfl", "dfl", "emission"):
        if reference[name] is not None:
            assert after[name] == pytest.approx(reference[name], rel=0.01), name


# A fault, what goes with it at the same moment, and the driver's code for it.
OUTAGES = [
    ("overflow@{}", (), -200279),
    ("fifo@{}", ("stop-error@{}+1", "close-error@{}+1"), -200361),
    ("unplug@{}+2", (), -88709),
    ("usb@{}+1", (), -50405),
    ("reserved@{}+1", (), -50103),
    ("restart@{}+1", (), None),
]


@pytest.mark.long
def test_after_each_outage_of_the_card_measuring_resumes_and_is_right(tmp_path):
    times_s = [800 + 1200 * index for index in range(len(OUTAGES))]
    faults = [
        spec.format(at_s)
        for (fault, beside, _), at_s in zip(OUTAGES, times_s, strict=True)
        for spec in (*beside, fault)
    ]
    with (
        hwsim_threads(SCENARIO, faults=["leftover@0", *faults]) as sim,
        Service(write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY)) as service,
    ):
        reference = first_interval(service)
        for index, (fault, _, code) in enumerate(OUTAGES):
            spec = fault.format(times_s[index])
            # The first event gives the settings.
            error = service.wait_for("event", seq=2 * index + 2)
            gap = service.wait_for("event", seq=2 * index + 3)
            assert (error["kind"], gap["kind"]) == ("card_error", "gap"), spec
            assert error["code"] == code or code is None, spec
            # In simulation a gap is as long as the wall time that was lost.
            lasted_s = float(spec.partition("+")[2] or 0)
            assert lasted_s - 1 < gap["duration_s"] < lasted_s + RESUME_WITHIN_S, spec
            check_flagged_then_right(service, gap, "gap", reference)
        status = service.wait_for_next("status")

    assert (status["state"], status["counters"]["card_errors"]) == ("measuring", len(OUTAGES))
    assert len([line for line in service.log() if line["level"] == "error"]) == len(OUTAGES)


def test_a_stall_and_a_dropped_connection_cost_nothing(tmp_path):
    with (
        hwsim_threads(SCENARIO, faults=["hang@800+5.5", "disconnect@1000+1"]) as sim,
        Service(write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY)) as service,
    ):
        reference = first_interval(service)
        stalled = service.wait_for("flicker", seq=2)
        status = service.wait_for_next("status")

    assert stalled["flags"] == []
    assert stalled["pst"] == pytest.approx(reference["pst"], rel=0.005)
    assert service.heard("event", lambda r: r["kind"] != "settings") == []
    assert service.heard("status", lambda r: "did not answer" in r["reason"], state="degraded")
    assert (status["state"], status["counters"]["stalls"]) == ("measuring", 2)


def test_in_real_time_only_a_stall_longer_than_the_buffer_is_a_gap_and_of_its_length(tmp_path):
    with hwsim_threads(SCENARIO, speed=1, faults=["disconnect@1+1", "hang@4+4.5"]) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY, start=None)
        path.write_text(path.read_text().replace("[[card]]", "[[card]]\nbuffer_s = 3"))
        with Service(path) as service:
            sim.wait_for("fault begins hang")
            began_s = time.time()
            gap = service.wait_for("event", kind="gap")
            ended_s = service.heard_at[service.records.index(gap)]

    assert seconds(gap["start"]) == pytest.approx(began_s, abs=0.5)
    assert began_s + 4.4 < seconds(gap["end"]) < ended_s
    kinds = [event["kind"] for event in service.heard("event", lambda r: r["kind"] != "settings")]
    assert kinds == ["card_error", "gap"]


def test_each_cause_of_an_outage_is_logged_once(tmp_path):
    with (
        hwsim_threads(SCENARIO, faults=["unplug@10+1", "reserved@10+2.5"]) as sim,
        Service(write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY)) as service,
    ):
        service.wait_for("event", kind="gap")
    codes = [line["code"] for line in service.log() if "code" in line]
    assert codes == [-88709, -201003, -50103]


def test_spoilt_samples_flag_their_interval_and_harmless_faults_do_not(tmp_path):
    faults = ["drop@800+3", "short@1400", "clock@1500+50", "lost@2000+64", "clip@3200+1"]
    with (
        hwsim_threads(SCENARIO, faults=faults, quirks=Quirks(rereads=False)) as sim,
        Service(write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY)) as service,
    ):
        reference = first_interval(service)
        dropped = service.wait_for("event", kind="missed_samples")
        check_flagged_then_right(service, dropped, "gap", reference)
        lost = service.wait_for("event", kind="missed_samples", test="counter")
        assert lost["samples"] >= 64
        check_flagged_then_right(service, lost, "gap", reference)
        clipped = service.wait_for("event", kind="clipping")
        check_flagged_then_right(service, clipped, "clipped", reference)

    assert service.heard("event", kind="card_error") == []
    assert service.heard("status", state="degraded") == []


@pytest.mark.parametrize("role", ["acquisition", "worker"])
@pytest.mark.long
def test_a_killed_or_frozen_child_is_replaced_and_measuring_resumes(tmp_path, role):
    # The published method, started at the truth, so that a join that moved it would show.
    points = [
        point(v1=None, more='thevenin = { method = "threshold", initial_ohm = [1.56, 6.41] }')
    ]
    with (
        hwsim_threads(SCENARIO) as sim,
        Service(write_config(tmp_path, {"Dev1": sim.address}, points)) as service,
    ):
        reference = first_interval(service)
        for number in (signal.SIGKILL, signal.SIGSTOP):
            service.wait_for_next("status", state="measuring")
            victim, since, began = service.child(role), len(service.records), time.monotonic()
            victim.send_signal(number)
            service.wait_for("event", after=since, kind="restart", reason=role)
            service.wait_for_next("status", state="measuring")
            assert time.monotonic() - began < RESUME_WITHIN_S
            assert not is_alive(victim)
            gap = service.wait_for("event", after=since, kind="gap")
            check_flagged_then_right(service, gap, "gap", reference)
        assert len(service.children()) == 2

    assert service.heard("status", state="degraded")
    if role == "acquisition":
        # The worker kept its intervals: each has all but the gap.
        assert all(record["measured_s"] > 560 for record in service.heard("flicker")[:-1])
        assert [r["seq"] for r in service.heard("flicker", lambda r: "partial" in r["flags"])] == [
            service.heard("flicker")[-1]["seq"]
        ]


def test_after_sigkill_all_that_was_heard_is_stored_and_the_card_is_taken_back(tmp_path):
    moments, heard = random.Random(4), []
    # A limit that every interval exceeds doubles the stored records.
    points = [point(v1=None, i=None, more="limits = { pst = 0.1 }")]
    with hwsim_threads(SCENARIO) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, points)
        for frozen in (False, True, False):
            with Service(path) as service:
                service.wait_for("flicker", flags=[])
                children = service.children()
                time.sleep(moments.uniform(0, 0.7))
                for child in children if frozen else ():
                    child.suspend()
                service.stop(signal.SIGKILL)
            eventually(lambda children=children: not any(map(is_alive, children)))
            heard += [record for record in service.records if record["topic"] in STORED_TOPICS]

    stored = [
        r.model_dump(mode="json") for r in read_store(tmp_path / "store", topics=STORED_TOPICS)
    ]
    assert all(record in stored for record in heard)
    for topic in ("flicker", "event"):
        numbers = sorted(record["seq"] for record in stored if record["topic"] == topic)
        assert numbers == list(range(1, len(numbers) + 1))
    assert [r["reason"] for r in stored if r.get("kind") == "restart"] == ["service"] * 2


def test_sigterm_with_a_hung_server_stores_the_partial_interval_in_time(tmp_path):
    with (
        hwsim_threads(SCENARIO, faults=["hang@700+600"]) as sim,
        Service(write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY)) as service,
    ):
        first_interval(service)
        sim.wait_for("fault begins hang")
        began = time.monotonic()
        assert service.stop() == 0
        assert time.monotonic() - began < 5

    _, record = read_store(tmp_path / "store", topics=["flicker"])
    assert "partial" in record.flags
    assert record.measured_s == pytest.approx(40, abs=5)
