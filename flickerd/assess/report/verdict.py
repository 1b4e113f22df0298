"""Puts a point's weeks into plain words, claiming no more than the data bears."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flickerd.assess.report.wording import (
    LABELS,
    against,
    bounds,
    counted,
    number,
    on_phase,
    percent,
    share_range,
)
from flickerd.assess.weekly import NEEDED, PST_99_FACTOR, Check, Scope, Share, Week, percentile
from flickerd.measure.flicker.iec_tables import PST_TOLERANCE_PCT
from flickerd.records import Caution, Phase

Outcome = Literal["exceeds", "undecided", "mixed", "within", "none"]
Ohms = tuple[float, float]

_NOTABLE_IMPEDANCE_RATIO = 1.15
# A share whose bounds are farther apart than this is given only as a range.
_WIDEST_SHARE = 0.2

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
_CAUTIONS: dict[str, str] = {
    Caution.IMPEDANCE_UNSETTLED: (
        "the supply impedance, on which they rest, had not been established"
    ),
    Caution.WIRING: "the wiring of the instrument was in doubt",
    Caution.FAST_FLUCTUATION: "the voltage fluctuated too fast for rms values to follow",
}
_STAND_INS = {
    "pst_from_rms": "Pst was estimated from rms values, not measured on the waveform",
    "tfl": "TFL, which comes from rms values and tends to read low, stands in for Pst",
    "dfl": "DFL, which comes from rms values and tends to read low, stands in for the emission",
}


@dataclass(frozen=True)
class Finding:
    headline: str
    sentences: list[str]
    outcome: Outcome = "none"
    # "provisional" for too little data, "indicative" for data that is in doubt.
    qualifiers: tuple[str, ...] = ()


def findings(weeks: Sequence[Week], reference_ohm: Ohms | None = None) -> list[Finding]:
    """The flicker against its limits, the load against any allocation, and the load's share."""
    week = deciding_week(weeks)
    if week is None:
        why = "Every interval is flagged or unfinished." if weeks else "Nothing was recorded."
        return [Finding("No verdict: there is no valid interval", [why])]
    found = [_against_limits(weeks, "total")]
    if any(check.scope == "own" for check in week.checks):
        found.append(_against_limits(weeks, "own", reference_ohm))
    return [*found, _share(week, named=len(weeks) > 1)]


def deciding_week(weeks: Sequence[Week]) -> Week | None:
    """The week of highest flicker, among the complete ones if there are any."""
    measured = [(week, level) for week in weeks if (level := _total_95(week))]
    return max(measured, key=lambda m: (m[0].complete, m[1][0]))[0] if measured else None


def _total_95(week: Week) -> tuple[float, Phase | None] | None:
    name = week.quantity("total")
    return week.level(name, 95) if name else None


def _against_limits(
    weeks: Sequence[Week], scope: Scope, reference_ohm: Ohms | None = None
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
    outcome: Outcome = "exceeds" if check.exceeded else "undecided" if check.undecided else "within"
    headline = _HEADLINES[scope, outcome]
    if over and outcome == "within":
        outcome, headline = "mixed", f"{headline} in each complete week, but not in the rest"
    # An excess stands on the one check that shows it. To be within, every check must stand.
    relied_on = [(week, check)] if outcome == "exceeds" else pool
    provisional = check.provisional if outcome == "exceeds" else not firm_weeks
    doubted = next(((w, c) for w, c in relied_on if c.indicative), None)

    sentences = [_figures(week, scope, named=len(weeks) > 1)]
    if outcome == "undecided":
        sentences.append(
            f"The true {check.percent} % level of {check.term} may be anywhere from "
            f"{bounds(check)}, on either side of the {check.limit:g} allowed. "
            "This neither clears the load nor shows an excess."
        )
    if scope == "own":
        sentences.extend(_network(week, reference_ohm))
    if len(weeks) > 1:
        sentences.extend(_other_weeks(weeks, scope, {w.number for w, _ in over}))
    sentences.extend(_margins(week, check, outcome))
    if scope == "total" and outcome == "exceeds":
        sentences.append("These limits apply to all the flicker here, whoever causes it.")
    if provisional:
        sentences.append(f"The verdict is provisional: {_shortfall(week, scope)}.")
    if doubted and (name := doubted[1].quantity):
        sentences.extend(_doubts(doubted[0], name, doubted[1].phase))
    qualifiers = ("provisional",) * provisional + ("indicative",) * bool(doubted)
    return Finding(headline, sentences, outcome, qualifiers)


def _firm(week: Week, scope: Scope) -> bool:
    return all(c.value is not None and not c.provisional for c in week.checks if c.scope == scope)


def _no_verdict(weeks: Sequence[Week], scope: Scope, *, limited: bool) -> Finding:
    week = deciding_week(weeks)
    assert week is not None
    name = week.judged(scope)
    level = week.level(name, 95) if name else None
    if name is None or level is None:
        return Finding("No verdict on the allocation: this load's own flicker is not known", [])
    label = LABELS.get(name, "The load's own flicker")
    ranged = _range_95(week, name, level[1])
    sentences = [f"{label} stayed at or below {level[0]:.2f}{ranged}{on_phase(level[1])} for 95 % "
                 f"of the valid time{f' in week {week.number}' * (len(weeks) > 1)}."]  # fmt: skip
    if not week.complete:
        sentences.append(f"The figures are provisional: {_shortfall(week, scope)}.")
    sentences.extend(_doubts(week, name, level[1]))
    why = "the limit is on Plt, and no Plt is valid" if limited else "no limit is set"
    subject = "" if scope == "total" else " on the allocation"
    return Finding(
        f"No verdict{subject}: {why}", sentences, "none", ("provisional",) * (not week.complete)
    )


def _level(check: Check) -> str:
    ranged = f" ({bounds(check)})" if bounds(check) else ""
    return f"{against(check.value, check.limit)}{ranged}{on_phase(check.phase)}"


def _range_95(week: Week, name: str, phase: Phase | None) -> str:
    low, high = (percentile(end, 95) for end in week.pst.bounds(name, phase))
    return "" if low == high else f" ({number(low)} to {number(high)})"


def _figures(week: Week, scope: Scope, *, named: bool) -> str:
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


def _other_weeks(weeks: Sequence[Week], scope: Scope, over: set[int]) -> Iterator[str]:
    firm = {week.number for week in weeks if _firm(week, scope)}
    rest = set(range(1, weeks[-1].number + 1)) - firm
    unsure = {w.number for w in weeks for c in w.checks if c.scope == scope and c.undecided} - over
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


def _margins(week: Week, check: Check, outcome: Outcome) -> Iterator[str]:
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


def _network(week: Week, reference_ohm: Ohms | None) -> Iterator[str]:
    """A load flickers more on a weakened network, which is not the customer's doing."""
    agreed = "the supply impedance that the allocation was agreed for"
    if reference_ohm:
        agreed += " (set as {:g} + j{:g} Ω)".format(*reference_ohm)
    if week.total("emission_reference") and (actual := week.level("emission", 95)):
        yield (
            f"These figures are for {agreed}. On the network as it was, the load's own 95 % Pst "
            f"was {actual[0]:.2f}{_range_95(week, 'emission', actual[1])}"
            f"{on_phase(actual[1])}."
        )
        return
    if reference_ohm:
        yield f"These figures are for the network as it was: nothing was recorded for {agreed}."
    size_ohm = np.hypot(week.pst.highest("r_ohm"), week.pst.highest("x_ohm"))
    size_ohm[week.pst.highest(Caution.IMPEDANCE_UNSETTLED) == 1] = np.nan
    low, high = percentile(size_ohm, 1), percentile(size_ohm, 99)
    if low and high and high > _NOTABLE_IMPEDANCE_RATIO * low:
        yield (
            f"The supply impedance ranged from {low:.3g} to {high:.3g} Ω. Emission rises with it, "
            "and the allocation may have been agreed for a particular state of the network."
        )


def _shortfall(week: Week, scope: Scope) -> str:
    valid = f"{week.pst.valid} of a week's {week.full_count('Pst')} intervals are valid"
    if not week.whole:
        return f"there is less than a week of data, and {valid}"
    if not week.complete:
        return f"only {valid}, and {NEEDED['Pst'] * 100:.0f} % are needed"
    term = next(
        c.term for c in week.checks if c.scope == scope and (c.provisional or c.value is None)
    )
    return f"under {NEEDED[term] * 100:.0f} % of the week's {term} values are there and valid"


def _doubts(week: Week, name: str, phase: Phase | None) -> Iterator[str]:
    if name in _STAND_INS:
        yield f"The result is only indicative: {_STAND_INS[name]}."
    valid = counted(week.pst.count(name, phase), "interval")
    for caution, doubted in week.cautioned(name, phase).items():
        if doubted.any():
            yield f"The figures of {doubted.sum()} of {valid} are in doubt: {_CAUTIONS[caution]}."
    if name in ("emission", "judged") and week.unbounded():
        yield (
            f"No bounds were recorded for the load's own flicker in {week.unbounded()} of {valid}, "
            "so the result is not firm."
        )
    if name == "judged" and week.partly_referenced():
        yield (
            f"Only {week.total('emission_reference')} of {valid} were recorded for the agreed "
            "impedance. The rest are for the network as it was, so the result is not firm."
        )


def _share(week: Week, *, named: bool) -> Finding:
    name, total = week.quantity("own"), _total_95(week)
    own = week.level(name, 95) if name else None
    if name is None or own is None or total is None:
        why = "That takes the load's current and the supply impedance, as well as the voltage."
        return Finding("This load's share of the flicker is not known", [why, *_direction(week)])
    phase = total[1] if total[1] in week.pst.phases(name) else own[1]
    share, by_squares = week.share(phase), week.share(phase, 2)
    indicative = name != "emission" or week.doubtful(name, phase) or week.unbounded() > 0
    where = _range_95(week, name, phase) + on_phase(phase) + f" in week {week.number}" * named
    alone, others = (percentile(week.pst.column(n, phase), 95) for n in (name, "background"))
    sentences = [f"On its own it would cause a 95 % Pst of {number(alone)}{where}."]
    if others is not None:
        sentences.append(f"All other sources together would cause about {number(others)}.")
    if share is None or by_squares is None:
        headline = "This load's share of the flicker is not known"
    else:
        verb = "appears to cause" if indicative else "causes"
        headline = f"This load {verb} {_about(share)} of the flicker"
        sentences.append(
            f"The share is {share_range(share) or _about(share)} by the cubic summation law; "
            f"by the square law it is {_about(by_squares)}."
        )
    sentences.extend([*_direction(week), *_doubts(week, name, phase)])
    qualifiers = ("provisional",) * (not week.complete) + ("indicative",) * indicative
    return Finding(headline, sentences, "none", qualifiers)


def _about(share: Share) -> str:
    if share.high < 0.01 or share.low > 0.99:
        return percent(share.value)
    if share.high - share.low <= _WIDEST_SHARE and 0.01 <= share.value <= 0.99:
        return f"about {percent(share.value)}"
    return f"from {share_range(share)}"


def _direction(week: Week) -> Iterator[str]:
    places = {
        "downstream": "mainly from this load",
        "upstream": "mainly from the network",
        "both": "from both sides",
    }
    total = _total_95(week)
    phases = week.pst.phases("downstream")
    if total and phases:
        phase = total[1] if total[1] in phases else phases[0]
        shares = {place: np.nanmean(week.pst.column(d, phase)) for d, place in places.items()}
        parts = [f"{place} in {x * 100:.0f} %" for place, x in shares.items() if x >= 0.005]
        if parts:
            yield f"The flicker came {' and '.join(parts)} of intervals."
        if (undecided := np.nanmean(week.pst.column("undecided", phase))) >= 0.005:
            yield f"The flicker's direction was undecided in {undecided * 100:.0f} % of intervals."
