"""Holds a delta point that was recognised by its channels' names against their phase angles."""

from collections import Counter
from dataclasses import replace

import numpy as np

from flickerd.errors import InputError
from flickerd.measure.checks.angles import angle_problems
from flickerd.measure.checks.survey import FEWEST_CYCLES, survey
from flickerd.measure.settings import MeterSettings
from flickerd.offline.channels.roles import Roles
from flickerd.sources.files.concatenate import Joined

_EXCERPTS, _EXCERPT_CYCLES = 9, 30
# The base current, in multiples of the largest: a current under a tenth of that counts as idle.
_BASE = 5


def confirm_names(files: Joined, roles: Roles, settings: MeterSettings) -> None:
    """Raises InputError if most of the recording disagrees. The direction of power is no proof."""
    per_cycle = settings.rate_hz / settings.mains_hz
    readings = [
        survey(excerpt[list(roles.rows)] * np.c_[roles.signs], settings)
        for excerpt in files.excerpts(_EXCERPTS, round(_EXCERPT_CYCLES * per_cycle))
        if excerpt.shape[1] >= FEWEST_CYCLES * per_cycle
        and np.isfinite(excerpt[list(roles.rows)]).all()
    ]
    largest_a = max(
        (each.rms for found in readings for each in found.levels[settings.i]), default=0
    )
    settings = replace(settings, base_va=_BASE * largest_a * settings.nominal_v or settings.base_va)
    wrong = [found for found in readings if angle_problems(found, replace(settings, exports=True))]
    # Three voltages alone give the right Pst however they rotate, and the meter warns of it.
    if 2 * len(wrong) <= len(readings) or settings.rows == len(roles.v2) == 3:
        return
    problems = Counter(
        " ".join(each.text for each in angle_problems(found, settings)) for found in wrong
    )
    raise InputError(
        f"{files.name}: the names say that {roles.describe(files.channels)}, but the phase angles "
        f"disagree. {problems.most_common(1)[0][0]} Correct the file, or give `connection` delta "
        "with `v2` as AB,BC and `i` as A,C or none; that meters it even if they still disagree."
    )
