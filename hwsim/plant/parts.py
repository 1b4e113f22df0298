"""The schema of a plant's parts.

`rated_va` is per phase. A key in `_pu` is on the part's own `rated_va` and the plant's
`nominal_v`, both rms.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hwsim.scenario import LoadOhm, NonNegative, Positive, ScenarioTable, Step

CUSTOMER = "customer"


class Fluctuation(ScenarioTable):
    """Gaussian noise in a band, whose size swells and fades log-normally."""

    percent: float = Field(ge=0, le=100, description="Rms, at the median of the variation")
    band_hz: tuple[NonNegative, Positive] = (0.5, 15)
    corner_hz: Positive | None = Field(default=None, description="Above it, falls as 1/f")
    variation: float = Field(default=0.4, ge=0, le=1, description="σ of the size's logarithm")
    variation_s: tuple[Positive, Positive] = (5, 100)

    @model_validator(mode="after")
    def _has_ranges_that_can_be_drawn(self) -> Self:
        if not self.band_hz[0] + 0.5 <= self.band_hz[1] <= 24:
            raise ValueError("band_hz must rise by 0.5 Hz or more, and end by 24 Hz")
        if not 2 <= self.variation_s[0] <= self.variation_s[1]:
            raise ValueError("variation_s must be [shortest, longest], from 2 s up")
        return self


class TowerShadow(ScenarioTable):
    percent: float = Field(ge=0, le=100, description="The depth of each dip in power")
    hz: float = Field(default=1, ge=0.1, le=5)


class Duty(ScenarioTable):
    """On and off in turn: a furnace's heats, or a welder's pulses."""

    on_s: float = Field(ge=0.02)
    off_s: float = Field(ge=0.02)
    first_s: NonNegative | None = Field(default=None, description="The first change")
    jitter: float = Field(default=0, ge=0, le=1, description="As a share of the time between")


class Breaker(ScenarioTable):
    closed: bool = Field(default=True, description="Its state before the first of `at_s`")
    at_s: tuple[NonNegative, ...] = ()


class PlantPart(ScenarioTable):
    name: str = Field(pattern=r"^[A-Za-z][\w-]*$")
    customer: bool = Field(default=False, description="Inside the current transformer")
    bus: Literal["v1", "v2"] = "v2"
    breaker: Breaker = Breaker()

    @model_validator(mode="after")
    def _is_placed(self) -> Self:
        if self.name in ("v1", "v2", "i", "source", CUSTOMER):
            raise ValueError(f"the name {self.name} is reserved; choose another")
        if self.customer and self.bus != "v2":
            raise ValueError('the current transformer is at v2; remove bus = "v1" or customer')
        return self

    def steady(self, position: int) -> Self:
        """With its own sources still, and its switches held in this position (0 is open)."""
        held: dict[str, Any] = {"breaker": Breaker(closed=position > 0)}
        return self.model_copy(update=held | self._still(position))

    def _still(self, position: int) -> dict[str, Any]:
        return {}


class PassiveLoad(PlantPart):
    kind: Literal["load"]
    ohm: LoadOhm
    step: Step | None = None
    earthed: bool = False

    def _still(self, position: int) -> dict[str, Any]:
        return {"step": None, "ohm": self.step.ohm if self.step and position == 2 else self.ohm}


class Welder(PlantPart):
    kind: Literal["welder"]
    phases: Literal["a", "b", "c", "ab", "bc", "ca"]
    ohm: LoadOhm
    pulses: Duty

    def _still(self, position: int) -> dict[str, Any]:
        return {"breaker": Breaker(closed=False)}


class CapacitorBank(PlantPart):
    """A filter tuned to the harmonic `order`, or without one a plain capacitor."""

    kind: Literal["bank"]
    rated_va: Positive
    order: float | None = Field(default=None, ge=1.5, le=25)
    quality: float = Field(default=30, ge=1, le=200, description="A filter's X/R where it is tuned")
    loss_pu: float = Field(default=0.005, ge=1e-4, le=1, description="A plain capacitor's R")
    earthed: bool = False


class ArcFurnace(PlantPart):
    kind: Literal["furnace"]
    rated_va: Positive
    series_pu: tuple[NonNegative, Positive] = (0.05, 0.6)
    arc_pu: float = Field(default=0.75, gt=0, le=1.2, description="The mean of U")
    knee_pu: Positive = Field(default=0.05, description="i0")
    fluctuation: Fluctuation | None = None
    common: float = Field(default=0.5, ge=0, le=1, description="The phases' share of its power")
    heats: Duty | None = None

    def _still(self, position: int) -> dict[str, Any]:
        return {"fluctuation": None, "heats": None}


class InductionMotor(PlantPart):
    kind: Literal["motor"]
    rated_va: Positive
    stator_pu: NonNegative = 0.01
    leakage_pu: float = Field(default=0.17, ge=0.05, le=1)
    magnetising_pu: float = Field(default=3, ge=1)
    rotor_pu: float = Field(default=0.012, ge=0.002, le=0.2)
    inertia_s: float = Field(default=0.7, ge=0.05, description="H")
    torque_pu: float = Field(default=0.8, ge=0, le=2)
    fluctuation: Fluctuation | None = None

    def _still(self, position: int) -> dict[str, Any]:
        return {"fluctuation": None}


class ConverterPart(PlantPart):
    """A current source that keeps step with its bus through a phase-locked loop."""

    rated_va: Positive
    pll_hz: float = Field(default=5, ge=0.5, le=30, description="The loop's natural frequency")
    delay_s: float = Field(default=0.004, ge=0.001, le=0.5)


class Compensator(ConverterPart):
    kind: Literal["compensator"]
    follows: tuple[str, ...] = Field(min_length=1)
    share: float = Field(default=1, ge=0, le=1.5)
    delay_s: float = Field(default=0.007, ge=0.001, le=0.5)


class VoltageRegulator(ConverterPart):
    kind: Literal["regulator"]
    setpoint_pu: float = Field(default=1, ge=0.8, le=1.2)
    droop_pct: float = Field(default=1, gt=0, le=20)
    response_s: float = Field(default=0.03, ge=0.005, le=1)


class Inverter(ConverterPart):
    kind: Literal["inverter"]
    power_pu: float = Field(default=0.7, ge=-1, le=1, description="Exported; a drive's is negative")
    fluctuation: Fluctuation | None = None
    shadow: TowerShadow | None = None

    def _still(self, position: int) -> dict[str, Any]:
        return {"fluctuation": None, "shadow": None}


StarPart = PassiveLoad | Welder | CapacitorBank | ArcFurnace | InductionMotor
AnyPart = Annotated[
    StarPart | Compensator | VoltageRegulator | Inverter, Field(discriminator="kind")
]
