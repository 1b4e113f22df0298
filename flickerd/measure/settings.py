"""Everything that the meter needs to know about one point, however it was given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from flickerd.config.schema import Card, Config, Events, Limits, Point, SpectrumPart, Thevenin
from flickerd.config.values import LampV, MainsHz, NonNegative, Positive, one_of
from flickerd.errors import InputError
from flickerd.records import Phase

Size = Annotated[float, Field(gt=0, lt=1e15, allow_inf_nan=False)]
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
        cause = f"{fault['loc'][-1]} is not pst, plt, emission_pst or emission_plt"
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

    A block's rows are every phase of v2, then of i, then of v1, in volts and amperes.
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
    spectrum_parts: tuple[SpectrumPart, ...] = ()
    # By role: "weights", "flicker_curve", "dose_curve" or "uhp_curve".
    curves: Mapping[str, Curve] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for each in fields(self):
            value = checked(each.name, getattr(self, each.name), each.type)
            object.__setattr__(self, each.name, value)
        fault = self.thevenin.fault(self.base_va)
        # Without a current no method runs, but an impedance of zero is always a mistake.
        if fault and (self.has_i or fault == "zero ohms"):
            raise InputError(_THEVENIN_FAULTS[fault].format(self.thevenin.method))

    @classmethod
    def of_point(
        cls, config: Config, point: Point, card: Card, rate_hz: float, curves: Mapping[str, Curve]
    ) -> "MeterSettings":
        """The settings of a configured point, whose card really samples at `rate_hz`."""
        return cls(
            point=point.name,
            rate_hz=rate_hz,
            oversample=card.oversample,
            mains_hz=config.grid.mains_hz,
            lamp_v=config.grid.lamp_v,
            nominal_v=point.nominal_v,
            base_va=point.base_va,
            phases=len(point.v2),
            has_i=bool(point.i),
            has_v1=bool(point.v1),
            settle_s=config.clock.settle_s,
            thevenin=point.thevenin,
            transfer_coefficient=point.transfer_coefficient,
            background_pst=point.background_pst,
            limits=point.limits,
            events=point.events,
            full_scale=tuple(abs(channel.scale) * card.range_v for channel in point.channels),
            scales=tuple(channel.scale for channel in point.channels),
            spectrum_parts=point.spectrum.parts,
            curves=curves,
        )

    @property
    def interruption_v(self) -> float:
        """Under this rms voltage the supply is off."""
        return self.nominal_v * self.events.interruption_pct / 100

    @property
    def base_a(self) -> float:
        """The base current, or 0 when there is no `base_va`."""
        return (self.base_va or 0) / self.nominal_v

    @property
    def rows(self) -> int:
        return self.phases * (1 + self.has_i + self.has_v1)

    @property
    def v2(self) -> slice:
        return slice(0, self.phases)

    @property
    def i(self) -> slice:
        """The rows of the current: an empty slice without one, as `v1` is."""
        return slice(self.phases, self.phases * (1 + self.has_i))

    @property
    def v1(self) -> slice:
        return slice(self.i.stop, self.rows)

    @property
    def row_names(self) -> list[str]:
        roles = ["v2"] + ["i"] * self.has_i + ["v1"] * self.has_v1
        return roles if self.phases == 1 else [f"{r} {p}" for r in roles for p in "abc"]

    @property
    def phase_names(self) -> tuple[Phase | None, ...]:
        """The phases that get a record each."""
        return (None,) if self.phases == 1 else ("a", "b", "c", "positive")
