"""Names swapped, reversed and mis-paired inputs, from the angles between them."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from flickerd._base.blocks import Complexes
from flickerd.measure.checks.survey import (
    OF_ATTRIBUTION,
    OF_V1,
    Level,
    Problem,
    WiringReading,
    is_idle,
)
from flickerd.measure.dsp.phasors import positive_sequence
from flickerd.measure.dsp.star import to_phases
from flickerd.measure.settings import MeterSettings, Role

_MOST_CURRENT_RATIO = 6
# A reactor or capacitor lies at 90°, and transformers add a few degrees of error.
_MOST_LOAD_ANGLE_DEG = 100
_USUAL_LOAD_ANGLE_DEG = 30
_MOST_FEEDER_ANGLE_DEG = 25
# Values of `_forward_share`. A load between two lines has 0.71.
_SUSPECT, _BALANCED_I, _BALANCED_V = 0.6, 0.85, 0.95
# What three wires' currents may add up to, as a share of the largest.
_MOST_RESIDUAL = 0.25
_REVERSE = "swap its two wires, or change the sign of its scale"
_EXPORTS = "If it generates, set exports = true (--exports)."


def angle_problems(found: WiringReading, settings: MeterSettings) -> list[Problem]:
    v2, i, v1 = (found.levels[rows] for rows in (settings.v2, settings.i, settings.v1))
    if rotation := _open_delta(v2, i, v1, settings) if len(v2) == 2 else _rotation(v2):
        return [Problem(rotation, OF_ATTRIBUTION)]
    if settings.three_wire:
        backward, currents = _three_wires(v2, i, settings)
    else:
        loaded = [replace(level, phasor=0) if is_idle(level, settings) else level for level in i]
        backward, currents = _four_wires(v2, loaded, settings.exports)
    pairs = [(a, b) for a, b in feeders(v1, v2) if a.phasor and b.phasor]
    opposed = [
        a for a, b in pairs if abs(_lag_deg(a.phasor, b.phasor)) > 180 - _MOST_FEEDER_ANGLE_DEG
    ]
    if backward and len(opposed) == max(len(pairs), 1):
        return [Problem(_reversed(level), OF_ATTRIBUTION) for level in v2]
    problems = []
    for supply, load in pairs:
        if supply in opposed:
            # Only the direction of power tells which side it is, when all the phases are.
            unsure = settings.exports and len(opposed) == len(pairs)
            text = _reversed(supply, load if unsure else None)
            problems.append(Problem(text, OF_ATTRIBUTION if unsure else OF_V1))
        elif abs(_lag_deg(supply.phasor, load.phasor)) > _MOST_FEEDER_ANGLE_DEG:
            text = (
                f"{supply.name} is not on the same phase as {load.name}: look for swapped phases, "
                f"and wire both line to {'line' if settings.connection == 'delta' else 'neutral'}."
            )
            problems.append(Problem(text, OF_ATTRIBUTION))
    return problems + [Problem(text, OF_ATTRIBUTION) for text in currents]


def feeders(v1: Sequence[Level], v2: Sequence[Level]) -> list[tuple[Level, Level]]:
    """The two ends of each phase that is measured at both."""
    return [(a, b) for a in v1 for b in v2 if _phase(a) == _phase(b)]


def _phase(level: Level) -> str:
    return level.name.partition(" ")[2]


def _lag_deg(phasor: complex, reference: complex) -> float:
    return math.degrees(cmath.phase(reference * phasor.conjugate()))


def _forward_share(phasors: Sequence[complex] | Complexes) -> float:
    """The positive sequence against the whole: 1 for a balanced set in the order a, b, c."""
    three = np.asarray(phasors)
    return float(abs(positive_sequence(three)) / np.sqrt(np.mean(np.abs(three) ** 2)))


def _reversed(level: Level, other: Level | None = None) -> str:
    """With `other`, either of the two may be the one."""
    phase = _phase(level).upper()
    how = f", as {phase[::-1]} in place of {phase}" if len(phase) == 2 else ""
    if other:
        return (
            f"{level.name} is reversed{how}, or else {other.name} is: find which, and {_REVERSE}."
        )
    if level.name.startswith("i"):
        return (
            f"{level.name} shows power flowing against the other phases: "
            f"the current transformer is reversed; {_REVERSE}."
        )
    return f"{level.name} is reversed{how}: {_REVERSE}."


def _backward(current: str, voltage: str, lag_deg: float) -> str:
    if 0 < lag_deg < 170:
        return (
            f"{current} lags {voltage} by more than any load: it is paired with the wrong phase, "
            f"or reversed; look for swapped phases, then check its polarity. {_EXPORTS}"
        )
    return (
        f"{current} shows power flowing out of the load: unless it generates, "
        f"the current transformer is reversed; {_REVERSE}. {_EXPORTS}"
    )


def _swapped(phases: Sequence[Level]) -> str:
    return (
        f"Two phases of {phases[0].name.split()[0]} are swapped, so that it rotates a, c, b: "
        f"list its channels in the order {', '.join(map(_phase, phases))}."
    )


def _not_apart(role: str) -> str:
    return f"The phases of {role} are not 120° apart: look for swapped, repeated or reversed wires."


def _rotation(phases: Sequence[Level]) -> str | None:
    """For a set of three that is far from balanced, the mistake that would explain it."""
    if len(phases) < 3 or not all(level.phasor for level in phases):
        return None
    a, b, c = (level.phasor for level in phases)
    if _forward_share((a, b, c)) > _SUSPECT:
        return None
    role = phases[0].name.split()[0]
    balanced = _BALANCED_I if role == "i" else _BALANCED_V
    if _forward_share((a, c, b)) > balanced:
        return _swapped(phases)
    for level, mended in zip(phases, ((-a, b, c), (a, -b, c), (a, b, -c)), strict=True):
        if _forward_share(mended) > balanced:
            return _reversed(level)
    if role == "i" and min(map(abs, (a, b, c))) < max(map(abs, (a, b, c))) / 2:
        return None
    return _not_apart(role)


def _four_wires(v2: Sequence[Level], i: Sequence[Level], exports: bool) -> tuple[bool, list[str]]:
    """Whether power flows out on every phase, and the problems of the currents."""
    loads = [(a, b) for a, b in zip(i, v2, strict=False) if a.phasor and b.phasor and not exports]
    backward = [
        _backward(a.name, b.name, lag_deg)
        for a, b in loads
        if abs(lag_deg := _lag_deg(a.phasor, b.phasor)) > _MOST_LOAD_ANGLE_DEG
    ]
    return len(backward) == len(v2), list(_currents(i, backward))


def _currents(i: Sequence[Level], backward: Sequence[str]) -> Iterator[str]:
    if rotation := _rotation(i):
        yield rotation
        return
    flowing = [level.phasor for level in i if level.phasor]
    # A load between two lines has equal and opposite currents, at any angle to their voltages.
    if len(flowing) == 2 and abs(sum(flowing)) < abs(flowing[0]) / 2:
        return
    if len(flowing) == 3:
        # A three-wire load may be unbalanced, but its currents still add up to nothing.
        least, middle, most = sorted(i, key=lambda level: level.rms)
        if abs(sum(flowing)) > most.rms / 2:
            for odd, ratio in ((least, middle.rms / least.rms), (most, most.rms / middle.rms)):
                if ratio > _MOST_CURRENT_RATIO:
                    yield f"{odd.name} differs in size from the other phases: check its scale."
    if len(flowing) == 2:
        dead = next(level for level in i if not level.phasor)
        if dead.rms < min(map(abs, flowing)) / 20:
            yield _dead(dead)
    # An unbalanced load may send power back on one phase; reversed wiring does so in total.
    if len(flowing) < 3 or len(backward) >= 2:
        yield from backward


def _dead(current: Level) -> str:
    return (
        f"{current.name} is dead while the other phases carry load: "
        "check its current transformer, shorting link and channel name."
    )


# Voltages between lines


def _all_three(levels: Sequence[Level], role: Role, settings: MeterSettings) -> Complexes:
    return np.asarray(to_phases(settings, role) @ [level.phasor for level in levels], complex)


def _negated(levels: Sequence[Level], odd: Level) -> list[Level]:
    return [replace(level, phasor=-level.phasor) if level is odd else level for level in levels]


def _load_angle_deg(lines: Complexes, currents: Complexes) -> float:
    """Of the positive sequence, in which the voltage to neutral is 30° behind that of AB."""
    to_neutral = complex(positive_sequence(lines)) * cmath.rect(1, -math.pi / 6)
    return _lag_deg(complex(positive_sequence(currents)), to_neutral)


def _oddness(lines: Complexes, currents: Complexes) -> float:
    """How far the load's angle is from a usual one: 0 to 2."""
    return 1 - math.cos(math.radians(_load_angle_deg(lines, currents) - _USUAL_LOAD_ANGLE_DEG))


def _open_delta(
    v2: Sequence[Level], i: Sequence[Level], v1: Sequence[Level], settings: MeterSettings
) -> str | None:
    """As `_rotation`, for two voltages between lines."""
    first, second = v2
    if not (first.phasor and second.phasor):
        return None
    units = [replace(level, phasor=level.phasor / abs(level.phasor)) for level in v2]
    if _forward_share(_all_three(units, "v2", settings)) > _BALANCED_V:
        return None
    if _forward_share(_all_three(units[::-1], "v2", settings)) > _BALANCED_V:
        third = settings.phase_names[settings.absent["v2"]]
        return f"{_swapped(v2)[:-1]}, and see that neither is {third}."
    mended = _all_three(_negated(units, units[1]), "v2", settings)
    if _forward_share(mended) <= _BALANCED_V:
        return _not_apart("v2")
    if not (settings.exports or all(is_idle(level, settings) for level in i)):
        currents = _all_three(i, "i", settings)
        if _forward_share(currents) > _SUSPECT:
            return _reversed(second if _oddness(mended, currents) < 1 else first)
    opposed = [b for a, b in feeders(v1, v2) if (a.phasor * b.phasor.conjugate()).real < 0]
    return _reversed(opposed[0]) if len(opposed) == 1 else _reversed(second, first)


def _three_wires(
    v2: Sequence[Level], i: Sequence[Level], settings: MeterSettings
) -> tuple[bool, list[str]]:
    """As `_four_wires`. One line's current may lie at any angle, so only the set is judged."""
    if all(is_idle(level, settings) for level in i) or not all(level.phasor for level in v2):
        return False, []
    lines, currents = _all_three(v2, "v2", settings), _all_three(i, "i", settings)
    if problem := _residual(lines, i, settings) or _negative_sequence(lines, i, settings):
        return False, [problem]
    lag_deg = _load_angle_deg(lines, currents)
    if settings.exports or abs(lag_deg) <= _MOST_LOAD_ANGLE_DEG:
        return False, []
    return True, [_backward(level.name, "its voltage", lag_deg) for level in i if level.phasor]


def _likeliest_reversed(
    lines: Complexes, i: Sequence[Level], suspects: Sequence[Level], settings: MeterSettings
) -> str:
    """Reversing either of two gives the same currents, but for the direction of power."""
    if settings.exports:
        return _reversed(*suspects[:2])
    mended = {level: _all_three(_negated(i, level), "i", settings) for level in suspects}
    return _reversed(min(suspects, key=lambda level: _oddness(lines, mended[level])))


def _residual(lines: Complexes, i: Sequence[Level], settings: MeterSettings) -> str | None:
    """Why three measured currents do not add up to zero."""
    total, most = sum(level.phasor for level in i), max(abs(level.phasor) for level in i)
    if len(i) < 3 or abs(total) <= _MOST_RESIDUAL * most:
        return None
    if suspects := [level for level in i if abs(total - 2 * level.phasor) <= _MOST_RESIDUAL * most]:
        return _likeliest_reversed(lines, i, suspects, settings)
    if len(dead := [level for level in i if not level.phasor]) == 1:
        return _dead(dead[0])
    return (
        "The phases of i do not add up to zero, as three wires' do: check the scale and the "
        "channel of each. If a neutral carries current, measure the voltages to it."
    )


def _negative_sequence(lines: Complexes, i: Sequence[Level], settings: MeterSettings) -> str | None:
    """Why the currents rotate a, c, b more than a load's do."""
    currents = _all_three(i, "i", settings)
    if _forward_share(currents) > _SUSPECT:
        return None
    # A load between two lines has as much negative sequence as positive. Capacitors can cancel the
    # reactive part of the positive, which leaves this share equal to the load's power factor.
    positive, negative = (abs(positive_sequence(each)) for each in (currents, currents[::-1]))
    share = positive / negative * math.cos(math.radians(_load_angle_deg(lines, currents)))
    share = abs(share) if settings.exports else share
    if share > 0.5:
        return None
    by_swap = _forward_share(currents[::-1])
    by_sign = _forward_share(_all_three(_negated(i, i[0]), "i", settings)) if len(i) == 2 else 0
    if max(by_swap, by_sign) <= _BALANCED_I:
        return _not_apart("i") if share < 0.25 else None
    if by_sign > by_swap:
        return _likeliest_reversed(lines, i, i, settings)
    return _swapped(i) if len(i) == 3 else _wrong_lines(lines, i, settings)


def _wrong_lines(lines: Complexes, i: Sequence[Level], settings: MeterSettings) -> str:
    """Three mistakes make two currents rotate a, c, b. The load's angle says which is likeliest."""
    currents, absent, causes = _all_three(i, "i", settings), settings.absent["i"], {}
    for x, y in combinations(range(3), 2):
        mended = currents.copy()
        mended[[x, y]] = currents[[y, x]]
        cause = f"{i[0].name} and {i[1].name} are swapped"
        if absent in (x, y):
            cause = f"i {'abc'[x + y - absent]} is on line {'ABC'[absent]}"
        causes[cause] = _oddness(lines, mended)
    likeliest = min(causes, key=causes.__getitem__)
    cause = ", or ".join(causes) if settings.exports else f"most likely {likeliest}"
    wanted = " and ".join(_phase(level).upper() for level in i)
    return f"The currents rotate a, c, b: {cause}. Give those of lines {wanted}, in that order."
