"""Puts a point's weeks into plain words, claiming no more than the data bears."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from flickerd._base.rounding import down, up
from flickerd.assess import doubts
from flickerd.assess.criteria import PST_99_FACTOR, Check, JudgedWeek
from flickerd.assess.report import caveats
from flickerd.assess.report.wording import (
    against,
    bounds,
    listed,
    number,
    on_phase,
    percent,
    share_range,
)
from flickerd.assess.weekly import NEEDED, Scope, Share, percentile
from flickerd.measure.flicker.iec_tables import PST_TOLERANCE_PCT
from flickerd.records import Caution, Phase

Outcome = Literal["exceeds", "undecided", "mixed", "within", "none"]
Ohms = tuple[float, float]

_NOTABLE_IMPEDANCE_RATIO = 1.15
# A share whose bounds are farther apart than this is given only as a range.
_WIDEST_SHARE = 0.2
# The share of intervals that may be in doubt before the load's share is only indicative.
_DOUBT_ALLOWED = 0.10

_HEADLINES: dict[tuple[Scope, Outcome], str] = {
    ("total", "exceeds"): "Flicker exceeds its limits",
    ("total", "within"): "Flicker is within its limits",
    ("own", "exceeds"): "This load exceeds its allocation",
    ("own", "within"): "This load is within its allocation",
    (
        "own",
        "undecided",
    ): "The measurement cannot decide whether this load is within its allocation",
}


@dataclass(frozen=True)
class Finding:
    headline: str
    sentences: list[str]
    outcome: Outcome = "none"
    # "provisional" for too little data, "indicative" for data that is in doubt.
    qualifiers: tuple[str, ...] = ()
    # For an engineer; the first page does without them.
    details: list[str] = field(default_factory=list)


def findings(weeks: Sequence[JudgedWeek], reference_ohm: Ohms | None = None) -> list[Finding]:
    """The flicker against its limits, the load against any allocation, and the load's share."""
    week = deciding_week(weeks)
    if week is None:
        why = "Every interval had to be left out." if weeks else "Nothing was recorded."
        return [Finding("No verdict: there is no valid interval", [why])]
    found = [_against_limits(weeks, "total")]
    if any(check.scope == "own" for check in week.checks):
        found.append(_against_limits(weeks, "own", reference_ohm))
    return [*found, _share(week, weeks)]


def deciding_week(weeks: Sequence[JudgedWeek]) -> JudgedWeek | None:
    """The week of highest flicker, among the complete ones if there are any."""
    measured = [(week, level) for week in weeks if (level := _total_95(week))]
    return max(measured, key=lambda m: (m[0].complete, m[1][0]))[0] if measured else None


def _total_95(week: JudgedWeek) -> tuple[float, Phase | None] | None:
    name = week.quantity("total")
    return week.level(name, 95) if name else None


def _against_limits(
    weeks: Sequence[JudgedWeek], scope: Scope, reference_ohm: Ohms | None = None
) -> Finding:
    asked = [(week, check) for week in weeks for check in week.checks if check.scope == scope]
    judged = [(week, check) for week, check in asked if check.value is not None]
    if not judged:
        return _no_verdict(weeks, scope, limited=bool(asked))
    over = [(week, check) for week, check in judged if check.exceeded]
    firm_weeks = [w for w in weeks if _firm(w, scope)]
    if firm_over := [(week, check) for week, check in over if not check.provisional]:
        pool = firm_over
    elif firm_weeks:
        numbers = {week.number for week in firm_weeks}
        pool = [(week, check) for week, check in judged if week.number in numbers]
    else:
        pool = over or judged
    week, check = max(
        pool, key=lambda p: (not p[1].indicative and p[1].exceeded, p[1].undecided, p[1].ratio)
    )
    outcome: Outcome = check.outcome
    headline = _HEADLINES[scope, outcome]
    if over and outcome == "within":
        outcome, headline = "mixed", f"{headline} in each complete week, but not in the rest"
    # An excess stands on the one check that shows it. To be within, every check must stand.
    relied_on = [(week, check)] if outcome == "exceeds" else pool
    provisional = check.provisional if outcome == "exceeds" else not firm_weeks
    indicative = any(c.indicative for _, c in relied_on)

    sentences = [_figures(week, scope, named=len(weeks) > 1)]
    if outcome == "undecided":
        sentences.append(
            f"The true {check.percent} % level of {check.term} may be anywhere from "
            f"{bounds(check)}, on either side of the {check.limit:g} allowed. "
            "This neither clears the load nor shows an excess."
        )
    if len(weeks) > 1:
        sentences.extend(_other_weeks(weeks, scope, {w.number for w, _ in over}))
    sentences.extend(_margins(week, check, outcome))
    if scope == "total" and outcome == "exceeds":
        sentences.append("These limits apply to all the flicker here, whoever causes it.")
    if scope == "own":
        sentences.extend(_network(week, reference_ohm))
    if provisional:
        sentences.append(f"The verdict is provisional: {_shortfall(week, scope)}.")
    relied_weeks = list({w.number: w for w, _ in relied_on}.values())
    sentences.extend(
        caveats.about(relied_weeks, scope, fragile=any(c.fragile for _, c in relied_on))
    )
    qualifiers = ("provisional",) * provisional + ("indicative",) * indicative
    return Finding(headline, sentences, outcome, qualifiers)


def _firm(week: JudgedWeek, scope: Scope) -> bool:
    return all(c.value is not None and not c.provisional for c in week.checks if c.scope == scope)


def _no_verdict(weeks: Sequence[JudgedWeek], scope: Scope, *, limited: bool) -> Finding:
    week = deciding_week(weeks)
    assert week is not None
    name = week.judged(scope)
    level = week.level(name, 95) if name else None
    if name is None or level is None:
        why = (
            "no current was measured"
            if week.without_current
            else "this load's own flicker is not known"
        )
        return Finding(f"No verdict on the allocation: {why}", [caveats.why_unknown(weeks)])
    label = "The flicker" if scope == "total" else "The load's own flicker"
    ranged = _range_95(week, name, level[1])
    when = f" in week {week.number}" * (len(weeks) > 1)
    sentences = [
        f"{label} stayed at or below Pst {level[0]:.2f}{ranged}{on_phase(level[1])} "
        f"for 95 % of the valid time{when}."
    ]
    if not week.complete:
        sentences.append(f"The figures are provisional: {_shortfall(week, scope)}.")
    sentences.extend(caveats.about([week], scope))
    why = "the limit is on Plt, and no Plt is valid" if limited else "no limit is set"
    subject = "" if scope == "total" else " on the allocation"
    return Finding(
        f"No verdict{subject}: {why}", sentences, "none", ("provisional",) * (not week.complete)
    )


def _level(check: Check) -> str:
    ranged = f" ({bounds(check)})" if bounds(check) else ""
    return f"{against(check.value, check.limit)}{ranged}{on_phase(check.phase)}"


def _range_95(week: JudgedWeek, name: str, phase: Phase | None) -> str:
    low, high = (percentile(end, 95) for end in week.pst.bounds(name, phase))
    if low is None or high is None or low == high:
        return ""
    return f" ({number(down(low))} to {number(up(high))})"


def _figures(week: JudgedWeek, scope: Scope, *, named: bool) -> str:
    parts = [
        f"{check.term} {_level(check)} against a limit of {check.limit:g}"
        for check in week.checks
        if check.scope == scope and check.percent == 95 and check.value is not None
    ]
    opening = f"In week {week.number} the" if named else "The"
    subject = "flicker" if scope == "total" else "load's own flicker"
    plt = week.check(scope, "Plt", 95)
    unjudged = " There is no valid Plt to judge." if plt and plt.value is None else ""
    return f"{opening} 95 % level of the {subject} was {', and '.join(parts)}.{unjudged}"


def _other_weeks(weeks: Sequence[JudgedWeek], scope: Scope, over: set[int]) -> Iterator[str]:
    firm = {week.number for week in weeks if _firm(week, scope)}
    rest = set(range(1, weeks[-1].number + 1)) - firm
    unsure = {w.number for w in weeks for c in w.checks if c.scope == scope and c.undecided} - over
    if silent := [str(w.number) for w in weeks if scope == "own" and w.without_current]:
        rest -= set(map(int, silent))
        yield f"No current was measured in week {listed(silent)}, which therefore has no verdict."
    if len(firm) > 1:
        count = len(over & firm) or "none"
        if unsure & firm:
            yield (
                f"Of {len(firm)} complete weeks, {count} clearly exceeded a limit, "
                f"and {len(unsure & firm)} cannot be decided."
            )
        else:
            yield f"Of {len(firm)} complete weeks, {count} exceeded a limit."
    if len(rest) == 1:
        so_far = ", but exceeds a limit on what there is" if over & rest else ""
        yield f"Week {min(rest)} has too little data for a final verdict{so_far}."
    elif rest:
        so_far = f"; a limit is exceeded in {len(over & rest)} of them" if over & rest else ""
        yield f"{len(rest)} weeks have too little data for a final verdict{so_far}."


def _margins(week: JudgedWeek, check: Check, outcome: Outcome) -> Iterator[str]:
    for peak in week.checks:
        if peak.scope != check.scope or peak.percent != 99 or peak.value is None:
            continue
        level = f"The 99 % level of Pst, {_level(peak)},"
        if peak.exceeded:
            yield f"{level} is more than {PST_99_FACTOR:g} times the limit."
        elif outcome != "exceeds" and peak.undecided:
            yield f"{level} may be more than the {PST_99_FACTOR:g} times the limit allowed here."
        elif outcome in ("within", "mixed") and peak.high > peak.limit / PST_99_FACTOR:
            verb = "is" if peak.low > peak.limit / PST_99_FACTOR else "may be"
            yield (
                f"{level} {verb} above the limit but under the {PST_99_FACTOR:g} times allowed "
                "here; an agreement may allow less."
            )
    if outcome != "undecided" and abs(check.ratio - 1) < PST_TOLERANCE_PCT / 100:
        yield f"The margin is under the {PST_TOLERANCE_PCT:g} % by which a flickermeter may err."


def _network(week: JudgedWeek, reference_ohm: Ohms | None) -> Iterator[str]:
    """A load flickers more on a weakened network, which is not the customer's doing."""
    agreed = "the supply impedance that the allocation was agreed for"
    if reference_ohm:
        agreed += " (set as {:g} + j{:g} Ω)".format(*reference_ohm)
    size_ohm = np.hypot(week.pst.highest("r_ohm"), week.pst.highest("x_ohm"))
    size_ohm[week.pst.marked(Caution.IMPEDANCE_UNSETTLED) | week.pst.marked(Caution.NO_CURRENT)] = (
        np.nan
    )
    if week.total("emission_reference") and (actual := week.level("emission", 95)):
        yield (
            f"These figures are for {agreed}. On the network as it was, the load's own 95 % Pst "
            f"was {actual[0]:.2f}{_range_95(week, 'emission', actual[1])}"
            f"{on_phase(actual[1])}."
        )
        measured, agreed_ohm = percentile(size_ohm, 50), abs(complex(*reference_ohm or (0, 0)))
        if (
            measured
            and agreed_ohm
            and abs(math.log(measured / agreed_ohm)) > math.log(_NOTABLE_IMPEDANCE_RATIO)
        ):
            yield (
                f"The measured impedance, {measured:.3g} Ω, differs from the agreed "
                f"{agreed_ohm:.3g} Ω. A wrong ratio of the instrument's transformers would look "
                "the same, and would make these figures wrong."
            )
        return
    if reference_ohm:
        yield f"These figures are for the network as it was: nothing was recorded for {agreed}."
    low, high = percentile(size_ohm, 1), percentile(size_ohm, 99)
    if low and high and high > _NOTABLE_IMPEDANCE_RATIO * low:
        yield (
            f"The supply impedance ranged from {low:.3g} to {high:.3g} Ω. Emission rises with it, "
            "and the allocation may have been agreed for a particular state of the network."
        )


def _shortfall(week: JudgedWeek, scope: Scope) -> str:
    valid = f"{week.pst.valid} of a week's {week.full_count('Pst')} intervals are valid"
    if not week.whole:
        return f"there is less than a week of data, and {valid}"
    if not week.complete:
        return f"only {valid}, and {NEEDED['Pst'] * 100:.0f} % are needed"
    term = next(
        c.term for c in week.checks if c.scope == scope and (c.provisional or c.value is None)
    )
    return f"under {NEEDED[term] * 100:.0f} % of the week's {term} values are there and valid"


def _share(week: JudgedWeek, weeks: Sequence[JudgedWeek]) -> Finding:
    name, total = week.quantity("own"), _total_95(week)
    own = week.level(name, 95) if name else None
    if name is None or own is None or total is None:
        why = caveats.why_unknown([week])
        return Finding("This load's share of the flicker is not known", [why])
    phase = total[1] if total[1] in week.pst.phases(name) else own[1]
    share, by_squares = week.share(phase), week.share(phase, 2)
    doubted = np.any(list(doubts.faults(week, "own").values()), axis=0).sum()
    indicative = bool(doubts.weaknesses(week, "own") or doubted > _DOUBT_ALLOWED * week.pst.valid)
    where = on_phase(phase) + f" in week {week.number}" * (len(weeks) > 1)
    alone, others = (percentile(week.pst.column(n, phase), 95) for n in (name, "background"))
    ranged, details = _range_95(week, name, phase), []
    sentences = [f"On its own it would cause a 95 % Pst of {number(alone)}{ranged}{where}."]
    if others is not None:
        sentences.append(f"All other sources together would cause about {number(others)}.")
    if share is None or by_squares is None:
        headline = "This load's share of the flicker is not known"
    else:
        verb = "appears to cause" if indicative else "causes"
        headline = f"This load {verb} {_about(share)} of the flicker"
        details.append(
            f"The load's share is {share_range(share) or _about(share)} by the cubic summation "
            f"law; by the square law it is {_about(by_squares)}."
        )
    # A verdict on the allocation has said these already.
    if not any(check.scope == "own" for check in week.checks):
        sentences.extend(caveats.about([week], "own"))
    qualifiers = ("provisional",) * (not week.complete) + ("indicative",) * indicative
    return Finding(headline, sentences, "none", qualifiers, details)


def _about(share: Share) -> str:
    if share.high < 0.01 or share.low > 0.99:
        return percent(share.value)
    if share.high - share.low <= _WIDEST_SHARE and 0.01 <= share.value <= 0.99:
        return f"about {percent(share.value)}"
    return f"from {share_range(share)}"
