import re
from datetime import UTC, datetime, timedelta
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flickerd.assess.point import PointInfo, SiteInfo
from flickerd.assess.report import write_assessment
from flickerd.assess.report.svg import GREEN
from flickerd.config.schema import Limits, PointDetails
from flickerd.errors import InputError
from flickerd.records import Event
from tests.support.intervals import START, STEP, bounded, intervals

HV = Limits(preset="hv")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.attributes = html, set(), set()
        self.feed(html)
        self.text = plain(html)
        self.verdict = plain(html.split('id="verdict"')[1].split("<table")[0].split("</section")[0])

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attrs}


def plain(html):
    return " ".join(re.sub(r"<style.*?</style>|<[^>]*>", " ", html, flags=re.S).split())


@pytest.fixture
def report(tmp_path):
    def make(records, limits=HV, points=None, site="north", **options):
        out = tmp_path / "report.html"
        write_assessment(
            records, points or {"p": PointInfo(limits)}, SiteInfo(site), out, **options
        )
        return Page(out.read_text(encoding="utf-8"))

    return make


def test_the_table_gives_percentiles_by_nearest_rank_without_flagged_intervals(report):
    pst = np.random.default_rng(1).lognormal(0, 0.5, 1008)
    pst[[5, 500]] = 40
    flags = [["dip"] if value == 40 else [] for value in pst]
    page = report(intervals(1008, pst=pst, flags=flags))
    plt = np.cbrt((pst.reshape(84, 12) ** 3).mean(axis=1))
    row = "Pst"
    for values in (np.delete(pst, [5, 500]), np.delete(plt, [0, 41])):
        levels = np.percentile(values, [95, 99, 100], method="inverted_cdf")
        row += "".join(f" {level:.2f}" for level in levels) + f" {len(values)}"
    assert row in page.text
    assert "1006 of 1008" in page.text
    assert "2026-01-05 00:50 to 01:00: a voltage dip" in page.text
    assert "2026-01-05 00:00 to 02:00: a voltage dip" in page.text


def test_the_page_opens_with_the_verdict_and_the_share(report):
    page = report(intervals(1008, pst=1.1, background=0.5, **bounded(0.98, 1.0, 1.02)))
    assert "Flicker exceeds its limits" in page.verdict
    assert "This load causes about 89 % of the flicker" in page.verdict  # 1 / (1 + 0.5³)
    assert "square law it is about 80 %" in page.text
    assert "provisional" not in page.verdict


def test_users_text_is_escaped_and_nothing_is_fetched(report):
    text = "<script src=x>\"'&{{7*7}}</title>"
    event = Event(point=text, start=START, end=START, kind=text, message=text)
    records = [*intervals(24, point=text, pst=1, emission=1, p_w=1e3), event]
    records[1].flags = [text]
    page = report(
        records,
        points={text: PointInfo(HV, PointDetails(customer=text), {text: text}, notes={text: text})},
        site=text,
    )
    assert "svg" in page.tags
    assert not page.tags & {"script", "link", "img", "iframe"}
    assert not page.attributes & {"src", "href"}
    assert "url(" not in page.html
    assert "&lt;script src=x&gt;" in page.html


def test_each_point_has_its_own_verdict_even_one_with_no_records(report):
    points = {name: PointInfo(HV) for name in ("quiet", "loud", "new")}
    page = report(
        [*intervals(12, point="quiet", pst=0.1), *intervals(12, point="loud", pst=2)], points=points
    )
    assert "quiet Flicker is within its limits provisional" in page.text
    assert "loud Flicker exceeds its limits provisional" in page.text
    assert "new No verdict" in page.text


def test_three_phases_have_a_row_each_and_the_positive_sequence_has_no_pst(report):
    records = [r for p in "abc" for r in intervals(12, phase=p, pst=0.5, emission=0.4, p_w=1e6)]
    impedance = {"method": "regression", "state": "tracking", "r_ohm": 1, "x_ohm": 5}
    page = report([*records, *intervals(12, phase="positive", tfl=0.45, thevenin=impedance)])
    assert re.search(r"Pst A 0.50 [^A-Z]* B 0.50 [^A-Z]* C 0.50 [\d. ]* Emission", page.text)
    assert "TFL Positive 0.45" in page.text
    assert "Supply impedance" in page.text


def test_a_three_wire_point_is_shown_line_to_line(report):
    records = [r for p in ("ab", "bc", "ca") for r in intervals(12, phase=p, pst=0.5)]
    page = report(records)
    assert re.search(r"Pst AB 0.50 [^A-Z]* BC 0.50 [^A-Z]* CA 0.50", page.text)
    assert "measured line to line" in page.text
    assert "line to line" not in report(intervals(12, phase="a", pst=0.5)).text


def test_bounds_are_drawn_and_tabulated_with_the_reference_and_the_zero_sequence(report):
    z = {"method": "regression", "state": "tracking", "r_ohm": 1, "x_ohm": 5}
    z |= {"r0_ohm": 2, "x0_ohm": 12}
    records = intervals(12, pst=1, emission_reference=0.25, thevenin=z, **bounded(0.3, 0.5, 0.9))
    page = report(records, Limits(emission_pst=0.4))
    assert page.html.count(f'<path class="band" color="{GREEN}"') == 3  # Pst, Plt and exceedance
    for row in (
        "Emission, lower bound 0.30",
        "Emission, upper bound 0.90",
        "Emission, reference impedance 0.25",
        "Pst 95 % (reference impedance) 0.25 0.15 to 0.45 0.40 undecided",
        "zero-sequence impedance, at its median, was 2 + j12 Ω",
    ):
        assert row in page.text
    assert "▲ 0" not in page.text


def test_months_of_data_and_a_storm_of_events_make_a_small_page(report):
    count = 10 * 1008
    noise = np.random.default_rng(2).random((3, count))
    noise[0, :1008] += 1
    flags = [["gap"] if k % 13 == 0 else [] for k in range(count)]
    storm = [
        Event(point="p", start=(at := START + k * timedelta(seconds=9)), end=at, kind="dip")
        for k in range(10_000)
    ]
    storm.append(Event(point="p", start=at, end=at, kind="restart"))
    records = intervals(count, pst=noise[0], emission=noise[1], background=noise[2], flags=flags)
    page = report([*records, *storm])
    assert len(page.html) < 700_000
    assert page.html.count("Short-term flicker</b>") == 6
    assert "dip (10000)" in page.text
    assert "Instrument restarted" in page.text
    assert "week 10" in page.text


def test_a_value_just_over_its_limit_is_not_shown_as_equal_to_it(report):
    page = report(intervals(3, pst=0.8004))
    assert "Pst 0.8004 against a limit of 0.8" in page.verdict
    assert "a flickermeter may err" in page.verdict


def test_a_recording_with_no_start_time_says_that_its_dates_are_nominal(report):
    assert "nominal" in report(intervals(1, start=datetime(2000, 1, 1, tzinfo=UTC), pst=1)).text


def test_time_with_no_record_is_listed(report):
    page = report([*intervals(2, pst=1), *intervals(1, start=START + 5 * STEP, pst=1)])
    assert "00:20 to 00:50: no record" in page.text
    assert "3 with no record" in page.text


@pytest.mark.parametrize("value", [None, 0.0, float("nan"), float("inf"), 1e9])
def test_odd_values_give_a_page_with_no_nan_in_it(report, value):
    impedance = {"method": "fixed", "state": "fixed", "r_ohm": value, "x_ohm": value}
    impedance |= {"r0_ohm": value, "x0_ohm": value}
    levels = dict.fromkeys(["pst", "emission_reference", "background", "p_w"], value)
    levels |= bounded(value, value, value)
    page = report(intervals(12, thevenin=impedance, **levels), Limits(pst=1, emission_plt=1))
    assert not re.search(r"(?<![a-z])(nan|inf)\b", page.html)


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent.*directory that exists"):
        write_assessment([], {}, SiteInfo("north"), tmp_path / "absent" / "report.html")


LEVEL = st.none() | st.floats(0, 50)
RUN = st.fixed_dictionaries(
    dict.fromkeys(["pst", "pst_from_rms", "tfl", "dfl", "emission", "background", "p_w"], LEVEL)
    | dict.fromkeys(["emission_low", "emission_high", "emission_reference"], LEVEL)
    | {
        "count": st.sampled_from([1, 2, 12, 30]),
        "start": st.sampled_from([0, 0.5, 3, 1000, 5000]).map(lambda k: START + k * STEP),
        "phase": st.sampled_from([None, None, "a", "b", "ca", "positive"]),
        "direction": st.sampled_from([None, "upstream", "none"]),
        "flags": st.sampled_from([(), (), ("partial",), ("gap",)]),
        "cautions": st.sampled_from([(), ("wiring",), ("fast_fluctuation", "from_the_future")]),
    }
)
LIMITS = st.builds(
    Limits,
    **dict.fromkeys(["pst", "plt", "emission_pst", "emission_plt"], st.sampled_from([None, 1])),
)


@settings(max_examples=60)
@given(st.lists(RUN, max_size=4), LIMITS)
def test_any_mixture_of_short_runs_gives_a_page_with_no_final_verdict(tmp_path, runs, limits):
    records = [record for run in runs for record in intervals(**run)]
    write_assessment(records, {"p": PointInfo(limits)}, SiteInfo("north"), tmp_path / "r.html")
    for headline in re.findall(
        r"<h3>((?:Flicker|This load).*)</h3>", (tmp_path / "r.html").read_text()
    ):
        assert "provisional" in headline or "not known" in headline
