import inspect
import pkgutil
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import flickerd
from flickerd.cli.analyze import command
from flickerd.config.schema import Thevenin
from flickerd.errors import InputError, with_flags
from flickerd.offline.options import Keywords
from flickerd.store.writer import Store
from tests.support.docs import ROOT
from tests.support.intervals import START, STEP, intervals
from tests.support.measuring import settings_for
from tests.support.recordings import sampled, write_comtrade, write_csv, write_wav


@pytest.fixture(scope="module")
def bay(tmp_path_factory):
    angle = 2 * np.pi * 60 * np.arange(6 * 1920) / 1920
    volts = np.array([170 * np.sin(angle - k * 2 * np.pi / 3) for k in range(3)])
    return write_comtrade(
        tmp_path_factory.mktemp("bay") / "a.cfg",
        np.vstack([volts, volts / 12]),
        names=("VA", "VB", "VC", "IA", "IB", "IC"),
        units="VVVAAA",
    )


@pytest.fixture
def store(tmp_path):
    writer = Store(tmp_path / "store", "north")
    writer.add(intervals(24, point="one", pst=2.0) + intervals(24, point="two", pst=0.3), {})
    writer.close()
    return tmp_path / "store"


def results(*paths, **options):
    records = flickerd.analyze(*paths, **{"settle_s": 3} | options).records
    return [record.model_dump(exclude={"run"}) for record in records]


@pytest.mark.parametrize(
    ("option", "text", "values"),
    [
        ("v2", "VB,VC,VA", [["VB", "VC", "VA"], (2, 3, 1), np.array([2, 3, 1])]),
        ("i", "none", [[], ()]),
        ("initial_ohm", "0.1 0.4", [(0.1, 0.4), [0.1, 0.4], 0.1 + 0.4j, np.array([0.1, 0.4])]),
        (
            "start",
            "2026-03-01T06:00",
            [datetime(2026, 3, 1, 6), datetime(2026, 3, 1, 7, tzinfo=timezone(timedelta(hours=1)))],
        ),
        ("topics", "live,event", [["live", "event"], {"live", "event"}]),
        ("nominal_v", "200", [200, np.float32(200)]),
        ("lamp_v", "230", [230, 230.0, np.int64(230)]),
        ("rate_hz", "1921", [1921]),
    ],
)
def test_an_option_takes_the_flags_text_or_a_python_value(bay, option, text, values):
    expected = results(bay, **{option: text})
    assert expected != results(bay)
    for value in values:
        assert results(bay, **{option: value}) == expected


def test_paths_are_one_or_several_and_a_channel_may_be_a_number(bay):
    expected = results(bay, v2="VB", i="IB")
    assert results(str(bay), v2=2, i=5) == results([bay], v2=["VB"], i="5") == expected
    assert results(bay.parent.glob("*.cfg"), v2=2, i=5) == expected


@pytest.mark.parametrize(
    ("options", "message", "settings"),
    [
        ({"lamp": 230}, "no option 'lamp'.*nearest", ("lamp_v",)),
        ({"lamp_v": 110}, "120 or 230", ("lamp_v",)),
        ({"nominal_v": "high"}, "number", ("nominal_v",)),
        ({"settle_s": -1}, "greater", ("settle_s",)),
        ({"initial_ohm": (1, 2, 3)}, "2 items", ("initial_ohm",)),
        ({"initial_ohm": True}, "tuple", ("initial_ohm",)),
        ({"initial_ohm": 0, "thevenin": "fixed"}, "would hide", ("initial_ohm",)),
        ({"v2": 1.5}, "1.5", ("v2",)),
        ({"v2": 0}, 'no channel is called "0"', ("v2",)),
        ({"rms": "no"}, "boolean", ("rms",)),
        ({"limits": {"tfl": 1}}, "tfl is not one of", ("limits",)),
        ({"point": "one"}, "configuration", ("point", "config")),
    ],
)
def test_a_bad_option_is_named_as_python_spells_it(bay, options, message, settings):
    with pytest.raises(InputError, match=message) as refusal:
        flickerd.analyze(bay, **options)
    assert refusal.value.settings == settings
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("paths", [[], None, 5, np.zeros(9)])
def test_what_is_no_path_is_refused(paths):
    with pytest.raises(InputError, match="path"):
        flickerd.analyze(paths)


def test_a_readers_error_carries_the_setting_that_would_cure_it(tmp_path):
    path = tmp_path / "a.csv"
    np.savetxt(path, sampled(6)[0], header="v2", comments="")
    with pytest.raises(InputError) as refusal:
        flickerd.analyze(path)
    assert refusal.value.settings == ("rate_hz",)
    assert with_flags(str(refusal.value)).endswith("Give the rate with --rate-hz.")


def test_the_keywords_are_the_commands_flags():
    flags = set(inspect.signature(command).parameters) - {"files", "as_json"}
    assert set(Keywords.__annotations__) == flags
    assert all(with_flags(f"`{name}`").startswith("--") for name in flags)


def test_no_reader_names_a_flag_and_no_module_shadows_a_function():
    for source in (ROOT / "flickerd/sources").rglob("*.py"):
        assert not re.search(r"(?<!-)--[a-z]", source.read_text()), source
    assert not {module.name for module in pkgutil.iter_modules(flickerd.__path__)} & set(
        flickerd.__all__
    )


def test_notes_are_values_and_nothing_is_printed(tmp_path, capfd):
    result = flickerd.analyze(write_wav(tmp_path / "a.wav", sampled(6)), nominal_v=208, settle_s=3)
    assumed = {name: value for note in result.assumptions for name, value in note.settings.items()}
    assert assumed == {
        "v1": [],
        "v2": [1],
        "i": [2],
        "mains_hz": 60,
        "lamp_v": 120,
        "start": datetime(1999, 12, 31, 23, 59, 57, tzinfo=UTC),
    }
    assert result.warnings[0].settings == {"nominal_v": 208}
    assert str(result.warnings[0]).endswith("Give the nominal line to neutral.")
    assert "Warning" not in str(result.warnings[0])
    assert capfd.readouterr() == ("", "")


def test_settling_may_last_longer_than_a_configuration_allows(tmp_path):
    log = write_wav(tmp_path / "a.wav", np.full(3710 * 60, 120.0), 60)
    (record,) = flickerd.analyze(log, rms=True, settle_s=3700, topics="flicker").records
    assert record.measured_s == pytest.approx(10, abs=0.5)


def test_an_rms_log_with_no_impedance_cannot_clear_the_load(tmp_path):
    log = np.full((3, 600), [[120], [500], [100]])
    path = write_csv(tmp_path / "a.csv", np.arange(600) / 60, log, header="t,U,P,Q")
    with pytest.raises(InputError, match="would hide"):
        flickerd.analyze(path, rms=True, initial_ohm=(0, 0), settle_s=3)


@pytest.mark.parametrize(
    ("changes", "setting"),
    [
        ({"rate_hz": 0}, "rate_hz"),
        ({"mains_hz": 55}, "mains_hz"),
        ({"nominal_v": float("nan")}, "nominal_v"),
        ({"phases": 2}, "phases"),
        ({"has_i": True, "thevenin": Thevenin(method="fixed")}, "initial_ohm"),
        ({"has_i": True, "thevenin": Thevenin(method="threshold", initial_ohm=(1, 5))}, "base_va"),
    ],
)
def test_replaced_settings_are_validated_again(changes, setting):
    with pytest.raises(InputError, match=setting):
        replace(settings_for(), **changes)


def test_a_report_does_not_depend_on_the_topics_that_were_chosen(tmp_path, store):
    samples = sampled(604, 400)[0]
    path, out = write_wav(tmp_path / "a.wav", samples, 400), tmp_path / "a.html"
    result = flickerd.analyze(path, settle_s=3, topics="plt", limits={"preset": "mv"})
    flickerd.write_report(result, out)
    assert re.search("Flicker exceeds.*limit of 0.9.*1 valid interval", out.read_text(), re.S)
    flickerd.write_report(result, out, limits="pst=9")
    assert "Flicker is within" in out.read_text()
    flickerd.write_report(
        flickerd.read_store(store, topics="event", points="one"), out, limits="hv"
    )
    assert "Pst 2.00 against a limit of 0.8" in out.read_text()


def test_a_list_of_records_is_reported_and_judged_only_by_limits_given(tmp_path, store):
    records, out = flickerd.read_store(store, points=["two"]).records, tmp_path / "a.html"
    flickerd.write_report(records, str(out))
    assert "no limit is set" in out.read_text()
    flickerd.write_report(iter(records), out, limits="hv")
    assert re.search("north.*Pst 0.30 against a limit of 0.8", out.read_text(), re.S)


def test_a_report_refuses_what_is_not_records_and_overwrites_no_recording(bay, store, tmp_path):
    for source in ([], [{"pst": 1}], str(bay)):
        with pytest.raises(InputError, match="nothing to report"):
            flickerd.write_report(source, tmp_path / "a.html")
    with pytest.raises(InputError, match="would overwrite"):
        flickerd.write_report(flickerd.analyze(bay, settle_s=3), bay)
    with pytest.raises(InputError, match="would overwrite"):
        flickerd.write_report(flickerd.read_store(store), store / "flickerd.db")


def test_a_store_is_chosen_from_by_topic_point_and_time(store):
    chosen = flickerd.read_store(
        str(store), topics="flicker", points="two", since=START + STEP, until="2026-01-05T00:30"
    )
    assert [(record.point, record.seq) for record in chosen] == [("two", 2), ("two", 3)]
    assert chosen.records == list(chosen)
    with pytest.raises(InputError, match="no point 'three'"):
        flickerd.read_store(store, points="three")
    with pytest.raises(InputError, match="no store"):
        list(flickerd.read_store(store.parent))


def test_completion_offers_the_functions_that_are_imported_on_first_use():
    assert {"analyze", "inspect", "meter", "read_store", "write_report"} <= set(dir(flickerd))
