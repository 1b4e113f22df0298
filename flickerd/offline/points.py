"""Which files, and which of their channels, belong to each point of a configuration."""

import math
import re
from collections.abc import Sequence

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.config.schema import VOLTAGE_RATIO, Config, Point
from flickerd.errors import InputError
from flickerd.measure.settings import ROLES
from flickerd.offline.channels.roles import Roles, listing
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.probe import ChannelProbe
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import Recording


def _by_name(point: Point, file: Recording) -> tuple[int, ...] | None:
    """Where a file keeps a point's inputs, if it names them as the card does."""
    names = [channel.name.lower() for channel in file.channels]
    wanted = [channel.channel.lower() for channel in point.channels]
    return tuple(map(names.index, wanted)) if set(wanted) <= set(names) else None


def _by_number(point: Point, file: Recording) -> tuple[int, ...] | None:
    """A plain WAV file's channels, taken as the inputs ai0, ai1 and so on."""
    if len({channel.device for channel in point.channels}) > 1:
        return None
    numbers = tuple(int(re.findall(r"\d+", f"0 {c.channel}")[-1]) for c in point.channels)
    return None if file.info.has_channel_names or max(numbers) >= len(file.channels) else numbers


def group_by_card(
    options: AnalysisOptions, config: Config, files: list[Recording]
) -> Sequence[tuple[list[Recording], Sequence[Point | None]]]:
    """Each set of files that joins into one series, and the points to meter in it."""
    names, asked = [point.name for point in config.point], options.points
    if unknown := [name for name in asked if name not in names]:
        raise InputError(
            f"`point` {unknown[0]}: {options.config} has no such point. "
            f"Give one of: {', '.join(names)}."
        )
    points = [point for point in config.point if point.name in (asked or names)]
    groups: dict[tuple[int, ...], list[Point]] = {}
    for point in points:
        holders = tuple(k for k, file in enumerate(files) if _by_name(point, file))
        groups.setdefault(holders, []).append(point)
    unnamed = list(groups) == [()]
    if (
        files[0].info.units == "card volts"
        and () in groups
        and not options.v2
        and (asked or unnamed)
    ):
        point = groups[()][0]
        raise files[0].error(
            f"it holds {listing(files[0].channels)}, but point {point.name} needs "
            f"{', '.join(c.channel for c in point.channels)}. Give that card's files, or the "
            "configuration that they were recorded with."
        )
    one_card = len(set(map(config.card_of, points))) == 1
    numbered = (
        one_card and len(files[0].channels) > 3 and all(_by_number(p, files[0]) for p in points)
    )
    if len(points) > 1 and (options.v1 or options.v2 or options.i or (unnamed and not numbered)):
        raise InputError(
            f"{options.config} has several points, and the recording does not say which channels "
            f"are whose. Give one of {', '.join(names)} with `point`, and its channels with `v2`."
        )
    if unnamed:
        return [(files, points)]
    return [([files[k] for k in holders], some) for holders, some in groups.items() if holders]


def wired_roles(
    point: Point, files: Joined, found: ChannelProbe, notes: list[Note]
) -> tuple[Roles, Floats] | None:
    """The point's inputs and their scales, if the recording is laid out as its card is."""
    named = _by_name(point, files.head)
    inputs = named or _by_number(point, files.head)
    if not inputs:
        return None
    v2, i = len(point.v2), len(point.v2) + len(point.i)
    roles = Roles(inputs[:v2], inputs[v2:i], inputs[i:], point.connection)
    scales = np.array([channel.scale for channel in point.channels])
    if files.info.units == "card volts":
        return roles, scales
    # Whichever of card volts and primary volts puts the voltage nearer its nominal.
    share = found.level(inputs[0]) / point.nominal_v / VOLTAGE_RATIO[point.connection] or 1
    in_card_volts = files.info.units == "stated" and abs(math.log(share * abs(scales[0]))) < min(
        abs(math.log(share)), math.log(2)
    )
    # Up to three channels of a WAV file in volts and amperes have their roles by position.
    if not (named or in_card_volts or len(files.channels) > 3):
        return None
    units = ", in card volts" if in_card_volts else ""
    message = f"Assumed for {point.name} that {roles.describe(files.channels)}{units}."
    notes.append(Note(message, roles.options))
    return roles, scales if in_card_volts else np.ones(len(inputs))


def delays_us(point: Point, files: Joined, roles: Roles, notes: list[Note]) -> tuple[float, ...]:
    """Each row's configured delay: that of the input with its name, or else with its role."""
    by_name = {channel.channel.lower(): channel.delay_us for channel in point.channels}
    delays: list[float] = []
    for role in ROLES:
        group = getattr(roles, role)
        configured = [channel.delay_us for channel in getattr(point, role)] or [0.0]
        if len(set(configured)) == 1:
            configured = configured[:1] * len(group)
        for place, k in enumerate(group):
            if (name := files.channels[k].name.lower()) in by_name:
                delays.append(by_name[name])
            elif len(configured) == len(group):
                delays.append(configured[place])
            else:
                raise InputError(
                    f"The channels of {role} in point {point.name} differ in delay_us, and it is "
                    f"not clear which are those of {listing(files.channels, group)}. Give `{role}` "
                    "as many channels as the point has."
                )
    late = [
        f"{delay:g} µs from {listing(files.channels, [k])}"
        for k, delay in zip(roles.rows, delays, strict=True)
        if delay
    ]
    if late:
        notes.append(
            Note(f"The configured delays of {point.name} are taken out: {', '.join(late)}.")
        )
    return tuple(delays)
