"""The comparison as one HTML page, with no script and nothing to fetch."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.metadata import version

import numpy as np
from markupsafe import Markup

from flickerd.assess.compare import agreement, summary
from flickerd.assess.compare.agreement import Agreement, Comparison
from flickerd.assess.report.render import render
from flickerd.assess.report.svg import BLUE, GREEN, INK, ORANGE, Axis, Trace, plot
from flickerd.measure.intervals.calendar import INTERVAL_S


def page_of(
    comparison: Comparison, title: str, notes: Sequence[str], inputs: Mapping[str, str]
) -> str:
    return render(
        "compare.html",
        title=title,
        headline=summary.headline(comparison),
        sentences=summary.sentences(comparison),
        clear=bool(comparison.offsets),
        rows=summary.table(comparison),
        figures=[
            *(_in_time(comparison, each) for each in comparison.phases),
            *_by_level(comparison),
        ],
        notes=notes,
        inputs=inputs,
        rules=agreement,
        made=f"{datetime.now(UTC):%Y-%m-%d %H:%M}",
        version=version("flickerd"),
    )


def _in_time(comparison: Comparison, each: Agreement) -> Markup:
    middles_s = (comparison.numbers + 0.5) * INTERVAL_S
    start_s, end_s = (time.timestamp() for time in comparison.span)
    starts_s = comparison.left_out * INTERVAL_S
    label = summary.phase_label(each)
    return plot(
        f"Pst, phase {label}" if each.phase else f"Pst. {label}" if label else "Pst",
        Axis("UTC, by flickerd's clock", start_s, end_s, "time"),
        Axis("Pst", 0),
        [
            Trace("flickerd", middles_s, each.ours, colour=INK),
            Trace("The log", middles_s, each.theirs, "dots", ORANGE),
        ],
        shaded=[(s, s + INTERVAL_S) for s in starts_s if start_s <= s < end_s],
        wide=True,
    )


def _by_level(comparison: Comparison) -> list[Markup]:
    named = [
        (summary.phase_label(each), colour, each)
        for each, colour in zip(comparison.phases, (BLUE, ORANGE, GREEN), strict=False)
    ]
    ends = [0, np.nanmax([(each.ours, each.theirs) for each in comparison.phases])]
    dots = [Trace(label, each.theirs, each.ours, "dots", colour) for label, colour, each in named]
    apart = [
        Trace(label, e.theirs, e.differences_pct, "dots", colour) for label, colour, e in named
    ]
    equal = Trace("Equal", ends, ends, "dashed", INK)
    logged = Axis("The log's Pst", 0)
    return [
        plot("Each interval", logged, Axis("flickerd's Pst", 0), [equal, *dots]),
        plot(
            "The difference",
            logged,
            Axis("flickerd against the log, %"),
            apart,
            levels={"Equal": 0},
        ),
    ]
