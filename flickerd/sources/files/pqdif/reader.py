"""One observation of a PQDIF file as a recording."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from flickerd._base.blocks import NS, Floats, to_datetime
from flickerd.sources.files.pqdif.observations import Observation, Quantity, read_observations
from flickerd.sources.files.pqdif.waveforms import Sampling, interpolated, samplings_of
from flickerd.sources.files.recording import (
    TIME_RANGE_NS,
    FileChannel,
    Hints,
    ObservationSummary,
    RecordingInfo,
)
from flickerd.sources.files.timestamps.local import utc_readings
from flickerd.sources.files.timestamps.regrid import Rows, Timed

FLICKER_TERMS = {"FLKR_PST": "Pst", "FLKR_PLT": "Plt", "FLKR_PLTSLIDE": "Plt"}
# How names spell the phases that must not be taken for a line to neutral.
_SPELLINGS = {
    "ab": r"a\W?b|1\W?l?2|r\W?[sy]|u\W?v",
    "bc": r"b\W?c|2\W?l?3|s\W?t|y\W?b|v\W?w",
    "ca": r"c\W?a|3\W?l?1|t\W?r|b\W?r|w\W?u",
    "n": r"\b[iuv]?n\b|neutral",
    "res": r"\b[iuv]?res",
}


class Pqdif(Timed):
    info = RecordingInfo("pqdif")

    def __init__(self, path: Path, hints: Hints) -> None:
        super().__init__(path)
        # With no waveform it has a row all the same, or it would be passed over as empty.
        self.channels, self.rate_hz, self.rows, self.dated = [], 1.0, 1, True
        self._waveforms: list[tuple[Quantity, Sampling]] = []
        if hints.is_log:
            return
        observation = self._choose(hints.observation, hints.zone)
        self.start_ns, self.zoned = observation.start_ns, observation.zoned
        if found := self._usable(observation):
            self._describe(found, hints)
            self.localise(hints)
        else:
            self.rate_doubt = (
                f"its observation {observation.number} holds no waveform. Choose one that does "
                "with `observation`, or add `pst_log` for a log of Pst."
            )

    def _choose(self, wanted: int | None, zone: tzinfo) -> Observation:
        """The one asked for, or else the first with waveforms. Lists them all on the way."""
        chosen, with_waveforms, listed = None, 0, []
        for observation in read_observations(self):
            waveforms = any(quantity.is_waveform for quantity in observation.quantities)
            with_waveforms += waveforms
            first = chosen is None or (waveforms and with_waveforms == 1)
            if observation.number == wanted or (wanted is None and first):
                chosen = observation
            start_ns = utc_readings(observation.start_ns, UTC if observation.zoned else zone)[0]
            start = to_datetime(start_ns)
            listed.append(
                ObservationSummary(observation.number, observation.name, start, _holds(observation))
            )
        self.observations = listed
        if chosen is None:
            which = f"no observation {wanted} that can be read" if wanted else "no observation"
            fix = f"Its last is {listed[-1].number}." if listed else "Export it again."
            raise self.error(" ".join([f"it has {which}.", *self.warnings[:3], fix]))
        if wanted is None and len(listed) > 1 and with_waveforms:
            self.warn(
                f"Only observation {chosen.number} is read, the first of {with_waveforms} with "
                "waveforms. `observation` chooses another.",
            )
        return chosen

    def _usable(self, observation: Observation) -> list[tuple[Quantity, Sampling]]:
        waveforms = [quantity for quantity in observation.quantities if quantity.is_waveform]
        self.check_channel_count(max(len(waveforms), 1))
        pairs = list(zip(waveforms, samplings_of(waveforms), strict=True))
        if unusable := [quantity for quantity, sampling in pairs if not sampling.rising]:
            self.warn(f"Left out, as too short or with times that do not rise: {_list(unusable)}.")
        return [pair for pair in pairs if pair[1].rising]

    def _describe(self, found: list[tuple[Quantity, Sampling]], hints: Hints) -> None:
        # The times are those of the fastest voltage or current that lasts about as long as any.
        electric = [sampling for quantity, sampling in found if quantity.unit]
        electric = electric or [sampling for _, sampling in found]
        longest_s = max(sampling.span_s for sampling in electric)
        lasting = [sampling for sampling in electric if sampling.span_s >= 0.9 * longest_s]
        self._main = main = max(lasting, key=lambda sampling: sampling.rate_hz)
        fastest_hz = 1.01 * main.rate_hz
        if faster := [quantity for quantity, sampling in found if sampling.rate_hz > fastest_hz]:
            self.warn(f"Left out, as sampled faster than the main channels: {_list(faster)}.")
        self._waveforms = [pair for pair in found if pair[1].rate_hz <= fastest_hz]
        quantities = [quantity for quantity, _ in self._waveforms]
        self.channels = [
            FileChannel(name, quantity.unit, quantity.ratio, samples=quantity.values.count)
            for name, quantity in zip(_names(quantities), quantities, strict=True)
        ]
        self.rows, self._stretch = main.count, 1.0
        self.start_ns += round(main.first_s * NS)
        if self.start_ns not in TIME_RANGE_NS:
            raise self.error("its times run outside the years 1900 to 2200. Export it again.")
        own_hz = main.rate_hz if main.even else self.rate_from(*self._rows(0, 1 << 16, [0]))
        own_hz = self.check_rate(own_hz or main.rate_hz)
        self.rate_hz = self.check_rate(hints.rate_hz or own_hz)
        self._stretch = own_hz / self.rate_hz
        for other in dict.fromkeys(s for _, s in self._waveforms if not s.is_like(main)):
            self.warn(
                f"{_list([q for q, sampling in self._waveforms if sampling is other])}: "
                f"{other.count} samples at {other.rate_hz:.6g} Hz, which are interpolated to the "
                "times of the others."
            )
        if uncalibrated := [quantity for quantity in quantities if quantity.needs_calibration]:
            self.warn(f"The calibration that it asks for is not applied: {_list(uncalibrated)}.")

    def _rows(self, first: int, count: int, channels: Sequence[int]) -> Rows:
        part = slice(first, min(first + count, self.rows))
        times_s = self._main.times.read(part)
        values = np.empty((len(channels), len(times_s)))
        for row, (quantity, own) in enumerate(self._waveforms[k] for k in channels):
            if own.is_like(self._main):
                values[row] = quantity.values.read(part)
            else:
                values[row] = interpolated(quantity.values, own, times_s)
        return (times_s - self._main.first_s) * self._stretch, values

    def timed_rows(self, channels: Sequence[int]) -> Iterator[Rows]:
        size = self.block_rows
        return (self._rows(first, size, channels) for first in range(0, self.rows, size))

    def excerpt(self, fraction: float, rows: int) -> Floats:
        found = self._rows(self.first_row(fraction, rows), rows, range(len(self.channels)))
        return self.evened(*found, rows) if self.resampled else found[1]

    def stored(self) -> Iterator[Floats]:
        """Each channel's own samples. Where it has fewer than `rows`, NaN follows them."""
        if not self._waveforms:
            return
        for _ in self.blocks([]):  # For the warnings of gaps, and the span.
            pass
        longest = max(quantity.values.count for quantity, _ in self._waveforms)
        for first in range(0, longest, self.block_rows):
            block = np.full((len(self.channels), min(self.block_rows, longest - first)), np.nan)
            for row, (quantity, _) in zip(block, self._waveforms, strict=True):
                values = quantity.values.read(slice(first, first + self.block_rows))
                row[: len(values)] = values
            yield block


def _holds(observation: Observation) -> str:
    kinds = Counter(
        "waveform" if quantity.is_waveform else FLICKER_TERMS.get(quantity.characteristic, "other")
        for quantity in observation.quantities
    )
    listed = [
        f"{kinds[kind]} {kind}" for kind in ("waveform", "Pst", "Plt", "other") if kinds[kind]
    ]
    return f"{', '.join(listed) or 'no'} series"


def _list(quantities: list[Quantity]) -> str:
    more = f" and {len(quantities) - 6} more" if len(quantities) > 6 else ""
    return ", ".join(f'"{quantity.name}"' for quantity in quantities[:6]) + more


def _names(quantities: list[Quantity]) -> list[str]:
    """The file's names, with a label such as Uab where one is missing, shared or misleading."""
    uses, names = Counter(quantity.name for quantity in quantities), []
    for quantity in quantities:
        name, letter = quantity.name, {"V": "U", "A": "I"}.get(quantity.unit)
        spelling = _SPELLINGS.get(quantity.phase, "") if letter else ""
        if not name or uses[name] > 1 or not re.search(spelling, name.replace("_", " "), re.I):
            name = f"{name} {letter or 'channel '}{quantity.phase}".strip()
        names.append(name)
    return names
