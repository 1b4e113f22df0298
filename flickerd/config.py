"""The schema of the configuration file. `config_loader` reads a file into it."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Method = Literal["regression", "threshold", "fixed"]
SpectrumPart = Literal["interharmonics", "groups", "histograms", "envelope", "legacy"]
Preset = Literal["lv", "mv", "hv", "ehv", "en50160"]

# (Pst, Plt): the LV compatibility levels, the MV and HV planning levels, and EN 50160.
PRESET_LIMITS: dict[Preset, tuple[float | None, float]] = {
    "lv": (1.0, 0.8),
    "mv": (0.9, 0.7),
    "hv": (0.8, 0.6),
    "ehv": (0.8, 0.6),
    "en50160": (None, 1.0),
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Grid(Section):
    mains_hz: Literal[50, 60]
    lamp_v: Literal[120, 230]


class Tls(Section):
    ca_file: Path
    cert_file: Path | None = None
    key_file: Path | None = None
    server_name: str | None = None


class Card(Section):
    device: str
    server: str | None = None
    sample_rate_hz: Positive = 1920
    range_v: Literal[1, 2, 5, 10] = 10
    oversample: int = Field(default=1, ge=1, le=32)
    tls: Tls | None = None


class Channel(Section):
    channel: str
    scale: float = Field(description="Primary units per card volt; negative reverses the sign")


def _one_for_each_phase(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(value.get("channel"), list):
        return [{**value, "channel": name} for name in value["channel"]]
    return [value] if isinstance(value, dict) else value


Phases = Annotated[tuple[Channel, ...], BeforeValidator(_one_for_each_phase)]


class Thevenin(Section):
    method: Method = "regression"
    initial_ohm: tuple[NonNegative, NonNegative] | None = None
    threshold_pu: Positive = 0.2
    time_constant_s: Positive = 5.0


class Limits(Section):
    """Limits on the bus (`pst`, `plt`) and this customer's allocation (`emission_*`)."""

    preset: Preset | None = None
    pst: Positive | None = None
    plt: Positive | None = None
    emission_pst: Positive | None = None
    emission_plt: Positive | None = None

    @property
    def bus_pst(self) -> float | None:
        return self.pst or (PRESET_LIMITS[self.preset][0] if self.preset else None)

    @property
    def bus_plt(self) -> float | None:
        return self.plt or (PRESET_LIMITS[self.preset][1] if self.preset else None)


class Events(Section):
    dip_pct: float = Field(default=90, gt=0, lt=100)
    swell_pct: float = Field(default=110, gt=100)
    interruption_pct: float = Field(default=10, gt=0, lt=100)
    hysteresis_pct: float = Field(default=2, ge=0, le=20)
    derivative_s: float = Field(default=1.15, ge=1)


class Spectrum(Section):
    parts: tuple[SpectrumPart, ...] = ()
    weights_file: Path | None = None
    flicker_curve_file: Path | None = None
    dose_curve_file: Path | None = None
    uhp_curve_file: Path | None = None


class Point(Section):
    name: str
    nominal_v: Positive
    base_va: Positive | None = None
    v1: Phases = ()
    v2: Phases
    i: Phases = ()
    thevenin: Thevenin = Thevenin()
    transfer_coefficient: Positive | None = None
    background_pst: NonNegative | None = None
    limits: Limits = Limits()
    events: Events = Events()
    spectrum: Spectrum = Spectrum()

    @property
    def channels(self) -> tuple[Channel, ...]:
        """In the order of a block's rows: every phase of v2, then of i, then of v1."""
        return self.v2 + self.i + self.v1


class Curve(Section):
    secret_key_file: Path
    allowed_keys: tuple[str, ...] = Field(description="Z85 public keys, or paths of key files")


class Publish(Section):
    bind: str = "tcp://127.0.0.1:5556"
    query: str | None = None
    curve: Curve | None = None
    allow_unencrypted: bool = False


class Store(Section):
    directory: Path
    retention_days: Positive | None = None


class Clock(Section):
    settle_s: float = Field(default=60, ge=0, le=3600)
    start: AwareDatetime | None = None


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"


class Metrics(Section):
    bind: str = "127.0.0.1:9556"


class Recording(Section):
    directory: Path
    max_mb: Positive = 10_000
    file_s: Positive = 600


class Config(Section):
    site: str
    grid: Grid
    card: tuple[Card, ...]
    point: tuple[Point, ...]
    publish: Publish = Publish()
    store: Store
    clock: Clock = Clock()
    log: Log = Log()
    metrics: Metrics | None = None
    recording: Recording | None = None

    def points_on(self, card: Card) -> tuple[Point, ...]:
        return tuple(p for p in self.point if p.v2[0].channel.startswith(f"{card.device}/"))
