"""Seeded circuits of resistors and inductors, of five kinds, measured beside their truth."""

from dataclasses import dataclass

import numpy as np

from flickerd.config.schema import Thevenin
from flickerd.verify import reference_meter
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.measuring import impedance_of, measure, of, seconds_in, settings_for, troubles
from tests.support.plants import LAMP_V

VOLTS, BASE_VA = 66395, 33.3e6
BASE_OHM = VOLTS**2 / BASE_VA
SETTLE_S, SECONDS = 120, 721
KINDS = ("stepping", "upstream", "furnaces", "steady", "halving")
CHANGES_PER_MINUTE = (20, 110, 240, 1055, 1620, 2400, 4800)
SIZE_RATIOS = (1 / 3, 1, 3)


def ohm(size_pu, angle_deg):
    z = size_pu * BASE_OHM * np.exp(1j * np.radians(angle_deg))
    return [float(z.real), float(z.imag)]


def pst_of(scenario, settle_s=SETTLE_S, seconds=SECONDS - 1):
    """The reference meter's Pst of band-limited v2."""
    mains_hz = scenario.mains_hz
    (v2,) = Circuit(scenario).record(32 * mains_hz, seconds, ["v2"], band_limited=True)
    return reference_meter.pst(v2, 32 * mains_hz, mains_hz, LAMP_V[mains_hz], settle_s)


def settings_of(scenario, oversample, **changes):
    mains_hz = scenario.mains_hz
    return settings_for(
        rate_hz=32 * mains_hz * oversample,
        oversample=oversample,
        mains_hz=mains_hz,
        lamp_v=LAMP_V[mains_hz],
        nominal_v=VOLTS,
        base_va=BASE_VA,
        settle_s=SETTLE_S,
        **changes,
    )


def scenario_of(kind, seed):
    """The supply is 0.03 to 0.07 pu at 70 to 85°. The load under watch is called "own"."""
    draw = np.random.default_rng([KINDS.index(kind), seed]).uniform
    supply_pu, supply_deg, load_deg = draw(0.03, 0.07), draw(70, 85), draw(15, 40)
    mains_hz = 50 if seed % 4 == 3 else 60
    own = {"name": "own", "ohm": ohm(1, load_deg)}
    other = {"name": "other", "ohm": ohm(draw(1, 2), draw(15, 40))}
    source = {
        "voltage_v": VOLTS * draw(1.03, 1.07),
        "ohm": ohm(supply_pu, supply_deg),
        "wander": {"hz": 0.05, "period_s": draw(30, 200)},
    }
    rate = 240 if kind == "halving" else CHANGES_PER_MINUTE[seed % len(CHANGES_PER_MINUTE)]
    if kind in ("stepping", "upstream", "halving"):
        own["step"] = {
            "ohm": ohm(draw(0.7, 0.9), load_deg),
            # Not locked to the mains, so that the steps fall at every point of the cycle.
            "changes_per_minute": rate * mains_hz / 60 * draw(0.99, 0.999),
            "first_s": draw(0, 1),
        }
    else:
        ratio = SIZE_RATIOS[seed % len(SIZE_RATIOS)]
        other["ohm"] = ohm(1, load_deg)
        other["furnace"] = {"fluctuation_pct": 6 / ratio**0.5, "corner_hz": draw(2, 8)}
        if kind == "furnaces":
            own["furnace"] = {**other["furnace"], "fluctuation_pct": 6 * ratio**0.5}
    if kind == "halving":
        # Every other one falls on the interval's edge, as in published example 4.
        at_s = SETTLE_S + (draw(0, 500) if seed % 2 else 0)
        source["switching"] = {"ohm": ohm(supply_pu / 2, supply_deg), "at_s": [at_s]}
    circuit = {"mains_hz": mains_hz, "voltage_scale": 15000, "current_scale": 400}
    circuit |= {"source": source, "load": [own, other]}
    scenario = catalog.load(circuit, seed=seed)
    if kind == "furnaces":
        # Each furnace's activity drifts, so the ratio of their flicker is set on the run itself.
        actual = pst_of(scenario.only("own")) / pst_of(scenario.without("own"))
        own["furnace"]["fluctuation_pct"] *= ratio / actual
        return catalog.load(circuit, seed=seed)
    if kind != "upstream":
        return scenario

    shape = ("rectangular", "sine", "random")[seed % 3]
    modulation = {"shape": shape, "percent": 1.0}
    if shape != "random":
        modulation["hz"] = draw(0.3, 3) if shape == "rectangular" else draw(5, 12)
    source["modulation"] = [modulation]
    trial = catalog.load(circuit, seed=seed)
    modulation["percent"] = 2 * pst_of(scenario) / pst_of(trial.without("own"))
    return catalog.load(circuit, seed=seed)


@dataclass
class Case:
    kind: str
    scenario: object
    samples: np.ndarray
    emission: float
    background: float
    guess_ohm: tuple
    oversample: int

    @classmethod
    def of(cls, kind, seed, oversample=1):
        scenario = scenario_of(kind, seed)
        circuit = Circuit(scenario)
        samples = circuit.record(32 * scenario.mains_hz * oversample, SECONDS, ["v2", "i"])
        guess = circuit.thevenin_ohm("own", 0) * (1.2 if seed % 2 else 0.8)
        truths = (pst_of(part("own")) for part in (scenario.only, scenario.without))
        return cls(kind, scenario, samples, *truths, (guess.real, guess.imag), oversample)

    def run(self, method="regression"):
        """The whole interval's record, the events, and the impedance's relative error."""
        thevenin = Thevenin(method=method, initial_ohm=self.guess_ohm)
        settings = settings_of(self.scenario, self.oversample, has_i=True, thevenin=thevenin)
        topics = ["live"] if self.kind == "halving" else []
        records = measure(self.samples, settings, topics=topics)
        flicker = judged = of(records, "flicker")[0]
        if self.kind == "halving":
            deadline_s = self.scenario.source.switching.at_s[0] - SETTLE_S + 60
            judged = [r for r in of(records, "live") if seconds_in(r.end) <= deadline_s][-1]
        truth = Circuit(self.scenario).thevenin_ohm("own", SECONDS)
        return flicker, troubles(records), abs(impedance_of(judged) / truth - 1)
