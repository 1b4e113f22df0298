"""PQDIF's logical layer: observations, with each series joined to its definition and its times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import NS, Floats
from flickerd.sources.files.pqdif.elements import TIMESTAMP, Collection, Damage, read_bodies
from flickerd.sources.files.recording import MAX_VALUE, TIME_RANGE_NS, Recording

# With shared and stepped series counted in full, which take no room in the file.
MAX_POINTS = 1 << 27
MAX_SERIES_POINTS = 1 << 25

_DAY_S, _DAYS_TO_1970 = 86_400, 25_569
_SCALED, _INCREMENT = 2, 4
_MAX_SHARES = 8
_CYCLES = 3
_UNITS = {6: "V", 7: "A"}
_MEASURED = {1: "voltage", 2: "current", 17: "status"}
_PHASES = {1: "a", 2: "b", 3: "c", 4: "n", 5: "ab", 6: "bc", 7: "ca", 8: "res", 9: "res"}
_CALIBRATION = {"tagCalRatio": 1, "tagCalOffset": 0, "tagCalTimeSkew": 0, "tagCalMustUseARCal": 0}


@dataclass(frozen=True)
class Points:
    """A series' numbers as they are stored. The true value is `scale` times one, plus `offset`."""

    stored: NDArray[Any]
    count: int
    scale: float
    offset: float
    # If so, `stored` is how many runs there are, and then each run's count and step.
    stepped: bool
    # Timestamps are read as seconds from this.
    origin_ns: int = 0

    def read(self, part: slice = slice(None)) -> Floats:
        """NaN where there is no usable value."""
        with np.errstate(all="ignore"):
            if self.stepped:
                counts, steps = _runs(self.stored)
                ends = np.cumsum([[0, *counts], [0, *(counts * steps)]], axis=1)
                values = np.interp(np.arange(*part.indices(self.count)), *ends)
            elif (stored := self.stored[: self.count][part]).dtype == TIMESTAMP:
                day, rest_ns = divmod(self.origin_ns, _DAY_S * NS)
                days = stored["days"].astype(float) - _DAYS_TO_1970 - day
                values = days * _DAY_S + stored["seconds"] - rest_ns / NS
            else:
                values = stored.astype(float)
            values = values * self.scale + self.offset
            return np.where(np.abs(values) < MAX_VALUE, values, np.nan)


@dataclass(frozen=True)
class Quantity:
    """One series of one channel, with its times."""

    name: str
    # "a", "ab", "n", "res" and so on; or nothing.
    phase: str
    # "voltage", "current", "status" or nothing.
    measured: str
    unit: str
    # The standard's names less their prefixes, such as "FLKR_PST" and "AVG"; or nothing.
    characteristic: str
    value_type: str
    is_waveform: bool
    # Primary over secondary, where the settings say that it is still to be applied.
    ratio: float
    needs_calibration: bool
    values: Points
    # Seconds from the observation's start.
    times: Points


@dataclass(frozen=True)
class Observation:
    # From 1, in the file's order.
    number: int
    name: str
    source: str
    start_ns: int
    # Whether its times are known to be UTC.
    zoned: bool
    quantities: list[Quantity]


def read_observations(file: Recording) -> Iterator[Observation]:
    """One at a time. A damaged one is warned of and left out, and keeps its number."""
    source, settings, number = None, list[_Settings](), 0
    for tag, contents in read_bodies(file):
        if tag == "tagRecObservation":
            number += 1
            try:
                if isinstance(contents, Damage):
                    raise contents
                if source is None:
                    raise Damage("no data source comes before it")
                yield _Reader(contents, source, settings).observation(number)
            except Damage as damage:
                file.warn(f"Observation {number} is left out, as {damage}.")
        elif isinstance(contents, Damage):
            if tag:
                raise file.error(f"its {tag} is damaged: {contents}. Export it again.")
        elif tag == "tagRecDataSource":
            source, settings = contents, settings if source is None else []
        elif tag == "tagRecMonitorSettings":
            settings.append(_Settings(contents))


def _time_ns(collection: Collection, tag: str) -> int | None:
    value = collection.array(tag)
    if value is None or value.dtype != TIMESTAMP or len(value) != 1:
        return None
    days, seconds = value[0].item()
    if not abs(seconds) < MAX_VALUE:
        return None
    # Writers make the seconds from a fraction of a day, which is good to a microsecond.
    time_ns: int = (days - _DAYS_TO_1970) * _DAY_S * NS + round(seconds * 1e6) * 1000
    return time_ns if time_ns in TIME_RANGE_NS else None


def _runs(stored: NDArray[Any]) -> tuple[Floats, Floats]:
    """The counts and the steps of a stepped series."""
    with np.errstate(invalid="ignore"):
        numbers = stored[:1024].astype(float)
    if not len(numbers) or not 0 <= numbers[0] <= (len(numbers) - 1) // 2:
        raise Damage("a series lacks some of its runs, or has over 511")
    counts, steps = numbers[1 : 1 + 2 * int(numbers[0])].reshape(-1, 2).T
    if not ((counts >= 0) & (counts < MAX_VALUE) & (abs(steps) < MAX_VALUE)).all():
        raise Damage("a series has an impossible count or step")
    return np.floor(counts), steps


def _member(collections: list[Collection], index: float) -> Collection:
    if not 0 <= index < len(collections):
        raise Damage("it refers to a channel or a series that is not there")
    return collections[int(index)]


class _Settings:
    """The monitor's settings from some time on."""

    def __init__(self, body: Collection) -> None:
        self.body, self.effective_ns = body, _time_ns(body, "tagEffective") or 0

    @cached_property
    def channels(self) -> dict[float, Collection]:
        listed = self.body.listed("tagChannelSettingsArray")
        return {setting.number("tagChannelDefnIdx", -1): setting for setting in listed}


class _Reader:
    """Reads one observation against its data source and the settings then in force."""

    def __init__(self, body: Collection, source: Collection, settings: list[_Settings]) -> None:
        if (start_ns := _time_ns(body, "tagTimeStart")) is None:
            raise Damage("it has no start in the years 1900 to 2199")
        self._body, self._source, self._start_ns = body, source, start_ns
        self._channels = body.listed("tagChannelInstances")
        begun = (each for each in reversed(settings) if each.effective_ns <= start_ns)
        in_force = next(begun, settings[0] if settings else _Settings(Collection()))
        self._settings, self._channel_settings = in_force.body, in_force.channels

    def observation(self, number: int) -> Observation:
        quantities = [each for channel in self._channels for each in self._quantities(channel)]
        counts = [quantity.values.count for quantity in quantities]
        if sum(counts) > MAX_POINTS or max(counts, default=0) > MAX_SERIES_POINTS:
            raise Damage(
                f"it is over the limits of {MAX_SERIES_POINTS} values a series and {MAX_POINTS} "
                "in all"
            )
        return Observation(
            number,
            self._body.text("tagObservationName"),
            self._source.text("tagNameDS"),
            self._start_ns,
            "tagUTCtoLST" in self._source.values,
            quantities,
        )

    def _definition(self, channel: Collection) -> Collection:
        definitions = self._source.listed("tagChannelDefns")
        return _member(definitions, channel.number("tagChannelDefnIdx", -1))

    def _quantities(self, channel: Collection) -> Iterator[Quantity]:
        definition = self._definition(channel)
        series = definition.listed("tagSeriesDefns")[: len(channel.listed("tagSeriesInstances"))]
        types = [s.text("tagValueTypeID").removeprefix("ID_SERIES_VALUE_TYPE_") for s in series]
        if "TIME" not in types:
            return
        times = self._times(channel, types.index("TIME"), series[types.index("TIME")])
        setting = self._channel_settings.get(channel.number("tagChannelDefnIdx", -1), Collection())
        for k, value_type in enumerate(types):
            if value_type == "TIME" or not times or not (values := self._points(channel, k)):
                continue
            if values.stored.dtype == TIMESTAMP or not min(values.count, times.count):
                continue
            unit = _UNITS.get(int(series[k].number("tagQuantityUnitsID", 0)), "")
            yield Quantity(
                name=definition.text("tagChannelName"),
                phase=_PHASES.get(int(definition.number("tagPhaseID", 0)), ""),
                measured=_MEASURED.get(int(definition.number("tagQuantityMeasuredID", 0)), ""),
                unit=unit,
                characteristic=series[k].text("tagQuantityCharacteristicID").removeprefix("ID_QC_"),
                value_type=value_type,
                is_waveform=definition.text("tagQuantityTypeID") == "ID_QT_WAVEFORM",
                ratio=self._ratio(setting) if unit else 1.0,
                needs_calibration=bool(self._settings.number("tagUseCalibration", 0))
                and any(setting.number(tag, no) != no for tag, no in _CALIBRATION.items()),
                values=replace(values, count=min(values.count, times.count)),
                times=replace(times, count=min(values.count, times.count)),
            )

    def _ratio(self, setting: Collection) -> float:
        system, monitor = (setting.number(f"tagXD{s}SideRatio", 0) for s in ("System", "Monitor"))
        if not (self._settings.number("tagUseTransducer", 0) and system and monitor):
            return 1.0
        if not 1e-9 < abs(system / monitor) < 1e9:
            raise Damage("a transducer's ratio is impossible")
        return system / monitor

    def _times(self, channel: Collection, index: int, definition: Collection) -> Points | None:
        times = self._points(channel, index)
        if times and times.stored.dtype == TIMESTAMP:
            return replace(times, scale=1.0, offset=0.0, origin_ns=self._start_ns)
        if times and definition.number("tagQuantityUnitsID", 0) == _CYCLES:
            if (mains_hz := self._settings.number("tagNominalFrequency", 0)) < 1:
                raise Damage("it is timed in cycles, and the file gives no nominal frequency")
            return replace(times, scale=times.scale / mains_hz, offset=times.offset / mains_hz)
        return times

    def _points(self, channel: Collection, index: float) -> Points | None:
        """A series that borrows another's values may still have a scale of its own."""
        own = series = _member(channel.listed("tagSeriesInstances"), index)
        for _ in range(_MAX_SHARES):
            if "tagSeriesShareChannelIdx" not in series.values:
                break
            channel = _member(self._channels, series.number("tagSeriesShareChannelIdx", -1))
            index = series.number("tagSeriesShareSeriesIdx", -1)
            series = _member(channel.listed("tagSeriesInstances"), index)
        else:
            raise Damage("its series borrow from each other in a circle")
        if (stored := series.array("tagSeriesValues")) is None:
            return None
        definition = _member(self._definition(channel).listed("tagSeriesDefns"), index)
        method = int(definition.number("tagStorageMethodID", 0))
        stepped = bool(method & _INCREMENT) and stored.dtype != TIMESTAMP
        scale = own.number("tagSeriesScale", series.number("tagSeriesScale", 1))
        offset = own.number("tagSeriesOffset", series.number("tagSeriesOffset", 0))
        return Points(
            stored,
            int(_runs(stored)[0].sum()) if stepped else len(stored),
            scale if method & _SCALED else 1.0,
            # A stepped series starts from its offset, scaled or not.
            offset if method & _SCALED or stepped else 0.0,
            stepped,
        )
