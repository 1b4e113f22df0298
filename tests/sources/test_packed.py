"""Workbooks, gzip files and zip archives."""

import contextlib
import gc
import gzip
import tempfile
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd.errors import InputError
from flickerd.sources.files import packed
from tests.support import recordings as make
from tests.support.recordings import analyze, inspect, read

TIMES = np.arange(96) / 1920
SAMPLES = make.wave(TIMES)


def gzipped(path):
    (target := path.with_name(path.name + ".gz")).write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    return target


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data if isinstance(data, bytes) else data.read_bytes())
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def table():
    return [["t", "U (V)", "I (A)"], *np.c_[TIMES, SAMPLES.T].tolist()]


@pytest.mark.parametrize("suffix", ["csv", "wav", "tdms", "cff"])
def test_a_packed_file_reads_as_it_does_unpacked(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    writers = {"wav": make.write_wav, "tdms": make.write_tdms, "cff": make.write_comtrade}
    writers.get(suffix, lambda path, samples: make.write_csv(path, TIMES, samples))(path, SAMPLES)
    plain = inspect(path)
    members = {f"../day 1/{path.name}": path, "notes.txt": b"1", f"__MACOSX/._{path.name}": b"1"}
    assert inspect(zipped(tmp_path / "a.zip", members)) == inspect(gzipped(path)) == plain


def test_a_comtrade_pair_may_be_in_a_zip_or_have_either_half_compressed(tmp_path):
    cfg, dat = make.write_comtrade(tmp_path / "a.cfg", SAMPLES), tmp_path / "a.dat"
    plain = inspect(cfg)
    assert inspect(zipped(tmp_path / "a.zip", {"A.DAT": dat, "A.CFG": cfg})) == plain
    assert inspect(gzipped(dat)) == inspect(cfg) == inspect(gzipped(cfg)) == plain


def test_a_zip_or_a_directory_of_compressed_files_is_one_series(tmp_path):
    whole = make.sampled(6)
    (tmp_path / "parts").mkdir()
    parts = [tmp_path / f"parts/{k}.wav" for k in range(2)]
    for part, samples in zip(parts, np.split(whole, 2, axis=1), strict=True):
        make.write_wav(part, samples)
    archive = zipped(tmp_path / "parts/copy.zip", {part.name: part for part in parts[::-1]})
    gzipped(parts[0])
    expected = analyze(make.write_wav(tmp_path / "a.wav", whole)).first["pst"]
    for path in (archive, tmp_path / "parts"):
        assert analyze(path).first["pst"] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(InputError, match=r"2 recordings, such as 0\.wav and 1\.wav"):
        inspect(archive)


def test_a_workbook_gives_its_largest_sheet_also_from_a_zip(tmp_path):
    path = workbook(tmp_path / "a.xlsx", info=[["Site", "north"], ["Bay", 3]], samples=table())
    file, samples, _ = read(zipped(tmp_path / "a.zip", {"a.xlsx": path}))
    np.testing.assert_allclose(samples, SAMPLES)
    assert (file.info.format, file.rate_hz, file.channels[1].unit) == ("xlsx", 1920, "A")
    assert file.warnings == ['Only its largest sheet, "samples", is read.']


@pytest.mark.parametrize("apart", [False, True])
def test_a_workbooks_dates_and_empty_cells_are_read(tmp_path, apart):
    moments = [datetime(2026, 1, 5) + timedelta(minutes=10 * k) for k in range(300)]
    rows = [[m.date(), m.time(), 0.5, 0.6] if apart else [m, 0.5, 0.6] for m in moments]
    rows[7][-1], rows[9][-2] = None, "#DIV/0!"
    names = ["Date"] * apart + ["Time", "Pst a", "Pst b"]
    path = workbook(tmp_path / "a.xlsx", log=[["Week 2"], [], names, *rows])
    assert np.argwhere(np.isnan(read(path)[1])).tolist() == [[0, 9], [1, 7]]
    found = inspect(path)
    assert (found["start"], found["duration_s"]) == ("2026-01-05T00:00:00Z", pytest.approx(180_000))


def test_a_cut_gzip_gives_what_is_there_with_a_warning(tmp_path):
    path = gzipped(make.write_csv(tmp_path / "a.csv", TIMES, SAMPLES))
    path.write_bytes(path.read_bytes()[:-100])
    found = inspect(path)
    assert 50 < found["samples"] < 96
    assert "cut short" in found["warnings"][0]


def test_limits_are_named_and_nothing_is_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := tmp_path / "scratch"))
    monkeypatch.setattr(packed, "_ANY_RATIO_BYTES", 1 << 20)
    monkeypatch.setattr(packed, "MAX_WORKBOOK_BYTES", 1000)
    scratch.mkdir()
    (tmp_path / "a.gz").write_bytes(gzip.compress(zeros := b"0\n" * 2**20))
    refusals = {
        tmp_path / "a.gz": "100 times its own size",
        zipped(tmp_path / "a.zip", {"a.csv": zeros}): "100 times its own size",
        zipped(tmp_path / "b.zip", {f"{k}": b"" for k in range(2001)}): "limit is 2000",
        zipped(tmp_path / "c.zip", {"a.zip": tmp_path / "a.zip"}): r"c\.zip/a\.zip: .* inside",
        zipped(tmp_path / "d.zip", {"a.csv": b"1"}, zipfile.ZIP_BZIP2): "only deflate",
        zipped(tmp_path / "e.zip", {"x/a.cfg": b"1"}): r"e\.zip/x/a\.cfg: .*a\.dat is missing",
        zipped(tmp_path / "a.ods", {"mimetype": b"application/"}): r"no \.xlsx workbook",
        workbook(tmp_path / "a.xlsx", samples=table()): "limit for a workbook",
    }
    for path, cause in refusals.items():
        with pytest.raises(InputError, match=cause):
            inspect(path)
    assert inspect(gzipped(make.write_csv(tmp_path / "a.csv", TIMES, SAMPLES)))["samples"] == 96
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packed")
    csv, book = make.write_csv(folder / "a.csv", TIMES, SAMPLES), folder / "a.xlsx"
    paths = [zipped(folder / "a.zip", {"a.csv": csv}), gzipped(csv), workbook(book, s=table())]
    return {path: path.read_bytes() for path in paths}


@settings(max_examples=100)
@given(st.data(), st.lists(st.tuples(st.integers(-1500, 99), st.integers(0, 255)), max_size=3))
def test_a_damaged_archive_gives_a_result_or_a_clear_error(originals, data, edits):
    path = data.draw(st.sampled_from(list(originals)))
    damaged = bytearray(originals[path])
    for place, value in edits:
        damaged[place % len(damaged)] = value
    path.write_bytes(damaged[: data.draw(st.none() | st.integers(0, len(damaged)))])
    with contextlib.suppress(InputError):
        assert inspect(path)["samples"] <= 96
