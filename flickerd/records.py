"""The schema of every message: what is published, stored, exported and printed as JSON."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from enum import StrEnum
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from flickerd.errors import InputError

__all__ = [
    "STORED_TOPICS",
    "TOPICS",
    "Caution",
    "Cycles",
    "Direction",
    "Event",
    "EventKind",
    "Flag",
    "Flicker",
    "Hardware",
    "Header",
    "Impedance",
    "Line",
    "Live",
    "Phase",
    "Plt",
    "Record",
    "Referred",
    "Spectrum",
    "State",
    "Status",
    "parse",
]

Phase = Literal["a", "b", "c", "ab", "bc", "ca", "positive"]
Direction = Literal["downstream", "upstream", "both", "none"]
State = Literal["starting", "settling", "measuring", "degraded"]
STORED_TOPICS = ("flicker", "plt", "event", "spectrum")
TOPICS = (*STORED_TOPICS, "cycles", "live", "status")
# What the service gives in both `flicker` and `plt`.
SEVERITIES = (
    *("pst", "tfl", "dfl", "emission"),
    *("emission_low", "emission_high", "emission_reference", "background"),
)


# The records hold these as plain strings, so that a subscriber accepts a later release's names.
class Flag(StrEnum):
    """A reason to leave an interval out of statistics."""

    GAP = "gap"
    DIP = "dip"
    SWELL = "swell"
    INTERRUPTION = "interruption"
    CLIPPED = "clipped"
    PARTIAL = "partial"
    CLOCK = "clock"
    FLAGGED = "flagged"


class Caution(StrEnum):
    """A reason to doubt some of an interval's values."""

    IMPEDANCE_UNSETTLED = "impedance_unsettled"
    FAST_FLUCTUATION = "fast_fluctuation"
    WIRING = "wiring"
    NO_CURRENT = "no_current"


class EventKind(StrEnum):
    """What an `event` record reports."""

    MISSED_SAMPLES = "missed_samples"
    GAP = "gap"
    DIP = "dip"
    SWELL = "swell"
    INTERRUPTION = "interruption"
    CLIPPING = "clipping"
    WIRING = "wiring"
    IMPEDANCE_CHANGE = "impedance_change"
    LIMIT = "limit"
    CARD_ERROR = "card_error"
    RESTART = "restart"
    CLOCK_STEP = "clock_step"
    RAPID_CHANGE = "rapid_change"
    SETTINGS = "settings"
    NOT_STORED = "not_stored"


# These can come with every interval, and would crowd the others out of a list.
RECURRING_KINDS = (EventKind.LIMIT, EventKind.RAPID_CHANGE)
FLAG_OF_EVENT = {
    EventKind.GAP: Flag.GAP,
    EventKind.MISSED_SAMPLES: Flag.GAP,
    EventKind.DIP: Flag.DIP,
    EventKind.SWELL: Flag.SWELL,
    EventKind.INTERRUPTION: Flag.INTERRUPTION,
    EventKind.CLIPPING: Flag.CLIPPED,
}


def _null(description: str) -> Any:
    return Field(default=None, description=description)


class Part(BaseModel):
    """The base of every record, and of every object inside one."""

    # A later release may add fields, and an older subscriber must keep them.
    model_config = ConfigDict(
        extra="allow",
        serialize_by_alias=True,
        validate_by_name=True,
        ser_json_inf_nan="null",
        defer_build=True,
    )


class Header(Part):
    """What every record has. The service fills in `site`, `run` and `seq` as it sends it."""

    schema_version: int = Field(
        default=1,
        alias="schema",
        description="Raised only by a change that would break a subscriber",
    )
    topic: str
    site: str = Field(default="", description="The configuration's `site`")
    point: str = Field(description="The point's name")
    phase: Phase | None = _null("Null on a single-phase point")
    run: str = Field(default="", description="New at each start of the service")
    seq: int = Field(
        default=0,
        description="From 1 for each topic and point; stored topics go on across restarts",
    )
    start: datetime = Field(description="UTC")
    end: datetime = Field(description="UTC")


class Impedance(Part):
    """The Thévenin impedance of the supply, seen from v2."""

    method: Literal["regression", "threshold", "fixed"] = Field(description="How it is found")
    r_ohm: float | None = _null("Resistance")
    x_ohm: float | None = _null("Reactance")
    r0_ohm: float | None = _null("Zero-sequence resistance, where such current flows")
    x0_ohm: float | None = _null("Zero-sequence reactance, where such current flows")
    r_pu: float | None = _null("On `nominal_v` and `base_va`")
    x_pu: float | None = _null("On `nominal_v` and `base_va`")
    uncertainty_pct: float | None = _null("A radius about the estimate, at two standard deviations")
    state: Literal["initial", "tracking", "stale", "fixed"] = Field(
        description="`initial` is not yet measured, and `stale` not lately"
    )


class Line(Part):
    """The impedance of the feeder between v1 and v2."""

    r_ohm: float = Field(description="Resistance")
    x_ohm: float = Field(description="Reactance")


class Referred(Part):
    """Flicker on the far side of a transformer."""

    dfl: float | None = _null("Times the transfer coefficient")
    emission: float | None = _null("Times the transfer coefficient")
    emission_low: float | None = _null("Times the transfer coefficient")
    emission_high: float | None = _null("Times the transfer coefficient")
    tfl: float | None = _null("`dfl` and `background_pst`, by the cubic law")


class Flicker(Header):
    """One ten-minute interval, with its average levels. What cannot be computed is null."""

    topic: Literal["flicker"] = "flicker"
    pst: float | None = _null("The standard meter on the v2 waveform")
    pinst_max: float | None = _null("The highest Pinst of v2")
    tfl: float | None = _null("Total flicker level: the meter on v2's cycle rms")
    dfl: float | None = _null("Discriminated flicker level: this load's part of `tfl`")
    pst_from_rms: float | None = _null("Only from `analyze --rms`: an estimate of Pst")
    emission: float | None = _null("This load's own Pst, from waveforms")
    emission_low: float | None = _null("With `emission_high`, holds the truth 19 times in 20")
    emission_high: float | None = _null("The upper bound of `emission`")
    emission_reference: float | None = _null("This load's own Pst through `reference_ohm`")
    background: float | None = _null("Everyone else's Pst, from waveforms")
    direction: Direction | None = _null("`downstream` is this load")
    pst_v1: float | None = _null("The standard meter on v1")
    pst_i: float | None = _null("The standard meter on i")
    pst_drop: float | None = _null("The standard meter on v1 − v2")
    thevenin: Impedance | None = _null("The source impedance at the interval's end")
    line: Line | None = _null("The impedance between v1 and v2")
    referred: Referred | None = _null("On the far side of a transformer")
    v2_rms: float | None = _null("Voltage at the load, V")
    i_rms: float | None = _null("Current into the load, A")
    p_w: float | None = _null("Fundamental active power into the load")
    q_var: float | None = _null("Fundamental reactive power; positive when inductive")
    frequency_hz: float | None = _null("Mains frequency")
    measured_s: float | None = _null("How much of the interval was metered")
    flags: list[str] = Field(
        default_factory=list, description="Reasons to leave the interval out of statistics"
    )
    cautions: list[str] = Field(
        default_factory=list, description="Reasons to doubt some of the values"
    )
    clipped_signals: list[str] = Field(
        default_factory=list, description="Which of v2, i and v1 caused the flag `clipped`"
    )
    wiring_affects: list[str] | None = _null(
        "With the caution `wiring`: which of `pst`, `emission`, `thevenin` and `line` are in doubt"
    )


class Plt(Header):
    """Two hours, from an even hour of UTC."""

    topic: Literal["plt"] = "plt"
    pst: float | None = _null("Plt: the cubic mean of `pst`")
    tfl: float | None = _null("The cubic mean of `tfl`")
    dfl: float | None = _null("The cubic mean of `dfl`")
    pst_from_rms: float | None = _null("The cubic mean of `pst_from_rms`")
    emission: float | None = _null("The cubic mean of `emission`")
    emission_low: float | None = _null("The cubic mean of `emission_low`")
    emission_high: float | None = _null("The cubic mean of `emission_high`")
    emission_reference: float | None = _null("The cubic mean of `emission_reference`")
    background: float | None = _null("The cubic mean of `background`")
    intervals: int = Field(description="How many went in; twelve when whole")
    flags: list[str] = Field(
        default_factory=list, description="Those of its intervals; `partial` with under twelve"
    )
    cautions: list[str] = Field(default_factory=list, description="Those of its intervals")
    clipped_signals: list[str] = Field(default_factory=list, description="Those of its intervals")
    wiring_affects: list[str] | None = _null("Those of its intervals")


class Hardware(Part):
    """A card or module, as the driver knows it."""

    device: str = Field(description="The driver's name for it")
    model: str = Field(description="Such as USB-6356")
    serial: str = Field(description="In hexadecimal, as on its label")


class Event(Header):
    """Something that happened. Each kind fills the details that it has."""

    topic: Literal["event"] = "event"
    kind: str = Field(description="Such as `gap` or `dip`; later releases may add kinds")
    message: str = Field(default="", description="For people; its wording may change")
    count: int = Field(default=1, description="Occurrences merged into this event")
    duration_s: float | None = _null("Summed over the occurrences")
    test: str | None = _null("`derivative`, `phase` or `counter`")
    samples: int | None = _null("How many were missed, if known")
    channel: str | None = _null("The signal that clipped")
    extreme_pct: float | None = _null("The farthest rms from nominal, in % of nominal")
    quantity: str | None = _null("What went over its limit")
    value: float | None = _null("Its value")
    limit: float | None = _null("Its limit")
    before_ohm: tuple[float, float] | None = _null("R and X before the change")
    after_ohm: tuple[float, float] | None = _null("R and X after the change")
    step_s: float | None = _null("The clock's step; positive is forward")
    code: int | None = _null("The driver's error code")
    reason: str | None = _null("What caused a gap, a restart, a card error or a `settings` event")
    ongoing: bool | None = _null(
        "True at the onset of a long disturbance; its end has an event too"
    )
    change_pct: float | None = _null("A rapid change's largest deviation, in % of nominal")
    steady_pct: float | None = _null("The difference of the steady levels, in % of nominal")
    by_size: dict[str, int] | None = _null("How many rapid changes, by whole % of `change_pct`")
    release: str | None = _null("The version of flickerd")
    hardware: list[Hardware] | None = _null("The card, or each module in use")
    settings: dict[str, Any] | None = _null("Every setting that affects a number, by its key")


class Spectrum(Header):
    """What kind of flicker one interval had. A part that is switched off is null."""

    topic: Literal["spectrum"] = "spectrum"
    components: list[float] | None = _null("Volts rms in each 5 Hz bin")
    groups: list[float] | None = _null("Interharmonic groups, volts rms")
    subgroups: list[float] | None = _null("Centred interharmonic subgroups, volts rms")
    pairs: list[float] | None = _null("The seven M values, per unit of the fundamental")
    magnitude_group: float | None = _null("Weighted magnitudes, per unit")
    pair_sum_group: float | None = _null("Weighted sums of each pair's magnitudes, per unit")
    phasor_group: float | None = _null("Weighted M values, per unit")
    pst_scaled: float | None = _null("Pst estimated from `phasor_group`")
    pst_modelled: float | None = _null("Pst estimated from each window's M values")
    dominant_hz: float | None = _null("The envelope's largest peak")
    envelope: dict[str, Any] | None = _null("The envelope's spectrum")
    interharmonics: dict[str, Any] | None = _null("Maxima, and the base for percentages")
    histograms: dict[str, Any] | None = _null("The distribution of Pinst on each channel")
    legacy: dict[str, Any] | None = _null("Earlier indices, none of which is Pst")
    curves: dict[str, str] | None = _null("The name of each curve used")
    flags: list[str] = Field(default_factory=list, description="Those of the interval")


class Cycles(Header):
    """One value for each mains cycle of one read."""

    topic: Literal["cycles"] = "cycles"
    v2_rms: list[float | None] = Field(description="Voltage at the load, V")
    v1_rms: list[float | None] | None = _null("Voltage on the supply side, V")
    i_rms: list[float | None] | None = _null("Current into the load, A")
    p_w: list[float | None] | None = _null("Fundamental active power into the load")
    q_var: list[float | None] | None = _null("Fundamental reactive power; positive when inductive")
    frequency_hz: list[float | None] = Field(description="Mains frequency")
    equivalent_v: list[float | None] | None = _null(
        "The voltage that this load alone would cause, V"
    )
    pinst: list[float | None] | None = _null("Instantaneous flicker of v2")


class Live(Header):
    """One second of signal."""

    topic: Literal["live"] = "live"
    v2_rms: float | None = _null("Voltage at the load, V")
    v1_rms: float | None = _null("Voltage on the supply side, V")
    i_rms: float | None = _null("Current into the load, A")
    p_w: float | None = _null("Fundamental active power into the load")
    q_var: float | None = _null("Fundamental reactive power; positive when inductive")
    frequency_hz: float | None = _null("Mains frequency")
    pinst: float | None = _null("The highest of this second")
    pst: float | None = _null("So far in this interval")
    tfl: float | None = _null("So far in this interval")
    dfl: float | None = _null("So far in this interval")
    thevenin: Impedance | None = _null("The source impedance now")
    over_bound: dict[str, float] | None = _null(
        "By margin, the share of steps over the derivative test"
    )


class Status(Header):
    """The health of one point, each second of wall time."""

    topic: Literal["status"] = "status"
    state: State = Field(description="`degraded` comes with a reason")
    reason: str | None = _null("Why the service is degraded")
    warnings: list[str] = Field(
        default_factory=list,
        description="Problems of wiring, clock or store that do not stop measuring",
    )
    counters: dict[str, int] = Field(
        default_factory=dict, description="For the card and the store, since the start"
    )
    backlog_s: float | None = _null("Signal that is waiting to be metered")
    clock_offset_s: float | None = _null("The system clock less the samples' time")
    clock_synchronised: bool | None = _null("Whether the system clock is synchronised")
    last_seq: dict[str, int] = Field(
        default_factory=dict, description="The newest `seq` of each stored topic of this point"
    )


Record = Flicker | Plt | Event | Spectrum | Cycles | Live | Status


def parse(data: str | bytes) -> Record:
    """The typed record in one JSON object."""
    return _any_record().validate_json(data)


def topics_in(names: str | Iterable[str], known: Sequence[str] = TOPICS) -> tuple[str, ...]:
    """The topics in a list, or in text with commas. Raises InputError for any not in `known`."""
    listed = names.split(",") if isinstance(names, str) else names
    topics = tuple(dict.fromkeys(name.strip().lower() for name in listed if name.strip()))
    wrong = [repr(topic) for topic in topics if topic not in known]
    if wrong or not topics:
        cause = f"The topic {wrong[0]} is not to be had here" if wrong else "No topic is named"
        raise InputError(f"{cause}. Choose from {', '.join(known)}.")
    return topics


@cache
def _any_record() -> TypeAdapter[Record]:
    return TypeAdapter(Annotated[Record, Field(discriminator="topic")])
