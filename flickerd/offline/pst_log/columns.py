"""Which of a log's columns are Pst, Plt and flags, and of which phases."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from flickerd.config.values import Connection
from flickerd.offline.channels.roles import Group, listing, lookup, numbered
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.records import Phase
from flickerd.sources.files.logs import LogFile

_TERMS = {
    "flag": r"flag|\bmark(s|ed|er|ier\w*)?\b|\bstatus\b|\binvalid\b",
    "Pst": r"pst(?!ream)|\bp st\b|short.?term|kurzzeit",
    "Plt": r"plt|\bp lt\b|long.?term|langzeit",
}
# What is not the standard quantity of a voltage, and what is only second best.
_BARRED = re.compile(
    r"\bi ?l?[abc123n]?\b|current|strom|limit|grenz|\b(c?p ?)?9[59]\b"
    r"|\b\d+ ?(sec|s|h)\b|\b\d+min|(?<!p[sl]t )\b\d+ min"
)
_SECOND_BEST = re.compile(r"\b(min|max)(imum)?\b|\bsliding\b")
_DURATION = re.compile(r"\b(10 ?min|600 ?s|2 ?h|120 ?min)\w*")
_SCHEMES = ("abc", "123", "rst", "ryb")
_TO_NEUTRAL: tuple[Phase, ...] = ("a", "b", "c")
_BETWEEN_LINES: tuple[Phase, ...] = ("ab", "bc", "ca")


@dataclass(frozen=True)
class LogColumns:
    pst: Group
    # For each Pst: its phase, if that is known, and its Plt, if there is one.
    phases: tuple[Phase | None, ...]
    plt: tuple[int | None, ...]
    flags: Group


def choose_columns(
    log: LogFile, options: AnalysisOptions, connection: Connection | None, notes: list[Note]
) -> LogColumns:
    names = [_plain(channel.name) for channel in log.channels]
    terms = [log.terms.get(k) or _term(name) for k, name in enumerate(names)]
    given = lookup(log.channels, options, "v2")
    flicker = [k for k, term in enumerate(terms) if term in ("Pst", "Plt") or k in given]
    phase = _phases({k: names[k] for k in flicker if k not in log.phases})
    phase |= {k: p for k in flicker for p in _TO_NEUTRAL + _BETWEEN_LINES if log.phases.get(k) == p}

    def best(term: str) -> list[int]:
        found = [k for k in flicker if terms[k] == term and not _BARRED.search(names[k])]
        return [k for k in found if not _SECOND_BEST.search(names[k])] or found

    pst = given or _one_set(log, best("Pst"), phase, connection)
    phases = tuple(phase.get(k) for k in pst)
    if given and len(given) == 3:
        between = connection == "delta" if None in phases else phases[0] in _BETWEEN_LINES
        phases = _BETWEEN_LINES if between else _TO_NEUTRAL
    if len(set(pst)) < len(pst) or (len(pst) == 2 and len(set(phases) - {None}) < 2):
        raise log.file.error("`v2` must name one column, or one for each of the phases A, B and C.")
    if not given:
        named = ", ".join(p.upper() for p in phases if p) if len(pst) > 1 else ""
        message = f"Assumed that Pst is {listing(log.channels, pst)}{named and f', as {named}'}"
        notes.append(Note(f"{message} (`v2`).", {"v2": numbered(pst)}))

    def plt_beside(k: int) -> int | None:
        """Only where no other Pst of that phase could be the one that it belongs to."""
        rivals, found = (
            [j for j in best(t) if phase.get(j) == phase.get(k)] for t in ("Pst", "Plt")
        )
        return found[0] if rivals == [k] and len(found) == 1 else None

    flags = tuple(k for k, term in enumerate(terms) if term == "flag" and k not in pst)
    if options.flags is not None:
        flags = lookup(log.channels, options, "flags")
    return LogColumns(pst, phases, tuple(map(plt_beside, pst)), flags)


def _plain(name: str) -> str:
    """In lower case, with spaces between its words, and without the standard's durations."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=M[ia][nx]|[Aa]vg)|_", " ", name).lower()
    return " ".join(_DURATION.sub("", re.sub(r"(pst(?!ream)|plt)", r" \1 ", name)).split())


def _term(name: str) -> str | None:
    return next((term for term, pattern in _TERMS.items() if re.search(pattern, name)), None)


def _phases(names: dict[int, str]) -> dict[int, Phase]:
    """By the scheme that accounts for the most phases."""
    readings = [
        {k: phase for k, name in names.items() if (phase := _phase(name, scheme))}
        for scheme in _SCHEMES
    ]
    return max(readings, key=lambda found: len(set(found.values())))


def _phase(name: str, scheme: str) -> Phase | None:
    # A bare digit could number a feeder, unless it follows Pst or Plt.
    lead = r"[uv] ?l?|l|ch ?|ph ?|(?:ph|f)ase ?|p[sl]t\W+" + "|" * scheme.isalpha()
    pattern = rf"\b(?:{lead})([{scheme}])(?:(?:-?l?| l)([{scheme}])|-?n)?\b"
    for match in reversed(list(re.finditer(pattern, name))):
        if not match[2]:
            return _TO_NEUTRAL[scheme.index(match[1])]
        first, second = scheme.index(match[1]), scheme.index(match[2])
        if first != second:
            return _BETWEEN_LINES[first if (second - first) % 3 == 1 else second]
    return None


def _one_set(
    log: LogFile, found: Sequence[int], phase: dict[int, Phase], connection: Connection | None
) -> Group:
    """Those to neutral, or between lines for a delta; before any total or neutral."""
    if not found:
        raise log.file.error(
            "it has no Pst: no column is named as the ten-minute Pst of a voltage. Choose it with "
            f"`v2` from {listing(log.channels)}."
        )
    sets = [[k for k in found if phase.get(k) in each] for each in (_TO_NEUTRAL, _BETWEEN_LINES)]
    if connection == "delta":
        sets.reverse()
    chosen = sorted(sets[0] or sets[1] or found, key=lambda k: phase.get(k, ""))
    if len({phase.get(k) for k in chosen}) < len(chosen):
        raise log.file.error(
            "cannot tell which columns are the Pst. Choose with `v2` (three with commas for "
            f"phases A, B and C) from {listing(log.channels, found)}."
        )
    return tuple(chosen)
