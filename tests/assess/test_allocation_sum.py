"""G = ∛(L³ − T³·U³), and a customer's part is G·∛(S / S_total), or at least 0.35."""

import pytest

import flickerd
from flickerd.config.schema import Limits
from flickerd.errors import InputError
from tests.support.black_box import text_of
from tests.support.intervals import bounded, intervals


@pytest.mark.parametrize(
    ("limits", "pst", "plt"),
    [
        # ∛(0.729 − 0.729 × 0.512) = 0.7086 and ∛(0.343 − 0.729 × 0.216) = 0.5703; ∛(1/8) = 0.5.
        ({"preset": "mv", "agreed_va": 5e6}, 0.354, 0.285),
        ({"preset": "mv", "agreed_va": 1e5}, 0.35, 0.25),
        ({"preset": "mv", "agreed_va": 40e6, "emission_plt": 0.3}, 0.709, 0.3),
        ({"pst": 1, "upstream_pst": 0.8, "upstream_transfer": 1, "agreed_va": 40e6}, 0.787, None),
        ({"pst": 1, "agreed_va": 5e6}, 0.5, None),
    ],
)
def test_the_allocation_follows_the_cubic_law(limits, pst, plt):
    found = Limits(**limits, total_va=40e6)
    assert (found.allocated_pst, found.allocated_plt) == (pst, plt)


def test_the_report_shows_the_sum_and_judges_by_it(tmp_path):
    records, page = intervals(12, pst=0.5, **bounded(0.36, 0.37, 0.38)), tmp_path / "a.html"
    flickerd.write_report(records, page, limits="mv,agreed_va=5e6,total_va=40e6")
    for words in (
        "∛(0.90³ − 0.90³ × 0.80³) = 0.709",
        "0.709 × ∛0.125 = 0.354",
        "This load exceeds",
    ):
        assert words in text_of(page)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ("mv,agreed_va=5e6", "both agreed_va and total_va"),
        ("mv,agreed_va=5e6,total_va=4e6", "more than total_va"),
        ("agreed_va=5e6,total_va=9e6", "needs the planning level"),
        ("pst=0.7,upstream_pst=0.8,agreed_va=5e6,total_va=9e6", "leaves nothing"),
    ],
)
def test_a_sum_that_cannot_be_done_is_refused_with_its_cause(tmp_path, limits, cause):
    with pytest.raises(InputError, match=cause):
        flickerd.write_report(intervals(1, pst=1), tmp_path / "a.html", limits=limits)
