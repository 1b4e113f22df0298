import codecs
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd.config.load import MAX_BYTES, load
from flickerd.errors import InputError
from tests.support.docs import ROOT

BASE = """\
site = "north"
[grid]
mains_hz = 60
lamp_v = 120
[[card]]
device = "Dev1"
[[point]]
name = "furnace1"
nominal_v = 66395
v2 = { channel = "Dev1/ai1", scale = 15000 }
i = { channel = "Dev1/ai2", scale = 400 }
"""
DEVICE, V2 = 'device = "Dev1"', 'v2 = { channel = "Dev1/ai1", scale = 15000 }'
SECOND_POINT = f'[[point]]\nname = "furnace1"\nnominal_v = 66395\n{V2}\n'


@pytest.fixture(autouse=True)
def no_state_directory(monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)


def loaded(directory, content):
    path = directory / "site.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(path)


def changed(old, new):
    assert old in BASE
    return BASE.replace(old, new)


def on_card(line):
    return changed(DEVICE, f"{DEVICE}\n{line}")


def test_a_card_and_a_point_are_enough(tmp_path):
    config = loaded(tmp_path, BASE)
    (card,) = config.card
    assert (card.server, card.sample_rate_hz, card.range_v, card.oversample) == (None, 1920, 10, 1)
    assert (config.point[0].thevenin.method, config.clock.settle_s) == ("regression", 60)
    assert config.publish.bind == "tcp://127.0.0.1:5556"
    assert config.publish.query == "tcp://127.0.0.1:5557"
    assert config.store.directory == Path.home() / ".local/state/flickerd/north"


def test_moving_bind_alone_leaves_no_query_socket(tmp_path):
    assert loaded(tmp_path, BASE + '[publish]\nbind = "ipc:///x"').publish.query is None


def test_the_store_defaults_to_the_state_directory_of_systemd(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/a:/var/lib/b")
    store = loaded(tmp_path, BASE + "[store]\nretention_days = 30").store
    assert (store.directory, store.retention_days) == (Path("/var/lib/a"), 30)


@pytest.mark.parametrize("site", ["..", "../../etc", "/a/b", "<b>Süd</b>"])
def test_no_site_name_leads_out_of_the_state_directory(tmp_path, monkeypatch, site):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    config = loaded(tmp_path, changed("north", site))
    assert config.site == site
    assert config.store.directory.resolve().parent == tmp_path.resolve() / "flickerd"


def test_paths_are_taken_from_the_file_and_keys_are_left_alone(tmp_path):
    key = "rq:rM>}U?@Lns47E1%kR.o@n%FcmmsL/@{H8]yf7"
    more = f"""[store]\ndirectory = "db"\n[publish.curve]\nsecret_key_file = "/k"
    allowed_keys = ["{key}", "ops.key"]"""
    config = loaded(tmp_path, BASE + more)
    assert config.store.directory == tmp_path / "db"
    assert config.publish.curve.secret_key_file == Path("/k")
    assert config.publish.curve.allowed_keys == (key, str(tmp_path / "ops.key"))


def test_three_phases_may_share_a_scale_or_have_their_own(tmp_path):
    head = BASE.partition("v2 =")[0]
    tables = ", ".join(f'{{ channel = "Dev1/ai{k}", scale = 15000 }}' for k in range(3))
    shared = 'v2 = { channel = ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2"], scale = 15000 }'
    config = loaded(tmp_path, head + shared)
    assert config == loaded(tmp_path, f"{head}v2 = [{tables}]")
    assert config.inputs_of(config.card[0]) == ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2"]


NAMED = changed("north", "Süd") + 'thevenin = { method = "regression" } # 15° of lag\n'


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + NAMED.encode(),
        NAMED.encode("utf-16"),
        NAMED.encode("utf-16-be"),
        NAMED.encode("cp1252"),
        NAMED.replace("\n", "\r\n"),
        NAMED.replace("\n", "\r"),
        NAMED.replace(" = ", "\t=\t") + "\n\n\x1a",
        NAMED.replace("mains_hz", "Mains_Hz").replace("[grid]", "[GRID]"),
        NAMED.replace("regression", "Regression").replace("Dev1/ai1", "/dev1/AI1"),
        NAMED.replace("[[card]]", "[card]").replace("= 60", "= 60.0"),
    ],
    ids=range(10),
)
def test_a_file_saved_another_way_gives_the_same_configuration(tmp_path, content):
    assert loaded(tmp_path, content) == loaded(tmp_path, NAMED)


FAULTS = [
    (changed("mains_hz", "main_hz"), r"grid\.main_hz: unknown key.*nearest known key is mains_hz"),
    (on_card("rate = 1"), r'card\["Dev1"\]\.rate: unknown key.*nearest'),
    (on_card("range = 5"), "nearest known key is range_v"),
    (changed("scale = 400", "scael = 400"), r'point\["furnace1"\]\.i\.scael.*is scale'),
    (BASE + "settle_s = 5", "belongs in clock"),
    (changed("nominal_v = 66395\n", ""), r"nominal_v: is missing.*line to neutral"),
    (changed("= 60", "= 55"), r"grid\.mains_hz = 55: must be 50 or 60"),
    (on_card("range_v = true"), "range_v = true: must be a plain number"),
    (on_card("oversample = 2.5"), "whole number"),
    (on_card("sample_rate_hz = 399"), "at least 400"),
    (on_card("sample_rate_hz = 1e6\noversample = 2"), "exceeds the card's"),
    (on_card('server = "http://pc:1"'), "server.*must have the form"),
    (on_card('server = "pc:70000"'), "port from 1 to 65535"),
    (on_card('server = "10.0.0.300"'), "no valid IP address"),
    (on_card('tls = { ca_file = "a" }'), "only to a device server"),
    (on_card('server = "pc"\ntls = { ca_file = "a", key_file = "b" }'), "both cert_file and"),
    (on_card('[[card]]\ndevice = "DEV1"'), "repeats an earlier card"),
    (on_card('[[card]]\ndevice = "Dev2"'), r'card\["Dev2"\]: has no point'),
    (on_card('[[card]]\ndevice = "Dev2"').replace("1/ai2", "2/ai2"), "whole point to one"),
    (changed("Dev1/ai1", "Dev2/ai1"), "Dev2/ai1 is on no configured card"),
    (changed("Dev1/ai1", "Dev1/ai0:2"), "one analog input"),
    (changed("Dev1/ai2", "Dev1/ai1"), "uses Dev1/ai1 twice"),
    (changed('"Dev1/ai1"', '["Dev1/ai0", "Dev1/ai1"]'), "v2: has 2 channels"),
    (changed('"Dev1/ai1"', '["Dev1/ai0", "Dev1/ai1", "Dev1/ai3"]'), r"\.i: .*same phases"),
    (changed(V2, 'v2 = "Dev1/ai1"'), "one table.*channel, scale"),
    (changed("= 400", "= 0"), r"i\.scale = 0: .*cannot be 0"),
    (changed("= 400", "= nan"), "finite"),
    (changed("= 66395", '= "66 kV"'), "no quotes or unit"),
    (changed('"furnace1"', '"a/b"'), 'must not hold "/"'),
    (changed('"furnace1"', r'"a\nb"'), "control characters"),
    (BASE + SECOND_POINT, "repeats an earlier point"),
    (BASE + 'thevenin = { method = "fixed" }', "needs initial_ohm"),
    (BASE + 'thevenin = { method = "threshold", initial_ohm = [1, 5] }', "base_va: is missing"),
    (BASE + "thevenin = { initial_ohm = [1,3, 5,3] }", "list of 2; write decimals with a point"),
    (BASE + "thevenin = { initial_ohm = [1] }", r"too short. \[R, X\]"),
    (BASE + "events = { dip_pct = 9 }", "must be below dip_pct"),
    (BASE + "events = { swell_pct = 101 }", "hysteresis_pct: must be at most 1"),
    (BASE + '[publish]\nbind = "127.0.0.1:5556"', "tcp://"),
    (BASE + '[publish]\nquery = "tcp://127.0.0.1:5556"', "same as bind"),
    (BASE + "[publish]\nallow_unencrypted = 1", "true or false"),
    (BASE + "[clock]\nstart = 2026-01-05T00:09:00", "UTC offset"),
    (BASE + "[clock]\nstart = 1767571740", "date and time"),
    (BASE + '[store]\ndirectory = "C:\\temp"', "forward slashes"),
    (BASE + '[store]\ndirectory = "C:\\data"', "line 13.*forward slashes"),
    (changed('"north"', "“north”"), "line 1.*curly quotes"),
    (changed('"north"', "north"), "double quotes"),
    (changed("= 66395", "= 66,395"), "line 9.*decimal point"),
    (changed("= 66395", "= 66 kV"), "number alone"),
    (changed("= 60", "=\xa060"), "invisible character"),
    (BASE + "[grid]", "once"),
    (BASE + 'NAME = "x"', "given twice"),
    (BASE + "x = " + "[" * 5000, "nested too deeply"),
    (changed("= 400", "= 0x" + "f" * 9000), "scale"),
    (changed("north", "Süd").encode() + b"# \xb0", "Save it as UTF-8"),
    ("# nothing\n", "empty"),
    (b"RIFF\0\1\2\3\0\0WAVE", "not a text file"),
    ("#" * (MAX_BYTES + 1), "too large"),
]


@pytest.mark.parametrize(("content", "said"), FAULTS, ids=[said for _, said in FAULTS])
def test_a_fault_gives_one_line_with_the_file_and_the_cause(tmp_path, content, said):
    with pytest.raises(InputError, match=said) as raised:
        loaded(tmp_path, content)
    assert re.fullmatch(r".*site\.toml.*", str(raised.value))


@pytest.mark.parametrize(("name", "said"), [("absent.toml", "No such file"), (".", "directory")])
def test_an_unreadable_file_is_named(tmp_path, name, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path / name)


FULL = re.sub(
    r"^# (tls|spectrum|retention|\[|bind|directory|max_mb)(?!R)",
    r"\1",
    (ROOT / "config/substation.toml").read_text(),
    flags=re.M,
)
VALUES = list(re.finditer(r'(?<== )("[^"]*"|[\d.e]+|\[.*?\]|\{.*\})', FULL))
ODD_VALUES = r"""
true 0 -1 1e308 1e-320 nan -inf 9999999999999999999999 "" "\u0000" "~nobody-here/x" "*"
[] [[]] [1,"a"] [{}] {} {channel=[]} {channel=[[1]],scale=1} {Device=1} 0001-01-01T00:00:00Z
12:00:00 2026-01-05 "\\1" "[::1]" "Dev1/ai0" "tcp://[" "١"
"""
ODD = st.sampled_from([*ODD_VALUES.split(), "0x" + "f" * 4000])


def is_loaded_or_refused(directory, content):
    try:
        return loaded(directory, content).site != ""
    except InputError as error:
        return "\n" not in str(error) and "site.toml" in str(error)


def test_the_substation_example_loads_with_its_options_switched_on(tmp_path):
    config = loaded(tmp_path, FULL)
    assert config.card[0].tls.key_file == tmp_path / "flickerd.key"
    assert config.recording.max_mb == 10000


@settings(max_examples=400)
@given(place=st.sampled_from(VALUES), value=ODD)
def test_no_value_in_any_place_crashes_the_loader(tmp_path, place, value):
    assert is_loaded_or_refused(tmp_path, FULL[: place.start()] + value + FULL[place.end() :])


@settings(max_examples=250)
@given(at=st.integers(0, len(FULL)), cut=st.integers(0, 300), junk=st.binary(max_size=6))
def test_no_damage_to_the_bytes_crashes_the_loader(tmp_path, at, cut, junk):
    data = FULL.encode()
    assert is_loaded_or_refused(tmp_path, data[:at] + junk + data[at + cut :])
