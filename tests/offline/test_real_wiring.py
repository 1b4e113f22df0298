"""`analyze` on voltages between lines; and exports, delays and the reference impedance."""

import subprocess

import numpy as np
import pytest

import flickerd
from flickerd.config.load import load
from flickerd.errors import InputError
from flickerd.offline.analysis import plan_for
from flickerd.offline.options import AnalysisOptions
from tests.support import service
from tests.support.recordings import analyze, write_csv, write_wav

RATE_HZ, Z_OHM, LEVEL_V = 800, 0.1 + 0.3j, 230
DELTA = 'connection = "delta"'


def circuit(seconds, late_s=0):
    """A load that fluctuates on three wires. By name: "a", "ab", and "A" for a current."""
    hz = np.fft.rfftfreq(seconds * RATE_HZ, 1 / RATE_HZ)
    turns = np.exp(-2j * np.pi / 3 * np.c_[range(3)])
    noise = np.exp(2j * np.pi * np.random.default_rng(1).random((3, len(hz)))) * (abs(hz - 50) < 15)
    i = np.where(hz == 50, (16 - 12j) * turns, (noise - noise.mean(axis=0)) / (5 * seconds**0.5))
    v = np.where(hz == 50, LEVEL_V * turns, -(Z_OHM.real + 1j * Z_OHM.imag * hz / 50) * i)
    rows = np.fft.irfft([*v, *i * np.exp(-2j * np.pi * hz * late_s)], norm="forward") / np.sqrt(2)
    waves = dict(zip("abcABC", rows, strict=True))
    waves |= {x + y: waves[x] - waves[y] for x in "abc" for y in "abc"}
    return waves | {f"-{name}": -wave for name, wave in waves.items()}


SHORT = circuit(1)


def written(tmp_path, labels, signals, waves=SHORT):
    samples = np.array([waves[name] for name in signals.split()])
    if not labels:
        return write_wav(tmp_path / "a.wav", samples, RATE_HZ)
    times = np.arange(samples.shape[1]) / RATE_HZ
    return write_csv(tmp_path / "a.csv", times, samples, header=f"time (s),{labels}")


def read_as(path, signals, **options):
    """The meter's rows, each with the signal that it gets; and the notes."""
    plan = plan_for(path, AnalysisOptions(options))
    (job,), names = plan.series[0].jobs, signals.split()
    got = [names[k][:: int(sign)] for k, (sign,) in zip(job.channels, job.factors, strict=True)]
    rows = ", ".join(map("=".join, zip(job.settings.row_names, got, strict=True)))
    return job.settings, rows, " ".join(map(str, plan.notes))


TWO = "v2 ab=ab, v2 bc=bc, i a=A, i c=C"
THREE = "v2 ab=ab, v2 bc=bc, v2 ca=ca, i a=A, i b=B, i c=C"
WYE = "v2 a=a, v2 b=b, v2 c=c"


@pytest.mark.parametrize(
    ("labels", "signals", "rows"),
    [
        ("Uab,Ubc,Ia,Ic", "ab bc A C", TWO),
        ("I_C,V_BC,I_A,V_AB", "C bc A ab", TWO),
        ("Vab_rms,Vbc_rms,Ia_rms,Ic_rms", "ab bc A C", TWO),
        ("UAB,UCB,IA,IC", "ab cb A C", TWO),
        ("U12,U32,I1,I3", "ab cb A C", TWO),
        ("Uab,Ubc,I1,I2", "ab bc A C", TWO),
        ("V1-2,V2-3,I1,I3", "ab bc A C", TWO),
        ("TR1 Uab,TR1 Ubc,TR1 Ia,TR1 Ic", "ab bc A C", TWO),
        ("VRY,VYB,IR,IB", "ab bc A C", TWO),
        ("U31,U12,U23,I1,I2,I3", "ca ab bc A B C", THREE),
        ("Uab,Ubc,UAC,Ia,Ib,Ic,In", "ab bc ac A B C aa", THREE),
        ("L1-L2 (V),L2-L3 (V),L3-L1 (V),L1 (A),L2 (A),L3 (A)", "ab bc ca A B C", THREE),
        ("Voltage L1-L2,Voltage L2-L3,Current L1,Current L3", "ab bc A C", TWO),
        ("RS,ST,TR,IR,IS,IT", "ab bc ca A B C", THREE),
        ("RY (V),YB (V),BR (V),IB,IR,IY", "ab bc ca C A B", THREE),
        ("UV,VW,WU,IU,IV,IW", "ab bc ca A B C", THREE),
        ("UAC,UBC,IA,IB", "ac bc A B", "v2 bc=bc, v2 ca=ca, i a=A, i b=B"),
        ("v1.ab,v1.bc,v2.ab,v2.bc,i.a,i.c", "ab bc ab bc A C", f"{TWO}, v1 ab=ab, v1 bc=bc"),
        ("Uab,Ubc,Iab,Ibc", "ab bc A B", "v2 ab=ab, v2 bc=bc"),
        ("Uab,Ubc,Uca", "ac cb ba", "v2 ab=ac, v2 bc=cb, v2 ca=ba"),
        ("Uab", "ab", "v2=ab"),
    ],
)
def test_names_between_lines_are_recognised(tmp_path, labels, signals, rows):
    settings, found, said = read_as(written(tmp_path, labels, signals), signals)
    assert (settings.connection, found) == ("delta", rows)
    assert settings.nominal_v == pytest.approx(LEVEL_V, rel=0.005)
    assert "line to line, from their names" in said


@pytest.mark.parametrize(
    ("labels", "signals", "rows"),
    [
        ("Uab,Ubc,Uca,Ua,Ub,Uc", "ab bc ca a b c", WYE),
        ("U1,U2,U3,U12,U23,U31", "a b c ab bc ca", WYE),
        ("V1,V2,V3", "a b c", WYE),
        ("UU (V),UV (V),UW (V)", "a b c", WYE),
        ("VU (V),VV (V),VW (V)", "a b c", WYE),
        ("U11,U12,U13", "a b c", WYE),
        ("V1_1,V1_2,V1_3", "a b c", WYE),
        ("TR Va,TR Vb,TR Vc", "a b c", WYE),
        ("V_TR_A,V_TR_B,V_TR_C", "a b c", WYE),
        ("Bay 12 Va,Bay 12 Vb,Bay 12 Vc", "a b c", WYE),
        ("Vac (V),Iac (A)", "a A", "v2=a, i=A"),
        ("UV (V)", "b", "v2=b"),
        ("V_TR_A", "a", "v2=a"),
        ("Uab,Ia", "ab A", "v2=ab, i=A"),
    ],
)
def test_other_names_are_not_and_voltages_to_neutral_win(tmp_path, labels, signals, rows):
    settings, found, _ = read_as(written(tmp_path, labels, signals), signals)
    assert (settings.connection, found) == ("wye", rows)


@pytest.mark.parametrize(
    ("labels", "signals", "options", "rows"),
    [
        ("", "ab bc", {}, "v2 ab=ab, v2 bc=bc"),
        ("", "ab bc A C", {}, TWO),
        ("", "ab bc ca A B C", {}, THREE),
        ("", "ab bc ab bc A C", {}, f"{TWO}, v1 ab=ab, v1 bc=bc"),
        ("", "A C ab bc", {"v2": "3,4", "i": [1, 2]}, TWO),
        ("V1,V2,I1,I2", "ab bc A C", {}, TWO),
        ("Ua,Ub,Uc,Uab,Ubc,Ia,Ic", "a b c ab bc A C", {}, TWO),
        ("Uab,Ucb,Ia,Ic", "ab cb A C", {"v2": "Uab,Ucb"}, TWO),
        ("Uab,Ubc,Ia,Ic", "bc ab C A", {"v2": "2,1", "i": "4,3"}, TWO),
    ],
)
def test_a_stated_connection_needs_no_names(tmp_path, labels, signals, options, rows):
    path = written(tmp_path, labels, signals)
    assert read_as(path, signals, connection="Delta", **options)[1] == rows


@pytest.mark.parametrize(
    ("signals", "cause"),
    [
        ("ab cb A C", "CB in place of BC"),
        ("bc ab A C", "v2 are swapped"),
        ("ab bc A B", "i c is on line B"),
        ("ab bc -A C", "i a .*reversed"),
    ],
)
def test_names_that_the_angles_belie_are_refused(tmp_path, signals, cause):
    with pytest.raises(InputError, match=f"phase angles disagree.*{cause}.*`connection` delta"):
        flickerd.analyze(written(tmp_path, "Uab,Ubc,Ia,Ic", signals))


def test_one_voltage_to_neutral_does_not_displace_three_phases(tmp_path):
    with pytest.raises(InputError, match="cannot tell which channel is the load's voltage"):
        flickerd.analyze(written(tmp_path, "Uab (V),Ubc (V),Usyn (V)", "ab bc a"))


@pytest.fixture(scope="module")
def long():
    return circuit(30)


def impedance(record):
    return complex(record["thevenin"]["r_ohm"], record["thevenin"]["x_ohm"])


@pytest.mark.parametrize(
    ("labels", "signals"), [("Ic,Ucb,Uab,Ia", "C cb ab A"), ("Uac,Ubc,Ia,Ib", "ac bc A B")]
)
def test_a_load_alone_emits_all_the_flicker_between_the_lines(tmp_path, long, labels, signals):
    path = written(tmp_path, labels, signals, long)
    result = flickerd.analyze(path, settle_s=15, reference_ohm=Z_OHM / 2)
    records = [record.model_dump() for record in result.records]
    assert [record["phase"] for record in records] == ["ab", "bc", "ca", "positive"]
    assert result.warnings == []
    assert impedance(records[0]) == pytest.approx(Z_OHM, rel=0.01)
    for record in records[:3]:
        level_v = np.sqrt(np.mean(long[record["phase"]][15 * RATE_HZ :] ** 2))
        assert record["v2_rms"] == pytest.approx(level_v, rel=1e-4)
        assert record["emission"] == pytest.approx(record["pst"], rel=0.03)
        assert record["emission_reference"] == pytest.approx(record["pst"] / 2, rel=0.03)
    assumed = {name: value for note in result.assumptions for name, value in note.settings.items()}
    assert read_as(path, signals, **assumed)[1] == read_as(path, signals)[1]


@pytest.mark.parametrize("nominal_v", [230, 400])
def test_with_no_stated_connection_the_nominal_may_be_either(tmp_path, nominal_v):
    found = analyze(written(tmp_path, "Uab,Ubc,Uca", "ab bc ca", circuit(6)), nominal_v=nominal_v)
    assert [record["flags"] for record in found.records] == [["partial"]] * 4
    assert ("400 V is line to line" in found.said) == (nominal_v == 400)


def test_an_rms_log_between_lines_has_their_names_and_no_dfl(tmp_path):
    levels = np.c_[[402, 400, 401, 230, 230, 230, 9e3, 9e3, 9e3, 1e3, 1e3, 1e3]] * np.ones(300)
    levels[1, 200:210] *= 0.5
    header = "time (s),Uca,Uab,Ubc,{},Pa,Pb,Pc,Qa,Qb,Qc"
    path = write_csv(tmp_path / "a.csv", np.arange(300) / 50, levels, header=header.format("x,y,z"))
    found = analyze(path, rms=True, nominal_v=231, initial_ohm=Z_OHM)
    assert [(r["phase"], r["dfl"]) for r in found.of("flicker")] == [
        (p, None) for p in ("ab", "bc", "ca")
    ]
    assert [r["v2_rms"] for r in found.of("flicker")[1:]] == pytest.approx([401, 402])
    assert [event["extreme_pct"] for event in found.of("event")] == pytest.approx([50], abs=0.1)
    assert "no DFL" in found.said
    write_csv(path, np.arange(300) / 50, levels, header=header.format("Ua,Ub,Uc"))
    assert analyze(path, rms=True).first["v2_rms"] == pytest.approx(230)


def test_the_command_takes_the_flags_and_exports_is_no_fault(tmp_path):
    path = written(tmp_path, "", "ab bc -A -C", circuit(12))
    assert "exports" in analyze(path, connection="delta").said
    flags = "--connection", "delta", "--exports", "--reference-ohm", 0.1, 0.3, "--settle-s", 3
    done = subprocess.run(service.flickerd("analyze", path, "--json", *flags), capture_output=True)
    records = [flickerd.records.parse(line) for line in done.stdout.splitlines()]
    assert [(record.topic, "wiring" in record.cautions) for record in records] == [
        ("flicker", False)
    ] * 4
    assert b"Warning" not in done.stderr


def configured(tmp_path, more="", delay_us=0, **inputs):
    """The last of the signals is the one that is late."""
    lines = ['site = "x"', "grid = { mains_hz = 50, lamp_v = 230 }", 'card = { device = "Dev1" }']
    lines += ["[[point]]", 'name = "p"', "nominal_v = 230", more]
    for role, numbers in inputs.items():
        lines += [f"[point.{role}]", f"channel = {[f'Dev1/ai{k}' for k in numbers]}", "scale = 100"]
    path = tmp_path / "site.toml"
    path.write_text("\n".join([*lines, f"delay_us = {delay_us}"]))
    return path


@pytest.mark.parametrize("labels", ["", "Uab,Ubc,Ia,Ic"])
def test_a_configuration_s_delays_are_taken_out(tmp_path, labels):
    config = configured(tmp_path, DELTA, 200, v2="01", i="23")
    found = analyze(written(tmp_path, labels, "ab bc A C", circuit(30, 200e-6)), config=config)
    assert impedance(found.first) == pytest.approx(Z_OHM, rel=0.01)
    assert "200 µs" in found.said


@pytest.mark.parametrize(
    ("more", "keys", "said"),
    [
        ("", {"v2": "01"}, 'v2: has 2 channels.*connection = "delta"'),
        ('connection = "open"', {"v2": "0"}, 'must be "wye" or "delta"'),
        (DELTA, {"v2": "0123"}, "give AB, BC and optionally CA"),
        (DELTA, {"v2": "01", "i": "2"}, "give A and C, or all three"),
        (DELTA, {"v2": "0", "i": "2"}, "one line-to-line voltage"),
        ("", {"v2": "0", "delay_us": -6000}, "delay_us.*at least -5000"),
        ("thevenin.reference_ohm = [0, 0]", {"v2": "0", "i": "1"}, "reference_ohm.*cannot be zero"),
        ("thevenin.reference_ohm = [1, 2]", {"v2": "0"}, "reference_ohm: needs the current"),
    ],
)
def test_a_configuration_that_cannot_work_is_refused(tmp_path, more, keys, said):
    with pytest.raises(InputError, match=said):
        load(configured(tmp_path, more, **keys))


def test_star_is_wye(tmp_path):
    assert load(configured(tmp_path, 'connection = "Star"', v2="0")).point[0].connection == "wye"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"reference_ohm": (0, 0)}, "`reference_ohm`.*cannot be zero"),
        ({"reference_ohm": (1, 2), "rms": True}, "`reference_ohm` needs waveforms"),
        ({"reference_ohm": (1, 2)}, "uncalibrated, so `reference_ohm`"),
        ({"connection": "open"}, "`connection` open"),
        ({"connection": "delta", "v2": 1, "i": 2}, "one line-to-line voltage"),
        ({"v2": "1,2"}, "two need `connection` delta"),
    ],
)
def test_options_that_cannot_work_are_refused(tmp_path, options, said):
    path = write_wav(tmp_path / "a.wav", [SHORT["a"] / 400, SHORT["A"] / 400], RATE_HZ, "PCM_16")
    with pytest.raises(InputError, match=said):
        flickerd.analyze(path, **options)


def test_a_reference_impedance_with_no_current_is_warned_of(tmp_path):
    said = read_as(written(tmp_path, "U", "a"), "a", reference_ohm="1 2")[2]
    assert "`reference_ohm` gives no result without a current" in said
