"""Which channels of a recording are v1, v2 and i: by option, unit, name and content."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from flickerd.errors import InputError
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import FileChannel
from flickerd.sources.files.units import Kind, kind_of, split_unit, words_of

Group = tuple[int, ...]

_RESIDUAL = re.compile(r"3?[iuv](?:[ngeo0]|res)|n|neutral|ground|earth|residual", re.I)
_SIDES = {
    "v1": re.compile(r"(?<![a-z\d])v_?1(?!\d)|source|supply|upstream", re.I),
    "v2": re.compile(r"(?<![a-z\d])v_?2(?!\d)|load|terminal|downstream", re.I),
}
_LINE_TO_LINE = re.compile(r"(?<![a-z])[uv]_?(ab|bc|ca|rs|st|tr|l?[123]-?l?[123])(?![a-z\d])", re.I)
_MAX_LISTED = 40


@dataclass(frozen=True)
class Roles:
    v2: Group
    i: Group = ()
    v1: Group = ()

    @property
    def rows(self) -> Group:
        return self.v2 + self.i + self.v1

    @property
    def options(self) -> dict[str, list[int]]:
        return {"v1": numbered(self.v1), "v2": numbered(self.v2), "i": numbered(self.i)}

    def describe(self, channels: Sequence[FileChannel]) -> str:
        groups = {"v1": self.v1, "v2": self.v2, "i": self.i}
        return "; ".join(f"{role} is {listing(channels, g)}" for role, g in groups.items() if g)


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
    """The channels that a role's option names: one, three in a list or with commas, or "none"."""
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
    if len(group) not in (1, 3):
        raise InputError(f"{option} names {len(group)} channels. Give one, or three with commas.")
    return tuple(group)


def _named(channels: Sequence[FileChannel], word: str) -> list[int]:
    def plain(name: str) -> str:
        return " ".join(name.lower().split())

    for form in (str, plain, lambda name: plain(split_unit(name)[0])):
        if found := [k for k, c in enumerate(channels) if form(c.name) == form(word.strip())]:
            return found
    return [k for k, c in enumerate(channels) if plain(c.name).endswith("/" + plain(word))]


def of_kind(channels: Sequence[FileChannel], kind: Kind) -> list[int]:
    """The channels of one kind in order of name, without neutral and residual ones."""
    every = [k for k, channel in enumerate(channels) if kind_of(channel) == kind]
    phases = [
        k
        for k in every
        if not any(map(_RESIDUAL.fullmatch, re.split(r"[\W_]+", split_unit(channels[k].name)[0])))
    ]
    return sorted(phases or every, key=lambda k: words_of(channels[k].name))


def find_roles(
    files: Joined, found: ChannelProbe, options: AnalysisOptions, notes: list[Note]
) -> Roles:
    channels = files.channels
    given = Roles(*(lookup(channels, options, role) for role in ("v2", "i", "v1")))
    # The names of a card's inputs say nothing of what is wired to them.
    if files.info.has_channel_names and files.info.units != "card volts":
        guess = _by_meaning(files, found, given, options.i is None, notes)
    else:
        guess = given if given.v2 else _by_position(files, found, notes)

    def unless_taken(group: Group) -> Group:
        return () if set(group) & set(given.rows) else group

    roles = Roles(
        guess.v2,
        unless_taken(guess.i) if options.i is None else given.i,
        unless_taken(guess.v1) if options.v1 is None else given.v1,
    )
    if len(set(roles.rows)) < len(roles.rows):
        raise InputError(
            f"One channel has two roles ({roles.describe(channels)}). "
            "Give `v1`, `v2` and `i` a different channel each."
        )
    if {len(roles.i), len(roles.v1)} - {0, len(roles.v2)}:
        raise InputError(
            f"The phases do not match ({roles.describe(channels)}). "
            "Give `v1`, `v2` and `i` one channel each, or three each."
        )
    if roles != given:
        message = f"Assumed that {roles.describe(channels)} (`v1`, `v2`, `i`)."
        notes.append(Note(message, roles.options))
    if roles.i and _LINE_TO_LINE.search(channels[roles.v2[0]].name):
        message = (
            f"{listing(channels, roles.v2[:1])} seems to be line to line. Pst and TFL "
            "hold, but the impedance, DFL and emission need voltages from line to neutral."
        )
        notes.append(Note(message, roles.options, is_warning=True))
    return roles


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


def _ambiguous(files: Joined, candidates: Sequence[int]) -> InputError:
    raw = " A raw recording is meant for `config` FILE." if files.info.units == "card volts" else ""
    return InputError(
        f"{files.name}: cannot tell which channel is the load's voltage. Choose it with `v2` "
        f"(three with commas for three phases), and the others with `i` and `v1`. Candidates: "
        f"{listing(files.channels, sorted(candidates))}.{raw}"
    )


def _three_phase(found: ChannelProbe, group: Sequence[int]) -> bool:
    """Whether these are three voltages of one size, 120° apart."""
    levels = [found.level(k) for k in group]
    return (
        len(group) == 3
        and min(levels) > 0.7 * max(levels)
        and all(abs(abs(found.lead_deg(a, b)) - 120) < 15 for a, b in combinations(group, 2))
    )


def _lettered(names: Sequence[str]) -> bool:
    """Whether three names differ only in the letter of the phase."""
    columns = zip(*(name.lower() for name in names), strict=False)
    differing = ["".join(letters) for letters in columns if len(set(letters)) > 1]
    return len(set(map(len, names))) == 1 and differing in (["abc"], ["rst"])


def _by_position(files: Joined, found: ChannelProbe, notes: list[Note]) -> Roles:
    """A WAV file has no names: it holds v2; or v2, i; or v1, v2, i; each of one or three phases."""
    count = len(files.channels)
    require_mains(files, found, range(count))
    if files.info.units == "card volts" and count > 1:
        raise _ambiguous(files, range(count))
    if count == 3 and _three_phase(found, range(3)):
        notes.append(Note("The three channels are of one size and 120° apart: three phases of v2."))
        return Roles((0, 1, 2))
    width = 1 if count <= 3 else 3
    groups = [tuple(range(k, k + width)) for k in range(0, count, width)]
    if count in (1, 2) or (count == 6 and _three_phase(found, groups[0])):
        if count == 2 or not _same_voltage(found, groups):
            return Roles(*groups)
    elif count == 3 or (count == 9 and _three_phase(found, groups[0])):
        return Roles(groups[1], groups[2], groups[0])
    raise _ambiguous(files, range(count))


def _same_voltage(found: ChannelProbe, groups: Sequence[Group]) -> bool:
    return len(groups) == 2 and 0.8 < found.level(groups[1][0]) / found.level(groups[0][0]) < 1.25


def _by_meaning(
    files: Joined, found: ChannelProbe, given: Roles, want_i: bool, notes: list[Note]
) -> Roles:
    channels = files.channels
    v2, v1 = (given.v2, ()) if given.v2 else _voltages(files, found, given)
    if not want_i:
        return Roles(v2, (), v1)
    currents = [k for k in of_kind(channels, "current") if k not in v2 + v1 + given.v1]
    if empty := [k for k in currents if found.is_empty(k)]:
        notes.append(Note(f"Channel {listing(channels, empty)} has no values, and is left out."))
        currents = [k for k in currents if k not in empty]
    if len(currents) == len(v2) + 1 == 4 and "4" in words_of(channels[currents[3]].name):
        currents.pop()
    if len(currents) == len(v2):
        return Roles(v2, tuple(currents), v1)
    unknown = [k for k, c in enumerate(channels) if not kind_of(c) and found.has_mains(k)]
    if candidates := [k for k in currents or unknown if k not in v2 + v1 + given.v1]:
        message = (
            "Cannot tell which channel is the load's current, so only the voltage is metered. "
            f"Choose it with `i`. Candidates: {listing(channels, sorted(candidates))}."
        )
        notes.append(Note(message, {"i": None}))
    return Roles(v2, (), v1)


def _voltages(files: Joined, found: ChannelProbe, given: Roles) -> tuple[Group, Group]:
    channels = files.channels
    named = of_kind(channels, "voltage") or [k for k, c in enumerate(channels) if not kind_of(c)]
    named = [k for k in named if k not in given.rows]
    if not named:
        raise InputError(
            f"{files.name}: no mains voltage was found: by unit and name, none of "
            f"{listing(channels)} is a voltage. If one is, choose it with `v2`."
        )
    if not any(re.search(r"(?<![a-z\d])v_?3(?!\d)", channels[k].name, re.I) for k in named):
        v1, v2 = (tuple(k for k in named if s.search(channels[k].name)) for s in _SIDES.values())
        sides = len(v2) in (1, 3) and len(v1) in (0, len(v2)) and not set(v1) & set(v2)
        # V1 and V2 may be two phases of one bus.
        if sides and not (v1 and abs(abs(found.lead_deg(v1[0], v2[0])) - 120) < 15):
            return v2, v1
    require_mains(files, found, named)
    if _lettered([channels[k].name for k in named]):
        return tuple(named), ()
    live = [k for k in named if found.has_mains(k)]
    if kind_of(channels[live[0]]):
        # What is left of an unused or a residual input.
        live = [k for k in live if found.level(k) > 0.02 * max(map(found.level, live))]
    if len(live) == 1 or _three_phase(found, live):
        return tuple(live), ()
    raise _ambiguous(files, live)
