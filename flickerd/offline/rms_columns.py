"""The rate and the columns of a recorder's rms log."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.config.values import Connection
from flickerd.errors import InputError
from flickerd.offline.channels.meaning import pairs_in, voltages_among
from flickerd.offline.channels.phase_names import are_lettered, are_numbered, is_set
from flickerd.offline.channels.roles import Group, listing, lookup, numbered, of_kind, ordered
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import usual_level
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import FileChannel
from flickerd.sources.files.units import Kind, kind_of, parse_unit, words_of

_RATE_TOLERANCE = 0.03
_EXCERPTS, _EXCERPT_ROWS = 200, 25
_POWERS: dict[str, Kind] = {"p": "active power", "q": "reactive power"}
# Words in the name of a column that is about a voltage or a power, but is not its rms or mean.
_OTHER_QUANTITY = re.compile(
    r"[uv]?(ang|angle|deg|phi|freq.*|thd.*)|.*(winkel|frequenz)|[aá]ngulo|angolo|fr[eé][cq]u.*|hz"
    r"|harm.*|unbal.*|crest|pst|plt|pinst|rocof|factor|угол|частота|.*(相角|频率).*"
)
_EXTREME = re.compile(
    r"(m[ií]n|m[aá]x)(i|im.*|wert|val.*)?|[uvpq][a-z]{0,4}(min|max|pk)|peak|pk|lowest|highest|low|high"
    r"|spitze.*|(мин|макс).*|.*最[大小].*"
)


@dataclass(frozen=True)
class Columns:
    v2: Group
    # Active power for each phase, then reactive power; or nothing.
    power: Group
    level_v: float
    # Whether the names of v2 say that it is line to line.
    between_lines: bool


def mains_of(files: Joined) -> int:
    """The mains frequency that gives this log one value for each cycle or half cycle."""
    for mains_hz in (50, 60):
        if any(abs(files.rate_hz / (n * mains_hz) - 1) < _RATE_TOLERANCE for n in (1, 2)):
            return mains_hz
    if files.rate_hz < 50:
        raise InputError(
            f"{files.name}: the log is too slow to show flicker, at one value in "
            f"{1 / files.rate_hz:.4g} s. `rms` needs one for each cycle or half cycle: 50, 60, 100 "
            "or 120 a second. Export those, or give `rate_hz` if that rate is wrong."
        )
    raise InputError(
        f"{files.name}: it has {files.rate_hz:.6g} values a second, and `rms` needs one for "
        "each cycle or half cycle: 50, 60, 100 or 120. If it is a waveform, leave out `rms`."
    )


def find_columns(
    files: Joined, options: AnalysisOptions, notes: list[Note], connection: Connection | None
) -> Columns:
    channels, p, q = files.channels, options.p, options.q
    values = np.hstack(list(files.excerpts(_EXCERPTS, _EXCERPT_ROWS)))
    voltage = lookup(channels, options, "v2") or _voltage(files, values, connection)
    pairs = pairs_in(channels)
    if (between_lines := is_set(pairs, voltage)) and not (options.v2 and connection):
        voltage = tuple(sorted(voltage, key=lambda k: pairs[k].phase))
    known = values[list(voltage)][np.isfinite(values[list(voltage)])]
    # A dead stretch is no part of the usual level.
    level_v = usual_level(known[known > 0.03 * np.quantile(known, 0.99)] if len(known) else known)
    if level_v <= 0 or np.mean(known < -0.1 * level_v) > 0.1:
        raise InputError(
            f"{files.name}: channel {listing(channels, voltage)} is no rms voltage: it is empty, "
            "zero or negative. Choose the column with `v2`."
        )
    filled = {k for k, row in enumerate(values) if np.isfinite(row).any()}
    active, reactive = (
        lookup(channels, options, role)
        if getattr(options, role)
        else _means(channels, [k for k in of_kind(channels, kind) if k in filled])
        for role, kind in _POWERS.items()
    )
    for k in active + reactive:
        if channels[k].unit and not parse_unit(channels[k].unit):
            raise InputError(
                f'{files.name}: the unit "{channels[k].unit}" of {listing(channels, [k])} is not '
                "known. Label it W, kW, MW, var, kvar or Mvar, or give `p` none `q` none."
            )
    if not options.v2:
        message = f"Assumed that v2 is {listing(channels, voltage)} (`v2`)."
        notes.append(Note(message, {"v2": numbered(voltage)}))
        if _is(_EXTREME, channels[voltage[0]]):
            message = "v2 seems to be a minimum or a maximum. Flicker needs each cycle's own rms."
            notes.append(Note(message, {"v2": numbered(voltage)}, is_warning=True))
    matched = len(active) == len(reactive) == len(voltage)
    if not matched and (active or reactive) and "none" not in (p, q):
        problem = (
            f"DFL needs one column of P and one of Q for each voltage. Choose them with `p` and "
            f"`q` from {listing(channels)}."
        )
        if p or q:
            raise InputError(problem)
        notes.append(Note(problem, {"p": None, "q": None}))
    if matched and not (p and q):
        message = (
            f"Assumed that P is {listing(channels, active)} and Q is "
            f"{listing(channels, reactive)}, per phase; in W and var by default (`p`, `q`)."
        )
        notes.append(Note(message, {"p": numbered(active), "q": numbered(reactive)}))
    return Columns(voltage, active + reactive if matched else (), level_v, between_lines)


def _is(pattern: re.Pattern[str], channel: FileChannel) -> bool:
    return any(map(pattern.fullmatch, words_of(channel.name)))


def _means(channels: Sequence[FileChannel], group: Sequence[int]) -> Group:
    """Without angles, frequencies and the like; and without minima and maxima, if there is more."""
    group = [k for k in group if not _is(_OTHER_QUANTITY, channels[k])]
    return tuple(ordered(channels, [k for k in group if not _is(_EXTREME, channels[k])] or group))


def _voltage(files: Joined, values: Floats, connection: Connection | None) -> Group:
    channels = files.channels
    pairs, levels = pairs_in(channels), [usual_level(row[np.isfinite(row)]) for row in abs(values)]
    found = voltages_among(channels, pairs, levels.__getitem__, connection)
    found = [k for k in found if np.isfinite(values[k]).any()] or found
    found = list(_means(channels, found))
    found = [
        k for k in found if len(found) == 2 and words_of(channels[k].name)[:2] == ["v", "2"]
    ] or found
    # Three columns are three phases only if their names say so.
    names = [channels[k].name for k in found]
    phased = all(kind_of(channels[k]) for k in found)
    phased &= are_lettered(names) or are_numbered(names)
    if len(found) == 1 or (len(found) == 3 and (phased or is_set(pairs, found))):
        return tuple(found)
    raise InputError(
        f"{files.name}: cannot tell which column is the rms voltage. Choose it with `v2` (three "
        f"with commas for three phases) from {listing(channels)}."
    )
