"""Everything that the meter needs to know about one point, however it was given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from flickerd.config.schema import (
    VOLTAGE_RATIO,
    Card,
    Config,
    Events,
    Limits,
    Point,
    SpectrumPart,
    Thevenin,
)
from flickerd.config.values import Connection, Delay, LampV, MainsHz, NonNegative, Positive, one_of
from flickerd.errors import InputError
from flickerd.records import Phase

Size = Annotated[float, Field(gt=0, lt=1e15, allow_inf_nan=False)]
Role = Literal["v2", "i", "v1"]
ROLES: tuple[Role, ...] = ("v2", "i", "v1")
LINES: tuple[Phase, ...] = ("ab", "bc", "ca")
# Of a three-wire point's phases, the one that two inputs usually leave out: CA, and B.
USUALLY_ABSENT: dict[Role, int] = {"v2": 2, "i": 1, "v1": 2}
_adapter = cache(TypeAdapter)
_THEVENIN_FAULTS = {
    "no ohms": "`thevenin` {} starts from a known impedance. Give `initial_ohm` R X, or leave out "
    "`thevenin`.",
    "zero ohms": "`initial_ohm` 0 0 would hide the load's flicker. Give the supply's impedance.",
    "no base": "`thevenin` {} acts on steps of power in per unit. Give `base_va`.",
}


def checked(name: str, value: object, kind: Any, shown: object = None) -> Any:
    """A setting's value as the type `kind`, or an InputError that names it and quotes `shown`."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        fault = error.errors()[0]
    cause = fault["msg"].removeprefix("Value error, ").replace("Input", "it", 1)
    if fault["type"] == "extra_forbidden":
        cause = f"{fault['loc'][-1]} is not one of {', '.join(Limits.model_fields)}"
    raise InputError(f"`{name}` {shown or value}: {cause}.")


@dataclass(frozen=True)
class Curve:
    """A table of frequency against percent (or weight), and the name that the output gives it."""

    name: str
    frequency_hz: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class MeterSettings:
    """One point's settings. Making or replacing them raises InputError if they cannot be metered.

    A block's rows are the inputs of v2, then of i, then of v1, in volts and amperes as wired.
    """

    point: str = "point"
    # The rate of the blocks. The meter filters it down by `oversample` before metering.
    rate_hz: Size
    oversample: Annotated[int, Field(ge=1)] = 1
    mains_hz: MainsHz
    lamp_v: LampV
    nominal_v: Size
    base_va: Size | None = None
    phases: Annotated[int, one_of(1, 3)] = 1
    has_i: bool = False
    has_v1: bool = False
    connection: Connection = "wye"
    # For each signal of a delta point that has two inputs, the index of the phase that has none.
    absent: Mapping[Role, Annotated[int, one_of(0, 1, 2)]] = field(default_factory=dict)
    exports: bool = False
    # The rows are a recorder's rms voltages and, with `has_i`, its P and then its Q.
    rms_log: bool = False
    settle_s: Annotated[float, Field(ge=0, le=1e9, allow_inf_nan=False)] = 60.0
    thevenin: Thevenin = field(default_factory=Thevenin)
    transfer_coefficient: Positive | None = None
    background_pst: NonNegative | None = None
    limits: Limits = field(default_factory=Limits)
    events: Events = field(default_factory=Events)
    # For each row, the size at which the converter runs out of range.
    full_scale: tuple[float, ...] | None = None
    # For each row, the configured primary units for each volt at the card.
    scales: tuple[float, ...] | None = None
    # For each row, how late it is.
    delays_us: tuple[Delay, ...] = ()
    spectrum_parts: tuple[SpectrumPart, ...] = ()
    # By role: "weights", "flicker_curve", "dose_curve" or "uhp_curve".
    curves: Mapping[str, Curve] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for each in fields(self):
            value = checked(each.name, getattr(self, each.name), each.type)
            object.__setattr__(self, each.name, value)
        if self.absent and not self.three_wire:
            raise InputError("Two inputs stand for three phases only with `connection` delta.")
        if self.has_i and self.connection == "delta" and not self.three_wire:
            raise InputError(
                "A current cannot be paired with one line-to-line voltage. Give `v2` as AB and BC, "
                "and `i` as A and C; or give `i` none."
            )
        fault = self.thevenin.fault(self.base_va)
        # Without a current no method runs, but an impedance of zero is always a mistake.
        if fault and (self.has_i or fault == "zero ohms"):
            raise InputError(_THEVENIN_FAULTS[fault].format(self.thevenin.method))

    @classmethod
    def of_point(
        cls,
        config: Config,
        point: Point,
        card: Card,
        rate_hz: float,
        curves: Mapping[str, Curve],
        ranges: Mapping[str, float] | None = None,
    ) -> "MeterSettings":
        """The settings of a configured point, whose card really samples at `rate_hz`.

        `ranges` holds each device's real range, once the driver has told it.
        """
        ranges = ranges or {channel.device: card.range_v for channel in point.channels}
        return cls(
            point=point.name,
            rate_hz=rate_hz,
            oversample=card.oversample,
            mains_hz=config.grid.mains_hz,
            lamp_v=config.grid.lamp_v,
            nominal_v=point.nominal_v,
            base_va=point.base_va,
            phases=1 if len(point.v2) == 1 else 3,
            has_i=bool(point.i),
            has_v1=bool(point.v1),
            connection=point.connection,
            absent={r: k for r, k in USUALLY_ABSENT.items() if len(getattr(point, r)) == 2},
            exports=point.exports,
            settle_s=config.clock.settle_s,
            thevenin=point.thevenin,
            transfer_coefficient=point.transfer_coefficient,
            background_pst=point.background_pst,
            limits=point.limits,
            events=point.events,
            full_scale=tuple(abs(c.scale) * ranges[c.device] for c in point.channels),
            scales=tuple(channel.scale for channel in point.channels),
            delays_us=tuple(channel.delay_us for channel in point.channels),
            spectrum_parts=point.spectrum.parts,
            curves=curves,
        )

    @property
    def three_wire(self) -> bool:
        """Whether all three phases are known from voltages between lines."""
        return self.connection == "delta" and self.phases == 3

    @property
    def voltage_ratio(self) -> float:
        """An input's volts for each volt from line to neutral."""
        return VOLTAGE_RATIO[self.connection]

    @property
    def input_v(self) -> float:
        """The nominal voltage as an input sees it."""
        return self.nominal_v * self.voltage_ratio

    @property
    def interruption_v(self) -> float:
        """Under this rms voltage at an input, the supply is off."""
        return self.input_v * self.events.interruption_pct / 100

    @property
    def base_a(self) -> float:
        """The base current, or 0 when there is no `base_va`."""
        return (self.base_va or 0) / self.nominal_v

    def wired(self, role: Role) -> list[int]:
        """The index of the phase on each of a signal's inputs."""
        present = {"v2": True, "i": self.has_i, "v1": self.has_v1}[role]
        return [k for k in range(self.phases * present) if k != self.absent.get(role)]

    @property
    def rows(self) -> int:
        return sum(len(self.wired(role)) for role in ROLES)

    @property
    def v2(self) -> slice:
        return slice(0, len(self.wired("v2")))

    @property
    def i(self) -> slice:
        """The rows of the current: an empty slice without one, as `v1` is."""
        return slice(self.v2.stop, self.v2.stop + len(self.wired("i")))

    @property
    def v1(self) -> slice:
        return slice(self.i.stop, self.i.stop + len(self.wired("v1")))

    @property
    def row_names(self) -> list[str]:
        names = {role: "abc" if role == "i" else self.phase_names for role in ROLES}
        return [
            role if self.phases == 1 else f"{role} {names[role][k]}"
            for role in ROLES
            for k in self.wired(role)
        ]

    @property
    def phase_names(self) -> tuple[Phase | None, ...]:
        """The phases that get a record each."""
        if self.phases == 1:
            return (None,)
        return (*LINES, "positive") if self.three_wire else ("a", "b", "c", "positive")
