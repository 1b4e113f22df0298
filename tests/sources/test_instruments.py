"""The text that oscilloscopes, LabVIEW and SPICE export."""

import numpy as np
import pytest

from flickerd.errors import InputError
from tests.support.recordings import analyze, inspect, read, wave

TIMES = np.arange(160) / 800
SAMPLES = wave(TIMES, 50, 230, 0)
START = "2026-03-14T13:09:58.250000Z"


def rows(pattern, first=0, last=None):
    lines = enumerate(zip(TIMES, *SAMPLES, strict=True))
    return "".join(
        pattern.format(n=n, t=t, v=v, i=i) + "\n" for n, (t, v, i) in list(lines)[first:last]
    )


def beside(details, lines):
    """The details in the first columns of the first lines."""
    details += ["," * details[0].count(",")] * len(lines)
    return "".join(f"{a},{b}\n" for a, b in zip(details, lines.splitlines(), strict=False))


YOKOGAWA = """"Header Size",15
"Model Name","DL"
"TraceName","U1","I1"
"BlockSize",160,160
"VUnit","kV","A"
"HResolution",1.25E-03,1.25E-03
"HOffset",{offset},{offset}
"HUnit","s","s"
"DisplayPointNo.",1,1
"Date","2026/03/14","2026/03/14"
"Time","{time}","{time}"

"""
TRIGGERED = YOKOGAWA.format(offset=-2, time="13:10:00.25")
UNTRIGGERED = YOKOGAWA.format(offset=0, time="13:09:58.25")
LVM = "LabVIEW Measurement\t\nDate\t2026/03/13\nTime\t09:00:00\n***End_of_Header***\t\n"
SEGMENT = """\t
Channels\t2\t\t
Samples\t80\t80\t
Date\t2026/03/14\t2026/03/14\t
Time\t13:09:58.2500000000000001\t13:09:58.2500000000000001\t
Y_Unit_Label\tVolts\tAmps\t
X_Dimension\tTime\tTime\t
X0\t0.0E+0\t0.0E+0\t
Delta_X\t0.001250\t0.001250\t
***End_of_Header***\t\t\t
X_Value\tVoltage\tCurrent\tComment
"""
NO_X, ONE_X = "\t{v:f}\t{i:f}", "{t:f}\t{v:f}\t{i:f}"
PAGE = "Index   time            v(load)         v1#branch\n" + "-" * 60 + "\n"
SPICE = "{n}\t{t:e}\t{v:e}\t{i:e}\t"
TEK = [
    "Record Length,1.6e+02,",
    "Sample Interval,1.25e-03,",
    ",,",
    "Source,CH1,",
    "Vertical Units,V,",
]
TEK_TWO = [line.replace("CH1", "CH2").replace(",V,", ",A,") for line in TEK]
SIGLENT = [
    "Record Length,160,",
    "Sample Interval,CH1:0.00125 CH2:0.00125,",
    "Vertical Units,CH1:V CH2:A,",
]
SIGLENT += ["Horizontal Scale,0.05,"]
INFINIIUM = """,Channel 1,Channel 2
Type:,interpolation,interpolation
Points:,160,160
XInc:,1.25E-03,1.25E-03
XUnits:,second,second
YUnits:,Volt,Amp
Date:,14 MAR 2026,14 MAR 2026
Time:,13:09:58.25,13:09:58.25
Data:,,
"""
T_V_I = "{t:.6f},{v:.4f},{i:.4f}"

# The text, each channel's name and unit, and the start.
EXPORTS = {
    "yokogawa": (UNTRIGGERED + rows(T_V_I), "U1 kV, I1 A", START),
    "yokogawa with no times": (TRIGGERED + rows(",{v:E},{i:E}"), "U1 kV, I1 A", START),
    "yokogawa with no column for them": (TRIGGERED + rows("{v:E},{i:E}"), "U1 kV, I1 A", START),
    "labview": (LVM + SEGMENT + rows(ONE_X), "Voltage V, Current A", START),
    "labview with no times": (LVM + SEGMENT + rows(NO_X), "Voltage V, Current A", START),
    "labview with decimal commas": (
        (LVM + SEGMENT + rows(NO_X)).replace(".", ","),
        "Voltage V, Current A",
        START,
    ),
    "labview with remarks": (
        LVM + SEGMENT + rows(ONE_X + "\tbreaker closed", 0, 3) + rows(ONE_X, 3),
        "Voltage V, Current A",
        START,
    ),
    "labview in segments": (
        LVM + SEGMENT + rows(ONE_X, 0, 80) + SEGMENT + rows(ONE_X, 80),
        "Voltage V, Current A",
        START,
    ),
    "labview with times for each channel": (
        LVM
        + SEGMENT.replace("Volts\t", "Volts\t\t").replace("Voltage\t", "Voltage\tX_Value\t")
        + rows("{t:f}\t{v:f}\t{t:f}\t{i:f}"),
        "Voltage V, Current A",
        START,
    ),
    "tektronix, beside": (beside(TEK[:], rows("{t:.6f},{v:.4f},")), "CH1 V", None),
    "tektronix, side by side": (
        "".join(
            f"{a},,{b}\n"
            for a, b in zip(
                beside(TEK[:], rows("{t:.6f},{v:.4f}")).splitlines(),
                beside(TEK_TWO[:], rows("{t:.6f},{i:.4f}")).splitlines(),
                strict=True,
            )
        ),
        "CH1 V, CH2 A",
        None,
    ),
    "tektronix, above": (
        "Model,MDO\nSample Interval,0.00125\nProbe Attenuation,10,10\nVertical Units,V,A\n"
        "Label,,\nTIME,CH1,CH2\n" + rows(T_V_I),
        "CH1 V, CH2 A",
        None,
    ),
    "siglent, beside": (
        beside(SIGLENT[:], "Source,CH1,CH2\nSecond,Volt,Amp\n" + rows(T_V_I)),
        "CH1 Volt, CH2 Amp",
        None,
    ),
    "siglent, above": (
        "\n".join([*SIGLENT, "Source,CH1,CH2", "Second,Value,Value", rows(T_V_I)]),
        "CH1 V, CH2 A",
        None,
    ),
    "rigol": (
        "CH1V,CH2A,t0 =-1.0e-01, tInc = 1.25e-03,\n" + rows("{v:e},{i:e},,"),
        "CH1V V, CH2A A",
        None,
    ),
    "keysight": ("x-axis,1,2\nsecond,Volt,Ampere\n" + rows(T_V_I), "1 Volt, 2 Ampere", None),
    "keysight with details": (INFINIIUM + rows(T_V_I), "Channel 1 V, Channel 2 A", START),
    "ngspice in pages": (
        f"Circuit: mains\n{'-' * 60}\n{PAGE}{rows(SPICE, 0, 55)}\f\n{PAGE}{rows(SPICE, 55)}",
        "v(load) , v1#branch ",
        None,
    ),
    "ngspice wrdata": (rows(" {t:e} {v:e} {t:e} {i:e} "), "channel 1 , channel 2 ", None),
    "ltspice": ("time\tV(n001)\tI(R1)\n" + rows(ONE_X), "V(n001) , I(R1) ", None),
    "a logger's remarks": (
        "# Start time: 2026-03-14 14:09:58.25+01:00\n# Sample rate: 800 Hz\nU,I\n"
        + rows("{v},{i}"),
        "U , I ",
        START,
    ),
    "cells padded with NULs": ("t,bay,U,I\n" + rows("{t},we\0st\0\0,{v},{i}"), "U , I ", None),
}


def saved(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    return tmp_path / "a.txt"


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_its_samples_names_units_rate_and_start(tmp_path, export):
    text, channels, start = EXPORTS[export]
    file, samples, gaps = read(path := saved(tmp_path, text))
    assert ", ".join(f"{c.name} {c.unit}" for c in file.channels) == channels
    np.testing.assert_allclose(samples, SAMPLES[: len(samples)], atol=1e-3)
    assert (file.rate_hz, gaps, file.warnings) == (800, [], [])
    assert inspect(path)["start"] == start


def test_a_repeated_header_with_no_times_is_no_samples_and_is_warned_of(tmp_path):
    text = LVM + SEGMENT + rows(NO_X, 0, 80) + SEGMENT + rows(NO_X, 80)
    file, samples, _ = read(saved(tmp_path, text))
    np.testing.assert_allclose(samples, SAMPLES, atol=1e-3)
    assert "header comes again" in file.warnings[0]


def test_a_header_longer_than_its_table_is_not_taken_for_it(tmp_path):
    found = inspect(saved(tmp_path, LVM + SEGMENT + rows(NO_X, 0, 3)))
    assert (found["samples"], found["sample_rate_hz"], found["start"]) == (3, 800, START)


def test_a_doubtful_date_in_a_header_is_left_out(tmp_path):
    found = inspect(saved(tmp_path, "Date,01/02/2026\nTime,10:00:00\nt,U,I\n" + rows(T_V_I)))
    assert found["start"] is None
    assert "`start`" in found["warnings"][0]


@pytest.mark.parametrize(
    "steps",
    [
        np.tile([*5e-4 / 2.0 ** np.arange(8, 0, -1), *[5e-4] * 90, 3.1e-4], 90),
        4e-4 * (1 + 0.6 * np.sin(np.arange(10_000) / 5.3)),
    ],
    ids=["shorter after each breakpoint", "changing smoothly"],
)
def test_spices_uneven_steps_and_names_are_metered(tmp_path, steps):
    times = np.append(0, np.cumsum(steps))
    table = np.c_[times, wave(times, 50, 230, 0.25).T]
    header = "time\tV(out)\tI(V1)"
    np.savetxt(tmp_path / "a.txt", table, "%.12e", "\t", header=header, comments="")
    record = analyze(tmp_path / "a.txt", settle_s=1).first
    # Table 1: 0.25 % at 8.8 Hz is Pinst 1.
    assert (record["pinst_max"], record["p_w"]) == pytest.approx((1, 230**2 / 12), rel=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('"FID","0143"\n"FID=SEL-351-R100","0A1B"\n"MONTH","DAY"\n3,14\n', "SEL event.*COMTRADE"),
        ("Title: a\nDate: b\nPlotname: Transient\nValues:\n0\t0.0\n\t1.0\n", "SPICE raw file"),
        ("time,U\n" + rows("09:{t:07.4f},{v}"), 'times in "time" are in no form'),
    ],
    ids=range(3),
)
def test_what_is_not_read_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        analyze(saved(tmp_path, text))
