"""The options of an analysis, checked before any file is read."""

import difflib
from collections.abc import Mapping, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, TypedDict
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, PositiveInt, StrictBool, StrictInt

from flickerd._base.blocks import to_ns
from flickerd._base.period import moment, zone_of
from flickerd.config.load import load
from flickerd.config.schema import Limits, Method
from flickerd.config.values import Connection, NonNegative, NonZeroOhms, TimeZone
from flickerd.errors import InputError
from flickerd.measure.settings import MeterSettings, Size, checked
from flickerd.records import STORED_TOPICS, topics_in
from flickerd.sources.files.csv.cells import read_number
from flickerd.sources.files.recording import TIME_RANGE_NS, Hints

PathName = str | PathLike[str]
Channels = str | int | Sequence[str | int]
_Ohms = tuple[NonNegative, NonNegative]
_Jobs = Annotated[int, Field(ge=1, le=1024)]
_Address = Annotated[str, Field(min_length=1)]
_TOPICS = (*STORED_TOPICS, "cycles", "live")
_METER_NUMBERS = ("mains_hz", "lamp_v", "nominal_v", "base_va", "settle_s")
_ONLY_OF_LOGS = {"pst_log", "stamps", "flags"}
_ALSO_OF_LOGS = {"v2", "connection", "observation", "start", "time_zone", "config", "point"}
_ALSO_OF_LOGS |= {"topics", "report", "limits"}


class Keywords(TypedDict, total=False):
    """The keywords of `flickerd.analyze`: the command's flags. None is the same as leaving out."""

    v1: Channels | None
    v2: Channels | None
    i: Channels | None
    p: Channels | None
    q: Channels | None
    connection: str | None
    exports: bool | None
    rms: bool
    pst_log: bool
    stamps: str | None
    flags: Channels | None
    observation: int | str | None
    start: str | date | None
    time_zone: str | ZoneInfo | None
    rate_hz: float | str | None
    mains_hz: int | str | None
    lamp_v: int | str | None
    nominal_v: float | str | None
    base_va: float | str | None
    thevenin: str | None
    initial_ohm: complex | Sequence[float] | str | None
    reference_ohm: complex | Sequence[float] | str | None
    settle_s: float | str | None
    config: PathName | None
    point: str | Sequence[str] | None
    topics: str | Sequence[str] | None
    report: PathName | None
    limits: str | Mapping[str, str | float] | None
    jobs: int | str | None
    scheduler: str | None


class AnalysisOptions:
    """The keywords, each in one form. Raises InputError for any that is wrong."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        known = Keywords.__annotations__
        if unknown := [name for name in keywords if name not in known]:
            nearest = difflib.get_close_matches(unknown[0], known, n=1, cutoff=0)[0]
            raise InputError(f"There is no option {unknown[0]!r}. The nearest is `{nearest}`.")
        given = {name: _plain(value) for name, value in keywords.items() if value is not None}

        def take(name: str, kind: Any, parse: Any = lambda value: value) -> Any:
            value = given.get(name)
            return None if value is None else checked(name, parse(value), kind, value)

        self.v1, self.v2, self.i, self.p, self.q = (
            take(role, str | tuple[str | StrictInt, ...], _channels)
            for role in ("v1", "v2", "i", "p", "q")
        )
        self.connection: Connection | None = take("connection", Connection)
        self.rms = bool(take("rms", StrictBool))
        self.pst_log = bool(take("pst_log", StrictBool))
        self.stamps: str | None = take("stamps", Literal["start", "end"])
        self.flags = take("flags", str | tuple[str | StrictInt, ...], _channels)
        self.config: Path | None = take("config", Path)
        self.time_zone: str | None = take("time_zone", TimeZone, _zone_name)
        if self.config and not self.time_zone:
            self.time_zone = load(self.config).time_zone
        start = moment("start", given.get("start"), zone_of(self.time_zone))
        if start and to_ns(start) not in TIME_RANGE_NS:
            raise InputError(f"`start` {start:%Y-%m-%d}: give a time in the years 1900 to 2199.")
        self.hints = Hints(
            take("rate_hz", Size, _number),
            to_ns(start) if start else None,
            zone=zone_of(self.time_zone),
            observation=take("observation", PositiveInt),
            voltage=str(
                self.v2.split(",")[0] if isinstance(self.v2, str) else (self.v2 or [""])[0]
            ),
        )
        self.report: Path | None = take("report", Path)
        points = take("point", list[str], _listed) or ()
        self.points = [name.strip() for text in points for name in text.split(",")]
        topics = take("topics", str | list[str]) if "topics" in given else "flicker,plt,event"
        self.topics = frozenset(topics_in(topics, _TOPICS))
        self.method: Method | None = take("thevenin", Method)
        self.initial_ohm: tuple[float, float] | None = take("initial_ohm", _Ohms, _ohms)
        self.reference_ohm: tuple[float, float] | None = take("reference_ohm", NonZeroOhms, _ohms)
        # Those that are fields of MeterSettings, checked by its own types.
        kinds = MeterSettings.__annotations__
        self.meter = {n: take(n, kinds[n], _number) for n in _METER_NUMBERS if n in given}
        if "exports" in given:
            self.meter["exports"] = take("exports", StrictBool)
        if "limits" in given:
            self.meter["limits"] = take("limits", Limits, _limits)
        self.jobs: int | None = take("jobs", _Jobs, str)
        self.scheduler: str | None = take("scheduler", _Address)
        self._check_together()
        self._check_log({name for name, value in given.items() if value is not False})

    def _check_log(self, given: set[str]) -> None:
        if not self.pst_log and (wrong := sorted(given & _ONLY_OF_LOGS)):
            raise InputError(f"`{wrong[0]}` is about another meter's log. Add `pst_log`.")
        if self.pst_log and (wrong := sorted(given - _ONLY_OF_LOGS - _ALSO_OF_LOGS)):
            raise InputError(
                f"`{wrong[0]}` does nothing with `pst_log`, which meters nothing. Leave it out."
            )
        if self.pst_log and self.topics - {"flicker", "plt", "event"}:
            raise InputError("With `pst_log`, the `topics` are flicker, plt and event.")

    def _check_together(self) -> None:
        if self.points and not self.config:
            raise InputError("`point` names a point of a configuration. Give `config` FILE too.")
        if self.rms and (self.v1 or self.topics - {"flicker", "plt", "event"}):
            raise InputError(
                "`v1` and the topics spectrum, cycles and live need waveforms, not `rms`."
            )
        if self.rms and self.reference_ohm:
            raise InputError(
                "`reference_ohm` needs waveforms, as an rms log gives no emission. For DFL through "
                "that impedance, give it as `initial_ohm`."
            )
        if (self.p or self.q) and not self.rms:
            raise InputError(
                "`p` and `q` name columns of an rms log. Add `rms`, or give the current with `i`."
            )
        if self.report:
            check_page("report", self.report)


def check_page(setting: str, path: Path) -> None:
    """Refuses a report's path if it cannot be written, or would overwrite another kind of file."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"`{setting}` {path}: give a file name in a directory that exists.")
    if path.exists() and path.suffix.lower()[:4] != ".htm":
        raise InputError(
            f"`{setting}` {path} would overwrite that file. Give a name ending in .html."
        )


def _plain(value: Any) -> Any:
    """numpy's numbers and arrays as Python's."""
    return value.tolist() if isinstance(value, np.number | np.ndarray) else value


def _number(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else _plain(value)
    except ValueError:
        return value


def _zone_name(value: Any) -> Any:
    return value.key if isinstance(value, ZoneInfo) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _channels(value: Any) -> Any:
    return "none" if value in ([], ()) else (value,) if isinstance(value, int) else value


def _ohms(value: Any) -> Any:
    if isinstance(value, complex | float | int) and not isinstance(value, bool):
        return value.real, value.imag
    parts = value.split() if isinstance(value, str) else value
    return [_number(part) for part in parts] if isinstance(parts, list | tuple) else parts


def _limits(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    items = [item.rpartition("=") for item in value.lower().replace(" ", "").split(",")]
    return {key.replace("-", "_") or "preset": read_number(text) or text for key, _, text in items}
