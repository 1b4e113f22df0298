"""The schema of a scenario: a source, a feeder, loads, and how the cards are wired to them.

    source ── R + L ──┬── feeder ──┬── loads
                      v1           v2

Impedances are `[R, X]` in ohms at the mains frequency. `catalog.load` reads files and names.
"""

from abc import abstractmethod
from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from flickerd.errors import InputError

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
SeriesOhm = tuple[NonNegative, NonNegative]
LoadOhm = tuple[Positive, NonNegative]
Rate = Annotated[float, Field(ge=0.001, le=12_000)]
InputName = Annotated[str, Field(pattern=r"^ai[0-7]$")]
PHASES = "abc"
DEVICE_NAME = r"^[A-Za-z]\w*$"
_BETWEEN_LINES = [f"{bus}.{lines}" for bus in ("v1", "v2") for lines in ("ab", "bc", "ca")]


class ScenarioTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Harmonic(ScenarioTable):
    order: float = Field(gt=0, le=200)
    percent: NonNegative
    phase_deg: float = 0


class Modulation(ScenarioTable):
    """`percent` is ΔV/V from trough to crest; for the random shape it is the rms."""

    shape: Literal["rectangular", "sine", "random"]
    percent: float = Field(ge=0, le=100)
    hz: float | None = Field(default=None, gt=0, le=100)
    changes_per_minute: Rate | None = None
    first_s: float = Field(default=0, description="The time of one upward crossing")
    band_limited: bool = False

    @model_validator(mode="after")
    def _has_one_rate(self) -> Self:
        given = (self.hz is not None) + (self.changes_per_minute is not None)
        if given != (self.shape != "random"):
            raise ValueError("give one of hz and changes_per_minute, or neither if it is random")
        return self

    @property
    def frequency_hz(self) -> float:
        return self.hz or (self.changes_per_minute or 0) / 120


class Wander(ScenarioTable):
    hz: float = Field(ge=0, le=2, description="The largest departure from the mean frequency")
    period_s: float = Field(default=200, ge=2)
    shape: Literal["random", "sine", "rectangular"] = "random"


class Disturbance(ScenarioTable):
    """A dip, swell, interruption or phase jump of the source. With no duration it stays."""

    at_s: NonNegative
    duration_s: Positive | None = None
    level: float = Field(default=1, ge=0, le=10)
    phase_deg: float = 0
    phases: str = Field(default=PHASES, pattern=r"^[abc]{1,3}$")


class Changes(ScenarioTable):
    """When something goes to its other state and back: at a steady rate, or at listed times."""

    changes_per_minute: Rate | None = None
    first_s: NonNegative | None = None
    jitter: float = Field(default=0, ge=0, le=1, description="As a share of the interval")
    at_s: tuple[NonNegative, ...] = ()

    @model_validator(mode="after")
    def _has_one_schedule(self) -> Self:
        if (self.changes_per_minute is None) == (not self.at_s):
            raise ValueError("give one of changes_per_minute and at_s")
        return self


class Switching(Changes):
    ohm: SeriesOhm


class Step(Changes):
    ohm: LoadOhm | Literal["open"]


class Source(ScenarioTable):
    voltage_v: Positive
    ohm: SeriesOhm = (0, 0)
    offset_hz: float = Field(default=0, ge=-10, le=10)
    wander: Wander | None = None
    modulation: tuple[Modulation, ...] = ()
    harmonics: tuple[Harmonic, ...] = ()
    disturbance: tuple[Disturbance, ...] = ()
    switching: Switching | None = None
    unbalance_pct: float = Field(default=0, ge=0, le=100, description="Negative sequence")

    def steady(self) -> Self:
        return self.model_copy(update={"modulation": (), "disturbance": ()})


class Feeder(ScenarioTable):
    ohm: SeriesOhm = (0, 0)


class Furnace(ScenarioTable):
    fluctuation_pct: float = Field(ge=0, le=100, description="Rms, of the furnace's current")
    corner_hz: float = Field(default=4, ge=0.5, le=30)
    band_hz: float = Field(default=25, ge=1, le=35)
    variation: float = Field(default=0.2, ge=0, le=1, description="Slow changes of activity")
    compensation: float = Field(default=0, ge=0, le=1)
    harmonics: tuple[Harmonic, ...] = ()


class ConstantPower(ScenarioTable):
    response_s: float = Field(default=0.02, ge=0.005, le=0.1)


class Load(ScenarioTable):
    name: str = Field(pattern=r"^[A-Za-z][\w-]*$")
    ohm: LoadOhm
    bus: Literal["v1", "v2"] = "v2"
    step: Step | None = None
    furnace: Furnace | None = None
    constant_power: ConstantPower | None = None

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.step, self.furnace, self.constant_power)) > 1:
            raise ValueError("give at most one of step, furnace and constant_power")
        if self.name in ("v1", "v2", "i", "source"):
            raise ValueError(f"the name {self.name} is reserved; choose another")
        return self


class CardWiring(ScenarioTable):
    device: str = Field(pattern=DEVICE_NAME)
    inputs: dict[InputName, str]


class ScenarioBase(ScenarioTable):
    """What linear circuits and plants share: the mains, the supply, and the signals' names."""

    description: str = ""
    mains_hz: Literal[50, 60] = 60
    phases: Literal[1, 3] = 1
    seed: int = Field(default=0, ge=0)
    voltage_scale: Positive | None = None
    current_scale: Positive | None = None
    source: Source
    feeder: Feeder = Feeder()
    card: tuple[CardWiring, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for names in (self.load_names, [card.device.lower() for card in self.card]):
            if len(set(names)) < len(names):
                raise ValueError(f"each of {', '.join(names)} needs a name of its own")
        for card in self.card:
            for signal in card.inputs.values():
                self.terms(signal)
        return self

    @property
    @abstractmethod
    def load_names(self) -> list[str]: ...

    @property
    def quantities(self) -> list[str]:
        """What is solved on each phase. The third is also called `i`."""
        return ["v1", "v2", *(self.load_names or ["i"])]

    @property
    def line_ohm(self) -> complex:
        """The true impedance between v1 and v2."""
        return complex(*self.feeder.ohm)

    @property
    def default_signals(self) -> list[str]:
        """v1, v2 and i, each with all of its phases."""
        return [name for signal in ("v1", "v2", "i") for name in self.each_phase(signal)]

    def each_phase(self, signal: str) -> list[str]:
        return [signal] if self.phases == 1 else [f"{signal}.{phase}" for phase in PHASES]

    def locate(self, signal: str) -> tuple[int, int]:
        """A signal's phase, and its place among the quantities."""
        for place, quantity in (*enumerate(self.quantities), (2, "i")):
            if signal in (names := self.each_phase(quantity)):
                return names.index(signal), place
        known = [name for quantity in self.quantities for name in self.each_phase(quantity)]
        known += _BETWEEN_LINES if self.phases == 3 else ()
        raise InputError(f"there is no signal {signal!r}; use one of {', '.join(known)}")

    def terms(self, signal: str) -> list[tuple[int, int]]:
        """Where a signal is, and for a voltage between lines where the one to subtract is."""
        if self.phases == 3 and signal in _BETWEEN_LINES:
            bus, lines = signal.split(".")
            return [self.locate(f"{bus}.{phase}") for phase in lines]
        return [self.locate(signal)]


class Scenario(ScenarioBase):
    mode: Literal["time", "phasor"] = "time"
    load: tuple[Load, ...] = Field(default=(), max_length=8)

    @property
    def load_names(self) -> list[str]:
        return [load.name for load in self.load]

    def frozen(self, names: Collection[str]) -> Self:
        """The same run with the named loads, or "source", steady. No random draw changes.

        A stepping load stays in its first state. The source keeps its frequency, its harmonics
        and the switching of its impedance.
        """
        self._check_names(names)
        source = self.source.steady() if "source" in names else self.source
        loads = tuple(_steady(load) if load.name in names else load for load in self.load)
        return self.model_copy(update={"source": source, "load": loads})

    def only(self, name: str) -> Self:
        """All frozen but this load: Pst(v2) of this run is the load's true emission."""
        self._check_names([name])
        return self.frozen({"source", *self.load_names} - {name})

    def without(self, name: str) -> Self:
        """This load frozen: Pst(v2) of this run is the true background."""
        return self.frozen([name])

    def _check_names(self, names: Collection[str]) -> None:
        if unknown := set(names) - {"source", *self.load_names}:
            raise InputError(f"there is no load {min(unknown)!r}; use one of {self.load_names}")


def _steady(load: Load) -> Load:
    furnace = load.furnace and load.furnace.model_copy(
        update={"fluctuation_pct": 0, "variation": 0}
    )
    return load.model_copy(update={"step": None, "furnace": furnace})
