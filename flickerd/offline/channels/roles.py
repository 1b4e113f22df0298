"""A recording's channels as v1, v2 and i: how they are asked for, listed and refused."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from flickerd.config.values import Connection
from flickerd.errors import InputError
from flickerd.measure.settings import LINES, ROLES, USUALLY_ABSENT, Role
from flickerd.offline.channels.phase_names import Named, in_order, is_set
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import FileChannel
from flickerd.sources.files.units import Kind, kind_of, split_unit

Group = tuple[int, ...]
_RESIDUAL = re.compile(r"3?[iuv](?:[ngeo0]|res)|n|neutral|ground|earth|residual", re.I)
_MAX_LISTED = 40


@dataclass(frozen=True)
class Roles:
    v2: Group
    i: Group = ()
    v1: Group = ()
    connection: Connection = "wye"
    # By channel, the phases that a delta point's names give. The rest go by their position.
    named: Mapping[int, Named] = field(default_factory=dict)

    def phases(self, role: Role) -> list[int]:
        group: Group = getattr(self, role)
        if is_set(self.named, group):
            return [self.named[k].phase for k in group]
        return [k for k in range(3) if len(group) != 2 or k != USUALLY_ABSENT[role]][: len(group)]

    @property
    def absent(self) -> dict[Role, int]:
        """As `MeterSettings.absent`."""
        return {r: 3 - sum(self.phases(r)) for r in ROLES if len(getattr(self, r)) == 2}

    @property
    def signs(self) -> list[int]:
        return [self.named[k].sign if k in self.named else 1 for k in self.rows]

    @property
    def rows(self) -> Group:
        return self.v2 + self.i + self.v1

    @property
    def options(self) -> dict[str, list[int]]:
        return {"v1": numbered(self.v1), "v2": numbered(self.v2), "i": numbered(self.i)}

    def describe(self, channels: Sequence[FileChannel]) -> str:
        groups: dict[Role, Group] = {"v1": self.v1, "v2": self.v2, "i": self.i}
        return "; ".join(
            f"{role} is {listing(channels, group)}{self._as_phases(role)}"
            for role, group in groups.items()
            if group
        )

    def _as_phases(self, role: Role) -> str:
        if self.connection == "wye" or len(self.v2) == 1:
            return ""
        names = [("abc" if role == "i" else LINES)[k].upper() for k in self.phases(role)]
        signs = dict(zip(self.rows, self.signs, strict=True))
        return ", as " + ", ".join(
            name[:: signs[k]] for name, k in zip(names, getattr(self, role), strict=True)
        )


def numbered(group: Group) -> list[int]:
    """As an option gives channels: counted from 1."""
    return [k + 1 for k in group]


def listing(channels: Sequence[FileChannel], group: Sequence[int] | None = None) -> str:
    group = range(len(channels)) if group is None else group
    names = {k + 1: channels[k].name for k in group[:_MAX_LISTED]}
    text = ", ".join(
        name if name == f"channel {n}" else f'{n} "{name}"' for n, name in names.items()
    )
    return text + (f" and {len(group) - _MAX_LISTED} more" if len(group) > _MAX_LISTED else "")


def lookup(channels: Sequence[FileChannel], options: AnalysisOptions, role: str) -> Group:
    """The channels that a role's option names: one, several in a list or with commas, or "none"."""
    option, words = f"`{role}`", getattr(options, role)
    if isinstance(words, str) and words.lower() != "none":
        words = [words] if _named(channels, words) else words.split(",")
    elif not isinstance(words, tuple):
        return ()
    group = []
    for word in map(str, words):
        found = _named(channels, word)
        if word.strip().isdecimal() and 0 < int(word) <= len(channels):
            found = [int(word) - 1]
        if len(found) != 1:
            raise InputError(
                f"{option}: {'several channels are' if found else 'no channel is'} called "
                f'"{word.strip()}". Give a name or a number from: {listing(channels)}.'
            )
        group += found
    if len(group) > 3 or (len(group) == 2 and options.rms):
        raise miscounted(role, group)
    return tuple(group)


def miscounted(role: str, group: Sequence[int], more: str = "") -> InputError:
    return InputError(
        f"`{role}` names {len(group)} channels. Give one, or three with commas{more}."
    )


def _named(channels: Sequence[FileChannel], word: str) -> list[int]:
    def plain(name: str) -> str:
        return " ".join(name.lower().split())

    for form in (str, plain, lambda name: plain(split_unit(name)[0])):
        if found := [k for k, c in enumerate(channels) if form(c.name) == form(word.strip())]:
            return found
    return [k for k, c in enumerate(channels) if plain(c.name).endswith("/" + plain(word))]


def ordered(channels: Sequence[FileChannel], group: Sequence[int]) -> list[int]:
    return in_order({k: channels[k].name for k in group})


def is_residual(channel: FileChannel) -> bool:
    return any(map(_RESIDUAL.fullmatch, re.split(r"[\W_]+", split_unit(channel.name)[0])))


def of_kind(channels: Sequence[FileChannel], kind: Kind) -> list[int]:
    """The channels of one kind in order, without neutral and residual ones if there are others."""
    every = [k for k, channel in enumerate(channels) if kind_of(channel) == kind]
    return ordered(channels, [k for k in every if not is_residual(channels[k])] or every)


def require_mains(files: Joined, found: ChannelProbe, channels: Sequence[int]) -> None:
    if any(found.has_mains(k) for k in channels):
        return
    seconds = files.rows / files.rate_hz
    if seconds < 0.04:
        why = f"it is too short, at {seconds:.3g} s, to hold two cycles. Give a longer recording"
    else:
        name = listing(files.channels, channels[:1]).removeprefix("channel ")
        why = f"channel {name} {found.describe(channels[0])}. "
        others = [k for k in range(len(files.channels)) if found.has_mains(k)]
        if others:
            why += f"Mains is on {listing(files.channels, others)}: choose the voltage with `v2`"
        else:
            why += "Check the recording and its sample rate (`rate_hz`); an rms log needs `rms`"
    raise InputError(f"{files.name}: no mains voltage at 50 or 60 Hz was found: {why}.")


def ambiguous(files: Joined, candidates: Sequence[int]) -> InputError:
    raw = " A raw recording is meant for `config` FILE." if files.info.units == "card volts" else ""
    return InputError(
        f"{files.name}: cannot tell which channel is the load's voltage. Choose it with `v2` "
        "(three with commas for three phases, or two with `connection` delta), and the others "
        f"with `i` and `v1`. Candidates: {listing(files.channels, sorted(candidates))}.{raw}"
    )


def three_phase(found: ChannelProbe, group: Sequence[int]) -> bool:
    """Whether these are three voltages of one size, 120° apart."""
    levels = [found.level(k) for k in group]
    return (
        len(group) == 3
        and min(levels) > 0.7 * max(levels)
        and all(abs(abs(found.lead_deg(a, b)) - 120) < 15 for a, b in combinations(group, 2))
    )
