"""The roles of channels that have no names."""

from collections.abc import Sequence

from flickerd.offline.channels.roles import Group, Roles, ambiguous, require_mains, three_phase
from flickerd.offline.notes import Note
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined


def by_position(files: Joined, found: ChannelProbe, notes: list[Note]) -> Roles:
    """A WAV file has no names: it holds v2; or v2, i; or v1, v2, i; each of one or three phases."""
    count = len(files.channels)
    require_mains(files, found, range(count))
    if files.info.units == "card volts" and count > 1:
        raise ambiguous(files, range(count))
    if count == 3 and three_phase(found, range(3)):
        notes.append(Note("The three channels are of one size and 120° apart: three phases of v2."))
        return Roles((0, 1, 2))
    width = 1 if count <= 3 else 3
    groups = [tuple(range(k, k + width)) for k in range(0, count, width)]
    if count in (1, 2) or (count == 6 and three_phase(found, groups[0])):
        if count == 2 or not _same_voltage(found, groups):
            return Roles(groups[0], groups[1] if len(groups) > 1 else ())
    elif count == 3 or (count == 9 and three_phase(found, groups[0])):
        return Roles(groups[1], groups[2], groups[0])
    raise ambiguous(files, range(count))


def delta_by_position(files: Joined, found: ChannelProbe) -> Roles:
    """As `by_position`, with two or three channels for each signal."""
    every = tuple(range(len(files.channels)))
    require_mains(files, found, every)
    if files.info.units == "card volts" and len(every) > 1:
        raise ambiguous(files, every)
    width = 3 if three_phase(found, every[:3]) else 2
    first, rest = every[:width], every[width:]
    in_phase = [abs(found.lead_deg(a, b)) < 25 for a, b in zip(first, rest, strict=False)]
    has_v1 = in_phase == [True] * width and _same_voltage(found, (first, rest))
    roles = Roles(rest[:width], rest[width:], first) if has_v1 else Roles(first, rest)
    if len(roles.i) not in (0, 2, 3):
        raise ambiguous(files, roles.rows)
    return roles


def _same_voltage(found: ChannelProbe, groups: Sequence[Group]) -> bool:
    return len(groups) == 2 and 0.8 < found.level(groups[1][0]) / found.level(groups[0][0]) < 1.25
