"""Which of three currents belongs to which voltage: by their names, and then by their angles."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.errors import InputError
from flickerd.measure.settings import ROLES
from flickerd.offline.channels.phase_names import phases_of
from flickerd.offline.channels.roles import Roles, listing, numbered, ordered
from flickerd.offline.notes import Note
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import FileChannel

# How far a current lags its voltage. A pairing that is wrong by one phase adds or takes 120°, so
# a usual load then shows in one of the two odd ranges, which few real loads do.
_USUAL_DEG, _ODD_DEG = (-20, 65), ((-140, -65), (100, 165))
# The phases of one load agree in angle to within this, and none has under this share of current.
_ALIKE_DEG, _LEAST_SHARE = 30, 0.2


def paired_by_names(channels: Sequence[FileChannel], roles: Roles, given: Roles) -> Roles:
    """The signals that were assumed take the order of phases of the first one that was given."""
    chosen = next((group for role in ROLES if (group := getattr(given, role))), ())
    if not (phases := phases_of([channels[k].name for k in chosen])):
        return roles
    groups = {role: getattr(roles, role) for role in ROLES}
    for role in (role for role in ROLES if groups[role] and not getattr(given, role)):
        groups[role] = tuple(ordered(channels, groups[role])[phase] for phase in phases)
    return Roles(groups["v2"], groups["i"], groups["v1"])


def confirm_pairs(
    files: Joined, found: ChannelProbe, roles: Roles, exports: bool, notes: list[Note]
) -> None:
    """Raises InputError if the phase angles speak for another pairing. Without names, it warns."""
    levels = [found.level(k) for k in roles.i]
    if min(levels) <= _LEAST_SHARE * max(levels) or not all(map(found.has_mains, roles.v2)):
        return

    def lags_deg(currents: Sequence[int]) -> Floats:
        return np.array([found.lead_deg(v, i) for v, i in zip(roles.v2, currents, strict=True)])

    own = lags_deg(roles.i)
    alike = {i: lag for i in permutations(roles.i) if (lag := _common(lags_deg(i))) is not None}
    if (lag := alike.get(roles.i)) is not None:
        if exports or not any(low < lag < high for low, high in _ODD_DEG):
            return
        alike = {i: lag for i, lag in alike.items() if _USUAL_DEG[0] < lag < _USUAL_DEG[1]}
    if not alike:
        return
    better = min(alike, key=lambda i: abs(alike[i] - np.mean(_USUAL_DEG)))
    pairs = ", ".join(f"{lag:.0f}°" for lag in own)
    problem = (
        f"the phase angles disagree with the pairing that {roles.describe(files.channels)}: the "
        f"currents lag by {pairs}. In the order {listing(files.channels, better)} they lag by "
        f"{alike[better]:.0f}°. Give both `v2` and `i`, each in the order of the phases; that "
        "meters it whatever the angles are. If power flows out, add `exports`."
    )
    if files.info.has_channel_names:
        raise InputError(f"{files.name}: {problem}")
    notes.append(Note(problem, {"i": numbered(roles.i)}, is_warning=True))


def _common(lags_deg: Floats) -> float | None:
    """The angle that the three phases share, if they do."""
    turns = np.exp(1j * np.radians(lags_deg))
    alike = abs(np.angle(turns * turns.sum().conj(), deg=True)).max() < _ALIKE_DEG
    return float(np.angle(turns.sum(), deg=True)) if alike else None
