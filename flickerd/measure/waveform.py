"""The signal path for waveforms.

samples → checks, offset
    └→ working rate → delays → equivalent star → cycles → attribution → power flow ┐
                                                    └→ squares ────────────────────┴→ flickermeter
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flickerd._base.blocks import Complexes, Floats, Timebase
from flickerd.measure.attribution import Attribution
from flickerd.measure.attribution.dfl import EquivalentVoltage
from flickerd.measure.attribution.feeder import LineFit
from flickerd.measure.chain import Chain, ChainOutput, Measured, PhaseFields
from flickerd.measure.checks.screening import Screening
from flickerd.measure.checks.wiring_watch import WiringWatch
from flickerd.measure.dsp.cycles import CycleMeter, WholeCycles
from flickerd.measure.dsp.fir import Aligner, Differentiator, Fir, RateChange
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.dsp.phasors import Phasors, positive_sequence
from flickerd.measure.dsp.star import to_star
from flickerd.measure.flicker.flickermeter import Flickermeter, pinst_hz
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.intervals.live import LiveSecond, cycle_records
from flickerd.measure.settings import ROLES, MeterSettings
from flickerd.measure.spectrum import SpectrumMeter
from flickerd.records import Cycles, Flicker, Record, Spectrum

# Squaring doubles the bandwidth, so a slower signal is interpolated first, to 32 samples a cycle.
_FEWEST_PER_CYCLE = 23.9
_MOST_PER_CYCLE = 513
# By how much a whole cycle's values trail the newest sample, at most.
_CYCLES_BEHIND = 3.5
_FIELD_OF_SIGNAL = {"v2": "pst", "i": "pst_i", "v1": "pst_v1", "drop": "pst_drop"}


class WaveformChain(Chain):
    """Meters v2, and any of i and v1. `saved` is what an earlier chain's `save` gave."""

    def __init__(self, settings: MeterSettings, saved: Mapping[str, Any] | None) -> None:
        super().__init__(settings)
        phases, names = settings.phases, len(settings.phase_names)
        i, v1 = phases * settings.has_i, phases * settings.has_v1
        self.inputs = RowLayout(**{role: len(settings.wired(role)) for role in ROLES})
        # At the working rate there are also a delta point's line currents, and d = (di/dt)/ω.
        self._signals = RowLayout(v2=phases, i=i, v1=v1, lines=i * settings.three_wire, d=i)
        self.metered = RowLayout(
            pst=phases, pst_i=i, pst_v1=v1, pst_drop=v1, tfl=names, dfl=names * settings.has_i
        )
        # For each phase name. The positive sequence stays line to neutral.
        self._ratios = np.where(np.arange(names) < phases, settings.voltage_ratio, 1)[:, None]
        self._change = _to_working_rate(settings)
        self._rate_hz = settings.rate_hz / self._change.inputs_each
        self.pinst_hz = pinst_hz(self._rate_hz, settings.mains_hz)
        self._delay = self._change.delay
        self._delay += Differentiator.HALF * self._change.inputs_each * settings.has_i
        if aligner := _aligner(settings, self._rate_hz):
            self._delay += aligner.delay * self._change.inputs_each
        self.lag = round(self._delay + _CYCLES_BEHIND * settings.rate_hz / settings.mains_hz)

        if saved and saved.get("wiring", {}) != _wiring(settings):
            saved = None
        self._screening = Screening(settings)
        self._watch = WiringWatch(settings, saved.get("usual_drop", 0.0) if saved else 0.0)
        # The rows at the working rate that stand for the inputs, and their factors to them.
        as_wired = self._as_wired(np.arange(self._signals.size))
        self._wired = np.concatenate(
            [as_wired[r][settings.wired(r)] for r in ROLES if r in as_wired]
        )
        self._to_inputs = np.full((settings.rows, 1), settings.voltage_ratio)
        self._to_inputs[settings.i] = 1
        self._filters: _Filters | None = None
        self._second: LiveSecond | None = None
        self._line = LineFit()
        self._attribution = None
        if settings.has_i:
            filtered = self._change != (1, 1)
            self._attribution = Attribution(settings, self._signals, self._rate_hz, filtered, saved)
        spectra = phases if settings.spectrum_parts else 0
        self._spectra = [SpectrumMeter(settings, self._rate_hz) for _ in range(spectra)]

    @property
    def warnings(self) -> list[str]:
        return self._watch.warnings + self._screening.warnings

    def push(
        self, samples: Floats, first: int, timebase: Timebase, topics: frozenset[str]
    ) -> ChainOutput:
        centred, ended = self._screening.push(samples, first, timebase.utc_ns)
        ended += self._watch.look(samples, first, timebase.utc_ns)
        ongoing = self._screening.clipping.ongoing(timebase.utc_ns)
        if not centred.size:
            return ChainOutput(None, ended, ongoing)
        first += samples.shape[1] - centred.shape[1]
        filters = self._filters or _Filters(self._settings, self._signals, self._change, first)
        self._filters = filters
        cycles, windowed = filters.push(centred)

        def utc_ns(position: float) -> int:
            """Of a position at the working rate, such as a cycle's edge."""
            sample = filters.first + self._delay + position * self._change.inputs_each
            return timebase.utc_ns(sample)

        if self._attribution and "v1" in self._signals:
            phasors = self._signals.views(windowed.values)
            self._line.add(*(positive_sequence(phasors[name]) for name in ("v2", "i", "v1", "d")))
        currents = self._wired[self._settings.i]
        current_a = cycles.rms[currents] if cycles else np.empty((len(currents), 0))
        self._watch.add(windowed.values[self._wired] * self._to_inputs, current_a)
        if cycles is None:
            return ChainOutput(None, ended, ongoing)

        z_ohm = None
        if self._attribution:
            z_ohm, changes = self._attribution.push(cycles, utc_ns)
            ended += changes
        edges = cycles.edges
        values, solved = self._per_cycle(cycles, z_ohm, filters.equivalent)
        alive = values["v2_rms"][: self._settings.phases] > self._settings.interruption_v
        timed = alive.any(axis=0)
        measured = Measured(
            values,
            solved,
            filters.flickermeter.push_squared(self._squares(cycles, values)),
            dip_rms=cycles.refreshed_rms[self._signals["v2"]] * self._settings.voltage_ratio,
            dip_ns=lambda half: utc_ns((edges[(half + 1) // 2] + edges[half // 2 + 1]) / 2),
            timed=int(timed.sum()),
            span=float(np.diff(edges) @ timed),
            rate_hz=self._rate_hz * timebase.rate_hz / self._settings.rate_hz,
        )
        pinst = self.metered.views(measured.flicker.pinst)
        self._feed_spectra(cycles, edges[:-1] - filters.origin, pinst)
        if "live" in topics:
            self._second = self._second or LiveSecond(self._settings)
            self._second.add(measured, pinst["pst"])
        records: list[Cycles] = []
        if "cycles" in topics:
            shown = {name: v for name, v in values.items() if solved or name != "equivalent_v"}
            shown["pinst"] = np.where(alive, filters.pinst_at(edges, pinst["pst"]), np.nan)
            frequency_hz = np.where(timed, measured.rate_hz / np.diff(edges), np.nan)
            shown["frequency_hz"] = np.full(values["v2_rms"].shape, frequency_hz)
            records = cycle_records(self._settings, shown, utc_ns(edges[0]), utc_ns(edges[-1]))
        return ChainOutput(measured, ended, ongoing, records)

    def restart(self) -> None:
        self._restart(0.0)

    def skip(self, seconds: float) -> None:
        self._screening.restart()
        self._watch.restart()
        self._restart(seconds)

    def conclude(self, flicker: list[Flicker]) -> Sequence[Record]:
        phases = flicker[: self._settings.phases]
        alive = all(None not in (record.pst, record.pst_v1) for record in phases)
        fit, self._line = self._line, LineFit()
        line = fit.result() if alive else None
        for record in flicker:
            record.line = line
        changes = self._watch.conclude(flicker, fit.unexplained() if "v1" in self._signals else 0)
        changes += self._attribution.conclude(flicker) if self._attribution else []
        taken = [meter.take() for meter in self._spectra]
        spectra = [
            Spectrum(point=r.point, phase=r.phase, start=r.start, end=r.end, flags=r.flags, **parts)
            for r, parts in zip(flicker, taken, strict=False)
        ]
        return [*spectra, *(change.record(self._settings.point) for change in changes)]

    def reconfigure(self, settings: MeterSettings) -> None:
        super().reconfigure(settings)
        self._screening.settings = self._watch.settings = settings
        if self._attribution:
            self._attribution.reconfigure(settings)

    def flush(self, timebase: Timebase) -> list[Occurrence]:
        return self._screening.clipping.end(timebase.utc_ns)

    def live(self, end_ns: int, so_far: PhaseFields | None) -> Sequence[Record]:
        second, self._second = self._second, None
        thevenin = self._attribution.impedance() if self._attribution else None
        shared = {"thevenin": thevenin, "over_bound": self._screening.take_shares()}
        powers_w = [fields.pop("p_w") for fields in so_far or ()]
        if (
            so_far
            and self._attribution
            and self._attribution.withholds(self._watch.affects(), powers_w)
        ):
            so_far = [fields | {"dfl": None} for fields in so_far]
        return second.records(end_ns, so_far, **shared) if second else ()

    def save(self) -> dict[str, Any] | None:
        saved = self._attribution.save() if self._attribution else None
        known = {"wiring": _wiring(self._settings), "usual_drop": self._watch.usual_drop}
        return saved and saved | known

    def _restart(self, skipped_s: float) -> None:
        if self._attribution:
            count = self._filters.count if self._filters else 0
            self._attribution.restart(count / self._settings.rate_hz + skipped_s)
        self._filters = self._second = None
        for meter in self._spectra:
            meter.restart()

    def _per_cycle(
        self, cycles: WholeCycles, z_ohm: Complexes | None, equivalent: EquivalentVoltage
    ) -> tuple[dict[str, Floats], bool]:
        """As `Measured.per_cycle` and `Measured.solved`. Levels are those on the wires."""
        ratio, rms = self._settings.voltage_ratio, self._as_wired(cycles.rms)
        values = {f"{name}_rms": rms[name] * (1 if name == "i" else ratio) for name in rms}
        phasors = self._signals.views(cycles.phasors)
        for name, rows in phasors.items() if self._settings.phases > 1 else ():
            positive = positive_sequence(rows)
            phasors[name] = np.vstack([rows, positive])
            values[f"{name}_rms"] = np.vstack([values[f"{name}_rms"], np.abs(positive)])
        solved = True
        if z_ohm is not None:
            s_va = phasors["v2"] * phasors["i"].conj()
            values["p_w"], values["q_var"] = s_va.real, s_va.imag
            values["equivalent_v"], solved = equivalent.push(z_ohm, s_va)
            values["equivalent_v"] = values["equivalent_v"] * self._ratios
        return values, solved

    def _as_wired(self, rows: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """The rows of v2, i and v1, with a delta point's line currents in place of the star's."""
        views = self._signals.views(rows)
        if "lines" in views:
            views["i"] = views.pop("lines")
        return views

    def _squares(self, cycles: WholeCycles, values: dict[str, Floats]) -> Floats:
        """Block 2 for every metered signal. TFL and DFL hold each cycle's value through it."""
        rows, signals, samples = self.metered, self._signals, cycles.samples
        squares = np.empty((rows.size, samples.shape[1]))
        for name, squared in self._as_wired(cycles.squared).items():
            squares[rows[_FIELD_OF_SIGNAL[name]]] = squared
        if "v1" in signals:
            drop = samples[signals["v1"]] - samples[signals["v2"]]
            np.square(drop, out=squares[rows["pst_drop"]])
        for field, name in (("tfl", "v2_rms"), ("dfl", "equivalent_v")):
            if field in rows:
                squares[rows[field]] = np.repeat(values[name] ** 2, cycles.lengths, axis=1)
        return squares

    def _feed_spectra(self, cycles: WholeCycles, starts: Floats, pinst: dict[str, Floats]) -> None:
        for phase, meter in enumerate(self._spectra):
            v2 = cycles.samples[self._signals["v2"]][phase] * self._settings.voltage_ratio
            by_signal = {
                name: pinst[f][phase] for name, f in _FIELD_OF_SIGNAL.items() if f in pinst
            }
            meter.push(v2, starts[starts >= 0.5], by_signal)


class _Filters:
    """Everything that starts afresh with a run, or after a disturbance, at sample `first`."""

    def __init__(
        self, settings: MeterSettings, signals: RowLayout, change: RateChange, first: int
    ) -> None:
        rate_hz, mains_hz = settings.rate_hz / change.inputs_each, settings.mains_hz
        self._i, self.first = signals.get("i"), first
        # The samples pushed; and where the first whole cycle began, at the working rate.
        self.count = self.origin = 0
        aligner = _aligner(settings, rate_hz)
        self._stages: list[Fir | Aligner] = [*change.stages(), *([aligner] if aligner else [])]
        self._star = to_star(settings) if settings.connection == "delta" else None
        self._derivative = Differentiator(rate_hz / (math.tau * mains_hz))
        rows = signals.size - settings.phases * settings.has_i
        self._undifferentiated = np.empty((rows, 0))
        phasor_rows = self._i.stop if self._i else settings.phases * (settings.phases > 1)
        self._cycles = CycleMeter(rate_hz, mains_hz, settings.phases, rows, phasor_rows)
        self.equivalent = EquivalentVoltage(settings.nominal_v, mains_hz, len(settings.phase_names))
        self.flickermeter = Flickermeter(rate_hz, mains_hz, settings.lamp_v)
        self._last_pinst = np.full((settings.phases, 1), np.nan)

    def push(self, samples: Floats) -> tuple[WholeCycles | None, Phasors]:
        self.count += samples.shape[1]
        for stage in self._stages:
            samples = stage.push(samples)
        if self._star is not None:
            samples = self._star @ samples
        if self._i:
            samples = self._with_derivative(samples)
        cycles, windowed = self._cycles.push(samples)
        if cycles and not self.origin:
            self.origin = round(cycles.edges[0])
        return cycles, windowed

    def pinst_at(self, edges: Floats, pinst: Floats) -> Floats:
        """For each of the latest cycles, the newest Pinst that was out when it ended."""
        out = [self.flickermeter.outputs_for(round(edge) - self.origin) for edge in edges.tolist()]
        pinst = np.hstack([self._last_pinst, pinst])
        self._last_pinst = pinst[:, -1:]
        return pinst[:, np.array(out[1:]) - out[0]]

    def _with_derivative(self, samples: Floats) -> Floats:
        held = self._undifferentiated.shape[1]
        derivative = self._derivative.push(samples[self._i])
        count, rows, half = derivative.shape[1], len(samples), Differentiator.HALF
        joined = np.empty((rows + len(derivative), held + samples.shape[1]))
        joined[:rows, :held], joined[:rows, held:] = self._undifferentiated, samples
        joined[rows:, half : half + count] = derivative
        self._undifferentiated = joined[:rows, count:].copy()
        return joined[:, half : half + count]


def _aligner(settings: MeterSettings, rate_hz: float) -> Aligner | None:
    late = [delay_us * rate_hz / 1e6 for delay_us in settings.delays_us]
    return Aligner(late) if any(late) else None


def _wiring(settings: MeterSettings) -> dict[str, Any]:
    """What a measured impedance depends on besides the scales, where it is not the default."""
    delays_us = settings.delays_us[: settings.i.stop]
    wiring: dict[str, Any] = {"delays_us": list(delays_us)} if any(delays_us) else {}
    return wiring | (
        {"delta": settings.row_names[: settings.i.stop]} if settings.three_wire else {}
    )


def _to_working_rate(settings: MeterSettings) -> RateChange:
    per_cycle = settings.rate_hz / settings.mains_hz
    down = max(settings.oversample, math.ceil(per_cycle / _MOST_PER_CYCLE))
    enough = per_cycle / down >= _FEWEST_PER_CYCLE
    return RateChange(down, 1 if enough else math.ceil(31.9 * down / per_cycle))
