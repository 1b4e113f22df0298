"""The options of `flickerd analyze`, checked before any file is read."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, field_validator

from flickerd._base.blocks import to_ns
from flickerd._base.period import moment
from flickerd.config.schema import Limits, Method, Section
from flickerd.errors import InputError
from flickerd.records import STORED_TOPICS, topics_in
from flickerd.sources.files.csv.cells import read_number
from flickerd.sources.files.recording import MAX_VALUE, TIME_RANGE_NS, Hints

_TOPICS = (*STORED_TOPICS, "cycles", "live")
_Size = Annotated[float, Field(gt=0, lt=MAX_VALUE)]
_Ohm = Annotated[float, Field(ge=0, lt=MAX_VALUE)]


class AnalysisOptions(Section):
    files: list[Path]
    v1: str | None
    v2: str | None
    i: str | None
    p: str | None
    q: str | None
    rms: bool
    start: datetime | None
    rate_hz: _Size | None
    mains_hz: Literal[50, 60] | None
    lamp_v: Literal[120, 230] | None
    nominal_v: _Size | None
    base_va: _Size | None
    thevenin: Method | None
    initial_ohm: tuple[_Ohm, _Ohm] | None
    settle_s: Annotated[float, Field(ge=0, le=86_400)] | None
    config: Path | None
    point: list[str] | None
    topics: frozenset[str]
    as_json: bool
    report: Path | None
    limits: Limits | None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "AnalysisOptions":
        parsed = {
            "topics": topics_in(options["topics"], _TOPICS),
            "start": moment("--start", options["start"]),
        }
        try:
            call = cls.model_validate({**options, **parsed})
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0])
            message = problem["msg"].removeprefix("Value error, ").replace("Input", "it", 1)
            if problem["type"] == "extra_forbidden":
                message = f"{problem['loc'][-1]} is not pst, plt, emission_pst or emission_plt"
            raise InputError(f"--{name.replace('_', '-')} {options[name]}: {message}.") from None
        if conflict := call._conflict():
            raise InputError(conflict)
        return call

    @field_validator("limits", mode="before")
    @classmethod
    def _read_limits(cls, text: str | None) -> dict[str, object] | None:
        if text is None:
            return None
        items = [item.rpartition("=") for item in text.lower().replace(" ", "").split(",")]
        return {
            key.replace("-", "_") or "preset": read_number(value) or value
            for key, _, value in items
        }

    def _conflict(self) -> str | None:
        if self.start and to_ns(self.start) not in TIME_RANGE_NS:
            return f"--start {self.start:%Y-%m-%d}: give a time in the years 1900 to 2199."
        if self.thevenin == "fixed" and self.initial_ohm == (0, 0):
            return "--initial-ohm 0 0 would hide the load's flicker. Give the supply's impedance."
        if self.point and not self.config:
            return "--point names a point of a configuration. Give --config FILE too."
        if self.topics & {"cycles", "live"} and not self.as_json:
            return "The topics cycles and live do not fit a table. Add --json."
        if self.rms and (self.v1 or self.topics - {"flicker", "plt", "event"}):
            return "--v1 and the topics spectrum, cycles and live need waveforms, not --rms."
        if (self.p or self.q) and not self.rms:
            return (
                "--p and --q name columns of an rms log. Add --rms, or give the current with --i."
            )
        if self.report and (self.report.is_dir() or not self.report.parent.is_dir()):
            return f"--report {self.report}: give a file name in a directory that exists."
        if self.report and self.report.exists() and self.report.suffix.lower()[:4] != ".htm":
            return f"--report {self.report} would overwrite that file. Give a name ending in .html."
        return None

    @property
    def hints(self) -> Hints:
        return Hints(self.rate_hz, to_ns(self.start) if self.start else None)
