"""Which channels of a recording are v1, v2 and i, and how they are connected."""

from collections.abc import Sequence
from dataclasses import replace

from flickerd.config.values import Connection
from flickerd.errors import InputError
from flickerd.measure.settings import ROLES
from flickerd.offline.channels.meaning import find_currents, find_voltages, pairs_in
from flickerd.offline.channels.pairing import confirm_pairs, paired_by_names
from flickerd.offline.channels.phase_names import Named, is_set, line_pairs, single_lines
from flickerd.offline.channels.position import by_position, delta_by_position
from flickerd.offline.channels.roles import Group, Roles, listing, lookup, miscounted
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import FileChannel

NAMED_DELTA = "Assumed that the voltages are line to line, from their names (`connection`)."


def find_roles(
    files: Joined,
    found: ChannelProbe,
    options: AnalysisOptions,
    notes: list[Note],
    connection: Connection | None = None,
) -> Roles:
    """Without a `connection`, the names of the voltages decide it."""
    channels = files.channels
    v2, i, v1 = (lookup(channels, options, role) for role in ROLES)
    given, pairs = Roles(v2, i, v1), {}
    # The names of a card's inputs say nothing of what is wired to them.
    if has_names := files.info.has_channel_names and files.info.units != "card volts":
        pairs = pairs_in(channels)
        v2, v1 = (v2, ()) if v2 else find_voltages(files, found, given, pairs, connection)
        delta = connection == "delta" or (not connection and is_set(pairs, v2))
        # One current beside one voltage between lines may be that of a load between the two.
        sizes = (2, 3) if delta and len(v2) > 1 else () if connection == "delta" else (len(v2),)
        taken = v2 + v1 + given.v1
        guess = Roles(v2, () if options.i else find_currents(files, found, sizes, taken, notes), v1)
    elif given.v2:
        guess = given
    elif connection == "delta":
        guess = delta_by_position(files, found)
    else:
        guess = by_position(files, found, notes)

    def unless_taken(group: Group) -> Group:
        return () if set(group) & set(given.rows) else group

    roles = Roles(
        guess.v2,
        unless_taken(guess.i) if options.i is None else given.i,
        unless_taken(guess.v1) if options.v1 is None else given.v1,
    )
    assumed, between_lines = roles != given, is_set(pairs, roles.v2)
    if connection == "delta" or (between_lines and not connection and not _is_one_pair(roles)):
        roles = replace(roles, connection="delta")
        roles = (
            _by_names(channels, roles, given if connection else Roles(())) if has_names else roles
        )
    _require_matching(channels, roles)
    if roles.connection == "wye" and len(roles.v2) == 3:
        roles = paired_by_names(channels, roles, given) if has_names else roles
        if roles.i and not (given.v2 and given.i):
            confirm_pairs(files, found, roles, bool(options.meter.get("exports")), notes)
    if assumed:
        message = f"Assumed that {roles.describe(channels)} (`v1`, `v2`, `i`)."
        notes.append(Note(message, roles.options))
    if roles.connection == "delta" and not connection:
        notes.append(Note(NAMED_DELTA, {"connection": "delta"}))
    elif roles.connection == "wye" and between_lines and roles.i:
        message = (
            f"{listing(channels, roles.v2[:1])} seems to be line to line. Pst and TFL hold, but "
            "unless the load lies between those two lines, the impedance, DFL and emission need "
            "two such voltages and two currents, with `connection` delta."
        )
        notes.append(Note(message, roles.options, is_warning=True))
    return roles


def _is_one_pair(roles: Roles) -> bool:
    return len(roles.v2) == len(roles.i) == 1


def _by_names(channels: Sequence[FileChannel], roles: Roles, ordered: Roles) -> Roles:
    """A delta point's channels in the order of their names. Those in `ordered` keep theirs."""
    pairs, currents = pairs_in(channels), {k: channels[k].name for k in roles.i}
    if is_set(line_pairs(currents, currents=True), roles.i):
        raise InputError(
            f"The currents {listing(channels, roles.i)} are named after two lines each, as those "
            "inside a delta are. Give the currents in the lines with `i`, or `i` none."
        )
    scheme = pairs[roles.v2[0]].scheme if roles.v2[0] in pairs else "abc"
    every, groups = pairs | single_lines(currents, scheme), {}
    named: dict[int, Named] = {}
    for role in ROLES:
        group = getattr(roles, role)
        if is_set(every, group):
            in_order = tuple(sorted(group, key=lambda k: every[k].phase))
            if getattr(ordered, role) in ((), in_order):
                group = in_order
                named |= {k: every[k] for k in group}
        groups[role] = group
    return Roles(groups["v2"], groups["i"], groups["v1"], "delta", named)


def _require_matching(channels: Sequence[FileChannel], roles: Roles) -> None:
    if len(set(roles.rows)) < len(roles.rows):
        raise InputError(
            f"One channel has two roles ({roles.describe(channels)}). "
            "Give `v1`, `v2` and `i` a different channel each."
        )
    if roles.connection == "wye" and roles.absent:
        role = next(iter(roles.absent))
        raise miscounted(role, getattr(roles, role), "; two need `connection` delta")
    three_wire = roles.connection == "delta" and len(roles.v2) > 1
    if {len(roles.i), len(roles.v1)} - ({0, 2, 3} if three_wire else {0, len(roles.v2)}):
        counts = "two or three channels each" if three_wire else "one channel each, or three each"
        raise InputError(
            f"The phases do not match ({roles.describe(channels)}). "
            f"Give `v1`, `v2` and `i` {counts}."
        )
