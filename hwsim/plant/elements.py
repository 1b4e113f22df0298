"""Each part's electrical values in ohms, volts and amperes, as the kernel takes them."""

import math
from typing import Any, NamedTuple

from flickerd.errors import InputError
from hwsim.plant import kernel
from hwsim.plant.parts import (
    ArcFurnace,
    CapacitorBank,
    Compensator,
    ConverterPart,
    InductionMotor,
    Inverter,
    PassiveLoad,
    StarPart,
    VoltageRegulator,
    Welder,
)
from hwsim.plant.scenario import PlantScenario
from hwsim.scenario import PHASES

_PLL_DAMPING = math.sqrt(0.5)
# An inverter's current may exceed its rating by this factor.
_INVERTER_OVERLOAD = 1.2


class Arms(NamedTuple):
    """What each arm of a star has in series, at the mains frequency, and how they are joined."""

    r_ohm: float
    inductor_ohm: float
    capacitor_ohm: float = 0
    is_earthed: bool = False
    phases: str = PHASES

    @property
    def ohm(self) -> complex:
        return complex(self.r_ohm, self.inductor_ohm - self.capacitor_ohm)

    def step_ohm(self, step: float) -> float:
        """The voltage for each ampere of the step being solved."""
        per_step = kernel.GEAR / step
        return self.r_ohm + self.inductor_ohm * per_step + self.capacitor_ohm / per_step


def arms(part: StarPart, nominal_v: float, position: int = 1) -> Arms:
    if isinstance(part, PassiveLoad):
        other = part.step.ohm if part.step and position == 2 else "open"
        return Arms(*(part.ohm if other == "open" else other), is_earthed=part.earthed)
    if isinstance(part, Welder):
        count = len(part.phases)
        return Arms(part.ohm[0] / count, part.ohm[1] / count, 0, count == 1, part.phases)
    base_ohm = nominal_v**2 / part.rated_va
    if isinstance(part, ArcFurnace):
        return Arms(part.series_pu[0] * base_ohm, part.series_pu[1] * base_ohm)
    if isinstance(part, InductionMotor):
        return Arms((part.stator_pu + part.rotor_pu) * base_ohm, part.leakage_pu * base_ohm)
    if part.order is None:
        return Arms(part.loss_pu * base_ohm, 0, base_ohm, part.earthed)
    inductor_ohm = base_ohm / (part.order**2 - 1)
    r_ohm = inductor_ohm * part.order / part.quality
    return Arms(r_ohm, inductor_ohm, base_ohm + inductor_ohm, part.earthed)


def usual_a(part: StarPart | ConverterPart, nominal_v: float) -> float:
    """About the largest rms current that a part draws while it runs."""
    if isinstance(part, CapacitorBank | InductionMotor | ConverterPart):
        return part.rated_va / nominal_v
    return nominal_v / min(abs(arms(part, nominal_v, position).ohm) for position in (1, 2))


def star_values(part: StarPart, scenario: PlantScenario) -> dict[str, Any]:
    """The fields of `kernel.STAR` that no switch changes."""
    nominal_v, step = scenario.nominal_v, 2 * math.pi / scenario.steps_per_cycle
    if isinstance(part, ArcFurnace):
        arc_v, knee_a = part.arc_pu * nominal_v, part.knee_pu * part.rated_va / nominal_v
        if (steepness := arc_v / knee_a / arms(part, nominal_v).step_ohm(step)) > 1:
            raise InputError(
                f"the arc of {part.name} reverses within one step; raise its knee_pu to "
                f"{1.05 * steepness * part.knee_pu:.2g}, or raise steps_per_cycle"
            )
        return {"kind": kernel.ARC, "arc_v": arc_v, "knee_a": knee_a}
    if isinstance(part, InductionMotor):
        inertia_rad = 2 * part.inertia_s * 2 * math.pi * scenario.mains_hz
        return {
            "kind": kernel.MOTOR,
            "rotor_ohm": part.rotor_pu * nominal_v**2 / part.rated_va,
            "decay": part.rotor_pu / part.magnetising_pu,
            "torque_w": 3 * part.rated_va * part.torque_pu,
            "per_inertia": step / (inertia_rad * 3 * part.rated_va),
        }
    return {"kind": kernel.PASSIVE}


def converter_values(part: ConverterPart, scenario: PlantScenario) -> dict[str, Any]:
    """The fields of `kernel.CONVERTER` that no switch changes."""
    step_s = 1 / (scenario.mains_hz * scenario.steps_per_cycle)
    peak_v = math.sqrt(2) * scenario.nominal_v
    peak_a = math.sqrt(2) * part.rated_va / scenario.nominal_v
    pll_rad = 2 * math.pi * part.pll_hz * step_s
    values = {
        "peak_v": peak_v,
        "limit_a": peak_a,
        "lag": 2 * step_s / part.delay_s,
        "pll_gain": 2 * _PLL_DAMPING * pll_rad,
        "pll_integral_gain": pll_rad**2,
    }
    if isinstance(part, Compensator):
        stars = [star.name for star in scenario.part if not isinstance(star, ConverterPart)]
        follows = sum(1 << stars.index(name) for name in set(part.follows))
        return values | {"kind": kernel.COMPENSATOR, "gain": part.share, "follows": follows}
    if isinstance(part, VoltageRegulator):
        droop_ohm = part.droop_pct / 100 * peak_v / peak_a
        supply_ohm = scenario.source.ohm[1] + (part.bus == "v2") * scenario.feeder.ohm[1]
        return values | {
            "kind": kernel.REGULATOR,
            "setpoint_v": part.setpoint_pu * peak_v,
            "droop_ohm": droop_ohm,
            "gain": step_s / (part.response_s * (supply_ohm + droop_ohm)),
        }
    assert isinstance(part, Inverter)
    return values | {
        "kind": kernel.INVERTER,
        "limit_a": _INVERTER_OVERLOAD * peak_a,
        "gain": part.power_pu * peak_v * peak_a,
    }
