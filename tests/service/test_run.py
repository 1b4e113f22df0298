"""`flickerd run` in health, as real processes against the simulator."""

import json
import statistics
import subprocess
import time
from datetime import datetime

import pytest

from flickerd import analyze
from flickerd.config.load import load
from flickerd.sources.card.reader import CardReader
from flickerd.store.reader import read_store
from hwsim import catalog
from tests.support.plants import LINES, pst_of
from tests.support.service import Service, flickerd, is_alive, point, three_wire_point, write_config
from tests.support.simulator import hwsim_server, hwsim_threads

RESULTS = ("pst", "tfl", "dfl", "emission", "background", "pst_v1", "pst_i", "v2_rms")


def libraries(process):
    paths = " ".join(mapping.path for mapping in process.memory_maps())
    return {name for name in ("scipy", "grpc") if f"/{name}/" in paths}


def test_a_plain_subscriber_gets_the_published_example_and_sigterm_ends_it_cleanly(tmp_path):
    with hwsim_server("--scenario", "example2", "--speed", "max") as sim:
        path = write_config(tmp_path, {"Dev1": sim.address})
        with Service(path) as service:
            record = service.wait_for("flicker")
            children = service.children()
            assert libraries(service.child("worker")) == {"scipy"}
            assert libraries(service.child("acquisition")) == {"grpc"}
            assert libraries(children[0].parent()) == set()
            service.wait_for_next("status", state="measuring")
            began = time.monotonic()
            assert service.stop() == 0
            assert time.monotonic() - began < 5
        # Under another name, so that a task left behind would not be cleared but hold the card.
        other = CardReader(load(path).card[0], ["Dev1/ai0"])
        other._link._name = "another program"
        other.open()
        other.close()

    assert (record["start"], record["end"]) == ("2026-01-05T00:10:00Z", "2026-01-05T00:20:00Z")
    assert (record["site"], record["point"], record["seq"]) == ("north", "furnace1", 1)
    assert record["flags"] == []
    assert [record[k] for k in ("pst", "tfl", "dfl")] == pytest.approx([1.25, 1.26, 1.18], rel=0.05)
    assert len(children) == 2
    assert not any(map(is_alive, children))
    assert service.happenings() == []
    assert {line["level"] for line in service.log()} == {"info"}
    stored = list(read_store(tmp_path / "store", topics=["flicker"]))
    assert stored[-1].flags == ["partial"]
    assert [r.model_dump(mode="json") for r in stored] == service.heard("flicker")


def test_six_inputs_meter_a_three_wire_point_and_its_raw_recording_replays(tmp_path):
    more = f'[recording]\ndirectory = "{tmp_path / "raw"}"'
    wired = three_wire_point(more="thevenin = { reference_ohm = [0.4, 3.3] }")
    with hwsim_threads("three-wire") as sim:
        start = "2026-01-05T00:08:30Z"
        path = write_config(tmp_path, {"Dev1": sim.address}, [wired], start, 30, more)
        with Service(path) as service:
            service.wait_for("flicker", phase="positive")
    scenario = catalog.load("three-wire")
    truth = pst_of(scenario.only(), LINES, 30, 90)
    heard, replayed = service.heard("flicker"), analyze(tmp_path / "raw", config=path)
    assert service.happenings() == replayed.warnings == []
    for phase, record, again in zip(LINES, heard[:3], replayed.records[:3], strict=True):
        assert (record["phase"], again.phase) == (phase, phase)
        assert record["emission"] == pytest.approx(truth[phase], rel=0.03, abs=0.05)
        assert record["emission_reference"] < 0.7 * record["emission"]
        assert [getattr(again, k) for k in RESULTS] == pytest.approx(
            [record[k] for k in RESULTS], 1e-3
        )


@pytest.mark.long
def test_a_raw_recording_reads_back_to_the_same_results(tmp_path):
    more = f'[recording]\ndirectory = "{tmp_path / "raw"}"\nfile_s = 200'
    with hwsim_threads(faults=["overflow@800"]) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, more=more)
        with Service(path) as service:
            service.wait_for("flicker", seq=2)
    files = sorted((tmp_path / "raw").iterdir())[:8]
    command = flickerd("analyze", *files, "--config", path, "--point", "furnace1", "--json")
    output = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout
    offline = [r for r in map(json.loads, output.splitlines()) if r["topic"] == "flicker"]

    assert [record["flags"] for record in offline[:2]] == [[], ["gap"]]
    for again, live in zip(offline[:2], service.heard("flicker"), strict=False):
        assert (again["start"], again["flags"]) == (live["start"], live["flags"])
        # The files hold 32-bit floats.
        assert [again[k] for k in RESULTS] == pytest.approx([live[k] for k in RESULTS], rel=1e-4)


def test_a_fault_on_one_card_leaves_three_phases_and_shared_channels_measuring(tmp_path):
    points = [
        point("three", v1=None, v2=[0, 1, 2], i=[3, 4, 5]),
        point("shared", v1=None, v2=1, i=None),
        point("other", "Dev2", v1=None, v2=0, i=None),
    ]
    options = {"devices": ["Dev1", "Dev2"], "faults": ["unplug@5+600:Dev2"]}
    with hwsim_threads("three-phase", **options) as sim:
        servers = dict.fromkeys(["Dev1", "Dev2"], sim.address)
        with Service(write_config(tmp_path, servers, points)) as service:
            service.wait_for("flicker", point="shared")
            service.wait_for("flicker", point="three", phase="positive")
            service.wait_for("event", point="other", kind="card_error", code=-88709)
            assert service.wait_for_next("status", point="other")["state"] == "degraded"
            assert service.wait_for_next("status", point="three")["state"] == "measuring"

    phases = {record["phase"]: record for record in service.heard("flicker", point="three")[:4]}
    assert list(phases) == ["a", "b", "c", "positive"]
    assert [record["flags"] for record in phases.values()] == [[]] * 4
    impedance = phases["positive"]["thevenin"]
    assert (impedance["r_ohm"], impedance["x_ohm"]) == pytest.approx((1.3, 5.3), abs=0.27)
    shared = service.heard("flicker", point="shared")[0]
    assert shared["pst"] == pytest.approx(phases["b"]["pst"], rel=1e-3)
    assert {event["point"] for event in service.happenings()} == {"other"}


def test_a_flood_of_live_records_pushes_out_no_stored_one(tmp_path):
    with hwsim_threads("example2") as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, [point(v1=None, i=None)])
        with Service(path, topics=("flicker", "live", "cycles")) as service:
            record = service.wait_for("flicker")

    before = service.records[: service.records.index(record)]
    seconds = [datetime.fromisoformat(r["end"]).timestamp() for r in before if r["topic"] == "live"]
    assert record["seq"] == 1
    assert seconds[-1] == datetime.fromisoformat(record["end"]).timestamp()
    assert seconds[-300:] == [seconds[-1] - back for back in reversed(range(300))]
    assert service.heard("cycles")


def test_in_real_time_records_follow_the_system_clock_and_bad_wiring_is_warned_of(tmp_path):
    reversed_current = point().replace("scale = 400", "scale = -400")
    with hwsim_threads(speed=1) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, [reversed_current], None, settle_s=1)
        with Service(path, topics=("status", "cycles")) as service:
            status = service.wait_for("status", lambda r: r["warnings"], state="measuring")
            service.wait_for_next("cycles")

    delays_s = [
        heard_at - datetime.fromisoformat(record["end"]).timestamp()
        for record, heard_at in zip(service.records, service.heard_at, strict=True)
        if record["topic"] == "cycles"
    ]
    assert 0 < min(delays_s) < 1
    assert "reversed" in status["warnings"][0]
    assert [line["level"] for line in service.log() if "reversed" in line["event"]] == ["warning"]


def test_a_failing_disk_and_a_card_that_outruns_the_clock_do_not_stop_it(tmp_path):
    blocker = tmp_path / "raw"
    blocker.write_text("a file where the directory should be")
    more = f'[recording]\ndirectory = "{blocker}"'
    with hwsim_threads("example2", speed=100) as sim:
        servers, points = {"Dev1": sim.address}, [point(v1=None, i=None)]
        with Service(write_config(tmp_path, servers, points, None, 1, more)) as service:
            status = service.wait_for("status", lambda r: r["warnings"], state="degraded")
            blocker.unlink()
            service.wait_for_next("status", state="measuring")
            assert service.stop() == 0

    assert str(blocker) in status["reason"]
    assert "clock.start" in status["warnings"][0]
    assert list(blocker.iterdir())
    assert len(service.heard("event", kind="clock_step")) == 1
    assert [line["level"] for line in service.log()].count("error") == 1


def test_the_card_is_read_more_often_while_someone_subscribes_to_cycles(tmp_path):
    with hwsim_threads(speed=1) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, None, None, settle_s=1)
        with Service(path, topics=("status", "cycles")) as service:
            service.wait_for("status", state="measuring")
            for _ in range(15):
                service.wait_for_next("cycles")
    # A read of 0.2 s holds twelve cycles.
    assert statistics.median(len(record["v2_rms"]) for record in service.heard("cycles")) == 12
