"""From the options and the recordings to each point's settings, with a note of every assumption."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, get_args

import numpy as np

from flickerd._base.blocks import NS, Floats, to_datetime, to_ns
from flickerd.config.load import load
from flickerd.config.schema import MIN_RATE_HZ, VOLTAGE_RATIO, Point, SpectrumPart, Thevenin
from flickerd.config.values import Connection
from flickerd.errors import InputError
from flickerd.measure.settings import MeterSettings
from flickerd.offline import rms_columns
from flickerd.offline.channels.find import NAMED_DELTA, find_roles
from flickerd.offline.channels.roles import Roles, listing, require_mains
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions
from flickerd.offline.points import delays_us, group_by_card, wired_roles
from flickerd.offline.probe import ChannelProbe, probe
from flickerd.sources.curve_file import load_curves
from flickerd.sources.files.concatenate import Joined
from flickerd.sources.files.recording import Recording
from flickerd.sources.files.units import parse_unit, to_primary

MAX_WAVEFORM_HZ = 2e6
# A recording under the first of these is all settling by default. It then settles for the second.
_SHORT_S, _SHORT_SETTLE_S = MeterSettings.settle_s + 2, 5
# In multiples of the usual or the nominal. An earth fault raises a phase to 1.7.
_MOST_RMS = 3
_LAMP_OF_MAINS = {50: 230, 60: 120}


@dataclass(frozen=True)
class Job:
    """One point: its settings, and the channel and factor that give each row of its blocks."""

    settings: MeterSettings
    channels: tuple[int, ...]
    # Shape (rows, 1).
    factors: Floats
    real_volts: bool = True
    real_amperes: bool = True
    # Of an rms log: a higher voltage is a logger's mark for no value.
    most_rms_v: float = 0.0


@dataclass(frozen=True)
class Series:
    """Files that follow one another, and the points that are metered in them."""

    files: Joined
    start_ns: int
    jobs: list[Job]


class Plan:
    """What to meter, and what was assumed. An option wins over the configuration."""

    def __init__(self, options: AnalysisOptions, recordings: list[Recording]) -> None:
        self.options = options
        self._config = config = load(options.config) if options.config else None
        self.site = config.site if config else "recording"
        self.notes: list[Note] = []
        groups = group_by_card(options, config, recordings) if config else [(recordings, [None])]
        self.series = [self._series(Joined(group), points) for group, points in groups]
        self.notes = list(dict.fromkeys(self.notes))

    def _assume(self, message: str, **settings: object) -> None:
        self.notes.append(Note(message, settings))

    def _warn(self, message: str, **settings: object) -> None:
        self.notes.append(Note(message, settings, is_warning=True))

    def _series(self, files: Joined, points: Sequence[Point | None]) -> Series:
        for file in files.skipped:
            self._assume(f"{file.name} holds no samples, and is left out.")
        if self.options.rms:
            jobs = [self._rms_job(point, files) for point in points]
        elif files.rate_hz < MIN_RATE_HZ * 0.995:
            raise InputError(
                f"{files.name}: its sample rate is {files.rate_hz:.6g} Hz, and a waveform needs "
                f"{MIN_RATE_HZ} Hz or more. If it is a log of rms values, add `rms`; of Pst, "
                "`pst_log`; if that rate is wrong, give `rate_hz`."
            )
        else:
            found = probe(files)
            jobs = [self._waveform_job(point, files, found) for point in points]
        if not files.placed:
            self._assume(
                "The files have no start times, and are taken in the order given. There is a gap "
                "wherever a waveform does not go on from one to the next."
            )
        if settle_s := self._shorter_settling(files):
            jobs = [replace(job, settings=replace(job.settings, settle_s=settle_s)) for job in jobs]
        return Series(files, self._start_ns(files.head, jobs[0].settings.settle_s), jobs)

    def _shorter_settling(self, files: Joined) -> float | None:
        # The count of rows may be an estimate, so a recording near the limit is read to its end.
        if (
            self._config
            or "settle_s" in self.options.meter
            or files.rows > 1.5 * _SHORT_S * files.rate_hz
        ):
            return None
        lasts_s = sum(f.span_s(sum(rows.shape[1] for rows in f.stored())) for f in files.recordings)
        if lasts_s > _SHORT_S:
            return None
        settle_s = min(max(lasts_s // 4, 1), _SHORT_SETTLE_S)
        self._assume(
            f"It lasts only {lasts_s:.3g} s, so the meter settles for {settle_s:g} s (`settle_s`). "
            "The standard's Pst takes ten minutes.",
            settle_s=settle_s,
        )
        return settle_s

    def _start_ns(self, head: Recording, settle_s: float) -> int:
        own = to_datetime(head.start_ns)
        if (given_ns := self.options.hints.start_ns) is not None:
            if head.dated:
                message = f"`start` replaces the recording's own start, {own.isoformat()}."
                self._assume(message, start=to_datetime(given_ns))
            return given_ns
        if head.dated:
            if not head.zoned and not self.options.time_zone:
                message = "Assumed that the recording's times are UTC (`time_zone`, `start`)."
                self._assume(message, start=own)
            return head.start_ns
        start_ns = to_ns(datetime(2000, 1, 1, tzinfo=UTC)) - round(settle_s * NS)
        self._assume(
            f"It has no start time, so the first interval begins {settle_s:g} s in and is dated "
            "2000-01-01 00:00 (`start`, `settle_s`).",
            start=to_datetime(start_ns),
        )
        return start_ns

    def _waveform_job(self, point: Point | None, files: Joined, found: ChannelProbe) -> Job:
        options, channels = self.options, files.channels
        chosen = options.v1 or options.v2 or options.i
        wired = wired_roles(point, files, found, self.notes) if point and not chosen else None
        asked = self._connection(point)
        roles = wired[0] if wired else find_roles(files, found, options, self.notes, asked)
        factors = wired[1] if wired else np.array(roles.signs, float)
        connection = asked or roles.connection
        as_recorded = bool(wired) and files.info.units == "card volts"
        # The service's own recording of a dead bus is still a true record of it.
        if not as_recorded:
            require_mains(files, found, roles.v2)
        if files.rate_hz > MAX_WAVEFORM_HZ:
            raise InputError(
                f"{files.name}: its sample rate is {files.rate_hz:g} Hz, and the limit is "
                f"{MAX_WAVEFORM_HZ:g} Hz. Export it at a lower rate."
            )
        live = [k for k in roles.v2 if found.has_mains(k)]
        levels = [found.level(k) * abs(factors[roles.rows.index(k)]) for k in live]
        level_v = float(np.median(levels)) / VOLTAGE_RATIO[connection] if live else None
        calibrated = real_volts = as_recorded or files.info.units == "stated"
        mains_hz = self._mains(found.mains_hz(live[0]) if live else None)
        settings = self._settings(
            point,
            mains_hz=mains_hz,
            lamp_v=self._lamp(mains_hz),
            nominal_v=self._nominal(point, level_v, calibrated, connection),
            rate_hz=files.rate_hz,
            oversample=files.info.oversample,
            phases=1 if len(roles.v2) == 1 else 3,
            has_v1=bool(roles.v1),
            connection=connection,
            absent=roles.absent,
            delays_us=self._delays_us(point, files, roles),
        )
        if not calibrated and level_v and (point or "nominal_v" in options.meter):
            real_volts, usual_v = True, settings.nominal_v
            factors *= usual_v / level_v
            self._assume(f"The uncalibrated voltage is scaled to a usual {usual_v:g} V.")
        if roles.i:
            peak = np.nanquantile(np.append(found.rms[:, roles.i[0]], 0), 0.9)
            settings = self._with_current(settings, peak * abs(factors[len(roles.v2)]), calibrated)
        elif settings.thevenin.reference_ohm:
            message = "`reference_ohm` gives no result without a current. Choose one with `i`."
            self._warn(message, reference_ohm=settings.thevenin.reference_ohm)
        if settings.three_wire and not asked:
            # scipy, which this imports, is slow to load.
            from flickerd.offline.channels.confirm import confirm_names

            confirm_names(files, roles, settings)
        ranges = tuple(
            float((channels[k].full_scale or math.inf) * abs(to_primary(channels[k]) * factor))
            for k, factor in zip(roles.rows, factors, strict=True)
        )
        if min(ranges) < math.inf:
            settings = replace(settings, full_scale=ranges)
        odd = [k for k in roles.rows if channels[k].unit and not parse_unit(channels[k].unit)]
        if odd and calibrated:
            names = listing(channels, odd)
            self._warn(f"the unit of {names} is not known. It is taken as volts or amperes.")
        if ratios := [k for k in roles.rows if channels[k].ratio != 1]:
            self._assume(f"Secondary values are converted to primary: {listing(channels, ratios)}.")
        return Job(settings, roles.rows, factors[:, None], real_volts, calibrated)

    def _delays_us(self, point: Point | None, files: Joined, roles: Roles) -> tuple[float, ...]:
        """The configured ones, less the time by which a channel was sampled late."""
        delays = np.array([-1e6 * files.channels[k].skew_s for k in roles.rows])
        if point:
            delays += delays_us(point, files, roles, self.notes)
        return tuple(delays.tolist()) if point or delays.any() else ()

    def _rms_job(self, point: Point | None, files: Joined) -> Job:
        options, mains_hz = self.options, self._mains(rms_columns.mains_of(files))
        connection = self._connection(point)
        log = rms_columns.find_columns(files, options, self.notes, connection)
        if log.between_lines and not connection:
            connection = self._connection_of_log(point, log)
        connection = connection or "wye"
        settings = self._settings(
            point,
            mains_hz=mains_hz,
            lamp_v=self._lamp(mains_hz),
            nominal_v=self._nominal(
                point, log.level_v / VOLTAGE_RATIO[connection], True, connection
            ),
            rate_hz=files.rate_hz,
            phases=len(log.v2),
            connection=connection,
            rms_log=True,
        )
        if options.method not in (None, "fixed"):
            raise InputError(
                f"`thevenin` {options.method} needs waveforms: an rms log has no phase angles. "
                "Give the impedance with `initial_ohm` R X."
            )
        ohms, channels = settings.thevenin.initial_ohm, log.v2
        if connection == "delta":
            if ohms or log.power:
                self._assume("There is no DFL: from an rms log it needs voltages to neutral.")
        elif ohms and log.power:
            channels += log.power
            settings = replace(
                settings, has_i=True, thevenin=Thevenin(method="fixed", initial_ohm=ohms)
            )
            if not options.initial_ohm:
                self._assume(
                    "Assumed that the configured initial_ohm is the true impedance "
                    "(`initial_ohm`).",
                    initial_ohm=ohms,
                )
        elif log.power:
            self._assume(
                "DFL needs the supply impedance: give `initial_ohm` R X.", initial_ohm=None
            )
        elif ohms:
            message = "DFL needs columns of active and reactive power: name them with `p` and `q`."
            self._assume(message, p=None, q=None)
        self._assume(
            "An rms log cannot show fluctuation above 13.5 Hz (1620 changes a minute). Anything "
            "faster aliases, and may read low or high."
        )
        most_v = _MOST_RMS * max(log.level_v, settings.nominal_v)
        return Job(settings, channels, np.ones((len(channels), 1)), most_rms_v=most_v)

    def _connection(self, point: Point | None) -> Connection | None:
        """The one that the options or the configuration state."""
        stated = point and "connection" in point.model_fields_set
        return self.options.connection or (point.connection if point and stated else None)

    def _connection_of_log(self, point: Point | None, log: rms_columns.Columns) -> Connection:
        """Of one whose voltages are named line to line."""
        ohms = self.options.initial_ohm or (point and point.thevenin.initial_ohm)
        if len(log.v2) == 1 and log.power and ohms:
            self._warn(
                "the voltage seems to be line to line. DFL holds only if the load is balanced, P "
                "and Q are the sums of its three phases, and `nominal_v` is line to line."
            )
            return "wye"
        self._assume(NAMED_DELTA, connection="delta")
        return "delta"

    def _mains(self, found_hz: int | None) -> int:
        asked = self.options.meter.get("mains_hz")
        given = asked or (self._config.grid.mains_hz if self._config else None)
        if given and found_hz and given != found_hz:
            source = "`mains_hz`" if asked else f"grid.mains_hz in {self.options.config}"
            raise InputError(
                f"The recording is of {found_hz} Hz mains, but {source} says {given}. Correct "
                "that, or give the true sample rate with `rate_hz`."
            )
        if not given:
            message = f"Assumed {found_hz} Hz mains, from the recording (`mains_hz`)."
            self._assume(message, mains_hz=found_hz)
        mains_hz = given or found_hz
        assert mains_hz
        return mains_hz

    def _lamp(self, mains_hz: int) -> int:
        configured = self._config.grid.lamp_v if self._config else None
        if not (lamp_v := self.options.meter.get("lamp_v", configured)):
            lamp_v = _LAMP_OF_MAINS[mains_hz]
            self._assume(f"Assumed the {lamp_v} V lamp (`lamp_v`).", lamp_v=lamp_v)
        return int(lamp_v)

    def _nominal(
        self, point: Point | None, level_v: float | None, calibrated: bool, connection: Connection
    ) -> float:
        given: float | None = self.options.meter.get("nominal_v", point and point.nominal_v)
        if not given:
            assert level_v
            # Rounded, so that it does not depend on which stretches of the file were looked at.
            level_v = float(f"{level_v:.3g}" if f"{level_v:e}"[0] > "2" else f"{level_v:.4g}")
            unit = "V" if calibrated else "(uncalibrated)"
            usual = "the usual rms" + " over √3" * (connection == "delta")
            message = f"Assumed a nominal level of {level_v:g} {unit}, {usual} (`nominal_v`)."
            self._assume(message, nominal_v=level_v)
            return level_v
        if calibrated and level_v and abs(level_v / given - 1) > 0.1:
            fix, to_neutral = (
                "Check `nominal_v` and the units.",
                " to neutral" * (connection == "delta"),
            )
            if abs(given / level_v / math.sqrt(3) - 1) < 0.1:
                if connection == "delta" and not self._connection(point):
                    # With no `connection`, the nominal may be that of the channels as they are.
                    message = f"Assumed that the nominal {given:g} V is line to line (`nominal_v`)."
                    self._assume(message, nominal_v=given / math.sqrt(3))
                    return given / math.sqrt(3)
                fix = "Give the nominal line to neutral."
            elif connection == "wye" and abs(level_v / given / math.sqrt(3) - 1) < 0.1:
                fix = "If it is line to line, give `connection` delta."
            self._warn(
                f"the voltage is usually {level_v:.5g} V{to_neutral} and the nominal is "
                f"{given:g} V, so intervals will be flagged. {fix}",
                nominal_v=given,
            )
        return given

    def _settings(self, point: Point | None, **found: Any) -> MeterSettings:
        """The settings with no current yet: the point's, then what was found, then the options."""
        options, config = self.options, self._config
        if config and point:
            card, curves = config.card_of(point), load_curves(point.spectrum)
            settings = MeterSettings.of_point(config, point, card, found["rate_hz"], curves)
            of_card = {"oversample": 1, "has_v1": False, "full_scale": None, "scales": None}
            found = of_card | {"absent": {}, "delays_us": ()} | found
        else:
            settings = MeterSettings(**found)
        parts = settings.spectrum_parts
        if "spectrum" in options.topics:
            parts = parts or get_args(SpectrumPart)
        elif not options.report or options.rms:
            parts = ()
        asked = {
            "method": options.method,
            "initial_ohm": options.initial_ohm,
            "reference_ohm": options.reference_ohm,
        }
        thevenin = Thevenin(**dict(settings.thevenin) | {k: v for k, v in asked.items() if v})
        found |= options.meter | {"nominal_v": found["nominal_v"]}
        return replace(settings, **found, has_i=False, thevenin=thevenin, spectrum_parts=parts)

    def _with_current(
        self, settings: MeterSettings, peak_a: float, calibrated: bool
    ) -> MeterSettings:
        if not calibrated:
            if self.options.reference_ohm:
                raise InputError(
                    "This recording is uncalibrated, so `reference_ohm` cannot be applied to it. "
                    "Leave that out, or save the recording in volts and amperes."
                )
            if settings.thevenin.reference_ohm:
                self._warn("the configured reference_ohm is not used: it needs volts and amperes.")
            if self.options.initial_ohm or self.options.method in ("threshold", "fixed"):
                raise InputError(
                    "This recording is uncalibrated, so an impedance in ohms cannot be applied to "
                    "it. Leave out `initial_ohm` and `thevenin`, or save it in volts and amperes."
                )
            self._assume(
                "Ohms, amperes and watts are not reported, as the recording is uncalibrated."
            )
            return replace(settings, has_i=True, base_va=None, thevenin=Thevenin())
        base_va = settings.base_va
        if settings.thevenin.fault(base_va) == "no base":
            base_va = float(f"{settings.nominal_v * peak_a:.2g}") or 1.0
            self._assume(
                f"Assumed a base of {base_va:g} VA per phase, the load's usual peak (`base_va`).",
                base_va=base_va,
            )
        return replace(settings, has_i=True, base_va=base_va)
