"""When a part is switched: by its breaker, its heats, its pulses or its steps.

A position is 0 for open, 1 for closed, and 2 for a load's other impedance.
"""

import math

import numpy as np

from hwsim.draws import Draws, Floats, Integers
from hwsim.linear.switching import Toggles, scheduled
from hwsim.plant.parts import ArcFurnace, Duty, PassiveLoad, PlantPart, Welder
from hwsim.scenario import Scenario


def positions(
    supply: Scenario, part: PlantPart, start_s: float, end_s: float
) -> tuple[Floats, Integers]:
    """`start_s` and the later times at which the position may change, and the position at each."""
    draws = Draws(supply.seed, part.name, "duty")
    breaker = Toggles(np.sort(part.breaker.at_s), int(part.breaker.closed))
    own, meanings = Toggles(np.empty(0), 0), (1, 0)
    if isinstance(part, Welder):
        own, meanings = _spells(part.pulses, True, draws, start_s, end_s), (0, 1)
    elif isinstance(part, ArcFurnace) and part.heats:
        own = _spells(part.heats, False, draws, start_s, end_s)
    elif isinstance(part, PassiveLoad) and part.step:
        own = scheduled(supply, part.name, part.step, start_s, end_s)
        meanings = (1, 0 if part.step.ohm == "open" else 2)
    changes_s = np.sort(np.concatenate([breaker.times_s, own.times_s]))
    times_s = np.concatenate([[start_s], changes_s[(changes_s > start_s) & (changes_s < end_s)]])
    return times_s, breaker.state(times_s) * np.array(meanings)[own.state(times_s)]


def position_at(supply: Scenario, part: PlantPart, at_s: float) -> int:
    return int(positions(supply, part, at_s, at_s)[1][0])


def _spells(duty: Duty, are_on: bool, draws: Draws, start_s: float, end_s: float) -> Toggles:
    """State 1 during each spell: a welder's pulse, or the pause between two heats."""
    spell_s, between_s = (duty.on_s, duty.off_s) if are_on else (duty.off_s, duty.on_s)
    first_s = between_s if duty.first_s is None else duty.first_s
    period_s = spell_s + between_s
    low, high = (math.floor((edge_s - first_s) / period_s) for edge_s in (start_s, end_s))
    index = np.arange(max(low - 1, 0), high + 2)
    begin_s = first_s + index * period_s + duty.jitter * (draws.uniform(index) - 0.5) * between_s
    return Toggles(np.column_stack([begin_s, begin_s + spell_s]).ravel(), 0)
