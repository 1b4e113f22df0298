"""The star that is equivalent to a point whose voltages are measured between lines.

Its phase ab has the voltage v_ab/√3 and the current (i_a − i_b)/√3. A supply with the impedance Z
in each line drops Z·(i_a − i_b) between a and b, so the star has the same Z. It also has the same
total power and nominal voltage, and no zero sequence.
"""

import math

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.settings import MeterSettings, Role

_DIFFERENCES = np.eye(3) - np.roll(np.eye(3), 1, axis=1)


def to_phases(settings: MeterSettings, role: Role) -> Floats:
    """(phases, inputs): a signal's phases from its inputs. Three wires add up to zero."""
    matrix = np.eye(settings.phases)[:, settings.wired(role)]
    if role in settings.absent:
        matrix[settings.absent[role]] = -1
    return matrix


def to_star(settings: MeterSettings) -> Floats:
    """Takes a delta point's rows to the star's v2, i and v1, and then the line currents."""
    inputs = np.eye(settings.rows)
    star = [to_phases(settings, "v2") @ inputs[settings.v2]]
    lines = []
    if settings.has_i:
        lines.append(to_phases(settings, "i") @ inputs[settings.i])
        star.append(_DIFFERENCES @ lines[0])
    if settings.has_v1:
        star.append(to_phases(settings, "v1") @ inputs[settings.v1])
    return np.vstack([np.vstack(star) / math.sqrt(3), *lines])
