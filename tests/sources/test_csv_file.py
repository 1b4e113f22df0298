import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from flickerd._base.blocks import to_ns
from flickerd.errors import InputError
from flickerd.sources.files.units import to_primary
from tests.support.recordings import analyze, csv_text, inspect, read, wave

TIMES = np.arange(400) / 1920
SAMPLES = wave(TIMES, level_v=2400)
CLEAN = csv_text(TIMES, SAMPLES)
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "a.csv"
    path.write_bytes(text.encode(encoding))
    return path


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def dated(pattern, start=datetime(2026, 1, 31, 13, 9, 59, 900_000)):
    cells = [f"{start + timedelta(seconds=time):{pattern}}" for time in TIMES]
    return csv_text(cells, SAMPLES, "Time,v2 (V),i (A)")


FORMS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "quoted": each_line(CLEAN, lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted decimal commas": each_line(EUROPEAN, lambda line: '"' + line.replace(";", '","') + '"'),
    "thousands points": re.sub(r"(\d)(\d{3},)", r"\1.\2", EUROPEAN),
    "thousands spaces": re.sub(r"(\d)(\d{3},)", "\\1\u00a0\\2", EUROPEAN),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n,,,\n",
    "blank rows": CLEAN.replace("\n", "\n\n").replace("\n\n", "\n  \n,,\n", 9),
    "title rows": f"Feeder 3, west bus\n\nExported:,2026-01-05\nRange,10,10\n{CLEAN}",
    "unit row": f"Time,v2,i\ns,V,A\n{BODY}",
    "sep line": f"sep=;\n{EUROPEAN}",
    "totals": f"{CLEAN}Total,12.5,3.5\n",
    "capitals": CLEAN.upper(),
    "index and time": "".join(
        f"{n or 'n'},{line}" for n, line in enumerate(CLEAN.splitlines(True))
    ),
    "text column": each_line(CLEAN, lambda line: f"{line},ok"),
    "padding": CLEAN + "\0" * 300_000 + "\x1a",
    "milliseconds": csv_text(TIMES * 1e3, SAMPLES, "t_ms,v2 (V),i (A)"),
    "kilovolts": csv_text(TIMES, SAMPLES * [[1e-3], [1]], "t,U [KV],I [A]"),
    "odd brackets": csv_text(TIMES, SAMPLES * [[1e-3], [1]], "t,U （k V）,I （A）"),
    "time of day": dated("%H:%M:%S.%f", datetime(2026, 1, 31, 23, 59, 59, 900_000)),
    "rate in the header": "Sample rate: 1.92 kHz\nv2,i\n" + re.sub(r"(?m)^[^,]*,", "", BODY),
    "start and increment": csv_text(
        np.arange(400), SAMPLES, f"X,CH1,CH2,Start,Increment\nSequence,Volt,Volt,0,{1 / 1920}"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_the_clean_result(tmp_path, form):
    file, samples, gaps = read(saved(tmp_path, FORMS[form]))
    assert file.rate_hz == pytest.approx(1920, rel=1e-6)
    assert not gaps
    factors = [[to_primary(channel)] for channel in file.channels]
    np.testing.assert_allclose(samples * factors, SAMPLES, atol=0.006)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_keeps_the_names(tmp_path, encoding):
    summary = inspect(saved(tmp_path, f"t (s),Spannung Süd (V),Strom (A)\n{BODY}", encoding))
    assert [(c["name"], c["unit"]) for c in summary["channels"]] == [
        ("Spannung Süd (V)", "V"),
        ("Strom (A)", "A"),
    ]
    assert summary["samples"] == 400


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S.%f+00:00",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S:%f",
        "%d %b %Y %H:%M:%S.%f",
        '"%b %d, %Y %H:%M:%S.%f"',
        "%Y-%m-%d,%H:%M:%S.%f",
    ],
)
def test_dates_give_the_start_and_the_rate(tmp_path, pattern):
    text = dated(pattern)
    if pattern.startswith("%Y-%m-%d,"):
        text = "Date," + text
    summary = inspect(saved(tmp_path, text))
    assert (summary["start"], summary["warnings"]) == ("2026-01-31T13:09:59.900000Z", [])
    assert summary["sample_rate_hz"] == pytest.approx(1920, rel=1e-6)


def test_an_offset_from_utc_is_applied(tmp_path):
    summary = inspect(saved(tmp_path, dated("%Y-%m-%dT%H:%M:%S.%f-05:30")))
    assert summary["start"] == "2026-01-31T18:39:59.900000Z"


@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        (1_767_571_740 + TIMES, "%.6f"),
        (1_767_571_740e9 + TIMES * 1e9, "%d"),
        (46_027 + (540 + TIMES) / 86_400, "%.12f"),
    ],
)
def test_unix_and_spreadsheet_times_are_dates(tmp_path, times, time_format):
    summary = inspect(saved(tmp_path, csv_text(times, SAMPLES, "timestamp,v,i", time_format)))
    assert summary["start"].startswith("2026-01-05T00:09:00")
    assert summary["sample_rate_hz"] == pytest.approx(1920, rel=1e-5)


def test_a_date_that_could_be_either_way_round_needs_the_start(tmp_path):
    path = saved(tmp_path, dated("%d/%m/%Y %H:%M:%S.%f", datetime(2026, 2, 1, 23, 59, 59, 900_000)))
    assert inspect(path)["start"].startswith("2026-02-01T23:59")  # midnight settles it
    path = saved(tmp_path, dated("%d/%m/%Y %H:%M:%S.%f", datetime(2026, 2, 1)))
    assert inspect(path)["start"] is None
    with pytest.raises(InputError, match=r'"01/02/2026".*`start`'):
        analyze(path)
    hint = to_ns(datetime.fromisoformat("2026-01-02T00:00Z"))
    assert read(path, start_ns=hint)[0].start_ns == hint


@pytest.mark.parametrize(
    "text", [re.sub(r"(?m)^[^,]*,", "", CLEAN), csv_text(np.arange(400), SAMPLES, "sample,v,i")]
)
def test_without_times_the_rate_must_be_given(tmp_path, text):
    path = saved(tmp_path, text)
    assert inspect(path)["sample_rate_hz"] is None
    with pytest.raises(InputError, match="`rate_hz`"):
        analyze(path)
    summary = inspect(path, rate_hz=1920)
    assert (len(summary["channels"]), summary["duration_s"]) == (2, pytest.approx(400 / 1920))


def test_one_column_of_decimal_commas_is_one_channel(tmp_path):
    text = "Spannung\n" + "".join(f"{v:.4f}\n".replace(".", ",") for v in SAMPLES[0])
    np.testing.assert_allclose(read(saved(tmp_path, text), rate_hz=1920)[1], SAMPLES[:1], atol=1e-4)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-", "about 3"])
def test_a_missing_value_is_a_gap_and_never_zero(tmp_path, cell):
    lines = CLEAN.split("\n")
    lines[101] = re.sub(",.*,", f",{cell},", lines[101])
    file, samples, _ = read(saved(tmp_path, "\n".join(lines)))
    assert np.argwhere(np.isnan(samples)).tolist() == [[0, 100]]
    assert file.warnings == ['Line 102: "about 3" is not a number. Such cells count as gaps.'] * (
        cell == "about 3"
    )


def test_a_bad_first_row_is_not_taken_for_the_header(tmp_path):
    summary = inspect(saved(tmp_path, f"{HEADER}\nabout {BODY}"))
    assert [channel["name"] for channel in summary["channels"]] == ["v2 (V)", "i (A)"]


def test_a_file_that_begins_with_a_megabyte_of_empty_values_is_read(tmp_path):
    times = np.arange(30 * 1920) / 1920
    cells = (np.datetime64("2026-01-05T00:00", "us") + (times * 1e6).astype("m8[us]")).astype(str)
    values = [
        "" if t < 22 else f"{v:.3f}".replace(".", ",")
        for t, v in zip(times, wave(times)[0], strict=True)
    ]
    text = "Zeit;U\n" + "".join(
        f"{cell};{value}\n" for cell, value in zip(cells, values, strict=True)
    )
    record = analyze(saved(tmp_path, text)).first
    assert (record["v2_rms"], record["flags"]) == (pytest.approx(120, rel=1e-3), ["gap", "partial"])


def test_a_row_whose_cells_have_slipped_is_a_gap(tmp_path):
    lines = CLEAN.split("\n")
    lines[101] = lines[101].replace(",", ",1,", 1)
    file, _, gaps = read(saved(tmp_path, "\n".join(lines)))
    assert gaps == [(100, 1)]
    assert "Line 102 has 4 cells" in file.warnings[0]


@pytest.mark.parametrize("cut", [3, 14])
def test_a_cut_last_line_is_left_out_with_a_warning(tmp_path, cut):
    summary = inspect(saved(tmp_path, CLEAN[:-cut]))
    assert summary["samples"] == 399
    assert "cut short" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "\n", "no rows of numbers|no column of numbers"),
        ("Dear 1st customer,\nhello.\n", "no column of numbers"),
        (CLEAN.replace(".", ","), "3 names and its rows have 6 cells"),
        (CLEAN.replace("\n", " A\n"), "column 3 has a unit in its cells"),
        ("1," * 200_000, "line of over 262144 characters"),
        ("1," * 5000 + "1\n", "5001 channels, and the limit is 4096"),
        ("title\n" * 1200 + CLEAN, "first 1000 lines"),
        ("\n".join([HEADER, *reversed(BODY.splitlines())]), "run backwards"),
        (csv_text(TIMES * 1e-9, SAMPLES, time_format="%.9e"), "outside the limits"),
    ],
    ids=range(9),
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        analyze(saved(tmp_path, text))
