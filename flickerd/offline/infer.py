"""From a call and its files to the settings of each point, with a note of every assumption."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from flickerd._base.blocks import Floats, to_datetime, to_ns
from flickerd.config.schema import Config, Point, SpectrumPart
from flickerd.errors import InputError
from flickerd.measure.settings import MeterSettings
from flickerd.offline import channels as find
from flickerd.offline.assumptions import (
    LAMP_OF_MAINS,
    MAX_WAVEFORM_HZ,
    MIN_WAVEFORM_HZ,
    undated_start_ns,
)
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.points import group_by_card, wired_roles
from flickerd.offline.probe import ChannelProbe, survey
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.formats import open_recordings
from flickerd.sources.files.raw import Raw
from flickerd.sources.files.recording import Recording
from flickerd.sources.files.units import parse_unit, to_primary


@dataclass(frozen=True)
class Job:
    """One point: its settings, and the channel and factor that give each row of its blocks."""

    settings: MeterSettings
    channels: tuple[int, ...]
    factors: Floats
    real_volts: bool = True
    real_amperes: bool = True


@dataclass(frozen=True)
class Run:
    files: Joined
    start_ns: int
    jobs: list[Job]


@dataclass(frozen=True)
class Plan:
    site: str
    runs: list[Run]
    notes: list[str]


def make_plan(call: AnalysisOptions) -> Plan:
    config = _load(call)
    files = open_recordings(call.files, call.hints)
    notes: list[str] = []
    runs = []
    groups: Sequence[tuple[list[Recording], Sequence[Point | None]]]
    groups = group_by_card(call, config, files) if config else [(files, [None])]
    for group, points in groups:
        run = Joined(group)
        notes += [f"{file.path} holds no samples, and is left out." for file in run.skipped]
        if call.rms:
            jobs = [_rms_job(call, config, point, run, notes) for point in points]
        else:
            _check_rate(run)
            found = survey(run)
            jobs = [_waveform_job(call, config, point, run, found, notes) for point in points]
        runs.append(Run(run, _start_ns(call, run, jobs[0].settings.settle_s, notes), jobs))
    return Plan(config.site if config else "recording", runs, list(dict.fromkeys(notes)))


def _load(call: AnalysisOptions) -> Config | None:
    if not call.config:
        return None
    from flickerd.config.load import load

    return load(call.config)


def _start_ns(call: AnalysisOptions, run: Joined, settle_s: float, notes: list[str]) -> int:
    if call.start:
        if run.head.dated:
            own = to_datetime(run.head.start_ns).isoformat()
            notes.append(f"--start replaces the recording's own start, {own}.")
        return to_ns(call.start)
    if run.head.dated:
        if not run.head.zoned:
            notes.append("Assumed that the recording's times are UTC (--start).")
        return run.head.start_ns
    notes.append(
        f"It has no start time, so the first interval begins {settle_s:g} s in and is dated "
        "2000-01-01 00:00 (--start, --settle-s)."
    )
    return undated_start_ns(settle_s)


def _check_rate(run: Joined) -> None:
    if run.rate_hz < MIN_WAVEFORM_HZ * 0.995:
        raise InputError(
            f"{run.name}: its sample rate is {run.rate_hz:.6g} Hz, and a waveform needs "
            f"{MIN_WAVEFORM_HZ} Hz or more. If it is a log of rms values, add --rms; if that rate "
            "is wrong, give --rate-hz."
        )


def _waveform_job(
    call: AnalysisOptions,
    config: Config | None,
    point: Point | None,
    run: Joined,
    found: ChannelProbe,
    notes: list[str],
) -> Job:
    chosen = call.v1 or call.v2 or call.i
    wired = wired_roles(point, run, found, notes) if point and not chosen else None
    as_recorded = bool(wired) and isinstance(run.head, Raw)
    if wired:
        roles, factors = wired
    else:
        roles = find.find_roles(run, found, call.v1, call.v2, call.i, notes)
        factors = np.ones(len(roles.rows))
    # The service's own recording of a dead bus is still a true record of it.
    if not as_recorded:
        find.require_mains(run, found, roles.v2)
    if run.rate_hz > MAX_WAVEFORM_HZ:
        raise InputError(
            f"{run.name}: its sample rate is {run.rate_hz:g} Hz, and the limit is "
            f"{MAX_WAVEFORM_HZ:g} Hz. Export it at a lower rate."
        )
    live = [k for k in roles.v2 if found.has_mains(k)]
    levels = [found.level(k) * abs(factors[roles.rows.index(k)]) for k in live]
    level_v = float(np.median(levels)) if live else None
    settings = MeterSettings(
        rate_hz=run.rate_hz,
        oversample=run.head.header.oversample if isinstance(run.head, Raw) else 1,
        mains_hz=(
            mains_hz := _mains(call, config, found.mains_hz(live[0]) if live else None, notes)
        ),
        lamp_v=_lamp(call, config, mains_hz, notes),
        nominal_v=_nominal(call, point, level_v, run.head.calibrated or as_recorded, notes),
        phases=len(roles.v2),
        has_i=bool(roles.i),
        has_v1=bool(roles.v1),
    )
    settings = _tuned(settings, call, config, point)
    real_volts = real_amperes = run.head.calibrated or as_recorded
    if not real_amperes and level_v:
        real_volts = bool(call.nominal_v or point)
        factors *= settings.nominal_v / level_v if real_volts else 1
        settings = _uncalibrated(settings, call, real_volts, notes)
    if roles.i:
        current_a = np.nanquantile(np.append(found.rms[:, roles.i[0]], 0), 0.9)
        settings = _with_impedance(settings, current_a * abs(factors[settings.i.start]), notes)
    ranges = [
        (run.channels[k].full_scale or math.inf) * abs(to_primary(run.channels[k]) * factor)
        for k, factor in zip(roles.rows, factors, strict=True)
    ]
    if min(ranges) < math.inf:
        settings = replace(settings, full_scale=tuple(map(float, ranges)))
    if odd := [
        k
        for k in roles.rows
        if run.channels[k].unit and not parse_unit(run.channels[k].unit) and real_amperes
    ]:
        notes.append(
            f"Warning: the unit of {find.listing(run.channels, odd)} is not known. "
            "It is taken as volts or amperes."
        )
    if ratios := [k for k in roles.rows if run.channels[k].ratio != 1]:
        notes.append(
            f"Secondary values are converted to primary: {find.listing(run.channels, ratios)}."
        )
    return Job(settings, roles.rows, factors[:, None], real_volts, real_amperes)


def _rms_job(
    call: AnalysisOptions, config: Config | None, point: Point | None, run: Joined, notes: list[str]
) -> Job:
    from flickerd.offline import rms_columns

    mains_hz = _mains(call, config, rms_columns.mains_of(run), notes)
    log = rms_columns.find_columns(run, call.v2, call.p, call.q, notes)
    settings = MeterSettings(
        rate_hz=run.rate_hz,
        mains_hz=mains_hz,
        lamp_v=_lamp(call, config, mains_hz, notes),
        nominal_v=_nominal(call, point, log.level_v, True, notes),
        phases=len(log.v2),
    )
    settings = _tuned(settings, call, config, point)
    if settings.thevenin.initial_ohm and not call.initial_ohm and log.power:
        notes.append(
            "Assumed that the configured initial_ohm is the true impedance (--initial-ohm)."
        )
    if call.thevenin not in (None, "fixed"):
        raise InputError(
            f"--thevenin {call.thevenin} needs waveforms: an rms log has no phase angles. "
            "Give the impedance with --initial-ohm R X."
        )
    with_dfl = bool(log.power and settings.thevenin.initial_ohm)
    if log.power and not with_dfl:
        notes.append("DFL needs the supply impedance: give --initial-ohm R X.")
    elif settings.thevenin.initial_ohm and not with_dfl:
        notes.append("DFL needs columns of active and reactive power: name them with --p and --q.")
    notes.append(
        "An rms log cannot show fluctuation above 13.5 Hz (1620 changes a minute). Anything faster "
        "aliases, and may read low or high."
    )
    channels = log.v2 + (log.power if with_dfl else ())
    return Job(replace(settings, has_i=with_dfl), channels, np.ones((len(channels), 1)))


def _mains(
    call: AnalysisOptions, config: Config | None, found_hz: int | None, notes: list[str]
) -> int:
    given = call.mains_hz or (config.grid.mains_hz if config else None)
    if given and found_hz and given != found_hz:
        source = "--mains-hz" if call.mains_hz else f"grid.mains_hz in {call.config}"
        raise InputError(
            f"The recording is of {found_hz} Hz mains, but {source} says {given}. Correct that, "
            "or give the true sample rate with --rate-hz."
        )
    if not given:
        notes.append(f"Assumed {found_hz} Hz mains, from the recording (--mains-hz).")
    mains_hz = given or found_hz
    assert mains_hz
    return mains_hz


def _lamp(call: AnalysisOptions, config: Config | None, mains_hz: int, notes: list[str]) -> int:
    if given := call.lamp_v or (config.grid.lamp_v if config else None):
        return given
    notes.append(f"Assumed the {LAMP_OF_MAINS[mains_hz]} V lamp (--lamp-v).")
    return LAMP_OF_MAINS[mains_hz]


def _nominal(
    call: AnalysisOptions,
    point: Point | None,
    level_v: float | None,
    calibrated: bool,
    notes: list[str],
) -> float:
    given = call.nominal_v or (point.nominal_v if point else None)
    if not given:
        assert level_v
        # Rounded, so that it does not depend on which stretches of the file were looked at.
        level_v = float(f"{level_v:.3g}" if f"{level_v:e}"[0] > "2" else f"{level_v:.4g}")
        unit = "V" if calibrated else "(uncalibrated)"
        notes.append(f"Assumed a nominal level of {level_v:g} {unit}, the usual rms (--nominal-v).")
        return level_v
    if calibrated and level_v and abs(level_v / given - 1) > 0.1:
        line_to_line = abs(given / level_v / math.sqrt(3) - 1) < 0.1
        notes.append(
            f"Warning: the voltage is usually {level_v:.5g} V and the nominal is {given:g} V, so "
            "intervals will be flagged. "
            + (
                "Give the nominal line to neutral."
                if line_to_line
                else "Check --nominal-v and the units."
            )
        )
    return given


def _tuned(
    settings: MeterSettings, call: AnalysisOptions, config: Config | None, point: Point | None
) -> MeterSettings:
    """Lays the configuration over the settings, and the options over that."""
    if config and point:
        from flickerd.sources.curve_file import load_curves

        card = next(card for card in config.card if point in config.points_on(card))
        configured = MeterSettings.of_point(
            config, point, card, settings.rate_hz, load_curves(point.spectrum)
        )
        of_file = ("oversample", "mains_hz", "lamp_v", "nominal_v", "phases", "has_i", "has_v1")
        settings = replace(
            configured, full_scale=None, scales=None, **{k: getattr(settings, k) for k in of_file}
        )
    thevenin = {"method": call.thevenin, "initial_ohm": call.initial_ohm}
    parts = settings.spectrum_parts
    if "spectrum" in call.topics:
        parts = parts or get_args(SpectrumPart)
    elif not call.report or call.rms:
        parts = ()
    return replace(
        settings,
        base_va=call.base_va or settings.base_va,
        settle_s=settings.settle_s if call.settle_s is None else call.settle_s,
        thevenin=settings.thevenin.model_copy(update={k: v for k, v in thevenin.items() if v}),
        limits=call.limits or settings.limits,
        spectrum_parts=parts,
    )


def _uncalibrated(
    settings: MeterSettings, call: AnalysisOptions, real_volts: bool, notes: list[str]
) -> MeterSettings:
    if real_volts:
        notes.append(f"The uncalibrated voltage is scaled to a usual {settings.nominal_v:g} V.")
    if not settings.has_i:
        return settings
    if call.initial_ohm or call.thevenin in ("threshold", "fixed"):
        raise InputError(
            "This recording is uncalibrated, so an impedance in ohms cannot be applied to it. "
            "Leave out --initial-ohm and --thevenin, or save it in volts and amperes."
        )
    notes.append("Ohms, amperes and watts are not reported, as the recording is uncalibrated.")
    thevenin = settings.thevenin.model_copy(update={"method": "regression", "initial_ohm": None})
    return replace(settings, base_va=None, thevenin=thevenin)


def _with_impedance(settings: MeterSettings, current_a: float, notes: list[str]) -> MeterSettings:
    method = settings.thevenin.method
    if method != "regression" and not settings.thevenin.initial_ohm:
        raise InputError(
            f"--thevenin {method} starts from a known impedance. Give --initial-ohm R X, or "
            "leave out --thevenin."
        )
    if method != "threshold" or settings.base_va:
        return settings
    base_va = float(f"{settings.nominal_v * current_a:.2g}") or 1.0
    notes.append(f"Assumed a base of {base_va:g} VA per phase, the load's usual peak (--base-va).")
    return replace(settings, base_va=base_va)
