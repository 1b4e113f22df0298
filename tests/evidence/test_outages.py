"""What the store says of time in which the supply, the worker or the disk was away."""

import signal
import sqlite3
from contextlib import closing
from datetime import datetime

from tests.support.black_box import records_from, report
from tests.support.docs import ROOT
from tests.support.service import Service, point, write_config
from tests.support.simulator import hwsim_server

VOLTAGE_ONLY = [point(v1=None, i=None)]


def at(record, end):
    return datetime.fromisoformat(record[end])


def test_a_blackouts_onset_outlives_a_kill_and_noise_gives_no_readings(tmp_path):
    scenario = tmp_path / "blackout.toml"
    blackout = "[source]\ndisturbance = [{ at_s = 30, duration_s = 1e6, level = 0 }]"
    example = (ROOT / "hwsim/scenarios/example2.toml").read_text()
    scenario.write_text(example.replace("[source]", blackout))
    with hwsim_server("--scenario", scenario, "--speed", 30) as sim:
        config = write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY, settle_s=5)
        with Service(config, ("live", "status")) as service:
            live = service.wait_for("live", lambda r: r["start"] >= "2026-01-05T00:10:10")
            status = service.wait_for("status", state="degraded")
            service.stop(signal.SIGKILL)
    events = records_from("export", "--config", config, "--topics", "event")
    (onset,) = (event for event in events if event["kind"] == "interruption")
    assert onset["start"].startswith(("2026-01-05T00:09:29.9", "2026-01-05T00:09:30.0"))
    assert [live[name] for name in ("frequency_hz", "pinst", "pst")] == [None] * 3
    assert "supply" in status["reason"]
    assert "its end was not recorded" in report(config)[0]


def test_a_killed_workers_gap_takes_in_the_interval_that_it_had_begun(tmp_path):
    with hwsim_server("--scenario", "example2", "--speed", 30) as sim:
        start = "2026-01-05T00:09:50Z"
        config = write_config(tmp_path, {"Dev1": sim.address}, VOLTAGE_ONLY, start, settle_s=3)
        with Service(config, ("flicker", "event", "status")) as service:
            service.wait_for("flicker")
            # Long enough for the worker to have saved its state again, well into the interval.
            service.wait_for("status", lambda r: r["start"] >= "2026-01-05T00:15:30")
            service.child("worker").kill()
            gap = service.wait_for("event", kind="gap")
    *_, resumed = records_from("export", "--config", config, "--topics", "flicker")
    assert (gap["start"], gap["end"]) == ("2026-01-05T00:10:00Z", resumed["start"])


def test_time_that_was_published_but_never_stored_is_no_gap(tmp_path):
    with hwsim_server("--scenario", "example2", "--speed", "max") as sim:
        servers = {"Dev1": sim.address}
        with Service(write_config(tmp_path, servers, VOLTAGE_ONLY)) as service:
            service.wait_for("flicker")
            with closing(sqlite3.connect(tmp_path / "store/flickerd.db")) as db:
                db.execute("BEGIN EXCLUSIVE")
                for _ in range(2):
                    service.wait_for_next("flicker")
                service.stop(signal.SIGKILL)
        published = service.heard("flicker")[-1]
        stored = records_from("export", "--config", service.config, "--topics", "flicker")[-1]
        later = write_config(tmp_path, servers, VOLTAGE_ONLY, "2026-01-07T00:00:00Z")
        with Service(later) as service:
            gap = service.wait_for("event", kind="gap")
            assert at(gap, "start") >= at(published, "end")
            lost = service.wait_for("event", kind="not_stored")
    assert (lost["start"], lost["end"]) == (stored["end"], gap["start"])
