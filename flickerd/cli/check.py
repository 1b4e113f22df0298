"""`flickerd check`: the configuration, and on request the wiring."""

import cmath
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flickerd.cli._terminal import printable, say, write
from flickerd.errors import FlickerdError, InputError

if TYPE_CHECKING:
    from flickerd.config.schema import Config, RecordingSection
    from flickerd.verify.wiring import PointSurvey

_ROW = "  {:<6} {:<13} {:>12} {:>8} {:>10}  {}"


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The configuration to check.")],
    card: Annotated[
        bool, typer.Option("--card", help="Also read each card for 2 s, and check the wiring.")
    ] = False,
) -> None:
    """Validate a configuration and the files it names. Connects only with --card."""
    from flickerd.config.load import load
    from flickerd.gateways import access
    from flickerd.service.publish import security
    from flickerd.sources.card.task import read_tls_files
    from flickerd.sources.curve_file import load_curves

    loaded = load(config)
    try:
        warnings = [*security.check(loaded), *access.check(loaded), *_warnings(loaded)]
        for point in loaded.point:
            load_curves(point.spectrum)
        for each in loaded.card:
            if each.tls:
                read_tls_files(each.tls)
    except FlickerdError as error:
        raise InputError(f"{config}: {error}") from None
    for warning in warnings:
        say(f"warning: {warning}")
    _print(f"{config} is valid.", *_summary(loaded))
    if card:
        _check_cards(loaded)


def _print(*lines: str) -> None:
    write("".join(f"{printable(line).rstrip()}\n" for line in lines))


def _warnings(config: "Config") -> Iterator[str]:
    from flickerd.config.schema import VOLTAGE_RATIO

    if config.clock.start:
        yield "clock.start is set, so records will not carry the real time. It is for simulation."
    if config.recording:
        yield from _recording_warnings(config.recording)
    for point in config.point:
        input_v = point.nominal_v * VOLTAGE_RATIO[point.connection]
        swell_v = math.sqrt(2) * input_v * point.events.swell_pct / 100
        card = config.card_of(point)
        # A module's range is known only to the driver.
        voltages = [c for c in point.v2 + point.v1 if c.device == card.device]
        if any(swell_v > abs(c.scale) * card.range_v for c in voltages):
            yield (
                f"{point.name}: a voltage would clip before it counts as a swell. Correct the "
                "scale or nominal_v (line to neutral), or raise range_v."
            )


def _recording_warnings(recording: "RecordingSection") -> Iterator[str]:
    from flickerd.sources.files.raw import raw_files, spare_bytes

    directory = recording.directory.absolute()
    try:
        existing = next(path for path in (directory, *directory.parents) if path.exists())
        recorded = sum(file.size for file in raw_files(directory)) if existing == directory else 0
        room_mb = max(spare_bytes(existing) + recorded, 0) / 1e6
    except OSError as error:
        yield f"cannot compare recording.max_mb with the space in {directory}: {error.strerror}."
        return
    if recording.max_mb > room_mb:
        yield (
            f"recording.max_mb is {recording.max_mb:.10g}, but the free space in {directory} "
            f"leaves {room_mb:.0f} MB for raw files, so they will be deleted sooner. Lower it, "
            "or free some space."
        )


def _summary(config: "Config") -> Iterator[str]:
    yield f"  site {config.site}: {config.grid.mains_hz} Hz, {config.grid.lamp_v} V lamp"
    for card in config.card:
        route = f"at {card.server}" if card.server else "on the local driver"
        names = ", ".join(point.name for point in config.points_on(card))
        yield f"  card {card.device} {route}, {card.sample_rate_hz * card.oversample:g} Hz: {names}"
    yield f"  publishes on {config.publish.bind}; queries {config.publish.query or 'are off'}"
    yield f"  stores in {config.store.directory}"


def _check_cards(config: "Config") -> None:
    from flickerd.verify.wiring import survey_card

    faults: list[FlickerdError] = []
    unchecked: list[str] = []
    for card in config.card:
        try:
            surveys = survey_card(config, card)
        except FlickerdError as error:
            faults.append(error)
            continue
        for found in surveys:
            _print("", *_table(found))
            if found.problems:
                kind = FlickerdError if found.has_dead_input else InputError
                faults.append(kind(f"{found.point.name}: {' '.join(found.problems)}"))
            elif found.has_no_current:
                unchecked.append(found.point.name)
                say(
                    f"warning: {found.point.name}: there is no current to check. The load is off, "
                    "or the input is dead. Check again under load."
                )
    if faults:
        kind = InputError if all(fault.exit_status == 2 for fault in faults) else FlickerdError
        raise kind("\n".join(map(str, faults)))
    if unchecked:
        _print(
            "", f"The voltages are in order. Not checked: the current of {', '.join(unchecked)}."
        )
    else:
        _print("", "No fault found in the wiring.")


def _table(found: "PointSurvey") -> Iterator[str]:
    from flickerd.measure.checks.survey import is_idle

    frequency_hz, settings = found.survey.frequency_hz, found.settings
    mains = f"{frequency_hz:.2f} Hz" if frequency_hz else "no mains voltage"
    yield f"{found.point.name}: {mains}, sampled at {settings.rate_hz:.4f} Hz"
    yield _ROW.format("Signal", "Input", "Rms", "Angle", "Range used", "")
    for level, channel in zip(found.survey.levels, found.point.channels, strict=True):
        is_current = level.name.startswith("i")
        if not is_current:
            note = f"{100 * level.rms / settings.input_v:.1f} % of nominal"
        elif is_idle(level, settings):
            note = "idle or not connected: check again under load"
        else:
            note = f"{level.rms / settings.base_a:.2f} pu" if settings.base_a else ""
        yield _ROW.format(
            level.name,
            channel.channel,
            f"{level.rms:.1f} {'A' if is_current else 'V'}",
            f"{math.degrees(cmath.phase(level.phasor)):+.1f}°" if level.phasor else "",
            f"{100 * level.range_used:.0f} %",
            note,
        )
