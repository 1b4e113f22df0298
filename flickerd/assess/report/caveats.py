"""Says what was left out of a verdict, and which faults bear on it."""

from collections import Counter
from collections.abc import Iterator, Sequence

from flickerd.assess import doubts
from flickerd.assess.provenance import Provenance
from flickerd.assess.report import plain
from flickerd.assess.report.wording import counted, listed
from flickerd.assess.table import CLIPPED_I
from flickerd.assess.weekly import LONGEST_REST_DAYS, NO_RECORD, Scope, Week
from flickerd.records import Caution, Flag

_FAULTS: dict[doubts.Fault, str] = {
    "wiring": "The instrument's wiring was in doubt in {}",
    "clipped": "A signal went beyond the instrument's range in {}, which had to be left out",
    "unknown": "The load's own flicker could not be found in {}",
    "long rest": f"There was no current for over {LONGEST_REST_DAYS} days on end, as a failed "
    "current input would show too, and that takes in {}",
}
_STAND_INS = {
    "pst_from_rms": "Pst was estimated from rms values, not measured on the waveform",
    "tfl": "the flicker was estimated from rms values, which tend to read low",
    "dfl": "the load's own flicker was estimated from rms values, which tend to read low",
}
# An interval with several flags is counted under the first of these.
_FIRST = (Flag.INTERRUPTION, Flag.DIP, Flag.SWELL, Flag.GAP, Flag.CLOCK, Flag.CLIPPED)


def about_the_data(weeks: Sequence[Week], provenance: Provenance) -> Iterator[str]:
    """What every finding of a point rests on."""
    reasons: Counter[str] = Counter({NO_RECORD: sum(week.missing for week in weeks)})
    for week in weeks:
        for flags in filter(None, week.pst.flags):
            reasons[next((flag for flag in _FIRST if flag in flags), flags[0])] += 1
    valid = counted(sum(week.pst.valid for week in weeks), "valid interval")
    parts = [f"{count} for {plain.reason(why)}" for why, count in reasons.most_common() if count]
    left_out = f"Left out: {listed(parts)}." if parts else "None was left out."
    yield f"The verdict rests on {valid} of ten minutes. {left_out}"
    if changes := plain.bearing_on_figures(provenance.changes):
        yield f"During the period there was a change of the {plain.changed(changes)}."
    if provenance.unrecorded:
        part = " for part of the period" if provenance.first else ""
        yield f"The instrument's settings were not recorded{part}."


def about(weeks: Sequence[Week], scope: Scope, *, fragile: bool | None = None) -> Iterator[str]:
    """`fragile`: whether the faults could have changed the verdict, if there is one."""
    weeks = [week for week in weeks if week.quantity(scope)]
    if scope == "own":
        yield from _of_the_current(weeks)
    counts: Counter[doubts.Fault] = Counter()
    for week in weeks:
        counts.update({fault: int(m.sum()) for fault, m in doubts.faults(week, scope).items()})
    for fault, count in counts.items():
        yield f"{_FAULTS[fault].format(counted(count, 'interval'))}."
    if fragile:
        yield "The true figures of the intervals in doubt could change the verdict."
    elif counts and fragile is not None:
        yield "The verdict stands whatever the true figures of those intervals were."
    yield from dict.fromkeys(
        _weakness(weeks, scope, weakness, week)
        for week in weeks
        for weakness in doubts.weaknesses(week, scope)
    )


def why_unknown(weeks: Sequence[Week]) -> str:
    """Why there is no figure at all for the load's own flicker."""
    if any(week.pst.marked(Caution.WIRING).any() for week in weeks):
        return "The instrument's wiring was in doubt, so its current cannot be relied on."
    if any(week.without_current for week in weeks):
        return "Either the load was off the whole time, or the instrument's current input was dead."
    return "That takes the load's current and the supply impedance, as well as the voltage."


def _of_the_current(weeks: Sequence[Week]) -> Iterator[str]:
    if idle := sum(week.idle for week in weeks):
        yield (
            f"No current was measured in {counted(idle, 'interval')}, "
            "in which the load counts as off and as causing no flicker."
        )
    if clipped := sum(int(week.pst.marked(CLIPPED_I).sum()) for week in weeks):
        yield (
            f"The current's peaks went beyond the instrument's range in "
            f"{counted(clipped, 'interval')}. The load's own flicker there is a lower bound: "
            "it may have been as high as the total."
        )


def _weakness(weeks: Sequence[Week], scope: Scope, weakness: doubts.Weakness, week: Week) -> str:
    valid = counted(sum(each.total("emission") for each in weeks), "interval")
    if weakness == "rms":
        return f"The result is only indicative: {_STAND_INS[week.quantity(scope) or '']}."
    if weakness == "unbounded":
        return (
            f"No bounds were recorded for the load's own flicker in "
            f"{sum(map(doubts.unbounded, weeks))} of {valid}, so the result is not firm."
        )
    if weakness == "partly referenced":
        return (
            f"Only {sum(each.total('emission_reference') for each in weeks)} of {valid} were "
            "recorded for the agreed impedance. The rest are for the network as it was, so the "
            "result is not firm."
        )
    return "A setting that these figures follow was changed, so the result is not firm."
