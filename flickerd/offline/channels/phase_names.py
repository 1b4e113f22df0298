"""The phases that channels' names give: Uab, V_BC, U23, L3-L1, RY, WU, UCB; and Ia, I3, IW."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from flickerd.sources.files.units import split_unit, words_of

_SCHEMES = ("abc", "123", "rst", "ryb", "uvw")
# For a set of three alone: more letters, colours, and Cyrillic's А, В, С and Ж, З, К.
_OTHER_SCHEMES = ("xyz", "rwb", "авс", "жзк", ("red", "yellow", "blue"), ("red", "white", "blue"))
_VOLTAGE, _CURRENT = r"[uv](?:rms)?|volt[a-z]*|[a-z]*spannung", r"i|curr[a-z]*|[a-z]*strom"
_LINE = re.compile(rf"i?l?([{''.join(_SCHEMES)}])(?:rms|eff)?")


class Named(NamedTuple):
    """What a name says of a channel."""

    # 0 to 2: the line A, B or C, or the pair AB, BC or CA.
    phase: int
    # -1 for a pair that is named backwards, such as CB.
    sign: int = 1
    scheme: str = _SCHEMES[0]


def _pair(name: str, quantity: str) -> str:
    """The two lines in a name. "TR1 Ua", "Bay 12 Va" and "V_TR_A" have none."""
    name = split_unit(name)[0].lower().strip()
    for scheme in _SCHEMES:
        pair = rf"l?([{scheme}])[-_ ]?l?([{scheme}])(?:rms|eff)?"
        # After the quantity, which may be v1 or v2; as L1-L2 anywhere; or on its own.
        before = (
            rf"(?<![a-z])(?:{quantity})(?:[12](?=[\W_]*[a-z]))?[\W_]*|(?<![a-z\d])(?=l\d\W?l\d)"
        )
        inside = re.search(rf"(?:{before}){pair}(?![a-z\d]|[\W_]+[abc]\b)", name)
        if match := inside or re.fullmatch(rf"{pair}(?:[\W_]+(?:rms|{quantity}))*", name):
            return match[1] + match[2]
    return ""


def _scheme(letters: str, first: str = _SCHEMES[0]) -> str | None:
    return next((each for each in (first, *_SCHEMES) if set(letters) <= set(each)), None)


def line_pairs(names: Mapping[int, str], currents: bool = False) -> dict[int, Named]:
    """By channel, for those of `names` that are named after two lines."""
    letters = {k: _pair(name, _CURRENT if currents else _VOLTAGE) for k, name in names.items()}
    # Beside U11 or VV, the names U12 and VW number their channels, or give a phase of U, V, W.
    numbering = {_scheme(pair) for pair in letters.values() if pair and pair[0] == pair[1]}
    found = {}
    for k, pair in letters.items():
        if pair and (scheme := _scheme(pair)) and scheme not in numbering:
            first, second = map(scheme.index, pair)
            forward = (second - first) % 3 == 1
            found[k] = Named(first if forward else second, 1 if forward else -1, scheme)
    # With no other pair beside them, Vac is an alternating voltage and UV is the phase V.
    if len({named.phase for named in found.values()}) < 2:
        bare = {k for k in found if words_of(names[k])[0] in ("uv", "vw")}
        return {k: named for k, named in found.items() if named.sign > 0 and k not in bare}
    return found


def single_lines(names: Mapping[int, str], scheme: str) -> dict[int, Named]:
    """By channel, if the names of currents differ in their line. `scheme` is the voltages'."""
    words = [words_of(split_unit(name)[0]) for name in names.values()]
    if len(set(map(len, words))) != 1:
        return {}
    differing = [column for column in zip(*words, strict=True) if len(set(column)) > 1]
    matches = [_LINE.fullmatch(word) for column in differing for word in column]
    letters = "".join(match[1] for match in matches if match)
    # Beside Uab and Ubc, I1 and I2 are just the first current and the second.
    counted = set(letters) == {"1", "2"} and scheme != "123"
    if len(differing) != 1 or len(letters) != len(names) or counted:
        return {}
    found = _scheme(letters, scheme)
    return {k: Named(found.index(x)) for k, x in zip(names, letters, strict=True)} if found else {}


def phases_of(names: Sequence[str]) -> list[int] | None:
    """The phase, 0 to 2, of each of three names that differ in a phase's letter or number."""
    words = [words_of(split_unit(name)[0]) for name in names]
    if len(names) != 3 or len(set(map(len, words))) != 1:
        return None
    # In "F5 VA", "F6 VB" and "F7 VC" the letters count, and not the numbers.
    for column in sorted(zip(*words, strict=True), key=lambda column: column[0].isdecimal()):
        before = _shared(column)
        after = _shared([word[before:][::-1] for word in column])
        marks = [word[before : len(word) - after] for word in column]
        for scheme in (*_SCHEMES, *_OTHER_SCHEMES):
            if set(marks) == set(scheme):
                return [scheme.index(mark) for mark in marks]
    return None


def _shared(words: Sequence[str]) -> int:
    """How many letters all the words begin with."""
    return [len(set(letters)) == 1 for letters in (*zip(*words, strict=False), "")].index(False)


def in_order(names: Mapping[int, str]) -> list[int]:
    """Channels in the order of their phases; or else of their names, with CH9 before CH10."""
    if phases := phases_of(list(names.values())):
        return [k for _, k in sorted(zip(phases, names, strict=True))]
    return sorted(
        names, key=lambda k: [w.zfill(20) if w.isdecimal() else w for w in words_of(names[k])]
    )


def are_lettered(names: Sequence[str]) -> bool:
    """Whether three names differ in the letter of the phase."""
    return bool(phases_of([re.sub(r"\d", " ", name) for name in names]))


def are_numbered(names: Sequence[str]) -> bool:
    """Whether names differ only in a number, as CH5, CH6 and CH7 do."""
    plain = {re.sub(r"\d+", "", split_unit(name)[0].lower()) for name in names}
    return len(plain) == 1 and len(set(names)) == len(names)


def is_set(named: Mapping[int, Named], group: Sequence[int]) -> bool:
    """Whether every channel of a group is named, and each after another phase."""
    return bool(group) and len({named[k].phase for k in group if k in named}) == len(group)
