import numpy as np
import pytest

from flickerd.errors import InputError
from flickerd.offline.channels.find import find_roles
from flickerd.offline.channels.roles import Roles
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import probe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.formats import open_recording
from flickerd.sources.files.recording import Hints
from flickerd.sources.files.units import split_unit
from tests.support.recordings import write_comtrade, write_wav

ANGLE = 2 * np.pi * 50 * np.arange(1920) / 1920
SIGNALS = {p: 325 * np.sin(ANGLE - k * 2 * np.pi / 3) for k, p in enumerate("abc")}
SIGNALS |= {p.upper(): wave / 20 for p, wave in SIGNALS.items()}
SIGNALS |= {"0": SIGNALS["a"] / 500, "~": np.random.default_rng(0).normal(size=1920)}


def roles_of(path, **options):
    files, notes = Joined([open_recording(path, Hints())]), []
    roles = find_roles(files, probe(files), AnalysisOptions(options), notes)
    return roles, " ".join(map(str, notes))


def named(tmp_path, labels, signals):
    """Small letters are voltages, and capitals the currents of those phases."""
    names, units = zip(*map(split_unit, labels.split(",")), strict=True)
    samples = np.array([SIGNALS[signal] for signal in signals])
    return write_comtrade(tmp_path / "a.cfg", samples, names=names, units=units)


@pytest.mark.parametrize(
    ("labels", "signals", "roles"),
    [
        ("x (A),y (kV)", "Aa", Roles((1,), (0,))),
        ("Current,Voltage A,temperature", "Aa~", Roles((1,), (0,))),
        ("I,V2,V1", "Aaa", Roles((1,), (0,), (2,))),
        ("U_supply,U_load,I_load", "aaA", Roles((1,), (2,), (0,))),
        ("V1,V2,V3,I1,I2,I3,I4", "abcABC0", Roles((0, 1, 2), (3, 4, 5))),
        ("Uc,Ub,Ua,3U0,IN,IC,IB,IA", "cbaaACBA", Roles((2, 1, 0), (7, 6, 5))),
        ("U1 (V),U2 (V),U3 (V),U4 (V)", "abc0", Roles((0, 1, 2))),
        ("Ua,Ub,Uc", "a~c", Roles((0, 1, 2))),
        ("ch1,ch2", "~a", Roles((1,))),
    ],
)
def test_channels_are_found_by_unit_name_and_content(tmp_path, labels, signals, roles):
    assert roles_of(named(tmp_path, labels, signals))[0] == roles


@pytest.mark.parametrize(
    ("labels", "signals"), [("bus (V),line (V)", "aa"), ("V1,V2", "ab"), ("x,y", "aA")]
)
def test_an_ambiguous_voltage_lists_the_channels_and_names_the_option(tmp_path, labels, signals):
    with pytest.raises(InputError, match=r'`v2` .*Candidates: 1 ".*", 2 "'):
        roles_of(named(tmp_path, labels, signals))


def test_one_line_to_line_voltage_with_a_current_is_warned_of(tmp_path):
    assert "seems to be line to line" in roles_of(named(tmp_path, "Uab,Ia", "aA"))[1]
    assert "line to line" not in roles_of(named(tmp_path, "Uan,Ubn,Ucn,Ia,Ib,Ic", "abcABC"))[1]


def test_an_ambiguous_current_is_left_out_and_listed(tmp_path):
    path = named(tmp_path, "U,feeder 1 (A),feeder 2 (A)", "aAA")
    roles, notes = roles_of(path)
    assert roles == Roles((0,))
    assert '`i`. Candidates: 2 "feeder 1", 3 "feeder 2"' in notes
    assert roles_of(path, i="FEEDER  2")[0] == roles_of(path, i="3")[0] == Roles((0,), (2,))


@pytest.mark.parametrize(
    ("signals", "roles"),
    [
        ("a", Roles((0,))),
        ("aA", Roles((0,), (1,))),
        ("aaA", Roles((1,), (2,), (0,))),
        ("abc", Roles((0, 1, 2))),
        ("abcABC", Roles((0, 1, 2), (3, 4, 5))),
        ("abcabcABC", Roles((3, 4, 5), (6, 7, 8), (0, 1, 2))),
    ],
)
def test_wav_channels_are_taken_by_position(tmp_path, signals, roles):
    assert roles_of(write_wav(tmp_path / "a.wav", [SIGNALS[s] for s in signals]))[0] == roles


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Choose it with `v2`"),
        ({"v2": "5"}, 'no channel is called "5"'),
        ({"v2": "1,2"}, "one, or three"),
        ({"v2": "1,2,3", "i": "4"}, "phases do not match"),
        ({"v2": "1", "i": "1"}, "two roles"),
    ],
)
def test_a_wrong_choice_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        roles_of(write_wav(tmp_path / "a.wav", [SIGNALS[s] for s in "abcA"]), **options)
