import contextlib
import json
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd._base.blocks import Block, Timebase
from flickerd.config import schema as config
from flickerd.errors import InputError
from flickerd.sources.files.raw import RawRecorder
from tests.support import recordings as make
from tests.support.recordings import analyze, inspect, real


def write_raw(path, samples, rate_hz):
    recorder = RawRecorder(
        config.RecordingSection(directory=path.parent, max_mb=1),
        config.Card(device="Dev1"),
        ["Dev1/ai0"],
        rate_hz,
    )
    recorder.write(Block(samples[:1] / 20, 0, Timebase(0, 1_767_571_740 * 10**9, rate_hz)))
    recorder.close()
    return next(path.parent.glob("Dev1*")).rename(path)


def write_each_format(folder, seconds, rate_hz):
    times = np.arange(round(seconds * rate_hz)) / rate_hz
    samples = make.wave(times)
    rates, stamps = [(rate_hz, len(times))], times * 1e6
    dates = np.datetime64("2026-01-05T00:09", "us") + stamps.astype("m8[us]")
    return [
        make.write_wav(folder / "float.wav", samples, rate_hz),
        make.write_wav(folder / "rf64.wav", samples, rate_hz, "DOUBLE", "RF64"),
        make.write_wav(folder / "16.wav", samples / 200, rate_hz, "PCM_16"),
        make.write_wav(folder / "24.wav", samples / 200, rate_hz, "PCM_24", "WAVEX"),
        make.write_wav(folder / "a.w64", samples, rate_hz, container="W64"),
        make.write_wav(folder / "a.flac", samples / 200, rate_hz, "PCM_24", "FLAC"),
        make.write_csv(folder / "seconds.csv", times, samples),
        make.write_csv(folder / "rounded.csv", times, samples, time_format="%.3f"),
        make.write_csv(folder / "dates.csv", dates.astype(str).tolist(), samples),
        make.write_comtrade(folder / "ascii.cff", samples, rates, "ASCII", 1991),
        make.write_comtrade(folder / "binary.cfg", samples, rates, "BINARY", 1999),
        make.write_comtrade(folder / "stamps.cfg", samples, [], stamps_us=stamps),
        make.write_comtrade(folder / "float.cff", samples, rates, "FLOAT32"),
        make.write_tdms(folder / "a.tdms", samples, rate_hz, 500),
        write_raw(folder / "raw.wav", samples, rate_hz),
    ]


def test_one_signal_gives_the_same_pst_in_every_format(tmp_path):
    records = [analyze(path).first for path in write_each_format(tmp_path, 15, 1920)]
    pst = [record["pst"] for record in records]
    assert pst == pytest.approx([pst[0]] * len(pst), rel=1e-3)
    # 0.321 % at 8.8 Hz gives Pinst = 1, and a steady Pinst of 1 gives Pst = 0.714.
    assert pst[0] == pytest.approx(0.714 / 0.321, rel=0.02)
    assert all(record["flags"] == ["partial"] for record in records)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    write_each_format(folder, 3, 480)
    return {path: path.read_bytes() for path in sorted(folder.iterdir())}


PLACES = st.one_of(st.integers(0, 400), st.integers(0, 40_000))
JUNK = st.one_of(
    st.binary(max_size=8),
    st.sampled_from([b"\xff" * 8, b"\0" * 8, b"\n", b",", b'"', b"-", b"9" * 30, b"e308", b"0"]),
)


@settings(max_examples=400)
@given(
    st.data(), st.lists(st.tuples(PLACES, st.integers(0, 8), JUNK), max_size=4), st.none() | PLACES
)
@pytest.mark.long
def test_a_damaged_file_gives_a_result_or_a_clear_error(originals, data, edits, cut):
    path = data.draw(st.sampled_from(list(originals)))
    damaged = bytearray(originals[path][:cut])
    for place, removed, junk in edits:
        damaged[place : place + (removed if removed < 3 else len(junk))] = junk
    path.write_bytes(damaged)
    try:
        with contextlib.suppress(InputError):
            assert json.loads(json.dumps(inspect(path), allow_nan=False))["samples"] >= 0
        with contextlib.suppress(InputError):
            assert all(record["schema"] == 1 for record in analyze(path, settle_s=0).of("flicker"))
    finally:
        path.write_bytes(originals[path])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no such file"),
        (b"", "is empty"),
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not a WAV, COMTRADE, TDMS or CSV"),
        (b"RIFF\x10\0\0\0WAVEjunk", "damaged or not a WAV"),
    ],
)
def test_what_is_no_recording_is_refused_with_the_cause(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        inspect(tmp_path / "a")


@pytest.mark.parametrize("container", ["WAV", "RF64"])
def test_a_cut_wav_gives_what_is_there_with_a_warning(tmp_path, container):
    path = make.write_wav(tmp_path / "a.wav", make.sampled(1), container=container)
    path.write_bytes(path.read_bytes()[:-803])
    summary = inspect(path)
    assert summary["samples"] == 1920 - 101
    assert "cut short" in summary["warnings"][0]


def test_a_wav_whose_writer_never_finished_the_header_is_read(tmp_path):
    path = make.write_wav(tmp_path / "a.wav", make.sampled(1))
    data = path.read_bytes()
    at = data.index(b"data") + 4
    path.write_bytes(b"RIFF" + struct.pack("<I", at - 4) + data[8:at] + bytes(4) + data[at + 4 :])
    summary = inspect(path)
    assert (summary["samples"], len(summary["warnings"])) == (1920, 1)
    assert summary["channels"][0]["rms"] == pytest.approx(120, rel=1e-3)


def test_a_broadcast_wav_has_a_start_time(tmp_path):
    path = make.write_wav(tmp_path / "a.wav", make.sampled(1))
    data = path.read_bytes()
    bext = struct.pack("<4sI320x10s8sQ256x", b"bext", 602, b"2026-01-05", b"00:09:00", 1_037_760)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(data) + 602) + b"WAVE" + bext + data[12:])
    assert inspect(path)["start"] == "2026-01-05T00:09:00.500000Z"


@pytest.mark.parametrize(
    ("name", "rows", "rate_hz", "rms", "warned"),
    [
        (
            "comtradehandler/Comtrade1.cfg",
            7200,
            1200,
            {"HV Bus VR": 130621, "HV IR": 74.588},
            False,
        ),
        ("wisp-comtrade/1.cfg", 5316, None, {"UA": 60.2025}, True),
        ("wisp-comtrade/3.cfg", 1360, 800.2, {"F5-VA": 45.3792}, False),
        ("wisp-comtrade/5.cfg", 202, 2000, {}, False),
        ("ieeecomtrade/keating_1999.CFG", 2048, 30707.244, {"U1": 348.951, "I1": 126.108}, False),
        ("comtrade-io/ascii_1991.cfg", 2131, 1200, {}, True),
        ("comtrade-io/ascii_cff_2013.cff", 186, 10_000, {}, True),
        ("python-comtrade/sample_ascii.cfg", 40, 1200, {"IA": 18.6532}, False),
        ("python-comtrade/sample_ascii.cff", 40, 1200, {"IA": 18.6532}, False),
        ("python-comtrade/sample_iso8859-1_bin.cfg", 40, 1200, {}, False),
        ("python-comtrade/sample_float32.cff", 301, 100, {}, True),
        (
            "mhkit/2020224_181521_PowRaw.csv",
            8000,
            50_000,
            {"MODAQ_Va_V": 8078.11, "MODAQ_Ic_I": 17.5517},
            False,
        ),
        ("rigolwfm/DS1052E.csv", 8192, 5e8, {}, False),
        ("rigolwfm/DS1102E-B.csv", 600, 5e7, {}, False),
        ("rigolwfm/DS4024-A.csv", 1356, 5e5, {}, False),
        ("nptdms/raw1.tdms", 2000, 50_000, {"First  Channel": 0.189351}, False),
        ("nptdms/big_endian.tdms", 3500, 1000, {}, False),
    ],
)
def test_real_recordings_give_their_known_values(name, rows, rate_hz, rms, warned):
    summary = inspect(real(name))
    found = {channel["name"]: channel["rms"] for channel in summary["channels"]}
    assert {name: found[name] for name in rms} == pytest.approx(rms, rel=1e-5)
    assert (summary["samples"], bool(summary["warnings"])) == (rows, warned)
    assert not rate_hz or summary["sample_rate_hz"] == pytest.approx(rate_hz, rel=1e-4)


def test_a_real_file_with_a_row_too_many_is_read_whole():
    _, samples, _ = make.read(real("wisp-comtrade/4.CFG"))
    assert samples.shape[1] == 2400
    assert np.sqrt(np.mean(samples[3, :2399] ** 2)) == pytest.approx(2112.72, rel=1e-5)


@pytest.mark.parametrize(("name", "pst"), [("005", 0.457), ("026", 0.636), ("029", 0.104)])
def test_real_socket_recordings_give_their_known_pst(name, pst):
    record = analyze(real(f"enf-whu/{name}_ref.wav"), settle_s=None).first
    assert (record["pst"], record["flags"]) == (pytest.approx(pst, rel=0.02), [])


def test_a_real_tenfold_jump_is_flagged():
    assert "swell" in analyze(real("enf-whu/086_ref.wav"), settle_s=None).first["flags"]


@pytest.mark.parametrize(
    "name", ["wisp-comtrade/5.cfg", "nptdms/raw1.tdms", "rigolwfm/DS4024-A.csv"]
)
def test_real_files_without_mains_say_so(name):
    with pytest.raises(InputError, match="no mains voltage"):
        analyze(real(name))


def test_a_wav_with_too_many_channels_is_told_the_limit(tmp_path):
    path = make.write_wav(tmp_path / "a.wav", make.sampled(0.1))
    data = path.read_bytes()
    path.write_bytes(data[:22] + struct.pack("<H", 30_000) + data[24:])
    with pytest.raises(InputError, match="30000 channels, and the limit is 1024"):
        inspect(path)
