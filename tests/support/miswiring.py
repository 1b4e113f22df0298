"""Lays faults of wiring on simulated plants, and gives the verdict that a week of each would get.

The guilty customer's allocation is 0.8 of its true emission, and the innocent's is 1.25 of it,
or 0.35 if that is more. Both are under the bus's Pst, so only attribution can decide.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from flickerd.assess.criteria import JudgedWeek
from flickerd.assess.report.verdict import findings
from flickerd.assess.table import PointHistory
from flickerd.assess.weekly import weeks_of
from flickerd.config.schema import Limits
from hwsim.circuit import Circuit
from tests.support import plants
from tests.support.intervals import START, STEP
from tests.support.measuring import measure, of

SETTLE_S = 30
WIRINGS = {
    "one phase": {"phases": 1},
    "wye": {"phases": 3},
    "delta": {"phases": 3, "connection": "delta", "absent": {"v2": 2, "i": 1}},
}
PHASES = {"one phase": ("a",), "wye": plants.PHASES, "delta": plants.LINES}


class Fault(NamedTuple):
    kind: str
    signal: str = "i"
    # Whether it is on the signal's first input alone, or on all of them.
    every: bool = True
    size: float = 0

    def __str__(self):
        size = f" ×{self.size:g}" * bool(self.size)
        return f"{self.kind} {'' if self.every else 'one '}{self.signal}{size}"


NONE = Fault("sound")
FAULTS = [
    *(
        Fault(kind, signal, every, size)
        for signal, factors, peaks in (("i", (0.5, 10), (0.7, 1)), ("v2", (0.95, 1.73), (0.97,)))
        for every in (True, False)
        for kind, sizes in (
            ("dead", [0]),
            ("reversed", [0]),
            ("scaled", factors),
            ("clipped", peaks),
        )
        for size in sizes
    ),
    *(Fault(kind, signal) for kind in ("swapped", "rotated") for signal in ("i", "v2")),
]


def applies(fault, wiring):
    """One phase has no second input, and can only be given another phase's."""
    return wiring != "one phase" or (fault.every and fault.kind != "swapped")


@cache
def plant(case, seed, seconds):
    """v2 and i on three phases, band-limited, and the true emission by phase."""
    scenario = plants.scenario_of(case, seed, mains_hz=(50, 60)[seed % 2])
    names = [f"{signal}.{phase}" for signal in ("v2", "i") for phase in "abc"]
    samples = Circuit(scenario).record(32 * scenario.mains_hz, seconds, names, band_limited=True)
    alone = scenario.only(at_s=SETTLE_S)
    return (
        scenario,
        np.split(np.array(samples), 2),
        plants.pst_of(alone, settle_s=SETTLE_S, seconds=seconds),
    )


def metered(case, seed, seconds, wiring, fault):
    scenario, (v2, i), _ = plant(case, seed, seconds)
    signals = {"v2": v2, "i": i}
    if fault.kind == "rotated":
        signals[fault.signal] = np.roll(signals[fault.signal], 1, axis=0)
    v2, i = signals.values()
    wired = {"one phase": (v2[:1], i[:1]), "wye": (v2, i), "delta": (-np.diff(v2, axis=0), i[::2])}
    signals = {name: rows.copy() for name, rows in zip(signals, wired[wiring], strict=True)}
    ranges = {name: np.full(len(rows), 1.5 * np.abs(rows).max()) for name, rows in signals.items()}
    rows, which = signals[fault.signal], slice(None if fault.every else 1)
    if fault.kind in ("dead", "reversed", "scaled"):
        rows[which] *= {"dead": 0, "reversed": -1}.get(fault.kind, fault.size)
        ranges[fault.signal][which] *= fault.size or 1
    elif fault.kind == "clipped":
        # As a share of the usual cycle's peak.
        ranges[fault.signal][which] = fault.size * np.median(
            np.abs(rows[0]).reshape(-1, 32).max(axis=1)
        )
    elif fault.kind == "swapped":
        rows[:2] = rows[1::-1].copy()
    samples, full_scale = (
        np.vstack(list(signals.values())),
        np.concatenate(list(ranges.values()))[:, None],
    )
    noise = 25e-6 * full_scale * np.random.default_rng(seed).standard_normal(samples.shape)
    settings = plants.settings_of(scenario, settle_s=SETTLE_S, **WIRINGS[wiring])
    settings = replace(settings, base_va=plants.BASE_VA, full_scale=tuple(full_scale[:, 0]))
    return of(measure((samples + noise).clip(-full_scale, full_scale), settings), "flicker")


def verdict_on(records, limits):
    """On a week in which every interval is like this one."""
    history = PointHistory()
    for record in records:
        record = record.model_copy(update={"flags": [f for f in record.flags if f != "partial"]})
        history.add(record.model_copy(update={"start": START, "end": START + STEP}))
    for rows in history.pst.rows.values():
        ((start_s, row),) = rows.items()
        rows.update(dict.fromkeys(range(start_s, start_s + 1008 * 600, 600), row))
    found = findings([JudgedWeek.of(week, limits) for week in weeks_of(history)])
    own = found[min(1, len(found) - 1)]
    return (
        own.outcome if own.outcome in ("within", "exceeds") and not own.qualifiers else "not firm"
    )


def verdicts(case, seed, seconds, wiring, fault):
    """The right verdict → the one given, for each allocation that this plant allows."""
    records = metered(case, seed, seconds, wiring, fault)
    emission = max(plant(case, seed, seconds)[2][phase] for phase in PHASES[wiring])
    limits = {"within": max(1.25 * emission, 0.35)} | (
        {"exceeds": 0.8 * emission} if emission > 0.35 else {}
    )
    return {right: verdict_on(records, Limits(emission_pst=pst)) for right, pst in limits.items()}
