"""Seeded draws of real plants, and their true emission and background.

    scenario = scenario_of("own-filters", seed=3, mains_hz=50)
    samples = Circuit(scenario).record(32 * 50, SECONDS, noise=True)  # v1, v2, i; three phases each
    truth = truth_of(scenario)  # truth.emission["a"], truth.background["bc"]

Sizes are drawn in per unit of NOMINAL_V and BASE_VA. The mains frequency changes no draw.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from flickerd.measure.settings import MeterSettings
from flickerd.verify import reference_meter
from hwsim import catalog
from hwsim.circuit import Circuit

NOMINAL_V = 66395
BASE_VA = 33.3e6
BASE_OHM = NOMINAL_V**2 / BASE_VA
SETTLE_S = 120
SECONDS = 720
LAMP_V = {50: 230, 60: 120}
PHASES = ("a", "b", "c")
LINES = ("ab", "bc", "ca")


class Draw:
    """Builds one plant's document, and keeps count of the power that its parts take."""

    def __init__(self, case, seed):
        self.random = np.random.default_rng([seed, *case.encode()])
        self.parts = []
        self.taken_pu = 0j
        self.supply_pu = cmath.rect(self.near(0.0504), math.radians(self.random.uniform(80, 86)))
        self.zero_ratio = self.random.uniform(1, 3)

    def near(self, value, spread=0.15):
        return value * math.exp(self.random.uniform(-spread, spread))

    def weaken(self, size_pu, angle_deg):
        self.supply_pu = cmath.rect(self.near(size_pu), math.radians(self.near(angle_deg, 0.08)))

    def add(self, own, kind, taken_pu, name=None, **keys):
        name = f"{'own' if own else 'other'}-{name or kind}"
        self.parts.append({"kind": kind, "name": name, "customer": own, **keys})
        self.taken_pu += taken_pu

    def furnace(self, own, size_pu, percent=4.5, varies=True):
        size_pu, variation = self.near(size_pu), self.near(0.4) * varies
        self.add(
            own,
            "furnace",
            size_pu * (0.75 + 0.72j),
            rated_va=size_pu * BASE_VA,
            series_pu=[self.near(0.05), self.near(0.6, 0.08)],
            arc_pu=self.near(0.75, 0.05),
            fluctuation={"percent": self.near(percent, 0.2), "variation": variation},
        )
        return size_pu

    def filters(self, own, low_pu, high_pu):
        total_pu = self.random.uniform(low_pu, high_pu)
        for order, share in ((2, 0.25), (3, 0.35), (5, 0.4)):
            size_pu = self.near(share * total_pu, 0.1)
            self.add(
                own,
                "bank",
                -1j * size_pu,
                f"filter{order}",
                rated_va=size_pu * BASE_VA,
                order=order * self.random.uniform(0.95, 0.99),
                quality=self.near(6 * order, 0.3),
            )

    def motor(self, own, size_pu, torque_pu=0.8, **keys):
        size_pu, torque_pu = self.near(size_pu), self.near(torque_pu, 0.1)
        self.add(
            own,
            "motor",
            size_pu * complex(torque_pu, 0.32 + 0.2 * torque_pu**2),
            rated_va=size_pu * BASE_VA,
            leakage_pu=self.near(0.17, 0.1),
            magnetising_pu=self.near(3),
            rotor_pu=self.near(0.012),
            inertia_s=self.near(0.7, 0.25),
            torque_pu=torque_pu,
            **keys,
        )

    def load(self, own, size_pu):
        taken_pu = cmath.rect(self.near(size_pu), self.near(0.5, 0.3))
        self.add(own, "load", taken_pu, ohm=_ohm(1 / taken_pu.conjugate()))

    def regulator(self, own):
        keys = {"droop_pct": self.near(1), "response_s": self.near(0.03)}
        self.add(own, "regulator", 0, rated_va=self.near(1.2) * BASE_VA, **keys)

    def welder(self, phases, size_pu):
        ohm = _ohm(cmath.rect(1 / self.near(size_pu), self.near(0.95)))
        pulses = {"on_s": self.near(0.3), "off_s": self.near(0.9, 0.3), "jitter": 0.7}
        self.add(True, "welder", 0, phases=phases, ohm=ohm, pulses=pulses)

    def document(self):
        feeder_pu = self.supply_pu * self.random.uniform(0.1, 0.25)
        source_pu = self.supply_pu - feeder_pu
        # The emf that puts the bus near its nominal voltage, as a tap changer would.
        emf_pu = abs(1 + self.supply_pu * self.taken_pu.conjugate()) * self.near(1, 0.008)
        return {
            "nominal_v": NOMINAL_V,
            "source": {
                "voltage_v": emf_pu * NOMINAL_V,
                "ohm": _ohm(source_pu),
                "zero_ohm": _ohm(source_pu * self.zero_ratio),
                "offset_hz": self.random.uniform(-0.03, 0.03),
                "wander": {"hz": self.near(0.03, 0.5), "period_s": self.near(200, 0.5)},
            },
            "feeder": {"ohm": _ohm(feeder_pu), "zero_ohm": _ohm(feeder_pu * self.zero_ratio)},
            "part": self.parts,
        }


def _ohm(pu):
    return [pu.real * BASE_OHM, pu.imag * BASE_OHM]


def _furnaces(draw):
    draw.furnace(True, 1)
    draw.furnace(False, 1)


def _own_filters(draw):
    _furnaces(draw)
    draw.filters(True, 0.9, 1.2)


def _bus_filters(draw):
    _furnaces(draw)
    draw.filters(False, 1.4, 1.8)


def _compensator(draw):
    size_pu = draw.furnace(True, 1, 7)
    keys = {"rated_va": 1.6 * size_pu * BASE_VA, "delay_s": draw.near(0.007)}
    draw.add(True, "compensator", -0.72j * size_pu, follows=["own-furnace"], **keys)
    draw.furnace(False, 1, 3.2)


def _beside_motors(draw):
    draw.furnace(True, 1)
    draw.motor(False, 1)
    draw.furnace(False, 0.45)


def _beside_regulator(draw):
    draw.furnace(True, 1)
    draw.regulator(False)
    draw.furnace(False, 0.45)


def _own_motors(draw):
    draw.furnace(True, 0.5)
    draw.motor(True, 1)
    draw.furnace(False, 1.35)


def _steady_motors(draw):
    draw.motor(True, 1)
    draw.furnace(False, 1)


def _steady_regulator(draw):
    draw.load(True, 1)
    draw.regulator(True)
    draw.furnace(False, 1)


def _steady_filters(draw):
    draw.load(True, 1)
    draw.filters(True, 0.9, 1.2)
    draw.furnace(False, 1)


def _crusher(draw):
    fluctuation = {"percent": draw.near(35), "band_hz": [0.5, 10], "variation": draw.near(0.3)}
    draw.motor(True, 1.3, 0.65, fluctuation=fluctuation)
    draw.furnace(False, 0.2)


def _welder(draw):
    draw.welder(str(draw.random.choice(["ab", "ca"])), 0.15)
    draw.load(True, 0.3)
    draw.furnace(False, 0.5)


def _welder_neutral(draw):
    draw.weaken(0.1, 72)
    draw.zero_ratio = draw.near(4)
    draw.welder("a", 0.08)


def _wind(draw):
    draw.weaken(0.13, 55)
    size_pu, power_pu = draw.near(1), draw.near(0.65, 0.1)
    gusts = {"percent": draw.near(12), "band_hz": [0, 10], "corner_hz": 0.2}
    draw.add(
        True,
        "inverter",
        -size_pu * power_pu,
        rated_va=size_pu * BASE_VA,
        power_pu=power_pu,
        pll_hz=draw.near(5, 0.4),
        fluctuation=gusts | {"variation": draw.near(0.3)},
        shadow={"percent": draw.near(12), "hz": draw.near(1)},
    )
    draw.furnace(False, 0.04)


def _unvarying(draw):
    draw.furnace(True, 1, 7, varies=False)
    draw.furnace(False, 1, 7, varies=False)


CASES = {
    "furnaces": _furnaces,
    "own-filters": _own_filters,
    "bus-filters": _bus_filters,
    "compensator": _compensator,
    "beside-motors": _beside_motors,
    "beside-regulator": _beside_regulator,
    "own-motors": _own_motors,
    "steady-motors": _steady_motors,
    "steady-regulator": _steady_regulator,
    "steady-filters": _steady_filters,
    "crusher": _crusher,
    "welder": _welder,
    "welder-neutral": _welder_neutral,
    "wind": _wind,
    "unvarying": _unvarying,
}
STEADY = tuple(case for case in CASES if case.startswith("steady-"))


def scenario_of(case, seed, mains_hz=60, overrides=None):
    """Parts are named as in `own-furnace` and `other-motor`, for `catalog.load`'s overrides."""
    draw = Draw(case, seed)
    CASES[case](draw)
    return catalog.load(draw.document() | {"mains_hz": mains_hz}, overrides, seed=seed)


def settings_of(scenario, oversample=1, **changes):
    """The defaults for v2 and i at 32 samples a cycle, with no first guess."""
    mains_hz = scenario.mains_hz
    settings = {"mains_hz": mains_hz, "lamp_v": LAMP_V[mains_hz], "nominal_v": NOMINAL_V}
    settings |= {"rate_hz": 32 * mains_hz * oversample, "oversample": oversample}
    return MeterSettings(**settings | {"has_i": True, "settle_s": SETTLE_S} | changes)


class Truth(NamedTuple):
    """Pst by phase: "a", "b", "c", "ab", "bc", "ca"."""

    emission: dict
    background: dict


def pst_of(scenario, phases=PHASES + LINES, settle_s=SETTLE_S, seconds=SECONDS):
    """The reference meter's Pst of band-limited v2 by phase, from `settle_s` to `seconds`."""
    mains_hz, rate_hz = scenario.mains_hz, 32 * scenario.mains_hz
    needed = sorted(set("".join(phases)))
    signals = [f"v2.{phase}" for phase in needed]
    samples = Circuit(scenario).record(rate_hz, seconds, signals, band_limited=True)
    v2 = dict(zip(needed, samples, strict=True))
    return {
        phase: reference_meter.pst(
            v2[phase] if phase in v2 else v2[phase[0]] - v2[phase[1]],
            rate_hz,
            mains_hz,
            LAMP_V[mains_hz],
            settle_s,
        )
        for phase in phases
    }


def truth_of(scenario, phases=PHASES + LINES, settle_s=SETTLE_S, seconds=SECONDS):
    """Breakers and heats that are held steady stay as they are at `settle_s`."""
    runs = scenario.only(at_s=settle_s), scenario.without(at_s=settle_s)
    return Truth(*(pst_of(run, phases, settle_s, seconds) for run in runs))
