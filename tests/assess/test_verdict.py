import numpy as np
import pytest

from flickerd.assess.criteria import JudgedWeek
from flickerd.assess.report.verdict import findings
from flickerd.assess.table import PointHistory
from flickerd.assess.weekly import weeks_of
from flickerd.config.schema import Limits
from tests.support.intervals import START, STEP, bounded, intervals

HV = Limits(preset="hv")
WEEK = 1008


def weeks(records, limits=HV, since_s=None):
    history = PointHistory()
    for record in records:
        history.add(record)
    return [JudgedWeek.of(week, limits) for week in weeks_of(history, since_s)]


def verdict(records, limits=HV):
    return findings(weeks(records, limits))


def words(finding):
    return " ".join([finding.headline, *finding.sentences, *finding.details])


@pytest.mark.parametrize(("above", "outcome"), [(50, "within"), (51, "exceeds")])
def test_a_limit_may_be_passed_for_five_percent_of_the_week(above, outcome):
    found = verdict(intervals(WEEK, pst=[1.1] * above + [0.8] * (WEEK - above)), Limits(pst=0.8))[0]
    assert (found.outcome, found.qualifiers) == (outcome, ())


@pytest.mark.parametrize(("peak", "outcome"), [(1.2, "within"), (1.21, "exceeds")])
def test_the_99_percent_level_may_be_half_as_much_again(peak, outcome):
    found = verdict(intervals(WEEK, pst=[peak] * 11 + [0.3] * (WEEK - 11)), Limits(pst=0.8))[0]
    assert found.outcome == outcome
    assert "99 % level" in words(found)


def test_plt_alone_can_fail_a_week():
    assert verdict(intervals(WEEK, pst=0.7))[0].outcome == "exceeds"


def test_less_than_a_week_is_provisional():
    found = verdict(intervals(WEEK - 1, pst=0.1))[0]
    assert (found.outcome, found.qualifiers) == ("within", ("provisional",))
    assert "less than a week" in words(found)


@pytest.mark.parametrize("flagged", [range(200, 320), range(0, WEEK, 24)])
def test_a_week_with_too_few_valid_pst_or_plt_is_provisional(flagged):
    flags = [["dip"] * (k in flagged) for k in range(WEEK)]
    assert verdict(intervals(WEEK, pst=0.1, flags=flags))[0].qualifiers == ("provisional",)


@pytest.mark.parametrize(
    ("records", "limits", "why"),
    [
        (intervals(12, pst=3), Limits(), "no limit is set"),
        (intervals(12, pst=3, flags=("gap",)), HV, "no valid interval"),
        (intervals(12), HV, "no valid interval"),
        ([], HV, "no valid interval"),
        (intervals(11, pst=3), Limits(preset="en50160"), "no Plt is valid"),
    ],
)
def test_there_is_no_verdict_without_a_limit_or_without_data(records, limits, why):
    found = verdict(records, limits)[0]
    assert found.outcome == "none"
    assert why in found.headline


def test_a_repeated_time_counts_once_with_its_last_unflagged_record():
    again = [*intervals(6, pst=0.2), *intervals(2, pst=9, flags=("clock",))]
    (week,) = weeks([*intervals(12, pst=0.5), *again])
    assert week.pst.column("pst", None).tolist() == [0.2] * 6 + [0.5] * 6
    assert week.repeated == 6


def test_the_unfinished_ends_of_a_run_make_no_week_of_their_own():
    flags = [["partial"], *[[]] * WEEK, ["partial"]]
    (week,) = weeks(intervals(WEEK + 2, start=START - STEP, pst=0.1, flags=flags))
    assert (week.start_s, week.pst.valid, week.complete) == (START.timestamp(), WEEK, True)
    assert len(week.left_out["Pst"]) == 2


def test_weeks_count_from_since_and_empty_ones_are_skipped():
    records = [*intervals(1, pst=1), *intervals(1, start=START + 3 * WEEK * STEP, pst=1)]
    found = weeks(records, since_s=(START - 6 * STEP).timestamp())
    assert [(week.number, week.missing) for week in found] == [(1, WEEK - 1), (4, 6)]


def test_the_worst_phase_decides_and_a_flag_on_one_phase_holds_for_all():
    flags = [["dip"]] + [[]] * 11
    records = [
        *intervals(12, phase="a", pst=0.2, flags=flags),
        *intervals(12, phase="b", pst=[7] + [0.9] * 11),
        *intervals(12, phase="positive", tfl=5),
    ]
    assert "Pst 0.90 on phase B" in words(verdict(records)[0])


def test_one_bad_complete_week_fails_the_period():
    found = verdict(intervals(2 * WEEK + 6, pst=np.repeat([1.0, 0.1, 3], [WEEK, WEEK, 6])))[0]
    assert (found.outcome, found.qualifiers) == ("exceeds", ())
    assert "In week 1" in words(found)
    assert "Of 2 complete weeks, 1 exceeded" in words(found)


def test_a_bad_hour_after_a_good_week_is_told_but_does_not_overturn_it():
    assert verdict(intervals(WEEK + 6, pst=[0.1] * WEEK + [3] * 6))[0].outcome == "mixed"


def test_the_allocation_is_judged_on_the_emission_alone():
    limits = Limits(preset="hv", emission_pst=0.4)
    bus, own, share = verdict(intervals(12, pst=2, emission=0.3, background=2), limits)
    assert (bus.outcome, own.outcome) == ("exceeds", "within")
    assert "under 1 %" in share.headline


@pytest.mark.parametrize(
    ("caution", "ends", "doubted"),
    [
        ("impedance_unsettled", (None, None), True),
        ("impedance_unsettled", (0.85, 0.95), False),
        ("wiring", (0.85, 0.95), True),
        ("fast_fluctuation", (0.85, 0.95), False),
    ],
)
def test_cautions_qualify_the_attribution_but_not_pst(caution, ends, doubted):
    emission = bounded(ends[0], 0.9, ends[1])
    records = intervals(12, pst=1, background=0.3, cautions=(caution,), **emission)
    found = verdict(records, Limits(pst=0.8, emission_pst=0.4))
    assert ["indicative" in f.qualifiers for f in found] == [False, doubted, doubted]
    assert ("in 12 " in words(found[1])) == doubted


def test_an_excess_that_rests_on_a_few_doubtful_intervals_is_indicative():
    cautions = [["wiring"]] * 6 + [[]] * 94
    levels = np.array([0.9] * 6 + [0.1] * 94)
    records = intervals(
        100, pst=1, cautions=cautions, **bounded(levels - 0.05, levels, levels + 0.05)
    )
    own = verdict(records, Limits(emission_pst=0.4))[1]
    assert (own.outcome, "indicative" in own.qualifiers) == ("exceeds", True)


def test_with_only_a_voltage_nothing_is_attributed():
    _, own, share = verdict(intervals(12, pst=1), Limits(pst=0.8, emission_pst=0.4))
    assert own.outcome == "none"
    assert "not known" in share.headline


def test_an_rms_log_gives_only_indicative_results():
    bus, share = verdict(intervals(12, pst_from_rms=0.7, tfl=0.5, dfl=0.4))
    assert (bus.outcome, "indicative" in bus.qualifiers) == ("exceeds", True)
    assert "Plt 0.70" in words(bus)
    assert "appears to cause about 51 %" in share.headline  # 0.8³


@pytest.mark.parametrize(("later_ohm", "told"), [(5.2, False), (7, True)])
def test_a_weakened_network_is_told_beside_the_allocation(later_ohm, told):
    impedances = [
        {"method": "regression", "state": "tracking", "r_ohm": 0, "x_ohm": x_ohm}
        for x_ohm in [5] * 9 + [later_ohm] * 3
    ]
    records = intervals(12, pst=1, emission=0.9, thevenin=impedances)
    own = verdict(records, Limits(emission_pst=0.4))[1]
    assert ("The supply impedance ranged from 5 to" in words(own)) == told
