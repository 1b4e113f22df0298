"""The schema of the configuration file. `load` reads a file into it."""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, model_validator

from flickerd.config.allocation import LEAST, Allocation
from flickerd.config.values import (
    AnyCase,
    Conflict,
    Connection,
    Day,
    Delay,
    DeviceName,
    Endpoint,
    FilePath,
    HostName,
    InputChannel,
    KeyOrPath,
    LampV,
    ListenAddress,
    MainsHz,
    Moment,
    NonNegative,
    NonZeroOhms,
    Number,
    Numeric,
    Paragraph,
    PointName,
    Positive,
    Scale,
    Server,
    Text,
    TimeZone,
)

Method = Literal["regression", "threshold", "fixed"]
SpectrumPart = Literal["interharmonics", "groups", "histograms", "envelope", "legacy"]
Preset = Literal["lv", "mv", "hv", "ehv", "en50160"]

# The voltage that a connection measures, for each volt from line to neutral.
VOLTAGE_RATIO: dict[Connection, float] = {"wye": 1.0, "delta": math.sqrt(3)}
MIN_RATE_HZ = 400
# The USB-6356's fastest sample clock.
MAX_RATE_HZ = 1_250_000
DEFAULT_BIND = "tcp://127.0.0.1:5556"
DEFAULT_QUERY = "tcp://127.0.0.1:5557"

# (Pst, Plt): the LV compatibility levels, the MV and HV planning levels, and EN 50160.
PRESET_LIMITS: dict[Preset, tuple[float | None, float]] = {
    "lv": (1.0, 0.8),
    "mv": (0.9, 0.7),
    "hv": (0.8, 0.6),
    "ehv": (0.8, 0.6),
    "en50160": (None, 1.0),
}
_LEVEL_ABOVE: dict[Preset, Preset] = {"lv": "mv", "mv": "hv", "hv": "ehv"}


def _first_repeat(values: Sequence[str]) -> int | None:
    return next((k for k, value in enumerate(values) if value in values[:k]), None)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Grid(Section):
    mains_hz: MainsHz = Field(description="50 or 60")
    lamp_v: LampV = Field(description="The lamp: 120 or 230")


class Tls(Section):
    ca_file: FilePath = Field(description="The PEM certificate that vouches for the server")
    cert_file: FilePath | None = Field(
        default=None, description="Our PEM certificate, for mutual TLS"
    )
    key_file: FilePath | None = Field(default=None, description="The PEM private key of cert_file")
    server_name: Text | None = Field(
        default=None, description="The name in the server's certificate"
    )

    @model_validator(mode="after")
    def _certificate_has_its_key(self) -> Self:
        if (self.cert_file is None) != (self.key_file is None):
            raise Conflict("mutual TLS needs both cert_file and key_file; give both or neither")
        return self


class Card(Section):
    device: DeviceName = Field(description="The card's name in NI's driver, such as \"Dev1\"")
    server: Server | None = Field(default=None, description="HOST:PORT of an NI gRPC Device Server")
    sample_rate_hz: Number = Field(
        default=1920, ge=MIN_RATE_HZ, description="The rate that is metered"
    )
    range_v: Number = Field(
        default=10, gt=0, le=1000, description="The input range, ±V, where the card has several"
    )
    buffer_s: Number = Field(
        default=60, ge=2, le=3600, description="The longest stall that loses no samples"
    )
    oversample: Annotated[int, Field(ge=1, le=32), Numeric] = Field(
        default=1, description="The card runs this many times faster, and is filtered down"
    )
    tls: Tls | None = Field(default=None, description="Encrypts the link to the server")

    def spelling_of(self, device: str) -> str | None:
        """Our spelling of this card's name, or of one of its modules if it is a chassis."""
        found = re.fullmatch(rf"{re.escape(self.device)}(?:Mod([0-9]+))?", device, re.IGNORECASE)
        return found and self.device + (f"Mod{found[1]}" if found[1] else "")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.tls and not self.server:
            raise Conflict("applies only to a device server; set server, or remove tls", "tls")
        if self.sample_rate_hz * self.oversample > MAX_RATE_HZ:
            raise Conflict(
                f"times oversample exceeds the card's {MAX_RATE_HZ} Hz; lower either",
                "sample_rate_hz",
            )
        return self


class Channel(Section):
    channel: InputChannel = Field(description='An analog input, such as "Dev1/ai0"')
    scale: Scale = Field(description="Primary units per card volt; negative reverses the sign")
    delay_us: Delay = Field(default=0, description="How late its transducer or module is")

    @property
    def device(self) -> str:
        return self.channel.partition("/")[0]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict | str) else value


def _one_for_each_phase(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(value.get("channel"), list):
        return [{**value, "channel": name} for name in value["channel"]]
    return _listed(value)


Phases = Annotated[tuple[Channel, ...], BeforeValidator(_one_for_each_phase)]
_OneOrMore = BeforeValidator(_listed)


class Thevenin(Section):
    method: Annotated[Method, AnyCase] = Field(
        default="regression", description="How to find the impedance"
    )
    initial_ohm: tuple[NonNegative, NonNegative] | None = Field(
        default=None, description="[R, X] of the supply, seen from v2"
    )
    reference_ohm: NonZeroOhms | None = Field(
        default=None, description="[R, X] that the allocation was agreed for"
    )
    threshold_pu: Positive = Field(
        default=0.2, description="The power step that `threshold` acts on"
    )
    time_constant_s: Positive = Field(default=5.0, description="The smoothing of `threshold`")

    def fault(self, base_va: float | None) -> Literal["no ohms", "zero ohms", "no base"] | None:
        """What keeps the method from working, if anything."""
        if self.method != "regression" and self.initial_ohm is None:
            return "no ohms"
        if self.method == "fixed" and self.initial_ohm == (0, 0):
            return "zero ohms"
        return "no base" if self.method == "threshold" and base_va is None else None


class Limits(Section):
    """Limits on the bus (`pst`, `plt`) and this customer's allocation (`emission_*`)."""

    preset: Annotated[Preset, AnyCase] | None = Field(
        default=None, description="Usual limits on the bus"
    )
    pst: Positive | None = Field(default=None, description="The bus's Pst limit, over the preset's")
    plt: Positive | None = Field(default=None, description="The bus's Plt limit, over the preset's")
    emission_pst: Positive | None = Field(
        default=None, description="This load's short-term allocation"
    )
    emission_plt: Positive | None = Field(
        default=None, description="This load's long-term allocation"
    )
    agreed_va: Positive | None = Field(
        default=None, description="This customer's agreed power, to work out the allocation"
    )
    total_va: Positive | None = Field(
        default=None, description="The power that all customers at this voltage level may take"
    )
    upstream_pst: NonNegative | None = Field(
        default=None, description="The Pst planning level of the next higher voltage"
    )
    upstream_plt: NonNegative | None = Field(default=None, description="Its Plt planning level")
    upstream_transfer: Annotated[float, Field(ge=0, le=1), Numeric] = Field(
        default=0.9, description="The share of the higher level's flicker that comes down"
    )

    @property
    def bus_pst(self) -> float | None:
        return self.pst or (PRESET_LIMITS[self.preset][0] if self.preset else None)

    @property
    def bus_plt(self) -> float | None:
        return self.plt or (PRESET_LIMITS[self.preset][1] if self.preset else None)

    @property
    def allocated_pst(self) -> float | None:
        return self.emission_pst or ((sum_ := self.allocation("pst")) and sum_.limit)

    @property
    def allocated_plt(self) -> float | None:
        return self.emission_plt or ((sum_ := self.allocation("plt")) and sum_.limit)

    def allocation(self, term: Literal["pst", "plt"]) -> Allocation | None:
        """The sum that gives this customer's limit; None if that is given, or cannot be had."""
        level, upstream = getattr(self, f"bus_{term}"), getattr(self, f"upstream_{term}")
        if getattr(self, f"emission_{term}") or not (level and self.agreed_va and self.total_va):
            return None
        if upstream is None and (above := self.preset and _LEVEL_ABOVE.get(self.preset)):
            upstream = PRESET_LIMITS[above][term == "plt"]
        powers_va = self.agreed_va, self.total_va
        return Allocation(level, upstream or 0, self.upstream_transfer, *powers_va, LEAST[term])

    @model_validator(mode="after")
    def _allocation_can_be_worked_out(self) -> Self:
        if not (self.agreed_va and self.total_va):
            if self.agreed_va or self.total_va:
                raise Conflict("an allocation needs both agreed_va and total_va; give both")
            return self
        if self.agreed_va > self.total_va:
            raise Conflict("is more than total_va, which includes it", "agreed_va")
        if not (self.bus_pst or self.bus_plt):
            raise Conflict("needs the planning level to share out; add preset, or pst", "agreed_va")
        for term in ("pst", "plt"):
            if (found := self.allocation(term)) and found.shared <= 0:
                raise Conflict(
                    f"{found.upstream:g} leaves nothing of the planning level {found.level:g}; "
                    "lower it, or upstream_transfer",
                    f"upstream_{term}",
                )
        return self


class Events(Section):
    dip_pct: Number = Field(
        default=90, gt=0, lt=100, description="A dip is under this % of nominal"
    )
    swell_pct: Number = Field(default=110, gt=100, description="A swell is over this % of nominal")
    interruption_pct: Number = Field(
        default=10, gt=0, lt=100, description="An interruption is under this"
    )
    hysteresis_pct: Number = Field(
        default=2, ge=0, le=20, description="The recovery that ends an event"
    )
    rapid_change_pct: Number = Field(
        default=3, ge=0.5, le=10, description="A rapid voltage change is over this % of nominal"
    )
    derivative_s: Number = Field(
        default=1.15, ge=1, description="The margin of the derivative test"
    )

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        if self.interruption_pct >= self.dip_pct:
            raise Conflict(f"must be below dip_pct, which is {self.dip_pct:g}", "interruption_pct")
        room_pct = min(100 - self.dip_pct, self.swell_pct - 100)
        if self.hysteresis_pct > room_pct + 1e-9:
            raise Conflict(
                f"must be at most {room_pct:g} with this dip_pct and swell_pct, "
                "or an event would not end at nominal voltage",
                "hysteresis_pct",
            )
        return self


class SpectrumSection(Section):
    parts: Annotated[tuple[Annotated[SpectrumPart, AnyCase], ...], _OneOrMore] = Field(
        default=(), description="The parts of the spectrum record to compute"
    )
    weights_file: FilePath | None = Field(
        default=None, description="Weights for the weighted groups"
    )
    flicker_curve_file: FilePath | None = Field(
        default=None, description="The flicker curve to judge by"
    )
    dose_curve_file: FilePath | None = Field(
        default=None, description="The French dose's weighting"
    )
    uhp_curve_file: FilePath | None = Field(default=None, description="The UHP meter's weighting")


class PointDetails(Section):
    customer: Paragraph | None = Field(default=None, description="The customer's name")
    agreement: Paragraph | None = Field(default=None, description="The connection agreement")
    voltage_ratio: Paragraph | None = Field(
        default=None, description='The voltage transformers, such as "115 kV / 115 V, class 0.3"'
    )
    current_ratio: Paragraph | None = Field(
        default=None, description='The current transformers, such as "1200 / 5 A, class 0.3"'
    )


class SiteDetails(Section):
    address: Paragraph | None = Field(default=None, description="The site's address")
    author: Paragraph | None = Field(default=None, description="Who signs the report")
    calibrated: Day | None = Field(default=None, description="When the instrument was calibrated")


class Point(Section):
    name: PointName = Field(description="The load's name in every record")
    nominal_v: Positive = Field(description="Nominal rms volts, line to neutral")
    base_va: Positive | None = Field(default=None, description="The per-unit base, for each phase")
    connection: Connection = Field(
        default="wye", description='"wye" for voltages to neutral, or "delta" for line to line'
    )
    exports: StrictBool = Field(default=False, description="Power may flow out of the load")
    v1: Phases = Field(default=(), description="The voltage on the supply side of the feeder")
    v2: Phases = Field(description='The load\'s voltage: { channel = "Dev1/ai1", scale = 15000 }')
    i: Phases = Field(default=(), description="The current into the load")
    thevenin: Thevenin = Field(default=Thevenin(), description="The supply's impedance")
    transfer_coefficient: Positive | None = Field(
        default=None, description="Refers flicker to the far side of a transformer"
    )
    background_pst: NonNegative | None = Field(
        default=None, description="Other flicker on that far side"
    )
    limits: Limits = Field(default=Limits(), description="Limits for events and the report")
    events: Events = Field(default=Events(), description="What counts as a disturbance")
    spectrum: SpectrumSection = Field(
        default=SpectrumSection(), description="Interharmonics and earlier indices"
    )
    report: PointDetails = Field(default=PointDetails(), description="For the report's first page")

    @property
    def channels(self) -> tuple[Channel, ...]:
        """In the order of a block's rows: every phase of v2, then of i, then of v1."""
        return self.v2 + self.i + self.v1

    @model_validator(mode="after")
    def _has_one_or_three_phases(self) -> Self:
        delta, count = self.connection == "delta", len(self.v2)
        if delta and count not in (1, 2, 3):
            raise Conflict(f"has {count} channels; give AB, BC and optionally CA", "v2")
        if not delta and count not in (1, 3):
            raise Conflict(
                f"has {count} channels; give one, or three for three phases; "
                'or for voltages between lines, set connection = "delta"',
                "v2",
            )
        if delta and count == 1 and self.i:
            raise Conflict(
                "cannot be paired with one line-to-line voltage; give v2 as AB and BC, "
                "and i as A and C, or remove i",
                "i",
            )
        three_wire = delta and count > 1
        for role, channels, two in (("i", self.i, "A and C"), ("v1", self.v1, "AB and BC")):
            if len(channels) not in ((0, 2, 3) if three_wire else (0, count)):
                fix = f"give {two}, or all three" if three_wire else "give each the same phases"
                raise Conflict(f"has {len(channels)} and v2 has {count} channels; {fix}", role)
        names = [channel.channel for channel in self.channels]
        if (repeat := _first_repeat([name.lower() for name in names])) is not None:
            raise Conflict(f"uses {names[repeat]} twice; give each signal its own input")
        return self

    @model_validator(mode="after")
    def _has_what_its_method_needs(self) -> Self:
        method, fault = self.thevenin.method, self.thevenin.fault(self.base_va)
        if fault == "no ohms":
            raise Conflict(
                f'method "{method}" needs initial_ohm = [R, X]; add it, or use "regression"',
                "thevenin",
            )
        if fault == "zero ohms":
            raise Conflict("is zero, which hides the load's flicker", "thevenin", "initial_ohm")
        if fault == "no base":
            raise Conflict('is missing; method "threshold" needs it for threshold_pu', "base_va")
        if self.thevenin.reference_ohm and not self.i:
            raise Conflict("needs the current; add i, or remove it", "thevenin", "reference_ohm")
        return self


class CurveKeys(Section):
    secret_key_file: FilePath = Field(description="The service's key, from `flickerd keygen`")
    allowed_keys: Annotated[tuple[KeyOrPath, ...], _OneOrMore] = Field(
        description="Z85 public keys, or paths of key files"
    )


class Publish(Section):
    bind: Endpoint = Field(default=DEFAULT_BIND, description="Where records are published")
    query: Endpoint | None = Field(default=None, description="Where history is asked for")
    curve: CurveKeys | None = Field(
        default=None, description="Encrypts both sockets, and limits who connects"
    )
    allow_unencrypted: StrictBool = Field(
        default=False, description="Serve the network without CURVE"
    )

    @model_validator(mode="before")
    @classmethod
    def _default_query_goes_with_default_bind(cls, data: Any) -> Any:
        # Someone who moved `bind` may be running a second service, which must not take 5557.
        if isinstance(data, dict) and data.get("bind", DEFAULT_BIND) == DEFAULT_BIND:
            return {"query": DEFAULT_QUERY, **data}
        return data

    @model_validator(mode="after")
    def _sockets_differ(self) -> Self:
        if self.query == self.bind and not self.bind.endswith("*"):
            raise Conflict("is the same as bind; give each socket its own port", "query")
        return self


class StoreSection(Section):
    directory: FilePath = Field(description="Where results are kept")
    retention_days: Positive | None = Field(
        default=None, le=36_500, description="Delete older records"
    )


class Clock(Section):
    settle_s: Number = Field(
        default=60, ge=0, le=3600, description="The wait before the first interval"
    )
    start: Moment | None = Field(
        default=None, description="Simulation only: the first sample's time"
    )


class Log(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = Field(
        default="info", description="The least severe message that is logged"
    )


class MetricsSection(Section):
    bind: ListenAddress = Field(default="127.0.0.1:9556", description="Where Prometheus scrapes")
    allow_unencrypted: StrictBool = Field(default=False, description="Serve other machines")


class WebTls(Section):
    cert_file: FilePath = Field(description="The page's PEM certificate, with any chain")
    key_file: FilePath = Field(description="Its private key, with no passphrase")


class WebSection(Section):
    bind: ListenAddress = Field(default="127.0.0.1:8556", description="Where the page is served")
    hosts: Annotated[tuple[HostName, ...], _OneOrMore] = Field(
        default=(), description="The names by which browsers may ask for it"
    )
    tls: WebTls | None = Field(default=None, description="Serves HTTPS")
    password_file: FilePath | None = Field(default=None, description="Holds the page's password")
    allow_unencrypted: StrictBool = Field(
        default=False, description="Serve other machines without TLS and a password"
    )


class ModbusSection(Section):
    bind: ListenAddress = Field(default="127.0.0.1:5020", description="Where Modbus TCP is served")
    allow_unencrypted: StrictBool = Field(default=False, description="Serve other machines")


class RecordingSection(Section):
    directory: FilePath = Field(description="Where raw samples are kept")
    max_mb: Positive = Field(
        default=10_000, description="The oldest files go when this size is reached"
    )
    file_s: Positive = Field(default=600, description="The length of each file")


class Config(Section):
    site: Text = Field(description='The site\'s name in every record, as in site = "north"')
    time_zone: TimeZone | None = Field(
        default=None, description='Local time for reports and screens, such as "Europe/Berlin"'
    )
    grid: Grid = Field(description="A [grid] section with mains_hz and lamp_v")
    card: Annotated[tuple[Card, ...], _OneOrMore] = Field(description="A [[card]] for each card")
    point: Annotated[tuple[Point, ...], _OneOrMore] = Field(description="A [[point]] for each load")
    publish: Publish = Field(default=Publish(), description="The ZeroMQ sockets")
    store: StoreSection = Field(description="The database of results")
    clock: Clock = Field(default=Clock(), description="When measuring starts")
    log: Log = Field(default=Log(), description="The log")
    metrics: MetricsSection | None = Field(
        default=None, description="Turns the Prometheus endpoint on"
    )
    recording: RecordingSection | None = Field(default=None, description="Turns raw recording on")
    report: SiteDetails = Field(default=SiteDetails(), description="For the report's first page")
    web: WebSection = Field(default=WebSection(), description="For `flickerd web`")
    modbus: ModbusSection = Field(default=ModbusSection(), description="For `flickerd modbus`")

    def points_on(self, card: Card) -> tuple[Point, ...]:
        return tuple(point for point in self.point if self.card_of(point).device == card.device)

    def card_of(self, point: Point) -> Card:
        return _holders(point.v2[0], self.card)[0]

    def inputs_of(self, card: Card) -> list[str]:
        """The card's inputs in use, in the order of the rows of its blocks."""
        points = self.points_on(card)
        return list(dict.fromkeys(each.channel for point in points for each in point.channels))

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        for key, sections in (("card", self.card), ("point", self.point)):
            if not sections:
                raise Conflict(f"is empty; add a [[{key}]] section", key)
        if (repeat := _first_repeat([card.device.lower() for card in self.card])) is not None:
            message = "repeats an earlier card's name; rename one of the two in NI's driver"
            raise Conflict(message, "card", repeat, "device")
        if (repeat := _first_repeat([point.name for point in self.point])) is not None:
            message = "repeats an earlier point's name; give each point its own"
            raise Conflict(message, "point", repeat, "name")
        return self

    @model_validator(mode="after")
    def _points_fit_their_cards(self) -> Self:
        for index, point in enumerate(self.point):
            for role in ("v2", "i", "v1"):
                for channel in getattr(point, role):
                    if problem := _misfit(point, channel, self.card):
                        raise Conflict(problem, "point", index, role)
        for index, card in enumerate(self.card):
            if not self.points_on(card):
                raise Conflict("has no point on it; add one, or remove the card", "card", index)
        return self


def _holders(channel: Channel, cards: Sequence[Card]) -> list[Card]:
    """A module that is configured as a card of its own comes before its chassis."""
    found = [card for card in cards if card.spelling_of(channel.device) == channel.device]
    return sorted(found, key=lambda card: card.device != channel.device)


def _misfit(point: Point, channel: Channel, cards: Sequence[Card]) -> str | None:
    if not (holders := _holders(channel, cards)):
        return (
            f"{channel.channel} is on no configured card; "
            f"use {' or '.join(card.device for card in cards)}, "
            f'or add a [[card]] with device = "{re.sub("Mod[0-9]+$", "", channel.device)}"'
        )
    if holders[0] != (card := _holders(point.v2[0], cards)[0]):
        return (
            f"{channel.channel} is not on {card.device} with the rest of the point; "
            "cards do not sample in step, so wire the whole point to one"
        )
    return None
