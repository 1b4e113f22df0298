import multiprocessing
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile

from flickerd._base.blocks import NS, Block, Timebase
from flickerd.config import schema as config
from flickerd.config.load import load
from flickerd.errors import InputError
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.formats import open_recordings
from flickerd.sources.files.raw import RawRecorder
from flickerd.sources.files.recording import Hints
from tests.support import docs
from tests.support.recordings import analyze, inspect, wave, write_csv, write_wav

START_NS = 1_767_571_790 * NS
RATE_HZ = 3840.024576
CARD = config.Card(device="Dev1", oversample=2)
CHANNELS = ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2"]
CONFIG = """
site = "north"
grid = { mains_hz = 60, lamp_v = 120 }
card = [{ device = "Dev1", oversample = 2 }]
store = { directory = "store" }
clock = { settle_s = 4 }

[[point]]
name = "one"
nominal_v = 6000
v2 = { channel = "Dev1/ai1", scale = 1000 }
i = { channel = "Dev1/ai0", scale = -50 }

[[point]]
name = "two"
nominal_v = 6000
v2 = { channel = "Dev1/ai1", scale = 1000 }
i = { channel = "Dev1/ai2", scale = 100 }
"""


def card_blocks(count):
    """Tenths of a second, with a clock that is steered, a loss, a restart and a step."""
    timebase = Timebase(0, START_NS, RATE_HZ)
    for k in range(count):
        first, reason, step_s = 384 * (k + 7 * (k >= 130)), None, 0.0
        v, i = wave((first + np.arange(384)) / RATE_HZ, level_v=6)
        if k % 10 == 9:
            timebase = Timebase(first, timebase.utc_ns(first), RATE_HZ * (1 + k * 1e-7))
        if k == 160:
            step_s, timebase = -30.0, replace(timebase, anchor_ns=timebase.anchor_ns - 30 * NS)
        if k == 190:
            reason = "the card was unplugged"
        volts = np.rint(np.array([-i, v, i / 2]) * 3276.8) / 3276.8
        yield Block(volts, first, timebase, reason, step_s)


def record(folder, blocks, card=CARD, **options):
    recorder = RawRecorder(
        config.RecordingSection(directory=folder, **options), card, CHANNELS, RATE_HZ
    )
    for block in blocks:
        recorder.write(block)
    recorder.close()
    return sorted(folder.iterdir())


def marks(blocks):
    return [
        (b.first + k, b.timebase, *((b.gap_reason, b.clock_step_s) if k == 0 else (None, 0)))
        for b in blocks
        for k in range(b.samples.shape[1])
    ]


def test_blocks_come_back_with_their_counts_timebases_gaps_and_steps(tmp_path):
    written = list(card_blocks(200))
    files = record(tmp_path, written, file_s=3.33)
    run = Joined(open_recordings([tmp_path], Hints()))
    found = [block for _, block in run.blocks(range(3), START_NS)]
    assert (len(files), run.rate_hz) == (7, RATE_HZ)
    assert marks(found) == marks(written)
    np.testing.assert_array_equal(*(np.hstack([b.samples for b in x]) for x in (found, written)))
    assert sum(soundfile.info(file).frames for file in files) == 200 * 384


def test_analyze_gives_each_point_what_it_gave_live(tmp_path):
    (tmp_path / "site.toml").write_text(CONFIG)
    site = load(tmp_path / "site.toml")
    record(tmp_path / "raw", card_blocks(240), file_s=7)
    result = analyze(tmp_path / "raw", config=tmp_path / "site.toml", settle_s=None)
    for point in site.point:
        meter = Meter(MeterSettings.of_point(site, point, site.card[0], RATE_HZ, {}))
        rows = [CHANNELS.index(channel.channel) for channel in point.channels]
        scales = [[channel.scale] for channel in point.channels]
        live = [
            record
            for block in card_blocks(240)
            for record in meter.push(replace(block, samples=block.samples[rows] * scales))
        ] + meter.finish()
        for topic in ("flicker", "event"):
            wanted = [r.model_dump(mode="json") for r in live if r.topic == topic]
            found = [r for r in result.of(topic) if r["point"] == point.name]
            assert len(found) == len(wanted) > 1
            for mine, theirs in zip(found, wanted, strict=True):
                for key in theirs.keys() - {"site", "run", "seq", "thevenin"}:
                    is_number = isinstance(value := theirs[key], float)
                    assert mine[key] == (pytest.approx(value, 1e-6, 1e-6) if is_number else value)
    one = analyze(tmp_path / "raw", config=tmp_path / "site.toml", point=["two"])
    assert {(r["site"], r["point"]) for r in one.of("flicker")} == {("north", "two")}
    with pytest.raises(InputError, match="`config`"):
        analyze(tmp_path / "raw")


@pytest.mark.parametrize("in_card_volts", [False, True])
def test_a_plain_wav_is_taken_as_the_cards_inputs_in_order(tmp_path, in_card_volts):
    (tmp_path / "site.toml").write_text(CONFIG)
    v, i = wave(np.arange(8 * 1920) / 1920, level_v=6)
    samples = np.array([-i, v, 2 * i, v]) * (1 if in_card_volts else [[-50], [1000], [100], [1]])
    records = analyze(write_wav(tmp_path / "a.wav", samples), config=tmp_path / "site.toml").of(
        "flicker"
    )
    assert {r["point"]: r["p_w"] for r in records} == pytest.approx(
        {"one": 150e3, "two": 600e3}, rel=1e-3
    )


def test_a_second_run_that_repeats_the_time_is_a_gap_and_a_clock_step(tmp_path):
    (tmp_path / "site.toml").write_text(CONFIG)
    for _ in range(2):
        record(tmp_path / "raw", card_blocks(80))
    (tmp_path / "raw" / "killed.wav").touch()
    result = analyze(tmp_path / "raw", config=tmp_path / "site.toml", point=["one"])
    assert result.events("clock_step")[0]["step_s"] == pytest.approx(-8, abs=0.01)
    assert result.events("gap")[0]["reason"] == "the recording was restarted"
    assert "clock" in result.first["flags"]


def test_cards_share_the_cap_and_only_the_oldest_recordings_go(tmp_path):
    (tmp_path / "notes.wav").write_bytes(b"mine")
    recording = config.RecordingSection(directory=tmp_path, max_mb=0.5)
    recorders = [
        RawRecorder(recording, config.Card(device=d), CHANNELS, RATE_HZ) for d in ("Dev1", "Dev2")
    ]
    for block in card_blocks(125):
        for recorder in recorders:
            recorder.write(block)
        assert sum(file.stat().st_size for file in tmp_path.iterdir()) <= 500_004
    for recorder in recorders:
        recorder.close()
    assert (tmp_path / "notes.wav").exists()
    for device in ("Dev1", "Dev2"):
        run = Joined(open_recordings(list(tmp_path.glob(f"{device}*")), Hints()))
        blocks = [block for _, block in run.blocks([0], run.head.start_ns)]
        assert blocks[-1].end == 125 * 384 == blocks[0].first + run.rows
        assert run.rows > 10_000


def test_more_marks_than_a_file_holds_go_on_in_the_next(tmp_path):
    written = [
        Block(np.ones((3, 2)), 3 * k, Timebase(0, START_NS, RATE_HZ), "lost") for k in range(500)
    ]
    assert len(record(tmp_path, written, file_s=1)) > 1
    assert marks(
        block for _, block in Joined(open_recordings([tmp_path], Hints())).blocks([0], START_NS)
    ) == marks(written)


def record_for_ever(folder):
    record(folder, card_blocks(10**9), file_s=10_000)


def test_a_recording_whose_writer_was_killed_still_opens(tmp_path):
    process = multiprocessing.get_context("spawn").Process(
        target=exec,
        args=(
            "from pathlib import Path\n"
            "from tests.sources.test_raw import record_for_ever\n"
            f"record_for_ever(Path({str(tmp_path)!r}))",
        ),
    )
    process.start()
    try:
        while process.is_alive() and not any(f.stat().st_size > 2e6 for f in tmp_path.iterdir()):
            time.sleep(0.01)
    finally:
        process.kill()
        process.join()
    summary = inspect(next(tmp_path.iterdir()))
    assert summary["samples"] > 50_000
    assert summary["channels"][1]["rms"] == pytest.approx(6, rel=1e-3)


def test_a_disk_that_fails_raises_and_recording_then_resumes(tmp_path):
    folder = tmp_path / "raw"
    folder.write_text("a file is in the way")
    recorder = RawRecorder(config.RecordingSection(directory=folder), CARD, CHANNELS, RATE_HZ)
    first, second = card_blocks(2)
    with pytest.raises(FileExistsError):
        recorder.write(first)
    folder.unlink()
    recorder.write(second)
    recorder.close()
    assert inspect(next(folder.iterdir()))["samples"] == 384


def test_a_file_of_version_1_is_still_read():
    summary = inspect(Path(__file__).parent / "data" / "raw-version-1.wav")
    assert (summary["start"], summary["samples"]) == ("2026-01-05T00:09:50Z", 384)
    assert summary["channels"][1] == {
        "name": "Dev1/ai1",
        "unit": "V",
        "rms": pytest.approx(6, rel=1e-2),
    }


def test_the_manuals_section_switches_recording_on(tmp_path):
    example = "".join(docs.blocks("docs/operation.md#raw-recording", "toml"))
    (tmp_path / "site.toml").write_text(CONFIG + example)
    assert load(tmp_path / "site.toml").recording.max_mb == 10_000


def test_a_later_version_asks_for_a_later_release(tmp_path):
    (path,) = record(tmp_path, card_blocks(1))
    path.write_bytes(path.read_bytes().replace(b'"version":1', b'"version":2'))
    with pytest.raises(InputError, match="newer flickerd"):
        inspect(path)


@pytest.mark.parametrize("kind", ["raw", "wav", "csv"])
def test_skipping_into_a_series_gives_the_blocks_that_reading_it_whole_does(tmp_path, kind):
    if kind == "raw":
        record(tmp_path, card_blocks(220), file_s=3)
    # The third does not go on from the second, which only the samples show.
    for k, first in enumerate([0, 30_000, 60_003] * (kind != "raw")):
        times = np.arange(30_000) / 480
        samples = wave(times + first / 480)
        if kind == "wav":
            write_wav(tmp_path / f"{k}.wav", samples, 480)
        else:
            write_csv(tmp_path / f"{k}.csv", times, samples)
    files = Joined(open_recordings([tmp_path], Hints()))
    whole = list(files.blocks([0, 1], START_NS))
    assert any(block.gap_reason for _, block in whole)
    assert [count for count, _ in whole[1:]] == [c + b.samples.shape[1] for c, b in whole[:-1]]
    for skip in {count + more for count, _ in whole for more in (0, 1)}:
        found = list(files.blocks([0, 1], START_NS, skip))
        expected = [each for each in whole if each[0] >= skip]
        assert [(c, replace(b, samples=b.samples.tobytes())) for c, b in found] == [
            (c, replace(b, samples=b.samples.tobytes())) for c, b in expected
        ]
