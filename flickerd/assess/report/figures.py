"""The plots of one week."""

from datetime import tzinfo

import numpy as np
from markupsafe import Markup

from flickerd._base.blocks import Floats
from flickerd.assess.criteria import JudgedWeek
from flickerd.assess.report.svg import BLUE, COLOURS, GREEN, INK, ORANGE, PINK, Axis, Trace, plot
from flickerd.assess.report.wording import LABELS, on_phase
from flickerd.assess.table import IntervalTable
from flickerd.assess.weekly import Term
from flickerd.records import Caution, Phase

_HIGHEST_UNCERTAINTY_PCT = 100


def figures(week: JudgedWeek, zone: tzinfo) -> list[Markup]:
    total, own = week.quantity("total"), week.quantity("own")
    if total is None:
        return []
    parts = {own: ORANGE, "background": BLUE, "emission_reference": GREEN} if own else {}
    colours = {total: INK} | parts
    worst = week.level(total, 95)
    time = Axis(str(zone), week.start_s, week.end_s, "time", zone)
    drawn = [
        _against_time(week, time, "Pst", colours),
        _against_time(week, time, "Plt", colours),
        _exceedance(week, colours, worst[1] if worst else None),
        _against_power(week, own) if own else Markup(),
        _impedance(week, time),
    ]
    return [figure for figure in drawn if figure]


def _limits(week: JudgedWeek, term: Term) -> dict[str, float]:
    names = {"total": "Limit", "own": "Allocation"}
    return {
        f"{names[check.scope]} {check.limit:g}": check.limit
        for check in week.checks
        if (check.term, check.percent) == (term, 95)
    }


def _timed(table: IntervalTable, values: Floats) -> tuple[Floats, Floats]:
    """Each value at the middle of its interval, with NaN to break the line where one is missing."""
    holes = np.flatnonzero(np.diff(table.start_s) > table.period_s) + 1
    middles = table.start_s + table.period_s / 2
    return np.insert(middles, holes, np.nan), np.insert(values, holes, np.nan)


def _band(week: JudgedWeek, low: tuple[Floats, Floats], high: tuple[Floats, Floats]) -> Trace:
    """The bounds, around whichever emission the allocation is judged on."""
    colour = GREEN if week.total("emission_reference") else ORANGE
    return Trace("Bounds", *low, "band", colour, high[1])


def _against_time(week: JudgedWeek, time: Axis, term: Term, colours: dict[str, str]) -> Markup:
    table = week.tables[term]
    title = "Short-term flicker" if term == "Pst" else "Long-term flicker"
    several = any(len(table.phases(name)) > 1 for name in colours)
    traces = [
        Trace(LABELS[name].replace("Pst", term), *_timed(table, table.highest(name)), "line", c)
        for name, c in colours.items()
    ]
    low, high = (_timed(table, table.highest(f"judged_{end}")) for end in ("low", "high"))
    traces += [_band(week, low, high)] * ("background" in colours)
    return plot(
        title + ", highest phase" * several,
        time,
        Axis(term, low=0),
        traces,
        levels=_limits(week, term),
        shaded=[span[:2] for span in week.left_out[term] if week.start_s <= span[0] < week.end_s],
        wide=True,
    )


def _exceedance(week: JudgedWeek, colours: dict[str, str], phase: Phase | None) -> Markup:
    def steps(values: Floats) -> tuple[Floats, Floats]:
        falling = np.sort(values[np.isfinite(values)])[::-1]
        return np.repeat(np.linspace(0, 100, len(falling) + 1), 2)[1:-1], np.repeat(falling, 2)

    traces = [
        Trace(LABELS[name], *steps(week.pst.column(name, phase)), "line", colour)
        for name, colour in colours.items()
    ]
    if "background" in colours and week.total("judged_high"):
        traces.append(_band(week, *map(steps, week.pst.bounds("judged", phase))))
    return plot(
        f"Exceedance{on_phase(phase)}",
        Axis("Share of valid intervals above this level, %", 0, 100),
        Axis("Pst", low=0),
        traces,
        levels=_limits(week, "Pst"),
    )


def _against_power(week: JudgedWeek, own: str) -> Markup:
    phases = week.pst.phases(own)
    peak_w = np.nanmax(np.abs(week.pst.highest("p_w")), initial=0)
    unit, size_w = ("MW", 1e6) if peak_w >= 1e6 else ("kW", 1e3)
    return plot(
        f"{LABELS[own]} against load power",
        Axis(f"Mean power per phase, {unit}"),
        Axis(LABELS[own], low=0),
        [
            Trace(
                phase.upper() if phase else "",
                week.pst.column("p_w", phase) / size_w,
                week.pst.column(own, phase),
                "dots",
                colour,
            )
            for phase, colour in zip(phases, COLOURS[1:], strict=False)
        ],
    )


def _impedance(week: JudgedWeek, time: Axis) -> Markup:
    table = week.pst
    phases = table.phases("x_ohm")
    if not phases:
        return Markup()
    phase = phases[-1]  # The positive sequence, where there is one.
    r_ohm, x_ohm = table.column("r_ohm", phase), table.column("x_ohm", phase)
    percent = np.minimum(table.column("uncertainty_pct", phase), _HIGHEST_UNCERTAINTY_PCT)
    spread_ohm = np.hypot(r_ohm, x_ohm) * percent / 100
    unsettled = table.marked(Caution.IMPEDANCE_UNSETTLED) | table.marked(Caution.NO_CURRENT)
    lines, bands = [], []
    for label, ohm, colour in (("X", x_ohm, GREEN), ("R", r_ohm, PINK)):
        lines.append(Trace(label, *_timed(table, np.where(unsettled, np.nan, ohm)), "line", colour))
        guess = _timed(table, np.where(unsettled, ohm, np.nan))
        lines.append(Trace(f"{label}, not established", *guess, "dashed", colour))
        upper = _timed(table, ohm + spread_ohm)[1]
        bands.append(
            Trace(
                f"Uncertainty of {label}", *_timed(table, ohm - spread_ohm), "band", colour, upper
            )
        )
    for label, name, colour in (("X", "x0_ohm", BLUE), ("R", "r0_ohm", ORANGE)):
        zero = _timed(table, table.column(name, phase))
        lines.append(Trace(f"{label}, zero sequence", *zero, "line", colour))
    lowest = float(np.nanmin([r_ohm, x_ohm], initial=0))
    axis = Axis("Ω", low=lowest)
    return plot("Supply impedance", time, axis, lines + bands, wide=True)
