"""A verdict on an allocation claims no more than the emission's bounds allow."""

from types import SimpleNamespace

import pytest

from flickerd.assess.report import wording
from flickerd.assess.report.verdict import findings
from flickerd.config.schema import Limits
from tests.assess.test_verdict import WEEK, verdict, weeks, words
from tests.support.intervals import START, STEP, bounded, intervals

ALLOCATION = Limits(emission_pst=0.4)


def own(records, limits=ALLOCATION):
    return verdict(records, limits)[1]


@pytest.mark.parametrize(
    ("levels", "outcome"),
    [
        ((0.2, 0.3, 0.4), "within"),
        ((0.2, 0.3, 0.41), "undecided"),
        ((0.4, 0.5, 0.55), "undecided"),
        ((0.41, 0.5, 0.55), "exceeds"),
    ],
)
def test_a_verdict_needs_both_bounds_on_one_side(levels, outcome):
    found = own(intervals(WEEK, pst=2, **bounded(*levels)))
    assert (found.outcome, found.qualifiers) == (outcome, ())
    assert f"{levels[0]:.2f} to {levels[2]:.2f}" in words(found)
    assert ("cannot decide" in found.headline) == (outcome == "undecided")


@pytest.mark.parametrize(
    ("wide", "high", "outcome"),
    [(50, 0.5, "within"), (51, 0.5, "undecided"), (10, 0.7, "within"), (11, 0.7, "undecided")],
)
def test_the_bounds_are_ranked_like_the_emission(wide, high, outcome):
    highs = [high] * wide + [0.2] * (WEEK - wide)
    assert own(intervals(WEEK, pst=2, **bounded(0, 0.1, highs))).outcome == outcome


def test_the_bounds_of_plt_are_judged_too():
    records = intervals(12, pst=2, **bounded(0.1, 0.2, 0.35))
    assert own(records, Limits(emission_pst=0.4, emission_plt=0.3)).outcome == "undecided"


@pytest.mark.parametrize(
    ("b", "outcome"), [((0, 0.1, 0.9), "undecided"), ((0.41, 0.42, 0.43), "exceeds")]
)
def test_the_phase_that_decides_need_not_have_the_highest_estimate(b, outcome):
    a = (0.3, 0.35, 0.38) if outcome == "undecided" else (0.1, 0.5, 0.9)
    records = intervals(12, phase="a", pst=2, **bounded(*a))
    found = own(records + intervals(12, phase="b", pst=2, **bounded(*b)))
    assert found.outcome == outcome
    assert "on phase B" in words(found)


@pytest.mark.parametrize(
    ("caution", "qualifiers"), [("impedance_unsettled", ()), ("wiring", ("indicative",))]
)
def test_a_steady_customer_is_firmly_cleared_unless_its_wiring_is_in_doubt(caution, qualifiers):
    records = intervals(WEEK, pst=2, background=2, cautions=(caution,), **bounded(0, 0.01, 0.04))
    _, allocation, share = verdict(records, ALLOCATION)
    assert allocation.outcome == "within"
    assert allocation.qualifiers == share.qualifiers == qualifiers
    assert "under 1 %" in share.headline


@pytest.mark.parametrize("old", [1, 500, WEEK])
@pytest.mark.parametrize(("level", "outcome"), [(0.1, "within"), (0.9, "exceeds")])
def test_records_without_bounds_give_no_firm_verdict(old, level, outcome):
    new = bounded(0.9 * level, level, 1.1 * level)
    records = intervals(old, pst=1, emission=level, background=0.5)
    records += intervals(WEEK - old, start=START + old * STEP, pst=1, background=0.5, **new)
    _, allocation, share = verdict(records, ALLOCATION)
    assert allocation.outcome == outcome
    assert "indicative" in set(allocation.qualifiers) & set(share.qualifiers)
    assert f"No bounds were recorded for the load's own flicker in {old} of" in words(allocation)


def test_one_undecided_week_keeps_a_period_from_being_cleared():
    highs = [0.2] * WEEK + [0.5] * WEEK
    found = own(intervals(2 * WEEK, pst=1, **bounded(0, [0.19] * WEEK + [0.1] * WEEK, highs)))
    assert found.outcome == "undecided"
    assert "In week 2" in words(found)
    assert "none clearly exceeded a limit, and 1 cannot be decided" in words(found)


@pytest.mark.parametrize(
    ("levels", "reference", "outcome", "shown"),
    [
        ((0.5, 0.6, 0.7), 0.3, "within", "0.30 (0.25 to 0.35)"),
        ((0.25, 0.3, 0.35), 0.6, "exceeds", "0.60 (0.50 to 0.70)"),
        ((0, 0.1, 0.3), 0.2, "undecided", "0.20 (0.00 to 0.60)"),
        ((0, 0, 0.03), 0, "within", "0.00 (0.00 to 0.03)"),
        ((0, 0, 0.9), 0, "undecided", "0.00 (0.00 to 0.90)"),
    ],
)
def test_the_allocation_is_judged_through_the_reference_impedance(
    levels, reference, outcome, shown
):
    records = intervals(WEEK, pst=1, emission_reference=reference, **bounded(*levels))
    found = findings(weeks(records, ALLOCATION), (1.0, 4.5))[1]
    assert (found.outcome, found.qualifiers) == (outcome, ())
    assert f"Pst {shown} against" in words(found)
    assert "1 + j4.5 Ω" in words(found)
    assert f"as it was, the load's own 95 % Pst was {levels[1]:.2f}" in words(found)


@pytest.mark.parametrize(
    ("known", "said"), [(6, "Only 6 of 12 intervals"), (0, "nothing was recorded for")]
)
def test_intervals_that_lack_the_reference_are_told(known, said):
    reference = [0.1] * known + [None] * (12 - known)
    records = intervals(12, pst=1, emission_reference=reference, **bounded(0.1, 0.2, 0.3))
    found = findings(weeks(records, ALLOCATION), (1.0, 4.5))[1]
    assert said in words(found)
    assert ("indicative" in found.qualifiers) == bool(known)


def test_wide_bounds_give_the_share_as_a_range():
    records = intervals(12, pst=1, background=0.6, **bounded(0.6, 0.8, 0.8))
    share = verdict(records)[1]
    # The two parts change places: 0.6³ and 0.8³, each over their sum.
    assert share.headline == "This load causes from 29 to 71 % of the flicker"


def test_a_share_is_not_called_under_one_percent_if_the_bounds_allow_more():
    records = intervals(12, pst=2, background=2, **bounded(0, 0, 0.5))
    # 0.5³ / (0.5³ + (2² − 0.5²)^1.5) is 1.7 %.
    assert verdict(records)[1].headline == "This load causes from 0 to 2 % of the flicker"


@pytest.mark.parametrize(
    ("low", "high", "limit", "shown"),
    [
        (2.368, 2.472, 0.6, "2.36 to 2.48"),
        (0.6004, 0.7, 0.6, "0.6004 to 0.70"),
        (0, 0.601, 0.605, "0.00 to 0.601"),
    ],
)
def test_bounds_are_rounded_outward_but_never_across_the_limit(low, high, limit, shown):
    assert wording.bounds(SimpleNamespace(low=low, high=high, limit=limit)) == shown
