"""Names mistakes in wiring and scaling from about two seconds of samples.

A message holds no measured number, so the same mistake always reads the same.
"""

import math
from collections.abc import Iterator, Sequence

from flickerd.measure.checks.angles import angle_problems, feeders
from flickerd.measure.checks.survey import (
    OF_ALL,
    OF_ATTRIBUTION,
    OF_OHMS,
    OF_V1,
    Level,
    Problem,
    WiringReading,
)
from flickerd.measure.settings import MeterSettings

_MOST_CURRENT_PU = 5
_MOST_OFF_NOMINAL = 0.15
_MOST_UNBALANCE = 0.08


def problems_in(found: WiringReading, settings: MeterSettings) -> list[str]:
    """One sentence for each problem, with the channel, the cause and the fix."""
    angles = angle_problems(found, settings) if found.frequency_hz else []
    return [problem.text for problem in (*level_problems(found, settings), *angles)]


def level_problems(found: WiringReading, settings: MeterSettings) -> Iterator[Problem]:
    """Those that show in the frequency and in each signal's size."""
    v2, i, v1 = (found.levels[rows] for rows in (settings.v2, settings.i, settings.v1))
    for level in found.levels:
        if level.clipped:
            # The flag and `clipped_signals` say what this costs.
            yield Problem(
                f"{level.name} is clipping at the card's range: raise range_v, or turn the "
                "transducer down and correct its scale.",
                frozenset(),
            )
    for level in v2 + v1:
        if not level.phasor:
            yield Problem(
                f"{level.name} is dead, with no mains voltage: if the supply is on, check its "
                "fuse, its wires and the channel name.",
                OF_ALL if level in v2 else OF_V1,
            )
    if found.frequency_hz is None:
        return
    if abs(found.frequency_hz - settings.mains_hz) > 5:
        actual_hz = round(found.frequency_hz, -1)
        fix = f"set mains_hz = {actual_hz:g}" if actual_hz in (50, 60) else "check what is wired"
        yield Problem(
            f"The voltage's frequency is near {actual_hz:g} Hz, not {settings.mains_hz} Hz: {fix}.",
            OF_ALL,
        )
    yield from _voltage_scales(v2, v1, settings)
    texts = list(_current_scales(i, settings))
    yield from (
        Problem(text, OF_OHMS if len(texts) == len(i) else OF_ATTRIBUTION) for text in texts
    )


def _voltage_scales(
    v2: Sequence[Level], v1: Sequence[Level], settings: MeterSettings
) -> Iterator[Problem]:
    nominal_v = settings.input_v
    live = [level for level in (*v2, *v1) if level.phasor]
    wrong = [level for level in live if abs(level.rms / nominal_v - 1) > _MOST_OFF_NOMINAL]
    for level in wrong:
        ratio = level.rms / nominal_v
        hint = ""
        if abs(abs(math.log(ratio)) - math.log(math.sqrt(3))) < 0.08:
            hint = (
                " (a factor of √3: nominal_v is line to neutral, and so is the input unless "
                'connection = "delta")'
            )
        side = "above" if ratio > 1 else "below"
        yield Problem(
            f"{level.name} reads far {side} nominal_v: correct its scale, or nominal_v{hint}.",
            OF_ATTRIBUTION if level in v2 else OF_V1,
        )
    if wrong or len(live) < len(v2) + len(v1):
        return
    for phases, affects in ((v2, OF_ATTRIBUTION), (v1, OF_V1)):
        if len(phases) == 3:
            middle = sorted(level.rms for level in phases)[1]
            for level in phases:
                if abs(level.rms / middle - 1) > _MOST_UNBALANCE:
                    text = f"{level.name} differs in size from the other phases: check its scale."
                    yield Problem(text, affects)
        elif len(phases) == 2 and abs(phases[0].rms / phases[1].rms - 1) > _MOST_UNBALANCE:
            text = f"{phases[0].name} and {phases[1].name} differ in size: check the scale of each."
            yield Problem(text, affects)
    for supply, load in feeders(v1, v2):
        # A loaded feeder may drop a good deal, but a capacitor lifts its end only a little.
        if not 0.94 < supply.rms / load.rms < 1.15:
            yield Problem(
                f"{supply.name} and {load.name} differ by more than a feeder explains: "
                "check the scale of each.",
                OF_OHMS,
            )


def _current_scales(i: Sequence[Level], settings: MeterSettings) -> Iterator[str]:
    if settings.base_va is None:
        return
    ranges_a = (settings.full_scale or (math.inf,) * settings.rows)[settings.i]
    for level, range_a in zip(i, ranges_a, strict=True):
        if level.rms > _MOST_CURRENT_PU * settings.base_a:
            yield (
                f"{level.name} reads over {_MOST_CURRENT_PU} times the base current: "
                "correct its scale, or base_va (for one phase)."
            )
        elif range_a < settings.base_a:
            yield (
                f"{level.name} has a scale so low that the base current would not fit the card's "
                "range: correct the scale, or base_va (for one phase)."
            )
