"""Everything that the pipeline needs to know about one point."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flickerd.config.schema import Card, Config, Events, Limits, Point, SpectrumPart, Thevenin
from flickerd.records import Phase


@dataclass(frozen=True)
class Curve:
    """A table of frequency against percent (or weight), and the name that the output gives it."""

    name: str
    frequency_hz: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class MeterSettings:
    """A block's rows are every phase of v2, then of i, then of v1, in volts and amperes."""

    point: str = "point"
    # The rate of the blocks. The pipeline filters it down by `oversample` before metering.
    rate_hz: float
    oversample: int = 1
    mains_hz: int
    lamp_v: int
    nominal_v: float
    base_va: float | None = None
    phases: int = 1
    has_i: bool = False
    has_v1: bool = False
    # The rows are a recorder's rms voltages and, with `has_i`, its P and then its Q.
    rms_log: bool = False
    settle_s: float = 60.0
    thevenin: Thevenin = field(default_factory=Thevenin)
    transfer_coefficient: float | None = None
    background_pst: float | None = None
    limits: Limits = field(default_factory=Limits)
    events: Events = field(default_factory=Events)
    # For each row, the size at which the converter runs out of range.
    full_scale: tuple[float, ...] | None = None
    # For each row, the configured primary units for each volt at the card.
    scales: tuple[float, ...] | None = None
    spectrum_parts: tuple[SpectrumPart, ...] = ()
    # By role: "weights", "flicker_curve", "dose_curve" or "uhp_curve".
    curves: Mapping[str, Curve] = field(default_factory=dict)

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
