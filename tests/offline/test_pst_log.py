from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

import flickerd
from flickerd import InputError
from tests.support.docs import ROOT
from tests.support.intervals import START, STEP
from tests.support.logs import by_phase, ends, furnace, write_log
from tests.support.pqdif import Channel, stamps, write_pqdif

PST = furnace(48)
PLT = np.cbrt((PST.reshape(3, -1, 12) ** 3).mean(axis=2))
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def analyze(paths, **options):
    return flickerd.analyze(paths, pst_log=True, **options)


def of(result, topic="flicker", phase="a"):
    return [r for r in result.records if r.topic == topic and r.phase in (phase, None)]


def said(result):
    return " ".join(map(str, result.assumptions + result.warnings))


def assert_read(result, phases="abc", start=START):
    for phase, pst, plt in zip(phases, PST, PLT, strict=False):
        flicker = of(result, "flicker", phase)
        assert [r.pst for r in flicker] == pytest.approx(pst, abs=1e-6)
        assert [(r.start, r.end) for r in flicker] == [(t - STEP, t) for t in ends(48, start)]
        assert [r.pst for r in of(result, "plt", phase)] == pytest.approx(plt, abs=1e-5)


def test_a_wide_german_export_gives_records_and_the_report(path):
    others = {f"U H{n} L{k}": 230 + PST[0] for n in range(70) for k in (1, 2, 3)}
    sliding = np.cbrt([np.convolve(row**3, np.ones(12) / 12)[:48] for row in PST])
    columns = others | by_phase(PST * 2, "Pst L{} Max") | by_phase(PST, "Pst L{} Mittel")
    columns |= by_phase(sliding, "Plt L{}") | {"Pst N": PST[0], "Pst U12": PST[1]}
    write_log(path, ends(48), columns, "%d.%m.%Y;%H:%M:%S", "Datum;Zeit", german=True)
    result = analyze(path, limits="pst=1.5", report=path.with_suffix(".html"))
    assert_read(result)
    assert (result.warnings, "sliding" in said(result)) == ([], True)
    over = [r for r in result.records if r.topic == "event" and r.quantity == "pst"]
    assert len(over) == (PST > 1.5).sum() > 0
    level = np.sort(PST)[:, 45].max()  # Number 0.95 × 48, rounded up.
    assert f"Pst {level:.2f} on phase A against" in path.with_suffix(".html").read_text()
    assumed = {name: value for note in result.assumptions for name, value in note.settings.items()}
    assert assumed == {"v2": [214, 215, 216], "time_zone": "UTC", "flags": [], "stamps": "end"}
    assert_read(analyze(path, **assumed))


@pytest.mark.parametrize(
    ("names", "phases"),
    [
        ("Pst1|Pst2|Pst3|Pst4|Pinst1", "abc"),
        ("PstA|PstB|PstC|PstAvg", "abc"),
        ("Pst L1N Avg|Pst L2N Avg|Pst L3N Avg|Pst(1min) L1N Avg|Pst L1N Min", "abc"),
        ("Pst L1 inst. 10 min [---]|Pst L2 inst. 10 min [---]|Pst L3 inst. 10 min [---]", "abc"),
        ("Bus 1 V_AN_PST|Bus 1 V_BN_PST|Bus 1 V_CN_PST|Bus 1 IA_PST|Upstream V", "abc"),
        ("Flicker Pst (R)|Flicker Pst (Y)|Flicker Pst (B)", "abc"),
        ("Short term flicker U1|Short term flicker U2|Short term flicker U3", "abc"),
        ("Pst_U12_10min|Pst_U23_10min|Pst_U31_10min", ("ab", "bc", "ca")),
        ("Pst L1-L2|Pst L2-L3|Pst L1-L3", ("ab", "bc", "ca")),
        ("Pst Vab|Pst Vbc", ("ab", "bc")),
        ("Pst|Pst limit", [None]),
    ],
)
def test_the_phases_come_from_the_names(path, names, phases):
    columns = dict(zip(names.split("|"), [*PST, *(PST + 1)], strict=False))
    result = analyze(write_log(path, ends(48), dict(reversed(columns.items()))))
    assert [r.phase for r in result.records[: len(phases)]] == list(phases)
    assert_read(result, phases)


@pytest.mark.parametrize("name", ["Feeder {} Pst", "Pst(1min) L{}", "Severity {}"])
def test_columns_that_cannot_be_told_must_be_chosen(path, name):
    write_log(path, ends(48), by_phase(PST, name))
    with pytest.raises(InputError, match="`v2`"):
        analyze(path)
    assert_read(analyze(path, v2="1,2,3"))


def test_stamps_at_the_start_by_option_by_name_or_by_the_plt(path):
    starts = [time - STEP for time in ends(48)]
    assert_read(analyze(write_log(path, starts, by_phase(PST)), stamps="start"))
    assert_read(analyze(write_log(path, starts, by_phase(PST), heading="Start time")))
    plt = np.full((3, 48), np.nan)
    plt[:, ::12] = PLT
    result = analyze(write_log(path, starts, by_phase(PST) | by_phase(plt, "Plt L{}")))
    assert_read(result)
    assert "only then does its Plt fit" in said(result)
    # Plt may be stamped at its end all the same.
    write_log(
        path,
        starts,
        by_phase(PST) | by_phase(np.insert(plt, [0] * 12, np.nan, 1)[:, :48], "Plt L{}"),
    )
    assert_read(analyze(path, stamps="start"))


def test_the_logs_own_plt_is_kept_and_checked(path):
    plt = np.full(48, np.nan)
    plt[11::12] = PLT[0] + [0, 0, 0.5, 0]
    result = analyze(write_log(path, ends(48), {"Pst": PST[0], "Plt": plt}))
    assert [r.pst for r in of(result, "plt")] == pytest.approx(plt[11::12], abs=1e-5)
    assert "1 of 4 values of the log's own Plt" in str(result.warnings[0])
    # A meter on local time has its two hours from odd hours of UTC.
    result = analyze(path, time_zone="Europe/Berlin")
    assert [r.intervals for r in of(result, "plt")] == [6, 12, 12, 12, 6]
    assert of(result, "plt")[1].pst == pytest.approx(np.cbrt(np.mean(PST[0, 6:18] ** 3)))


@pytest.mark.parametrize(("clear", "marked"), [("0", "1"), ("", "*"), ("No", "Yes"), ("", "Dip")])
def test_flags_gaps_and_marks_for_no_value(path, clear, marked):
    pst = PST.copy()
    pst[1, 14], pst[2, 15] = np.nan, -1
    columns = by_phase(pst) | {"Flagged": np.where(np.arange(48) == 3, marked, clear)}
    rows = np.delete(np.arange(48), [26, 27])
    write_log(path, np.array(ends(48))[rows], {name: c[rows] for name, c in columns.items()})
    result = analyze(path)
    flagged = [(r.start, r.phase, r.flags) for r in result.records if r.topic == "flicker"]
    assert [each for each in flagged if each[2]] == [
        *((START + 3 * STEP, phase, ["flagged"]) for phase in "abc"),
        (START + 14 * STEP, "b", ["gap"]),
        (START + 15 * STEP, "c", ["gap"]),
    ]
    assert [r.flags for r in of(result, "plt", "b")] == [["flagged"], ["gap"], ["partial"], []]
    assert "lacks 2 of its 48" in said(result)
    assert not of(analyze(path, flags="none"))[3].flags


def test_a_status_that_is_always_set_flags_nothing(path):
    result = analyze(write_log(path, ends(48), {"Pst": PST[0], "Status": np.ones(48)}))
    assert not any(record.flags for record in result.records)
    assert "set in most rows" in str(result.warnings[0])


@pytest.mark.parametrize(("late_s", "warned"), [(-3, False), (8, False), (207, True), (-290, True)])
def test_stamps_off_the_tick(path, late_s, warned):
    times = [time + timedelta(seconds=k % 3 - 1) for k, time in enumerate(ends(48, late_s=late_s))]
    result = analyze(write_log(path, times, by_phase(PST)))
    assert_read(result)
    assert (bool(result.warnings), f"{abs(late_s)} s" in said(result)) == (warned, True)


def test_a_last_value_out_of_step_is_left_out(path):
    times = [*ends(48), ends(48)[-1] + timedelta(seconds=400)]
    result = analyze(write_log(path, times, {"Pst": [*PST[0], 7]}))
    assert_read(result, "a")
    assert "out of step" in str(result.warnings[0])


def test_faster_rows_that_repeat_each_pst(path):
    times = [START + STEP + k * STEP / 10 for k in range(480)]
    flag = np.arange(480) == 14  # 00:24, which is in the third interval.
    result = analyze(write_log(path, times, {"Pst": np.repeat(PST[0], 10), "Flag": 1 * flag}))
    assert_read(result, "a")
    assert [r.start for r in of(result) if r.flags] == [START + 2 * STEP]


@pytest.mark.parametrize("step_s", [60, 900, 3600])
def test_other_intervals_are_refused(path, step_s):
    times = [START + timedelta(seconds=k * step_s) for k in range(48)]
    with pytest.raises(InputError, match=f"every {step_s} s"):
        analyze(write_log(path, times, by_phase(PST)))


@pytest.mark.parametrize("day", [(3, 28), (10, 24)])
@pytest.mark.parametrize("clock", ["new", "old", "newest first"])
def test_local_time_across_a_change_of_the_clocks(path, day, clock):
    start = datetime(2026, *day, 22, tzinfo=UTC)
    # The interval that ends at the change is stamped by the new clock, or by the old.
    before = STEP * (clock == "old")
    times = [(time - before).astimezone(BERLIN) + before for time in ends(48, start)]
    order = slice(None, None, -1 if clock == "newest first" else 1)
    write_log(path, times[order], by_phase(PST[:, order]))
    result = analyze(path, time_zone="Europe/Berlin")
    assert_read(result, start=start)
    assert (result.warnings, any(record.flags for record in result.records)) == ([], False)


def test_a_wrong_zone_at_a_change_of_the_clocks_is_noticed(path):
    autumn = ends(48, datetime(2026, 10, 24, 22, tzinfo=UTC))
    result = analyze(write_log(path, [time.astimezone(BERLIN) for time in autumn], by_phase(PST)))
    assert sum(r.flags == ["clock"] for r in of(result)) == 6
    assert "`time_zone`" in str(result.warnings[0])
    result = analyze(write_log(path, autumn, by_phase(PST)), time_zone="Europe/Berlin")
    assert "two meanings" in str(result.warnings[0])
    write_log(path, ends(48, datetime(2026, 3, 28, 22, tzinfo=UTC)), by_phase(PST))
    with pytest.raises(InputError, match=r"02:10, which Europe/Berlin skips"):
        analyze(path, time_zone="Europe/Berlin")


@pytest.mark.parametrize(
    ("heading", "form"), [("Time (UTC+1)", "%Y-%m-%d %H:%M"), ("Time", "%Y-%m-%dT%H:%M+01:00")]
)
def test_an_offset_in_the_file_wins(path, heading, form):
    write_log(path, ends(48, late_s=3600), by_phase(PST), form, heading)
    assert_read(analyze(path, time_zone="Asia/Tokyo"))


def test_a_date_that_could_be_either_is_asked_for(path):
    write_log(path, ends(48), by_phase(PST), "%m/%d/%Y %I:%M %p")
    with pytest.raises(InputError, match="`start`"):
        analyze(path)
    assert_read(analyze(path, start="2026-01-05"))


def test_a_workbook_and_overlapping_files(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Meter 7"], ["Date", "Time", *by_phase(PST)]]:
        book.active.append(row)
    for time, values in zip(ends(30), PST.T.tolist(), strict=False):
        book.active.append([time.date(), time.time(), *values])
    larger = book.create_sheet("Harmonics")
    for time in ends(60):
        larger.append([time.replace(tzinfo=None), *range(9)])
    book.save(tmp_path / "first.xlsx")
    second = write_log(tmp_path / "second.csv", ends(48)[24:], by_phase(PST[:, 24:]))
    result = analyze([second, tmp_path / "first.xlsx"])
    assert_read(result)
    assert not any(record.flags for record in result.records)


@pytest.mark.parametrize("absolute", [False, True])
def test_pqdif_through_its_observations(tmp_path, absolute):
    def half(k):
        start, part = START + 24 * k * STEP, slice(24 * k, 24 * k + 24)
        times = stamps(*ends(24, start)) if absolute else 600.0 * np.arange(1, 25)
        channels = [Channel("Flagging", times, np.arange(24) == 5 + k, unit="status", logs="NONE")]
        for phase, pst, plt in zip("abc", PST[:, part], PLT[:, 2 * k : 2 * k + 2], strict=True):
            common = {"phase": phase, "logs": "FLKR_PST"}
            channels += [
                Channel("Ch", (0, 0), pst + 1, unit="A", **common),
                Channel("Ch", (0, 0), pst + 2, value_type="MAX", **common),
                Channel("Ch", (0, 0), pst, value_type="AVG", scaled=(0.001, 0.0), **common),
                Channel("Ch", np.array([7200.0, 14400]), plt, phase, logs="FLKR_PLT"),
                Channel("Ch", (0, 0), pst + 3, phase, logs="FLKR_PLTSLIDE"),
                Channel("Ch", (0, 0), pst + 230, phase, logs="RMS"),
            ]
        return start, channels

    ratio = [("ChannelDefnIdx", 3), ("XDSystemSideRatio", 100.0), ("XDMonitorSideRatio", 1.0)]
    settings = [[("UseTransducer", 1), ("ChannelSettingsArray", [("OneChannelSetting", ratio)])]]
    path = write_pqdif(tmp_path / "a.pqd", dict([half(1), half(0)]), settings=settings)
    result = analyze(path)
    assert_read(result)
    assert (result.warnings, "worked out" in said(result)) == ([], False)
    assert [r.start for r in of(result) if r.flags] == [START + 5 * STEP, START + 30 * STEP]
    assert len(of(analyze(path, observation=2))) == 24
    assert of(analyze(path, time_zone="Europe/Berlin"))[0].start == START - 6 * STEP
    # A file that gives its offset from UTC has its times in UTC.
    write_pqdif(path, dict([half(0), half(1)]), source=[("UTCtoLST", 3600.0)])
    assert_read(analyze(path, time_zone="Europe/Berlin"))


def test_a_configuration_gives_the_point_the_limits_and_the_zone(path):
    config = path.with_name("site.toml")
    text = (ROOT / "config/substation.toml").read_text()
    config.write_text('time_zone = "Europe/Berlin"\n' + text.replace("\ntime_zone", "\n#"))
    write_log(path, ends(48, late_s=3600), by_phase(PST))
    result = analyze(path, config=config, point="furnace1")
    assert_read(result)
    assert {record.point for record in result.records} == {"furnace1"}
    assert {record.limit for record in of(result, "event") if record.quantity == "pst"} == {0.8}


@pytest.mark.parametrize(
    "options",
    [
        {"pst_log": True, "rms": True},
        {"pst_log": True, "lamp_v": 120},
        {"pst_log": True, "stamps": "middle"},
        {"stamps": "end"},
    ],
)
def test_options_that_do_not_go_together(path, options):
    with pytest.raises(InputError) as raised:
        flickerd.analyze(write_log(path, ends(48), by_phase(PST)), **options)
    assert list(options)[-1] in raised.value.settings
