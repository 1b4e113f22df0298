"""The schema of a plant: a three-phase supply, a feeder, and parts on either bus.

source ── R + L ──┬── feeder ──┬── current transformer ── the customer's parts
                  v1           v2            i
                  └─ neighbours ┘
"""

from collections.abc import Collection
from typing import Literal, Self

from pydantic import Field, model_validator

from flickerd.errors import InputError
from hwsim.plant.parts import CUSTOMER, AnyPart, Compensator, ConverterPart
from hwsim.plant.schedule import position_at
from hwsim.scenario import Feeder, Positive, Scenario, ScenarioBase, SeriesOhm, Source, Switching


class SupplySwitching(Switching):
    zero_ohm: SeriesOhm | None = None


class PlantSource(Source):
    zero_ohm: SeriesOhm | None = None
    switching: SupplySwitching | None = None


class PlantFeeder(Feeder):
    zero_ohm: SeriesOhm | None = None


class PlantScenario(ScenarioBase):
    phases: Literal[3] = 3
    nominal_v: Positive
    steps_per_cycle: Literal[256, 512, 1024, 2048] = 256
    source: PlantSource
    feeder: PlantFeeder = PlantFeeder()
    part: tuple[AnyPart, ...] = Field(min_length=1, max_length=24)

    @model_validator(mode="after")
    def _compensators_follow_loads(self) -> Self:
        loads = [part.name for part in self.part if not isinstance(part, ConverterPart)]
        for part in self.part:
            if isinstance(part, Compensator) and (unknown := set(part.follows) - set(loads)):
                raise ValueError(f"{part.name} cannot follow {min(unknown)!r}; use one of {loads}")
        return self

    @property
    def load_names(self) -> list[str]:
        return [part.name for part in self.part]

    @property
    def quantities(self) -> list[str]:
        return ["v1", "v2", "i", *self.load_names]

    @property
    def supply(self) -> Scenario:
        """The source with nothing on it, which is a linear circuit."""
        return Scenario(mains_hz=self.mains_hz, phases=3, seed=self.seed, source=self.source)

    def supply_ohm(self, switched: bool) -> tuple[complex, complex]:
        """The positive and zero sequence behind v1."""
        source = self.source
        now = source.switching if switched and source.switching else source
        return complex(*now.ohm), complex(*(now.zero_ohm or source.zero_ohm or now.ohm))

    def members(self, name: str) -> set[str]:
        """The parts that a name stands for. "customer" is all inside the current transformer."""
        if name == CUSTOMER:
            return {part.name for part in self.part if part.customer}
        if name not in ("source", *self.load_names):
            known = [CUSTOMER, *self.load_names]
            raise InputError(f"there is no part {name!r}; use one of {known}")
        return {name}

    def frozen(self, names: Collection[str], at_s: float = 0) -> Self:
        """The same run with the named parts, or "source", steady. No random draw changes.

        A part stays in the circuit and answers the voltage. Its arc, torque or power is at its
        mean, a welder is off, and a breaker, heat or step stays as it is at `at_s`. The source
        keeps its frequency, its harmonics and the switching of its impedance.
        """
        held = {member for name in names for member in self.members(name)}
        parts = tuple(
            part.steady(position_at(self.supply, part, at_s)) if part.name in held else part
            for part in self.part
        )
        source = self.source.steady() if "source" in held else self.source
        return self.model_copy(update={"source": source, "part": parts})

    def only(self, name: str = CUSTOMER, at_s: float = 0) -> Self:
        """All frozen but the customer, or one part: Pst(v2) of this run is its true emission."""
        return self.frozen({"source", *self.load_names} - self.members(name), at_s)

    def without(self, name: str = CUSTOMER, at_s: float = 0) -> Self:
        """The customer, or one part, frozen: Pst(v2) of this run is the true background."""
        return self.frozen([name], at_s)
