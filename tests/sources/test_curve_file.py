import pytest

from flickerd.config.schema import SpectrumSection
from flickerd.errors import InputError
from flickerd.sources.curve_file import load_curves


@pytest.fixture
def load(tmp_path):
    def load(content, role="flicker_curve"):
        path = tmp_path / "curve.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_curves(SpectrumSection(**{f"{role}_file": path}))[role]

    return load


@pytest.mark.parametrize(
    "content",
    [
        "0.5,2.5\n10,0.25\n20,1\n",
        "20, 1\r0.5, 2.5\r\r10, .25",
        "\ufeffFrequency (Hz),Percent,\r\n0.5,2.5,\r\n10,0.25,\r\n,,\r\n20,1,\r\n",
        "Courbe à 10 Hz\nfréquence;ΔV\nHz;%\n0,5;2,5\n10;0,25\n20;1\n".encode("cp1252", "replace"),
        "HZ\tPERCENT\n0,5\t2,5 %\n1E1\t0,25 %\n20\t1 %\n".encode("utf-16"),
        '"hz","percent"\n"0,5","2,5"\n"10","0,25"\n20,1\n',
        "# from the contract\nf [Hz]  dV [%]\n0,5  2,5\n10  0,25  # lowest\n20  1\n",
        "Changes per minute,percent\n60,2.5\n1200,0.25\n2400,1\n",
        "1/min %\n60 2.5\n1200 0.25\n2400 1\n",
        "1/min  %\n60  2.5\n1200  0.25\n2400  1\n",
        '" 0.5 " 2.5\n" 10 " 0.25\n20 1\n',
        "0,5 2,5 %\n10 0,25 %\n20 1 %\n",
        "changes/s;%\n1;2.5\n20;0.25\n40;1\n",
        "Changes per hour;Change in %\n72000;0,25\n3600;2,5\n144000;1\n",
    ],
)
def test_a_curve_reads_the_same_however_it_was_saved(load, content):
    curve = load(content)
    assert (curve.frequency_hz, curve.values) == ((0.5, 10, 20), (2.5, 0.25, 1))
    assert curve.name == "curve.csv"


@pytest.mark.parametrize(
    ("role", "weights"), [("weights", (0.5, 4, 1)), ("dose_curve", (0.125, 1, 0.25))]
)
def test_a_threshold_given_for_a_weighting_is_inverted_and_says_so(load, role, weights):
    curve = load("hz,percent\n5,2\n10,0.25\n20,1\n", role)
    assert curve.values == weights
    assert "/ percent" in curve.name


@pytest.mark.parametrize(
    ("role", "content", "cause"),
    [
        ("flicker_curve", "", "at least two rows"),
        ("flicker_curve", "1,2\n3,\n4,5\n", "line 2"),
        ("flicker_curve", "0,5,2,5\n10,0,25\n", "semicolons"),
        ("flicker_curve", "1,2\n3,nan\n", "line 2"),
        ("flicker_curve", "1,2\n1,3\n", "twice"),
        ("flicker_curve", "0,2\n1,3\n", "above 0"),
        ("flicker_curve", "1,0\n2,3\n", "0 %"),
        ("flicker_curve", "hz,weight\n1,2\n2,3\n", "holds weights"),
        ("flicker_curve", "dips per minute,%\n1,2\n2,3\n", "two changes"),
        ("flicker_curve", "percent,hz\n1,2\n2,3\n", "first column"),
        ("flicker_curve", "changes per minute percent\n1 2\n2 3\n", "which column"),
        ("flicker_curve", "changes per minute percent\n60 2.5%\n1200 0.25%\n", "which column"),
        ("flicker_curve", "changes per minute;%\n60;2,5\n1.200;0,25\n", "both"),
        ("flicker_curve", b"PK\x03\x04rest", "workbook"),
        ("flicker_curve", b"1,2\n" * 300_000, "too large"),
        ("dose_curve", "1,1\n5,2\n", "no weight at 10 Hz"),
        ("weights", "600,1\n1200,2\n", "unit"),
        ("uhp_curve", "1,1.4\n9,0.3\n20,1\n", "like a threshold"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_doubtful_file_is_refused_with_its_cause(load, role, content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load(content, role)
    assert f"{role}_file" in str(refusal.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read weights_file .*absent"):
        load_curves(SpectrumSection(weights_file=tmp_path / "absent"))
