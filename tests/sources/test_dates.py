"""The ways in which files write their times, and the zone that those are in."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

import flickerd
from flickerd._base.blocks import to_datetime
from flickerd.errors import InputError
from tests.support.recordings import analyze, csv_text, inspect, read, sampled, wave, write_comtrade

# Across the turn of an hour, at which a microsecond counter overflows too.
START = datetime(2021, 3, 14, 13, 59, 59, 500_000, UTC)
TIMES = np.arange(800) / 800
MOMENTS = [START + timedelta(seconds=time) for time in TIMES]
BERLIN = ZoneInfo("Europe/Berlin")


def saved(tmp_path, header, cells):
    times = np.arange(len(cells)) / 800
    (tmp_path / "a.csv").write_text(csv_text(cells, wave(times, 50)[0], f"{header},U"))
    return tmp_path / "a.csv"


def since(year, month=1, day=1):
    return (START - datetime(year, month, day, tzinfo=UTC)).total_seconds() + TIMES


def numbers(values, digits):
    return [f"{value:.{digits}f}" for value in values]


def written(pattern):
    return [f"{moment:{pattern}}" for moment in MOMENTS]


DATED = {
    "labview": ("Time", numbers(since(1904), 5)),
    "matlab": ("Time", numbers(since(1) / 86_400 + 367, 10)),
    "modified julian": ("Time", numbers(since(1858, 11, 17) / 86_400, 11)),
    "julian": ("Time", numbers(since(1858, 11, 17) / 86_400 + 2_400_000.5, 10)),
    "windows": ("Time", numbers(since(1601) * 1e7, 0)),
    ".net": ("Time", numbers(since(1) * 1e7, 0)),
    "compact": ("Time", written("%Y%m%d%H%M%S.%f")),
    "compact with no point": ("Time", written("%Y%m%d%H%M%S%f")),
    "compact iso": ("Time", written("%Y%m%dT%H%M%S.%fZ")),
    "compact in two columns": ("Date,Time", written("%Y%m%d,%H%M%S.%f")),
    "six columns": ("Year,Month,Day,Hour,Minute,Second", written("%Y,%-m,%-d,%-H,%-M,%S.%f")),
}
UNDATED = {
    "micros": ("micros", numbers((2**32 - 500_000 + TIMES * 1e6) % 2**32, 0)),
    "micros like unix seconds": ("t (us)", numbers(1.7e9 + TIMES * 1e6, 0)),
    "gps": ("gps_time", numbers(since(1980, 1, 6), 5)),
    "hhmmss": ("Time", written("%H%M%S.%f")),
    "a unit in each cell": ("Time", [f"{time:g} sec" for time in TIMES]),
    "units that change": ("t", [f"{t * 1e6:g}µs" if t < 0.1 else f"{t * 1e3:g}ms" for t in TIMES]),
    "pandas": ("time", [f"1 days 00:00:{time:09.6f}" for time in TIMES]),
}


@pytest.mark.parametrize("form", DATED | UNDATED)
def test_each_convention_gives_the_rate_and_any_start_and_no_gap(tmp_path, form):
    file, samples, gaps = read(saved(tmp_path, *(DATED | UNDATED)[form]))
    assert (file.rate_hz, samples.shape, gaps) == (pytest.approx(800, rel=1e-5), (1, 800), [])
    assert file.dated == (form in DATED)
    if file.dated:
        assert abs(to_datetime(file.start_ns) - START) < timedelta(microseconds=50)


def test_labviews_seconds_in_a_tdms_channel_are_dated_and_said_to_be(tmp_path):
    with TdmsWriter(str(tmp_path / "a.tdms")) as writer:
        columns = {"Time": since(1904), "U": wave(TIMES)[0]}
        writer.write_segment([ChannelObject("g", *column) for column in columns.items()])
    found = flickerd.inspect(tmp_path / "a.tdms")
    assert (found.start, found.sample_rate_hz) == (START, 800)
    assert "1904" in found.warnings[0]


@pytest.mark.parametrize("pattern", ["%y-%m-%d", "%y/%m/%d"])
def test_a_short_year_that_may_come_first_needs_the_start(tmp_path, pattern):
    path = saved(tmp_path, "Time", written(f"{pattern} %H:%M:%S.%f"))
    assert inspect(path)["start"] is None
    with pytest.raises(InputError, match=r"year first or last.*`start`"):
        analyze(path)
    assert to_datetime(read(path, start_ns=1_615_000_000 * 10**9)[0].start_ns) == START


@pytest.mark.parametrize(("pattern", "warned"), [("%d/%m/%y", True), ("%d.%m.%y", False)])
def test_a_short_year_that_is_likelier_last_is_read(tmp_path, pattern, warned):
    found = flickerd.inspect(saved(tmp_path, "Time", written(f"{pattern} %H:%M:%S.%f")))
    assert (found.start, bool(found.warnings)) == (START, warned)


def test_a_date_in_the_future_is_warned_of(tmp_path):
    found = inspect(saved(tmp_path, "Time", written("2150-%m-%d %H:%M:%S.%f")))
    assert "2150-03-14, which is yet to come" in found["warnings"][0]


def log(tmp_path, start, step_s, count, pattern="%Y-%m-%d %H:%M:%S"):
    moments = [start + timedelta(seconds=k * step_s) for k in range(count)]
    return saved(tmp_path, "Time", [f"{m.astimezone(BERLIN):{pattern}}" for m in moments])


def test_the_first_change_of_day_tells_day_from_month_in_a_months_log(tmp_path):
    start = datetime(2026, 5, 1, tzinfo=BERLIN)
    path = log(tmp_path, start, 3600, 31 * 24 + 1, "%d/%m/%Y %H:%M")
    found = flickerd.inspect(path, time_zone="Europe/Berlin")
    assert (found.start, found.warnings) == (start, [])


@pytest.mark.parametrize("day", [(3, 28), (10, 24)])
@pytest.mark.parametrize("step_s", [30, 600])
def test_summer_time_is_neither_a_gap_nor_a_step(tmp_path, day, step_s):
    start = datetime(2026, *day, 22, tzinfo=UTC)
    path = log(tmp_path, start, step_s, 6 * 3600 // step_s)
    found = flickerd.inspect(path, time_zone="europe/berlin")
    assert (found.start, found.duration_s, found.warnings) == (start, pytest.approx(6 * 3600), [])
    assert inspect(path)["warnings"]


def test_a_start_in_the_hour_that_comes_twice_needs_its_offset(tmp_path):
    path = write_comtrade(
        tmp_path / "a.cfg", sampled(5), revision=1999, start="25/10/2026,02:30:00"
    )
    with pytest.raises(InputError, match=r"clocks of Europe/Berlin change.*`start`"):
        analyze(path, time_zone=BERLIN)
    found = analyze(path, time_zone=BERLIN, start="2026-10-25T02:30+01:00")
    assert found.first["start"] == "2026-10-25T01:30:03Z"


def test_the_zone_is_the_options_or_the_configurations_and_a_files_own_wins(tmp_path):
    start = "01/07/2026,12:00:00"
    local = write_comtrade(tmp_path / "a.cfg", sampled(5)[:1], revision=1999, start=start)
    zoned = write_comtrade(tmp_path / "b.cfg", sampled(5)[:1], start=start)
    config = tmp_path / "site.toml"
    config.write_text(
        'site = "x"\ntime_zone = "America/New_York"\ngrid = { mains_hz = 60, lamp_v = 120 }\n'
        'card = { device = "Dev1" }\n[[point]]\nname = "p"\nnominal_v = 120\n'
        'v2 = { channel = "Dev1/ai0", scale = 100 }\n'
    )

    def hour(path, **options):
        return int(analyze(path, **options).first["start"][11:13])

    assert (hour(local), hour(local, config=config), hour(zoned, config=config)) == (12, 16, 12)
    assert hour(local, config=config, time_zone="Europe/Berlin") == 10
    assert hour(zoned, config=config, start="2026-01-05T06:00") == 11
    flickerd.analyze(local, config=config, settle_s=3, report=(page := local.with_suffix(".html")))
    assert "12:00 EDT" in page.read_text(encoding="utf-8")
    with pytest.raises(InputError, match="`time_zone` Berlin"):
        inspect(local, time_zone="Berlin")
