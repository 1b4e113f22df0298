"""The schema of every message: what is published, stored, exported and printed as JSON."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from flickerd.errors import InputError

__all__ = [
    "STORED_TOPICS",
    "TOPICS",
    "Cycles",
    "Direction",
    "Event",
    "Flicker",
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

Phase = Literal["a", "b", "c", "positive"]
Direction = Literal["downstream", "upstream", "both", "none"]
State = Literal["starting", "settling", "measuring", "degraded"]
STORED_TOPICS = ("flicker", "plt", "event", "spectrum")
TOPICS = (*STORED_TOPICS, "cycles", "live", "status")


class Part(BaseModel):
    # A later release may add fields, and an older subscriber must keep them.
    model_config = ConfigDict(
        extra="allow", serialize_by_alias=True, validate_by_name=True, ser_json_inf_nan="null"
    )


class Header(Part):
    """`site`, `run` and `seq` are filled in last, by `Stamper`."""

    schema_version: int = Field(default=1, alias="schema")
    topic: str
    site: str = ""
    point: str
    phase: Phase | None = None
    run: str = ""
    seq: int = 0
    start: datetime
    end: datetime


class Impedance(Part):
    method: Literal["regression", "threshold", "fixed"]
    r_ohm: float | None = None
    x_ohm: float | None = None
    r_pu: float | None = None
    x_pu: float | None = None
    uncertainty_pct: float | None = None
    state: Literal["initial", "tracking", "stale", "fixed"]


class Line(Part):
    r_ohm: float
    x_ohm: float


class Referred(Part):
    dfl: float | None = None
    emission: float | None = None
    tfl: float | None = None


class Flicker(Header):
    topic: Literal["flicker"] = "flicker"
    pst: float | None = None
    pinst_max: float | None = None
    tfl: float | None = None
    dfl: float | None = None
    pst_from_rms: float | None = None
    emission: float | None = None
    background: float | None = None
    direction: Direction | None = None
    pst_v1: float | None = None
    pst_i: float | None = None
    pst_drop: float | None = None
    thevenin: Impedance | None = None
    line: Line | None = None
    referred: Referred | None = None
    v2_rms: float | None = None
    i_rms: float | None = None
    p_w: float | None = None
    q_var: float | None = None
    frequency_hz: float | None = None
    measured_s: float | None = None
    flags: list[str] = []
    cautions: list[str] = []


class Plt(Header):
    topic: Literal["plt"] = "plt"
    pst: float | None = None
    tfl: float | None = None
    dfl: float | None = None
    emission: float | None = None
    background: float | None = None
    intervals: int
    flags: list[str] = []
    cautions: list[str] = []


class Event(Header):
    """Each kind fills the details that it has."""

    topic: Literal["event"] = "event"
    kind: str
    message: str = ""
    count: int = 1
    duration_s: float | None = None
    test: str | None = None
    samples: int | None = None
    channel: str | None = None
    extreme_pct: float | None = None
    quantity: str | None = None
    value: float | None = None
    limit: float | None = None
    before_ohm: tuple[float, float] | None = None
    after_ohm: tuple[float, float] | None = None
    step_s: float | None = None
    code: int | None = None
    reason: str | None = None


class Spectrum(Header):
    """A part that is switched off is null."""

    topic: Literal["spectrum"] = "spectrum"
    components: list[float] | None = None
    groups: list[float] | None = None
    subgroups: list[float] | None = None
    pairs: list[float] | None = None
    magnitude_group: float | None = None
    pair_sum_group: float | None = None
    phasor_group: float | None = None
    pst_scaled: float | None = None
    pst_modelled: float | None = None
    dominant_hz: float | None = None
    envelope: dict[str, Any] | None = None
    interharmonics: dict[str, Any] | None = None
    histograms: dict[str, Any] | None = None
    legacy: dict[str, Any] | None = None
    curves: dict[str, str] | None = None
    flags: list[str] = []


class Cycles(Header):
    topic: Literal["cycles"] = "cycles"
    v2_rms: list[float | None]
    v1_rms: list[float | None] | None = None
    i_rms: list[float | None] | None = None
    p_w: list[float | None] | None = None
    q_var: list[float | None] | None = None
    frequency_hz: list[float | None]
    equivalent_v: list[float | None] | None = None
    pinst: list[float | None] | None = None


class Live(Header):
    topic: Literal["live"] = "live"
    v2_rms: float | None = None
    v1_rms: float | None = None
    i_rms: float | None = None
    p_w: float | None = None
    q_var: float | None = None
    frequency_hz: float | None = None
    pinst: float | None = None
    pst: float | None = None
    tfl: float | None = None
    dfl: float | None = None
    thevenin: Impedance | None = None
    over_bound: dict[str, float] | None = None


class Status(Header):
    topic: Literal["status"] = "status"
    state: State
    reason: str | None = None
    warnings: list[str] = []
    counters: dict[str, int] = {}
    backlog_s: float | None = None
    clock_offset_s: float | None = None
    clock_synchronised: bool | None = None
    last_seq: dict[str, int] = {}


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
