import comtrade
import numpy as np
import pytest

from flickerd.errors import InputError
from flickerd.sources.files.units import to_primary
from tests.support.recordings import analyze, inspect, read, sampled, wave, write_comtrade

SHORT = sampled(0.25)


def edit(path, old, new):
    text = path.read_bytes()
    assert old in text
    path.write_bytes(text.replace(old, new))
    return path


@pytest.mark.parametrize("suffix", [".cfg", ".cff"])
@pytest.mark.parametrize(
    ("revision", "data_type"),
    [(1991, "ASCII"), (1991, "BINARY"), (1999, "BINARY"), (2013, "BINARY32"), (2013, "FLOAT32")],
)
def test_values_agree_with_the_comtrade_package(tmp_path, suffix, revision, data_type):
    path = write_comtrade(tmp_path / f"a{suffix}", SHORT, None, data_type, revision)
    file, samples, gaps = read(path)
    oracle = comtrade.load(str(path), use_double_precision=True, ignore_warnings=True)
    # That package takes -1 for a missing value in 1991 files.
    known = np.isfinite(oracle.analog)
    np.testing.assert_allclose(samples[known], np.array(oracle.analog)[known], rtol=1e-6)
    assert inspect(path)["start"] == f"{oracle.start_timestamp.isoformat()}Z"
    assert (file.rate_hz, gaps, file.warnings) == (1920, [], [])


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
def test_the_mark_for_no_value_is_a_gap(tmp_path, data_type):
    samples = SHORT.copy()
    samples[1, 7] = np.nan
    found = read(write_comtrade(tmp_path / "a.cfg", samples, None, data_type))[1]
    assert np.argwhere(np.isnan(found)).tolist() == [[1, 7]]


def test_secondary_kilovolts_are_metered_as_primary_volts(tmp_path):
    path = write_comtrade(tmp_path / "a.cfg", sampled(6) / 1e3, units=("kV", "kA"), ratio="500,5,s")
    assert inspect(path)["channels"][0]["rms"] == pytest.approx(0.12, rel=1e-3)
    record = analyze(path).first
    assert (record["v2_rms"], record["i_rms"]) == pytest.approx((12_000, 1000), rel=1e-3)


def test_the_time_code_takes_the_start_to_utc(tmp_path):
    path = write_comtrade(tmp_path / "a.cfg", SHORT, zone="-5h30,-5h30")
    assert inspect(path)["start"] == "2026-01-05T05:39:00Z"


@pytest.mark.parametrize(("stated", "period_follows"), [(True, False), (True, True), (False, True)])
def test_several_rates_are_resampled_and_are_no_flicker(tmp_path, stated, period_follows):
    rates = [(1920, 9600), (960, 12_000), (1925.5, 15_000), (3840, 30_000)]
    counts = np.diff([0, *(last for _, last in rates)])
    periods = np.repeat([1 / rate for rate, _ in rates], counts)
    times = np.cumsum(periods) - (periods if period_follows else periods[0])
    samples = wave(times, percent=0)
    path = write_comtrade(tmp_path / "a.cfg", samples, rates * stated, stamps_us=times * 1e6)
    result = analyze(path)
    assert result.first["pst"] < 0.015
    assert not result.of("event")
    summary = inspect(path)
    assert (summary["samples"], summary["duration_s"]) == (
        30_000,
        pytest.approx(times[-1], abs=1e-3),
    )


@pytest.mark.parametrize("rates", [None, []])
@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_timestamps_show_time_that_the_rate_hides(tmp_path, rates, data_type):
    rows = np.delete(np.arange(4000), np.r_[1000:1001, 3000:3520])
    stamps = rows * 1e6 / 1920 + 2**32 - 700_000 * (data_type == "BINARY")
    path = write_comtrade(tmp_path / "a.cfg", wave(rows / 1920), rates, data_type, 1999, stamps)
    file, _, gaps = read(path)
    assert gaps == [(1000, 1), (2999, 520)]
    assert "missing in 2 gaps" in file.warnings[0]


@pytest.mark.parametrize(
    "stamps_us",
    [
        np.zeros(4000),
        np.full(4000, 2**32 - 1),
        np.arange(4000) * 520,
        np.arange(4000) * 1e9 / 1920,
        (np.arange(4000) / 1.92).round() * 1000,
        (np.arange(4000) + np.random.default_rng(0).uniform(0, 0.8, 4000)) * 1e6 / 1920,
    ],
    ids=["zero", "none", "step rounded", "nanoseconds", "milliseconds", "jitter"],
)
def test_poor_timestamps_leave_the_stated_rate_alone(tmp_path, stamps_us):
    file, _, gaps = read(
        write_comtrade(tmp_path / "a.cfg", sampled(4000 / 1920), stamps_us=stamps_us)
    )
    assert (file.rate_hz, gaps) == (1920, [])


def test_without_timestamps_the_sample_numbers_show_a_gap(tmp_path):
    numbers = np.delete(np.arange(1, 491), np.s_[100:110])
    path = write_comtrade(tmp_path / "a.cfg", SHORT, stamps_us=np.zeros(480), numbers=numbers)
    assert read(path)[2] == [(100, 10)]


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_a_cut_file_gives_what_is_there_whatever_it_declares(tmp_path, data_type):
    path = write_comtrade(tmp_path / "a.cfg", SHORT, [(1920, 10**15)], data_type)
    data = path.with_suffix(".dat")
    data.write_bytes(data.read_bytes()[:-7])
    summary = inspect(path)
    assert summary["samples"] == 479
    assert "cut short" in summary["warnings"][0]


def test_the_quirks_of_real_recorders_are_read(tmp_path):
    path = write_comtrade(
        tmp_path / "a.cfg", SHORT, [(1920, 479)], "ASCII", 1999, units=("volt", "ampere")
    )
    edit(path, b",1999", b",2000")
    edit(path, b"1,v2,", "  1, Напряжение шины, фаза А ,".encode("cp1251"))
    edit(path, b"\r\n", b" \r\n\r\n")
    path.write_bytes(path.read_bytes() + b"\x1a\x1a")
    rows = [row.split(b",") for row in path.with_suffix(".dat").read_bytes().splitlines()]
    path.with_suffix(".dat").unlink()
    path.with_name("A.DAT").write_bytes(
        b"\r\n\r\n".join(b",".join([n, b"", *rest]) for n, _, *rest in rows) + b"\r\n\x1a"
    )
    file, samples, gaps = read(path.with_name("A.DAT"))
    np.testing.assert_allclose(samples, SHORT, atol=0.01)
    assert (file.channels[0].name, gaps) == ("Напряжение шины,фаза А", [])
    assert file.warnings == ["It has 480 rows but declares 479. All of them are read."]


def test_section_marks_need_no_colon(tmp_path):
    path = write_comtrade(tmp_path / "a.cff", SHORT, None, "ASCII")
    edit(edit(path, b"--- file type:", b"-- file type "), b"DAT ASCII", b"DAT")
    assert inspect(path)["samples"] == 480


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"3,2A,1D", b"999999,999999A,0D", "limit is 4096"),
        (b"3,2A,1D", b"4,3A,1D", "line 5 should give analog channel 3"),
        (b"1920,480", b"1e30,480", "outside the limits"),
        (b"BINARY32", b"EBCDIC", "data file's type"),
        (b"station", b"x" * (5 << 20), "over 4 MB"),
    ],
    ids=range(5),
)
def test_a_bad_configuration_is_refused_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        inspect(edit(write_comtrade(tmp_path / "a.cfg", SHORT), old, new))


def test_half_of_a_pair_names_the_other(tmp_path):
    path = write_comtrade(tmp_path / "a.cfg", SHORT)
    path.with_suffix(".dat").rename(tmp_path / "b.dat")
    with pytest.raises(InputError, match=r"a\.dat is missing"):
        inspect(path)
    with pytest.raises(InputError, match=r"needs its \.cfg"):
        inspect(tmp_path / "b.dat")


@pytest.mark.parametrize(
    ("unit", "ratio", "factor"),
    [("В/кВ", "220,100,S", 2200), ("kV/V", "220000,100,S", 2200), ("V/kV", "220,100,P", 1000)],
)
def test_a_unit_for_each_side_of_the_transformer_gives_primary_volts(tmp_path, unit, ratio, factor):
    path = write_comtrade(tmp_path / "a.cfg", SHORT[:1], units=[unit], ratio=ratio)
    assert to_primary(read(path)[0].channels[0]) == pytest.approx(factor)


@pytest.mark.parametrize("lost", [[], [8], [40, 41, 42, 43, 44, 45]])
def test_a_peak_that_reaches_the_mark_for_no_value_is_a_value(tmp_path, lost):
    stored = np.rint(99_999 * np.cos(np.arange(200) * np.pi / 8))
    path = write_comtrade(tmp_path / "a.cfg", stored[None], None, "ASCII")
    edit(path, b",-99998,99998", b",-99999,99999")
    stored[lost] = 99_999
    path.with_suffix(".dat").write_text("".join(f"{n},,{x:.0f},0\n" for n, x in enumerate(stored)))
    file, samples, _ = read(path)
    assert np.isnan(samples[0, lost]).all()
    assert np.isnan(samples).any() == ("99999" in "".join(file.warnings)) == bool(lost)


@pytest.mark.parametrize("cut", [0, 5])
def test_rows_of_another_width_than_declared_are_refused(tmp_path, cut):
    path = write_comtrade(tmp_path / "a.cfg", SHORT, None, "BINARY")
    edit(edit(path, b"3,2A,1D", b"2,2A,0D"), b"1,trip,,,0\r\n", b"")
    data = path.with_suffix(".dat")
    data.write_bytes(data.read_bytes()[: 14 * (480 - cut)])
    with pytest.raises(InputError, match=f"{480 - cut} rows of 14 bytes.*rows of 12 bytes"):
        inspect(path)


def test_a_slow_end_counts_in_the_length_that_a_refusal_gives(tmp_path):
    times = np.append(np.arange(1920) / 1920, 1 + np.arange(120) / 20)
    rates = [(1920, 1920), (20, 2040)]
    path = write_comtrade(tmp_path / "a.cfg", wave(times), rates, stamps_us=times * 1e6)
    with pytest.raises(InputError, match=r"lasts 6\.95\d* s, of which only 1\.0?0?\d* s"):
        analyze(path)
    assert "too far apart" in inspect(path)["warnings"][-1]


def test_names_in_the_russian_dos_code_page_are_read(tmp_path):
    path = edit(
        write_comtrade(tmp_path / "a.cfg", SHORT), b",v2,", ",Напряжение ф.А,".encode("cp866")
    )
    assert inspect(path)["channels"][0]["name"] == "Напряжение ф.А"
