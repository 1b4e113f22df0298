import struct
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flickerd
from flickerd import InputError
from flickerd.sources.files.formats import open_recording
from flickerd.sources.files.pqdif import elements
from flickerd.sources.files.recording import Hints
from tests.support.pqdif import (
    START,
    Channel,
    Link,
    bodies_of,
    chain,
    collection,
    example,
    stamps,
    write_pqdif,
)

RATE = 3200
DAY = timedelta(days=1)


def sine(rms, rate=RATE, seconds=0.2, degrees=0, from_s=0):
    t = from_s + np.arange(round(rate * seconds)) / rate
    return rms * np.sqrt(2) * np.sin(2 * np.pi * 50 * t + np.radians(degrees))


def samples_of(path):
    file = open_recording(path, Hints())
    return np.hstack([block.samples for block in file.blocks(range(len(file.channels)))])


def test_the_standards_example_gives_its_published_values():
    found = flickerd.inspect(example())
    rms = {channel.name: channel.rms for channel in found.channels}
    assert (len(found.observations), found.samples, found.sample_rate_hz) == (47, 1536, 15360)
    assert found.start == datetime(1999, 6, 1, 13, 24, 12, tzinfo=UTC)
    assert rms["Waveform VAB"] == pytest.approx(34872.1, abs=0.05)
    assert rms["Waveform IA"] == pytest.approx(599.79, abs=0.005)
    assert "768 samples at 7680 Hz" in " ".join(found.warnings)
    with pytest.raises(InputError, match="no Pst"):
        flickerd.analyze(example(), pst_log=True)


@pytest.mark.parametrize("compress", [False, True])
def test_scales_offsets_and_shared_times(tmp_path, compress):
    channels = [
        Channel("Ua", RATE, sine(230), "a", scaled=(0.02, 100.0)),
        Channel("Ia", (0, 0), sine(10), "a", "A"),
    ]
    path = write_pqdif(tmp_path / "any name.bin", channels, compress)
    found = flickerd.inspect(path)
    assert (found.format, found.sample_rate_hz, found.duration_s) == ("pqdif", RATE, 0.2)
    assert [(c.name, c.unit) for c in found.channels] == [("Ua", "V"), ("Ia", "A")]
    assert (found.start, found.warnings, found.observations[0].name) == (START, [], "Café")
    assert samples_of(path) == pytest.approx(np.array([sine(230), sine(10)]), abs=0.011)


@pytest.mark.parametrize(
    "timing",
    [
        {"times": RATE, "time_elements": [("SeriesOffset", 30.0)]},
        {"times": np.float32(30 + np.arange(640) / RATE)},
        {"times": 1500 + np.arange(640) / 64, "time_unit": 3},
        {"times": stamps(*(START + timedelta(seconds=30 + k / RATE) for k in range(640)))},
    ],
    ids=["steps", "four-byte seconds", "cycles", "timestamps"],
)
def test_every_way_to_give_the_times(tmp_path, timing):
    channel = Channel("U", values=sine(230), **timing)
    path = write_pqdif(tmp_path / "a.pqd", [channel], settings=[[("NominalFrequency", 50.0)]])
    found = flickerd.inspect(path)
    assert (found.start, found.warnings) == (START + timedelta(seconds=30), [])
    assert found.sample_rate_hz == pytest.approx(RATE, rel=1e-5)
    assert samples_of(path)[0] == pytest.approx(sine(230), abs=1e-4)


def test_a_slower_later_channel_is_put_on_the_same_times(tmp_path):
    late = [("SeriesOffset", 0.05)]
    current = Channel("I", RATE / 2, sine(10, RATE / 2, 0.1, from_s=0.05), "a", "A")
    current.time_elements = late
    path = write_pqdif(tmp_path / "a.pqd", [current, Channel("U", RATE, sine(230))])
    found, row = flickerd.inspect(path), samples_of(path)[0]
    assert [c.rms for c in found.channels] == pytest.approx([10, 230])
    assert found.warnings == [
        '"I": 160 samples at 1600 Hz, which are interpolated to the times of the others.'
    ]
    assert row[160:480] == pytest.approx(sine(10)[160:480], abs=1e-3)
    assert np.isnan(row[:160]).all()
    assert np.isnan(row[480:]).all()


def test_time_missing_between_two_captures_is_a_gap(tmp_path):
    times = np.arange(1280) / RATE + np.repeat([0, 3], 640)
    path = write_pqdif(tmp_path / "a.pqd", [Channel("U", times, sine(230, seconds=0.4))])
    found = flickerd.inspect(path)
    assert found.warnings == ["3 s is missing in 1 gap, the first at 0.2 s."]
    assert (found.sample_rate_hz, found.duration_s) == (RATE, 3.4)


def ratios(effective, use, voltage):
    def one(index, system):
        sides = [("XDSystemSideRatio", system), ("XDMonitorSideRatio", 2.0)]
        return "OneChannelSetting", [("ChannelDefnIdx", index), *sides]

    array = [one(3, 20.0), one(4, 20.0)] + [one(k, 2.0 * voltage) for k in range(3)]
    return [("Effective", effective), ("UseTransducer", use), ("ChannelSettingsArray", array)]


@pytest.mark.parametrize(("use", "volts", "amperes"), [(1, 100, 10), (0, 1, 1)])
def test_lines_at_two_rates_are_metered_in_primary_units(tmp_path, use, volts, amperes):
    # Only the phase that the file declares says that these are between lines.
    channels = [
        Channel(f"V{k + 1}", 1600, sine(110, 1600, 4, 30 - 120 * k), phase)
        for k, phase in enumerate(("ab", "bc", "ca"))
    ]
    channels += [
        Channel(f"I{phase}", 800, sine(5, 800, 4, degrees - 20), phase, "A")
        for phase, degrees in (("a", 0), ("c", 120))
    ]
    history = [ratios(START - DAY, use, 7), ratios(START, use, 100), ratios(START + DAY, use, 9)]
    path = write_pqdif(tmp_path / "a.pqd", channels, settings=history)
    records = flickerd.analyze(path, settle_s=2, topics="flicker").records
    assert [record.phase for record in records] == ["ab", "bc", "ca", "positive"]
    assert records[0].v2_rms == pytest.approx(110 * volts, rel=1e-3)
    each_w = 110 / np.sqrt(3) * 5 * np.cos(np.radians(20)) * volts * amperes
    assert records[3].p_w == pytest.approx(each_w, rel=2e-3)


def test_observations_are_listed_and_chosen(tmp_path):
    trend = Channel("Pst", np.arange(3) * 600.0, [1, 2, 3], logs="FLKR_PST")
    waves = {START + k * DAY: [Channel("U", RATE, sine(100 * k))] for k in (1, 2)}
    path = write_pqdif(tmp_path / "a.pqd", {START: [trend]} | waves)
    found = flickerd.inspect(path)
    assert [(o.number, o.start, o.holds) for o in found.observations] == [
        (1, START, "1 Pst series"),
        (2, START + DAY, "1 waveform series"),
        (3, START + 2 * DAY, "1 waveform series"),
    ]
    assert found.channels[0].rms == pytest.approx(100)
    assert "Only observation 2 is read" in found.warnings[0]
    assert flickerd.inspect(path, observation=3).channels[0].rms == pytest.approx(200)
    assert flickerd.inspect(path, observation=1).channels == []
    with pytest.raises(InputError, match=r"holds no waveform.*`pst_log`"):
        flickerd.analyze(path, observation=1)
    with pytest.raises(InputError, match=r"no observation 4.*last is 3"):
        flickerd.inspect(path, observation=4)


def two_observations():
    return bodies_of({START + k * DAY: [Channel("U", RATE, sine(230))] for k in range(2)})


def test_a_cut_or_damaged_file_gives_its_whole_observations(tmp_path):
    path, whole = tmp_path / "a.pqd", chain(two_observations())
    path.write_bytes(whole[:-1])
    assert "cut short" in flickerd.inspect(path).warnings[0]
    first = len(chain(two_observations()[:2])) - 20
    path.write_bytes(whole[:first] + bytes([whole[first] ^ 1]) + whole[first + 1 :])
    found = flickerd.inspect(path)
    assert found.warnings == ["Observation 1 is left out, as it cannot be unpacked."]
    assert found.start == START + DAY
    path.write_bytes(chain(two_observations(), compress=False)[:-1] + b"\1")
    assert "checksum" in flickerd.inspect(path).warnings[0]


def circle():
    data = bytearray(chain(two_observations()))
    last = len(chain(two_observations()[:2]))
    struct.pack_into("<I", data, last + 40, len(chain([])))
    return bytes(data)


def observed(elements):
    return chain([two_observations()[0], ("RecObservation", elements)])


def fan():
    """Six levels, each with 50 links to the next."""
    size = 4 + 28 * 50
    levels = [collection([("OneChannelInst", Link(size * k))] * 50) for k in range(1, 7)]
    return observed(b"".join(levels) + bytes(4))


def stepped(count):
    source, observation = bodies_of({START: [Channel("U", RATE, sine(1))]})
    series = dict(dict(observation[1])["ChannelInstances"][0][1])["SeriesInstances"]
    series[0][1][0][1][1] = count
    series[1] = "OneSeriesInstance", [("SeriesShareChannelIdx", 0), ("SeriesShareSeriesIdx", 0)]
    return chain([source, observation])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (circle, "links run in a circle"),
        (lambda: observed([("ChannelInstances", Link(0)), ("x", "room" * 99)]), "over 8 deep"),
        (lambda: observed([("ChannelInstances", Link(1 << 31))]), "link leads outside"),
        (fan, "links repeat"),
        (lambda: chain(bodies_of({START: [Channel("U", (0, 0), [1])]})), "borrow from each other"),
        (lambda: stepped(1e12), "over the limits"),
        (lambda: observed(bytes(2 << 20)), "over 1 MB"),
        (lambda: chain([("RecObservation", bytes(1 << 20))] * 9), "over 100 times its size"),
        (lambda: b"Time,U\n0,1\n", "signature"),
    ],
)
def test_limits(tmp_path, monkeypatch, make, message):
    monkeypatch.setattr(elements, "MAX_BODY_BYTES", 1 << 20)
    (tmp_path / "a.pqd").write_bytes(make())
    with pytest.raises(InputError, match=message):
        flickerd.inspect(tmp_path / "a.pqd")


def small_file():
    channels = [
        Channel("U", 800, sine(230, 800, 0.02), "ab", scaled=(0.02, 0.0)),
        Channel("I", np.arange(8) / 400, sine(5, 400, 0.02), "a", "A"),
        Channel("Pst", stamps(START, START + DAY / 144), [1, 2], "a", logs="FLKR_PST"),
        Channel("Plt", (2, 0), [1, 2], "a", logs="FLKR_PLT"),
    ]
    return chain(bodies_of({START: channels}, settings=[ratios(START, 1, 3)]), compress=False)


SMALL = small_file()
ODD_WORDS = [
    bytes(4),
    b"\xff" * 4,
    b"\1\0\0\0",
    b"\0\0\x80\x7f",
    b"\0\0\xf0\x7f",
    b"\xff\xff\xef\x7f",
]


@settings(max_examples=250)
@given(st.randoms(use_true_random=True))
def test_a_cut_or_altered_file_gives_a_result_or_an_input_error(tmp_path_factory, random):
    data = bytearray(SMALL)
    for _ in range(random.randint(1, 6)):
        at = 4 * random.randrange(len(data) // 4)
        data[at : at + 4] = random.choice([*ODD_WORDS, random.randbytes(4), random.randbytes(4)])
    path = tmp_path_factory.getbasetemp() / "altered.pqd"
    path.write_bytes(data[: random.randrange(5 * len(data))])
    with suppress(InputError):
        assert all(c.rms is None or c.rms >= 0 for c in flickerd.inspect(path).channels)
    with suppress(InputError):
        flickerd.analyze(path)
    with suppress(InputError):
        records = flickerd.analyze(path, pst_log=True).records
        assert all(record.pst is None or 0 <= record.pst < 1000 for record in records)
