"""What a week's recorded values may be wrong by, for faults of wiring, range and data.

Each fault widens the bounds of its intervals as far as the truth could lie. A verdict is firm if
it still stands then, so a fault that cannot change it does not weaken it.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Floats
from flickerd.assess.table import CLIPPED_PST, MISWIRED
from flickerd.assess.weekly import CHOICES, Scope, Term, Week
from flickerd.records import Phase

Mask = NDArray[np.bool_]
# Of some intervals: their wiring was in doubt, v2 clipped, they have no emission, or they had no
# current for too long.
Fault = Literal["wiring", "clipped", "unknown", "long rest"]
# Of the whole week: it comes from rms values, some of it has no bounds or no reference impedance,
# or a setting that the figures follow was changed in it.
Weakness = Literal["rms", "unbounded", "partly referenced", "setting"]

# Clipping that leaves the rms over 90 % of nominal leaves at least a quarter of a fluctuation.
_MOST_HIDDEN = 4
# Independent sources only add, so an emission is no more than Pst and the model's error.
_MOST_OF_PST = 1.02
_ANY = 1e6
_OF_PST = ("mains_hz", "lamp_v")
_OF_REFERENCE = ("thevenin.reference_ohm", "v2.scale", "i.scale")


def faults(week: Week, scope: Scope, term: Term = "Pst") -> dict[Fault, Mask]:
    """The intervals that each fault bears on."""
    table = week.tables[term]
    found: dict[Fault, Mask] = {
        "wiring": table.marked(MISWIRED["pst"]),
        "clipped": np.isfinite(table.highest(CLIPPED_PST)),
    }
    if scope == "own":
        found["wiring"] |= table.marked(MISWIRED["emission"])
        if week.total("emission_reference", term):
            found["wiring"] |= table.marked(MISWIRED["thevenin"])
        valid = np.isfinite(table.highest("pst"))
        lacking = [np.isnan(table.column("emission", phase)) for phase in table.phases("pst")]
        found["unknown"] = valid & np.any(lacking, axis=0) & ~found["wiring"]
        start_s, resting = table.start_s, np.zeros(len(valid), bool)
        for from_s, to_s in week.long_rests:
            resting |= (start_s + table.period_s > from_s) & (start_s < to_s)
        found["long rest"] = valid & resting
    return {fault: mask for fault, mask in found.items() if mask.any()}


def widest_bounds(
    week: Week, scope: Scope, name: str, phase: Phase | None, term: Term
) -> tuple[Floats, Floats]:
    """The bounds of the column `name`, with every fault allowed for."""
    table = week.tables[term]
    low, high = table.bounds(name, phase)
    doubted = np.any(list(faults(week, scope, term).values()), axis=0)
    most = np.fmax(table.column("pst", phase), _MOST_HIDDEN * table.column(CLIPPED_PST, phase))
    # Pst says nothing of what the load would cause through another impedance.
    unlimited = scope == "own" and week.total("emission_reference", term) > 0
    most = np.where(unlimited | table.marked(MISWIRED["pst"]), _ANY, _MOST_OF_PST * most)
    return np.where(doubted, 0, low), np.where(doubted, np.fmax(most, high), high)


def weaknesses(week: Week, scope: Scope, term: Term = "Pst") -> list[Weakness]:
    """What keeps any verdict on this week from being firm."""
    is_emission = scope == "own" and week.quantity(scope) == "emission"
    referenced = week.total("emission_reference", term) * is_emission
    keys = _OF_PST + _OF_REFERENCE * bool(referenced)
    found: dict[Weakness, bool] = {
        "rms": week.quantity(scope) in CHOICES[scope][1:],
        "unbounded": is_emission and unbounded(week, term) > 0,
        "partly referenced": 0 < referenced < week.total("emission", term),
        "setting": any(change.key in keys for change in week.setting_changes),
    }
    return [weakness for weakness, applies in found.items() if applies]


def unbounded(week: Week, term: Term = "Pst") -> int:
    """The number of intervals whose emission was recorded without bounds."""
    table = week.tables[term]
    lacking = [
        np.isfinite(table.column("emission", p))
        & np.isnan(table.column("emission_low", p) + table.column("emission_high", p))
        for p in table.phases("emission")
    ]
    return int(np.any(lacking, axis=0).sum())
