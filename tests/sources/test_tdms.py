import struct

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsFile, TdmsWriter

from flickerd.errors import InputError
from tests.support.recordings import analyze, inspect, read, sampled, wave, write_tdms

START = np.datetime64("2026-01-05T00:09:00", "us")
CODES = np.arange(-600, 600, dtype="i2").reshape(-1, 2)


def by_hand(path, order, interleaved, daqmx):
    """Two 16-bit channels in three chunks, as npTDMS cannot write them."""

    def pack(layout, *values):
        return struct.pack(order + layout, *values)

    def text(words):
        return pack("I", len(words)) + words.encode()

    scale = "NI_Scale[1]_" if daqmx else "NI_Scale[0]_"
    properties = {
        "wf_increment": pack("Id", 10, 1e-3),
        "NI_Number_Of_Scales": pack("II", 7, 1 + daqmx),
        f"{scale}Scale_Type": pack("I", 0x20) + text("Linear"),
        f"{scale}Linear_Slope": pack("Id", 10, 0.5),
        f"{scale}Linear_Y_Intercept": pack("Id", 10, 1),
        f"{scale}Linear_Input_Source": pack("II", 7, 0 if daqmx else 0xFFFFFFFF),
    }
    metadata = pack("I", 2)
    for k in range(2):
        metadata += text(f"/'g'/'Dev1/ai{k}'")
        if daqmx:
            metadata += pack("IIIQ I5I II", 0x1269, 0xFFFFFFFF, 1, 200, 1, 3, 0, 2 * k, 0, 0, 1, 4)
        else:
            metadata += pack("IIIQ", 20, 2, 1, 200)
        metadata += pack("I", len(properties)) + b"".join(
            text(n) + v for n, v in properties.items()
        )
    chunks = CODES if interleaved else CODES.reshape(3, 200, 2).transpose(0, 2, 1)
    data = chunks.astype(order + "i2").tobytes()
    contents = 0b1110 | interleaved << 5 | (order == ">") << 6 | daqmx << 7
    lead_in = b"TDSm" + struct.pack("<I", contents)
    path.write_bytes(
        lead_in + pack("IQQ", 4713, len(metadata + data), len(metadata)) + metadata + data
    )
    return path


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("interleaved", "daqmx"), [(False, False), (True, False), (True, True)])
def test_every_layout_is_scaled_as_nptdms_scales_it(tmp_path, order, interleaved, daqmx):
    path = by_hand(tmp_path / "a.tdms", order, interleaved, daqmx)
    samples = read(path)[1]
    np.testing.assert_array_equal(samples, CODES.T * 0.5 + 1)
    np.testing.assert_array_equal(samples, [c[:] for c in TdmsFile.read(path)["g"].channels()])


@pytest.mark.parametrize("segment_rows", [77, 10**6])
def test_segments_of_any_size_give_the_same_samples(tmp_path, segment_rows):
    samples = sampled(45)
    file, found, gaps = read(write_tdms(tmp_path / "a.tdms", samples, 1920, segment_rows))
    np.testing.assert_array_equal(found, samples)
    np.testing.assert_array_equal(file.excerpt(0.5, 300), samples[:, 43_200:43_500])
    assert (file.rate_hz, gaps) == (1920, [])


def test_a_segment_that_starts_late_is_a_gap_but_jitter_is_not(tmp_path):
    starts = START + np.array([0, 1_000_300, 1_999_900, 5_499_900], "m8[us]")
    path = write_tdms(tmp_path / "a.tdms", sampled(4), starts=starts)
    assert read(path)[2] == [(3 * 1920, 4800)]
    assert inspect(path)["start"] == "2026-01-05T00:09:00Z"


@pytest.mark.parametrize("dated", [False, True])
def test_a_time_channel_gives_the_rate_and_channels_may_come_one_by_one(tmp_path, dated):
    times = np.arange(6 * 1920) / 1920
    clock = START + (times * 1e6).astype("m8[us]") if dated else times
    with TdmsWriter(str(tmp_path / "a.tdms")) as writer:
        for name, values in {"Time": clock, "U (kV)": sampled(6)[0] / 1e3}.items():
            writer.write_segment([ChannelObject("g", name, values)])
    summary = inspect(tmp_path / "a.tdms")
    assert (summary["sample_rate_hz"], bool(summary["start"])) == (1920, dated)
    assert analyze(tmp_path / "a.tdms").first["v2_rms"] == pytest.approx(120, rel=1e-3)


def test_a_cut_file_gives_what_is_there_with_a_warning(tmp_path):
    path = write_tdms(tmp_path / "a.tdms", sampled(3))
    path.write_bytes(path.read_bytes()[:-803])
    file, samples, _ = read(path)
    assert np.isnan(samples).sum(axis=1).tolist() == [0, 101]
    assert "cut short" in file.warnings[0]


def test_a_count_in_a_header_allocates_nothing(tmp_path):
    path = write_tdms(tmp_path / "a.tdms", sampled(1)[:1])
    path.write_bytes(path.read_bytes().replace(struct.pack("<Q", 1920), struct.pack("<Q", 2**62)))
    assert inspect(path)["samples"] == 1920


def test_a_file_with_no_rate_asks_for_one(tmp_path):
    with TdmsWriter(str(tmp_path / "a.tdms")) as writer:
        writer.write_segment([ChannelObject("g", "v2", sampled(6)[0])])
    with pytest.raises(InputError, match="`rate_hz`"):
        analyze(tmp_path / "a.tdms")
    assert analyze(tmp_path / "a.tdms", rate_hz=1920).first["frequency_hz"] == pytest.approx(60)


def write_channels(path, **channels):
    """Each is its values, its period, and how many microseconds late it starts."""
    with TdmsWriter(str(path)) as writer:
        for name, (values, period_s, late_us) in channels.items():
            timing = {
                "wf_increment": period_s,
                "wf_start_time": START + np.timedelta64(late_us, "us"),
            }
            writer.write_segment([ChannelObject("g", name, values, timing)])
    return path


def test_the_voltages_rate_is_the_one_read_however_its_period_was_rounded(tmp_path):
    (v, i), rounded = sampled(0.5, 800), float(np.float32(1 / 800))
    fast = np.tile(v, 4), 1 / 3200, 0
    path = write_channels(tmp_path / "a.tdms", shake=fast, I=(i, rounded, 0), U=(v, 1 / 800, 0))
    file = read(path)[0]
    assert ([channel.name for channel in file.channels], file.rate_hz) == (["I", "U"], 800)
    assert read(path, voltage="shake")[0].rate_hz == 3200


@pytest.mark.parametrize("late_us", [5000, -5000, 200])
def test_channels_that_start_apart_are_aligned_to_a_part_of_a_sample(tmp_path, late_us):
    times = np.arange(5 * 1920) / 1920
    v, i = wave(times)[0], wave(times + late_us / 1e6)[1]
    path = write_channels(tmp_path / "a.tdms", U=(v, 1 / 1920, 0), I=(i, 1 / 1920, late_us))
    record = analyze(path).first
    assert complex(record["p_w"], record["q_var"]) == pytest.approx(1200, rel=1e-3)
    assert record["flags"] == ["partial"]
