import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from flickerd.assess.report.spectrum import SpectrumChapter
from flickerd.measure.settings import Curve
from flickerd.measure.spectrum import SpectrumMeter
from flickerd.records import Spectrum
from tests.support.spectrum import RATE_HZ, feed, modulated, settings_of

PST = [0.5, 0.8, 1.0, 1.6, 2.0, 3.0]
STARTS = [datetime(2026, 1, 5, tzinfo=UTC) + timedelta(minutes=10 * n) for n in range(len(PST))]


def record(number, **fields):
    return Spectrum(point="p", start=STARTS[number], end=STARTS[number], **fields)


def rendered(records):
    section = SpectrumChapter()
    for each in records:
        section.add(each)
    return str(section.render(lambda start, _: PST[STARTS.index(start)]))


def row(page, label):
    (found,) = (r for r in re.findall(r"<tr>.*?</tr>", page, re.S) if label in r)
    return [re.sub("<.*?>", "", cell) for cell in re.findall(r"<td.*?>(.*?)</td>", found, re.S)]


@pytest.fixture(scope="module")
def fields():
    curves = {"weights": Curve("<b>mine.csv", (5, 35), (1, 1))}
    meter = SpectrumMeter(settings_of(curves=curves), RATE_HZ)
    feed(meter, modulated(6, {10: 1.0}), 60)
    meter.push(np.empty(0), np.empty(0), {"v2": np.arange(9.0), "i": 50 * np.arange(9.0)})
    return meter.take()


def test_correlation_and_error_leave_out_flagged_and_repeated_intervals():
    groups = [0.001, 0.004, 0.002, 0.003, 0.006]
    records = [record(n, phasor_group=g, pst_modelled=1.1 * PST[n]) for n, g in enumerate(groups)]
    wild = {"phasor_group": 9.0, "pst_modelled": 9.0}
    page = rendered([record(5, flags=["dip"], **wild), *records, record(0, **wild)])
    assert row(page, "Phasor group")[2:4] == ["5", f"{np.corrcoef(PST[:5], groups)[0, 1]:.3f}"]
    assert row(page, "Modelled estimate")[3:] == ["1.000", "10.0"]
    assert page.count("<svg") == 2


def test_every_part_is_shown_and_a_curve_name_is_escaped(fields):
    page = rendered([record(0, **fields)])
    assert page.count("<svg") == 9
    assert "largest single tone is at 10.00 Hz" in page
    assert row(page, "v2 and i")[1] == "1.00"
    assert row(page, "gauge point")[2:5] == [f"{1 / 8**0.5:.3f}", "0.25", "1 of 1"]
    assert "dose_curve_file" in row(page, "dose in 1 min")[-1]
    assert "&lt;b&gt;mine.csv" in page


def test_flagged_intervals_are_shown_with_a_warning_when_there_is_no_other(fields):
    assert "guide only" in rendered([record(0, flags=["partial"], **fields)])
    assert "guide only" not in rendered([record(0, **fields)])


@pytest.mark.parametrize("seconds", [0, 5])
def test_a_dead_or_empty_interval_renders(seconds):
    meter = SpectrumMeter(settings_of(), RATE_HZ)
    feed(meter, np.zeros(seconds * RATE_HZ), 60)
    meter.push(np.empty(0), np.empty(0), {"v2": np.zeros(seconds)})
    assert "Not computed" in rendered([record(0, **meter.take())])


def test_no_records_give_no_section():
    assert rendered([]) == ""
