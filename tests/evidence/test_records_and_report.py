"""No fault of wiring, range or data moves a verdict unsaid, and nothing harmless blocks one."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.black_box import (
    RATE_HZ,
    VOLTS,
    records_from,
    repeated,
    report,
    run,
    stepping_load,
    text_of,
    write_replay,
    write_signals,
    write_store,
)
from tests.support.service import Service, point, write_config
from tests.support.simulator import hwsim_server

LIMITS = "limits = { pst = 0.8, emission_pst = 0.35 }"
FIXED = 'thevenin = { method = "fixed", initial_ohm = [1.3, 5.3] }'
QUIET = {"pst": 0.3, "tfl": 0.3}
WEEK = 1008


def configured(directory, *points, server=None):
    return write_config(directory, {"Dev1": server}, points or [point(v1=None, more=LIMITS)])


def dead_current(seconds):
    return stepping_load(seconds) | {"i": stepping_load(seconds, lambda _: 0)["i"]}


def test_a_dead_current_gives_a_caution_a_warning_and_no_verdict(tmp_path):
    signals, page = dead_current(605), tmp_path / "a.html"
    path = write_signals(tmp_path / "a.wav", signals["v2"], signals["i"])
    config = configured(tmp_path, point(v1=None, more=f"{LIMITS}\n{FIXED}"))
    done = run("analyze", path, "--config", config, "--settle-s", 3, "--report", page, "--json")
    assert '"no_current"' in done.stdout
    assert "i carries only noise" in done.stderr
    assert "No verdict on the allocation: no current was measured" in text_of(page)
    assert "is within its allocation" not in text_of(page)


@pytest.mark.parametrize("dead", [True, False])
def test_the_drop_from_v1_tells_a_dead_current_from_an_idle_load(tmp_path, dead):
    signals = dead_current(40) if dead else stepping_load(40, lambda _: 0)
    path = write_signals(tmp_path / "a.wav", *signals.values())
    config = configured(tmp_path, point(more=FIXED))
    (record,) = records_from(
        "analyze", path, "--config", config, "--settle-s", 3, "--topics=flicker"
    )
    assert "no_current" in record["cautions"]
    assert ("wiring" in record["cautions"], record["emission"]) == (dead, None if dead else 0)


def test_checking_the_card_does_not_pass_a_dead_current(tmp_path):
    with hwsim_server("--replay", write_replay(tmp_path / "a.wav", dead_current(5))) as sim:
        done = run("check", "--config", configured(tmp_path, server=sim.address), "--card")
    assert "No fault found" not in done.stdout + done.stderr
    assert "The load is off, or the input is dead" in done.stderr


def test_a_reversed_current_is_found_though_the_load_idles_whenever_it_is_looked_at(tmp_path):
    signals = stepping_load(200, lambda times_s: (times_s + 5) % 60 > 12)
    path = write_signals(tmp_path / "a.wav", signals["v2"], -signals["i"])
    config = configured(tmp_path, point(v1=None, more=FIXED))
    (record,) = records_from("analyze", path, "--config", config, "--topics=flicker")
    assert record["p_w"] < 0
    assert ("wiring" in record["cautions"], record["direction"]) == (True, None)


def test_live_and_flicker_both_withhold_the_share_of_a_reversed_current(tmp_path):
    signals = stepping_load(45)
    path = write_signals(tmp_path / "a.wav", signals["v2"], -signals["i"])
    options = "--initial-ohm", 1.3, 5.3, "--settle-s", 15, "--topics", "flicker,live"
    records = records_from("analyze", path, *options)
    metered = [record for record in records if record["tfl"] is not None]
    assert {(r["topic"], r["dfl"]) for r in metered} == {("flicker", None), ("live", None)}


@pytest.mark.long
def test_a_plant_that_rests_at_weekends_gets_a_firm_verdict(tmp_path):
    signals = stepping_load(1865, lambda times_s: times_s < 665)
    path, config = (
        write_signals(tmp_path / "a.wav", signals["v2"], signals["i"]),
        configured(tmp_path),
    )
    working, _, idle, *_ = records_from("analyze", path, "--config", config, "--topics=flicker")
    write_store(tmp_path / "store", repeated([working] * 720 + [idle] * 288))
    text, _ = report(config)
    assert "This load exceeds its allocation The 95 % level" in text
    assert "impedance_unsettled" not in idle["cautions"]


def test_clipped_peaks_of_the_current_cost_no_interval_and_the_verdict_tells_of_them(tmp_path):
    signals = stepping_load(100)
    # The peaks of the upper step, 450 A, then reach 10.3 V at the card.
    replay = write_replay(tmp_path / "a.wav", signals | {"i": 6.5 * signals["i"]})
    with hwsim_server("--replay", replay, "--speed", "max") as sim:
        wired = point(v1=None, more=LIMITS).replace("scale = 400", f"scale = {400 / 6.5}")
        with Service(config := configured(tmp_path, wired, server=sim.address)) as service:
            record = service.wait_for("flicker")
    text, _ = report(config, "--until", "2026-01-05T00:20")
    assert "clipped" in record["flags"]
    assert f"flicker was Pst {record['pst']:.2f} against a limit of 0.8" in text
    assert "own flicker there is a lower bound" in text
    assert record["clipped_signals"] == ["i"]


def test_the_report_gives_the_settings_that_were_in_force_and_each_change(tmp_path):
    with hwsim_server("--scenario", "example2", "--speed", "max") as sim:
        for day, scale in ((5, 400), (6, 480)):
            wired = point(v1=None).replace("400", str(scale))
            start = f"2026-01-0{day}T00:09:50Z"
            config = write_config(tmp_path, {"Dev1": sim.address}, [wired], start, settle_s=3)
            with Service(config) as service:
                service.wait_for("flicker")
    config.write_text(config.read_text().replace("lamp_v = 120", "lamp_v = 230"))
    text, _ = report(config)
    assert "Reference lamp 120 V" in text
    assert "230 V" not in text.partition("The instrument and its settings")[2][:1500]
    assert "2026-01-06 00:09 Current scale 400 A per volt 480 A per volt" in text
    assert re.search(r"Instrument USB-6356, serial number \w+", text)


@pytest.mark.parametrize(
    ("monday", "intervals", "period"),
    [
        ("2026-03-22T23:00Z", WEEK - 6, "Mon 2026-03-23 00:00 CET to Mon 2026-03-30 00:00 CEST"),
        ("2026-10-18T22:00Z", WEEK + 6, "Mon 2026-10-19 00:00 CEST to Mon 2026-10-26 00:00 CET"),
    ],
)
def test_a_local_week_in_which_the_clocks_change_is_whole(tmp_path, monday, intervals, period):
    config = configured(tmp_path)
    config.write_text(f'time_zone = "Europe/Berlin"\n{config.read_text()}')
    start = datetime.fromisoformat(monday).astimezone(UTC)
    write_store(tmp_path / "store", repeated([QUIET] * (intervals + 12), start))
    since, until = re.findall(r"\d{4}-\d\d-\d\d", period)
    text, _ = report(config, "--since", since, "--until", until)
    assert "Flicker is within its limits The 95 % level" in text
    assert period in text
    assert f"{intervals} of {intervals}" in text


def test_lost_samples_are_no_dip(tmp_path):
    # A cycle that holds a splice reads up to an eighth low, which from here is under 90 %.
    v2 = 0.95 * stepping_load(170, lambda _: 0)["v2"]
    cuts = [5 * RATE_HZ * n + 7 * n + np.arange(n) for n in range(1, 32)]
    path = write_signals(tmp_path / "a.wav", np.delete(v2, np.concatenate(cuts)))
    events = records_from("analyze", path, "--settle-s=3", f"--nominal-v={VOLTS}", "--topics=event")
    assert [event["kind"] for event in events] == ["missed_samples"] * 31


def test_a_renamed_points_old_name_is_given(tmp_path):
    write_store(tmp_path / "store", repeated([QUIET] * 6, point="furnace-old"))
    config, page = configured(tmp_path), tmp_path / "a.html"
    assert "furnace-old" in run("report", "--config", config, "--out", page, status=2).stderr
    assert "Verdict for furnace-old" in report(config, "--point", "furnace-old")[0]


def test_a_report_is_in_a_customers_words_and_warns_before_it_holds_several(tmp_path):
    both = {"pst": 1, "emission": 0.86, "background": 0.51, "direction": "both"}
    records = repeated([both | {"cautions": ["impedance_unsettled", "fast_fluctuation"]}] * 12)
    restart = {"topic": "event", "kind": "restart", "message": "the worker ended by signal 9"}
    records += [records[0] | restart, records[1] | restart | {"kind": "missed_samples"}]
    write_store(tmp_path / "store", records + repeated([QUIET] * 12, point="mill"))
    config = configured(tmp_path, point(v1=None), point("mill", v1=None, i=3))
    text, warnings = report(config, "--point", "furnace1")
    assert re.findall(r"\b[a-z]+_[a-z_]+|signal 9|both sides in", text) == []
    assert ("mill" in text, "several customers" in warnings) == (False, False)
    text, warnings = report(config)
    assert "several customers" in warnings
    assert "Not for sending to a customer" in text
