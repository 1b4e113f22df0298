"""The voltages and currents among named channels: by unit, name and content."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

from flickerd.config.values import Connection
from flickerd.errors import InputError
from flickerd.offline.channels.phase_names import Named, are_lettered, is_set, line_pairs
from flickerd.offline.channels.roles import (
    Group,
    Roles,
    ambiguous,
    is_residual,
    listing,
    of_kind,
    ordered,
    require_mains,
    three_phase,
)
from flickerd.offline.notes import Note
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import FileChannel
from flickerd.sources.files.units import kind_of, words_of

_SIDES = {
    "v1": re.compile(r"(?<![a-z\d])v_?1(?!\d)|source|supply|upstream", re.I),
    "v2": re.compile(r"(?<![a-z\d])v_?2(?!\d)|load|terminal|downstream", re.I),
}


def _is_uvw_current(channel: FileChannel) -> bool:
    return not kind_of(channel) and channel.name.lower() in ("iu", "iv", "iw")


def pairs_in(channels: Sequence[FileChannel]) -> dict[int, Named]:
    """The voltages that are named after two lines."""
    return line_pairs(
        {k: c.name for k, c in enumerate(channels) if kind_of(c) in ("voltage", None)}
    )


def voltages_among(
    channels: Sequence[FileChannel],
    pairs: Mapping[int, Named],
    levels: Callable[[int], float],
    connection: Connection | None,
) -> list[int]:
    """The channels that may be voltages. Those to neutral win, unless `connection` is delta."""
    named = of_kind(channels, "voltage")
    unknown = [k for k, c in enumerate(channels) if not kind_of(c)]
    unknown = [k for k in unknown if not _twins(channels, [k], unknown, "i", "[uv]")]
    if named and all(is_residual(channels[k]) for k in named):
        # Beside VN, the phases may have names that say less, such as VGENA.
        least = 2 * max(map(levels, named))
        phases = [k for k in unknown if channels[k].name[:1] in "UVuv" and levels(k) > least]
        named = phases or named
    named = named or unknown
    lines = [k for k in named if k in pairs]
    if len(pairs) > 1:
        lines += [k for k in pairs if k not in lines]
    others = [k for k in named if k not in lines and not _is_uvw_current(channels[k])]
    if lines and connection == "delta":
        return lines
    to_neutral_v = max(map(levels, lines), default=0) / math.sqrt(3)
    fitting = any(abs(levels(k) - to_neutral_v) < 0.15 * to_neutral_v for k in others)
    # A single voltage beside a set between lines may be another bus's, for synchronising.
    if fitting and len(others) >= min(len(lines), 3):
        return others
    return ordered(channels, others + lines)


def _twins(
    channels: Sequence[FileChannel],
    group: Sequence[int],
    among: Sequence[int],
    own: str,
    other: str,
) -> list[int]:
    """Those `among` whose names are the group's but for the first letter: IGENA for VGENA."""
    rests = {channels[k].name[1:].lower() for k in group if re.match(own, channels[k].name, re.I)}
    names = {k: channels[k].name.lower() for k in among}
    return [k for k, name in names.items() if re.match(other, name) and name[1:] in rests]


def find_voltages(
    files: Joined,
    found: ChannelProbe,
    given: Roles,
    pairs: Mapping[int, Named],
    connection: Connection | None,
) -> tuple[Group, Group]:
    channels = files.channels
    named = voltages_among(channels, pairs, found.level, connection)
    named = [k for k in named if k not in given.rows]
    if not named:
        raise InputError(
            f"{files.name}: no mains voltage was found: by unit and name, none of "
            f"{listing(channels)} is a voltage. If one is, choose it with `v2`."
        )

    def are_lines(group: Sequence[int]) -> bool:
        return len(group) > 1 and (is_set(pairs, group) or (len(group), connection) == (2, "delta"))

    if not any(re.search(r"(?<![a-z\d])v_?3(?!\d)", channels[k].name, re.I) for k in named):
        v1, v2 = (tuple(k for k in named if s.search(channels[k].name)) for s in _SIDES.values())
        sides = len(v2) in (1, 3) and len(v1) in (0, len(v2))
        sides = (sides or (are_lines(v2) and (not v1 or are_lines(v1)))) and not set(v1) & set(v2)
        # V1 and V2 may be two phases of one bus.
        if sides and not (
            v1 and (abs(abs(found.lead_deg(v1[0], v2[0])) - 120) < 15 or is_set(pairs, v1 + v2))
        ):
            return tuple(ordered(channels, v2)), tuple(ordered(channels, v1))
    require_mains(files, found, named)
    if are_lettered([channels[k].name for k in named]) or are_lines(named):
        return tuple(named), ()
    live = [k for k in named if found.has_mains(k)]
    if kind_of(channels[live[0]]):
        # What is left of an unused or a residual input.
        live = [k for k in live if found.level(k) > 0.02 * max(map(found.level, live))]
    if len(live) == 1 or three_phase(found, live) or are_lines(live):
        return tuple(ordered(channels, live)), ()
    raise ambiguous(files, live)


def find_currents(
    files: Joined, found: ChannelProbe, sizes: Sequence[int], taken: Group, notes: list[Note]
) -> Group:
    """The load's currents, if the file has as many as one of `sizes`."""
    channels = files.channels
    currents = [k for k in of_kind(channels, "current") if k not in taken]
    unknown = [k for k, c in enumerate(channels) if not kind_of(c) and k not in taken]
    if all(is_residual(channels[k]) for k in currents):
        currents = ordered(channels, _twins(channels, taken, unknown, "[uv]", "i")) or currents
    if 2 in sizes or 3 in sizes:
        currents += [k for k in unknown if _is_uvw_current(channels[k]) and k not in currents]
    if empty := [k for k in currents if found.is_empty(k)]:
        notes.append(Note(f"Channel {listing(channels, empty)} has no values, and is left out."))
        currents = [k for k in currents if k not in empty]
    if 3 in sizes and len(currents) == 4 and "4" in words_of(channels[currents[3]].name):
        currents.pop()
    inside_delta = is_set(line_pairs({k: channels[k].name for k in currents}, True), currents)
    if len(currents) in sizes and not (2 in sizes and inside_delta):
        return tuple(ordered(channels, currents))
    if candidates := currents or [k for k in unknown if found.has_mains(k)]:
        message = (
            "Cannot tell which channel is the load's current, so only the voltage is metered. "
            f"Choose it with `i`. Candidates: {listing(channels, sorted(candidates))}."
        )
        notes.append(Note(message, {"i": None}))
    return ()
