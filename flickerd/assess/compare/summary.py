"""A comparison in words and figures, for the terminal, JSON and the page alike."""

from typing import Any

from flickerd.assess.compare.agreement import LEAST_PST, Agreement, Comparison, moment


def headline(comparison: Comparison) -> str:
    biases = sorted(each.bias_pct for each in comparison.phases if each.bias_pct is not None)
    if not biases:
        return f"Too few intervals have a Pst of {LEAST_PST:g} or more to give a bias."
    low, high = (signed(bias) for bias in (biases[0], biases[-1]))
    scatter = max(each.scatter_pct or 0 for each in comparison.phases)
    amount = f"{low} %" if low == high else f"{low} to {high} %"
    most = " up to" * (len(biases) > 1)
    return f"flickerd reads {amount} against the log, with a scatter of{most} {scatter:.1f} %."


def sentences(comparison: Comparison) -> list[str]:
    start, end = comparison.span
    return [
        _clocks(comparison),
        f"Intervals compared: {comparison.intervals}, from {start:%Y-%m-%d %H:%M} to "
        f"{end:%Y-%m-%d %H:%M} UTC.",
        f"Left out: {comparison.flagged_log} flagged in the log, {comparison.flagged_ours} more "
        f"flagged by flickerd, and {comparison.unmatched} with no partner in the store.",
    ]


def _clocks(comparison: Comparison) -> str:
    if not comparison.offsets:
        return "No offset in time fits clearly, not even zero, so the times are taken as they are."
    first, *later = comparison.offsets
    text = f"The log's times are {_ahead(first.ahead_s)} flickerd's"
    for offset in later:
        text += f", and {_ahead(offset.ahead_s)} them from about {offset.since:%Y-%m-%d %H:%M}"
    text += " by the log" * bool(later) + ", as given" * comparison.offset_given + "."
    return text + " That is taken out." * any(offset.ahead_s for offset in comparison.offsets)


def _ahead(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    amount = f"{hours} h " * bool(hours) + f"{minutes} min " * bool(minutes)
    return amount + ("ahead of" if seconds > 0 else "behind" if seconds else "in step with")


def signed(percent: float) -> str:
    return f"{percent:+.1f}".replace("-0.0", "+0.0")


def phase_label(each: Agreement) -> str:
    names = [phase.upper() for phase in (each.phase, each.log_phase) if phase]
    return "" if not names else names[0] if each.phase else f"Log's {names[0]}"


def table(comparison: Comparison) -> list[dict[str, str]]:
    """A row for each phase."""
    rows = []
    for each in comparison.phases:
        ours, theirs, worst = *each.levels_95, each.worst
        row = {
            "Phase": phase_label(each),
            "Bias": "–" if each.bias_pct is None else f"{signed(each.bias_pct)} %",
            "Scatter": "–" if each.scatter_pct is None else f"{each.scatter_pct:.1f} %",
            "Agreeing": f"{100 * each.agreeing // each.intervals} %",
            "95 % level": f"{ours:.2f}, log {theirs:.2f}",
            "Furthest apart": f"{each.ours[worst]:.2f}, log {each.theirs[worst]:.2f}",
            "At (UTC)": f"{moment(comparison.numbers[worst]):%d %b %H:%M}",
        }
        rows.append({name: text for name, text in row.items() if text})
    return rows


def figures(comparison: Comparison) -> list[dict[str, Any]]:
    """An object for each phase. Times are datetimes."""
    (start, end), offsets = comparison.span, comparison.offsets
    return [
        {
            "phase": each.phase,
            "log_phase": each.log_phase,
            "start": start,
            "end": end,
            "intervals": each.intervals,
            "bias_pct": each.bias_pct,
            "scatter_pct": each.scatter_pct,
            "bias_intervals": each.bias_intervals,
            "agreeing": each.agreeing,
            "pst_95": each.levels_95[0],
            "log_pst_95": each.levels_95[1],
            "offset_s": offsets[0].ahead_s if offsets else None,
            "offset_changes": [{"since": o.since, "offset_s": o.ahead_s} for o in offsets[1:]],
            "flagged_log": comparison.flagged_log,
            "flagged_ours": comparison.flagged_ours,
            "unmatched": comparison.unmatched,
        }
        for each in comparison.phases
    ]
