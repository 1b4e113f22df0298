"""Plays one of the standard's test points through a card and the production meter."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.config.schema import Card, Grid
from flickerd.errors import FlickerdError, InputError
from flickerd.measure.checks.survey import survey
from flickerd.measure.flicker import iec_tables as iec
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.records import Event, EventKind, Live, Record
from flickerd.sources.card.lock import card_lock
from flickerd.sources.card.player import OUTPUT_RANGE_V, playing
from flickerd.sources.card.reader import CardReader
from flickerd.verify.cases import TABLES, Case
from flickerd.verify.qualify import Read, Result, play, settings_of

# By table: its points, the one that is played by default, their unit and the standard's tolerance.
_TABLES = {
    1: (iec.TABLE_1, 8.8, "Hz", iec.PINST_TOLERANCE_PCT),
    2: (iec.TABLE_2, 8.8, "Hz", iec.PINST_TOLERANCE_PCT),
    5: (iec.TABLE_5, 110, "changes a minute", iec.PST_TOLERANCE_PCT),
}
PEAK_OF_RANGE = 0.7
# Over half the deepest modulation of any point, which one second does not average out.
_MOST_LEVEL_ERROR = 0.05


class Outcome(NamedTuple):
    """What a selftest found."""

    result: Result
    rate_hz: float
    rms_v: float
    # By margin s, the share of steps that the derivative test's plain bound would catch.
    over_bound: dict[str, float]
    # Empty when the test has passed.
    failures: list[str]


def choose(grid: Grid, table: int, at: float | None) -> Case:
    """The point of a table at this modulation rate, held to the standard's tolerance."""
    if table not in _TABLES:
        raise InputError(f"selftest cannot play table {table}. Give --table 1, 2 or 5.")
    points, usual, unit, tolerance_pct = _TABLES[table]
    system = iec.System(grid.lamp_v, grid.mains_hz)
    for rate, case in zip(points[system], TABLES[str(table)][1](system), strict=True):
        if math.isclose(rate, usual if at is None else at, rel_tol=0.011):
            return replace(case, low=1 - tolerance_pct / 100, high=1 + tolerance_pct / 100)
    rates = ", ".join(f"{rate:.4g}" for rate in points[system])
    raise InputError(f"Table {table} has no point at {at:g} {unit}. Give --at one of: {rates}.")


def run(
    card: Card, case: Case, input_: str, output: str | None, progress: Callable[[float], None]
) -> Outcome:
    """With no `output`, something else must play the point. `progress` is told the seconds read."""
    with ExitStack() as stack:
        stack.enter_context(card_lock(card))
        # The input comes first, so that nothing is driven on a card that is in use.
        reader = stack.enter_context(closing(CardReader(card, [input_])))
        reader.reserve()
        (hardware,) = reader.hardware
        if hardware.unit != "V":
            raise InputError(f"{input_} measures current. Give a voltage input with --input.")
        peak_v = PEAK_OF_RANGE * min(hardware.full_scale, OUTPUT_RANGE_V if output else math.inf)

        def waveform(first: int, count: int, rate_hz: float) -> Floats:
            return peak_v * case.signal(first, count, rate_hz)

        player = stack.enter_context(playing(card, reader, output, waveform)) if output else None
        reader.start()

        def readings() -> Iterator[Read]:
            while True:
                reading = reader.read()
                end = reading.first + reading.samples.shape[1]
                if player:
                    player.keep_ahead_of(end)
                progress(end / reader.rate_hz)
                yield reading.samples, reading.lost

        rate_hz, stream = reader.rate_hz, readings()
        settings = replace(
            settings_of(case),
            rate_hz=rate_hz,
            oversample=card.oversample,
            nominal_v=peak_v / math.sqrt(2),
            full_scale=(hardware.full_scale,),
        )
        opening: list[Read] = []
        while sum(samples.size for samples, _ in opening) < rate_hz:
            opening.append(next(stream))
        rms_v = _level_v(np.hstack([samples for samples, _ in opening]), settings, input_, output)
        meter = Meter(replace(settings, nominal_v=rms_v))
        meter.subscribe(["live"])
        return _judge(*play(case, meter, rate_hz, chain(opening, stream)), rate_hz, rms_v)


def _level_v(samples: Floats, settings: MeterSettings, input_: str, output: str | None) -> float:
    """Stops the test at once if what arrives is not the carrier."""
    found = survey(samples, settings)
    rms_v = found.levels[0].rms
    if found.frequency_hz is None or abs(found.frequency_hz - settings.mains_hz) > 1:
        fix = (
            f"The wire is open: join {output} to its + terminal, and AO GND to its - terminal."
            if output
            else "No output is driven unless --output names one; or connect a calibrator."
        )
        raise FlickerdError(f"selftest failed: no {settings.mains_hz} Hz signal on {input_}. {fix}")
    if output and abs(rms_v / settings.nominal_v - 1) > _MOST_LEVEL_ERROR:
        raise FlickerdError(
            f"selftest failed: {input_} reads {rms_v:.3f} V rms, but {output} plays "
            f"{settings.nominal_v:.3f} V. Join the two directly, with nothing else on either."
        )
    return rms_v


def _judge(result: Result, records: list[Record], rate_hz: float, rms_v: float) -> Outcome:
    case = result.case
    events = [record for record in records if isinstance(record, Event)]
    failures = []
    if losses := [event for event in events if event.kind == EventKind.MISSED_SAMPLES]:
        tests = " and ".join(sorted({str(event.test) for event in losses}))
        failures.append(
            f"samples were dropped (missed_samples events: {sum(e.count for e in losses)}, by the "
            f"{tests} test). Check the USB cable, any hub, and the load on the card's computer."
        )
    elif events:
        kinds = ", ".join(sorted({event.kind for event in events}))
        failures.append(f"the signal was disturbed ({kinds}). Check for a loose wire.")
    if not result.passed:
        failures.append(
            f"the reading is outside {case.low:g} to {case.high:g}. Check for noise on the wire, "
            "and run `flickerd qualify` to test the software alone."
        )
    shares = [r.over_bound for r in records if isinstance(r, Live) and r.over_bound]
    mean = {s: sum(each[s] for each in shares) / len(shares) for s in (shares[0] if shares else ())}
    return Outcome(result, rate_hz, rms_v, mean, failures)
