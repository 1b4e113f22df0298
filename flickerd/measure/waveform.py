"""The signal path for waveforms.

samples → checks, offset
    └→ cycles → attribution → power flow ┐
          └→ squares ────────────────────┴→ flickermeter
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from flickerd._base.blocks import Complexes, Floats, Timebase, side_by_side
from flickerd.measure.attribution import Attribution
from flickerd.measure.attribution.feeder import LineFit
from flickerd.measure.chain import Chain, ChainOutput, Measured, PhaseFields
from flickerd.measure.checks.dips import is_within
from flickerd.measure.checks.screening import Screening
from flickerd.measure.checks.wiring_watch import WiringWatch
from flickerd.measure.cutting import CycleCutter, to_working_rate
from flickerd.measure.cycle_values import FIELD_OF_SIGNAL, CycleValues, Metered, as_wired
from flickerd.measure.dsp.cycles import WholeCycles
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.dsp.phasors import positive_sequence
from flickerd.measure.flicker.flickermeter import FlickerSignals, pinst_hz
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.intervals.live import LiveSecond
from flickerd.measure.memory import Memory, Peak
from flickerd.measure.settings import ROLES, MeterSettings
from flickerd.measure.spectrum import SpectrumMeter
from flickerd.records import Flicker, Record, Spectrum

# By how much a whole cycle's values trail the newest sample, at most.
_CYCLES_BEHIND = 3.5


@dataclass(frozen=True, slots=True)
class _Dating:
    """Gives the UTC of a place at the working rate."""

    cutter: CycleCutter
    timebase: Timebase

    def __call__(self, place: float) -> int:
        return self.timebase.utc_ns(self.cutter.sample_at(place))


class WaveformChain(Chain):
    """Meters v2, and any of i and v1. `saved` is what an earlier chain's `save` gave."""

    # Its rounding is 500 times finer than a 16-bit converter's. Cycle values, and the flickermeter
    # from block 1 on, are in double precision.
    precision = np.float32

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
        change = to_working_rate(settings)
        self._rate_hz = settings.rate_hz / change.inputs_each
        self.pinst_hz = pinst_hz(self._rate_hz, settings.mains_hz)
        delay = CycleCutter(settings, self._signals, 0, 0).delay
        self.lag = round(delay + _CYCLES_BEHIND * settings.rate_hz / settings.mains_hz)

        if saved and saved.get("wiring", {}) != _wiring(settings):
            saved = None
        self._screening = Screening(settings)
        self._watch = WiringWatch(settings, saved.get("usual_drop", 0.0) if saved else 0.0)
        # The rows at the working rate that stand for the inputs, and their factors to them.
        rows, wired = np.arange(self._signals.size), as_wired(self._signals)
        self._wired = np.concatenate(
            [rows[wired[r]][settings.wired(r)] for r in ROLES if r in wired]
        )
        self._to_inputs = np.full((settings.rows, 1), settings.voltage_ratio)
        self._to_inputs[settings.i] = 1
        # Where the raster begins: for samples, and at the working rate for what follows cycles.
        self._first_sample: int | None = None
        self._first_cycle: int | None = None
        self._cutter: CycleCutter | None = None
        self._values: CycleValues | None = None
        # What waits for `collect`.
        self._phasors: list[Complexes] = []
        self._metered: list[Metered] = []
        self._ended: list[Occurrence] = []
        self._second: LiveSecond | None = None
        self._line = LineFit()
        self._attribution = None
        if settings.has_i:
            filtered = change != (1, 1)
            self._attribution = Attribution(settings, self._signals, self._rate_hz, filtered, saved)
        spectra = phases if settings.spectrum_parts else 0
        self._spectra = [SpectrumMeter(settings, self._rate_hz) for _ in range(spectra)]

    @property
    def warnings(self) -> list[str]:
        return self._watch.warnings + self._screening.warnings

    @property
    def has_raster(self) -> bool:
        return self._first_cycle is not None

    @property
    def peaks(self) -> list[Peak]:
        return [self._watch.usual_drop, *([self._attribution.least_a] if self._attribution else [])]

    def memory(self) -> Memory:
        clipping = [each.start_ns for each in self._screening.clipping.ongoing(round)]
        return {
            "raster": (self._first_sample, self._first_cycle),
            "clipping": clipping,
            **self._watch.memory(),
            **(self._attribution.memory() if self._attribution else {}),
        }

    def push(
        self, samples: Floats, first: int, timebase: Timebase, topics: frozenset[str]
    ) -> Sequence[Record]:
        cycles = self._cut(samples, first, timebase)
        self._meter(samples, first, timebase, cycles)
        if not (cycles and self._cutter and self._values and "cycles" in topics):
            return ()
        rate_hz, utc_ns = self._true_rate_hz(timebase), _Dating(self._cutter, timebase)
        return self._values.records(self._metered[-1], self._settings, rate_hz, utc_ns)

    def push_if_calm(self, samples: Floats, first: int, timebase: Timebase) -> bool:
        settings = self._settings
        before = deepcopy((self._screening, self._cutter, self._phasors), {id(settings): settings})
        cycles = self._cut(samples, first, timebase)
        self._screening.check(timebase.utc_ns, with_shares=False)
        to_pct = 100 * settings.voltage_ratio / settings.input_v
        if (
            self._screening.calm
            and cycles
            and is_within(cycles.refreshed_rms * to_pct, settings.events)
        ):
            self._meter(samples, first, timebase, cycles)
            return True
        self._screening, self._cutter, self._phasors = before
        return False

    def collect(self, timebase: Timebase, topics: frozenset[str]) -> ChainOutput:
        self._screening.check(timebase.utc_ns, with_shares="live" in topics)
        ended, self._ended = self._screening.take_ended() + self._ended, []
        ongoing = self._screening.clipping.ongoing(timebase.utc_ns)
        parts, self._metered = self._metered, []
        if self._phasors:
            phasors, self._phasors = side_by_side(self._phasors), []
            if self._attribution and "v1" in self._signals:
                views = self._signals.views(phasors)
                self._line.add(*(positive_sequence(views[name]) for name in ("v2", "i", "v1", "d")))
            rms = side_by_side([part.cycles.rms for part in parts] or [np.empty((len(phasors), 0))])
            current_a = rms[self._wired[self._settings.i]]
            self._watch.add(phasors[self._wired] * self._to_inputs, current_a)
        return ChainOutput(
            self._measured(parts, timebase, topics) if parts else None, ended, ongoing
        )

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
            and self._attribution.may_withhold(powers_w)
            and "emission" in self._watch.affects()
        ):
            so_far = [fields | {"dfl": None} for fields in so_far]
        return second.records(end_ns, so_far, **shared) if second else ()

    def save(self) -> dict[str, Any] | None:
        saved = self._attribution.save() if self._attribution else None
        known = {"wiring": _wiring(self._settings), "usual_drop": self._watch.usual_drop.value}
        return saved and saved | known

    def _restart(self, skipped_s: float) -> None:
        if self._attribution:
            count = self._cutter.count if self._cutter else 0
            self._attribution.restart(count / self._settings.rate_hz + skipped_s)
        self._cutter = self._values = self._second = None
        for meter in self._spectra:
            meter.restart()

    def _position(self, sample: int) -> int:
        """On the raster, which begins with the first sample that was ever pushed."""
        if self._first_sample is None:
            self._first_sample = sample
        return sample - self._first_sample

    def _cut(self, samples: Floats, first: int, timebase: Timebase) -> WholeCycles | None:
        centred = self._screening.push(samples, first, self._position(first), timebase.utc_ns)
        if not centred.size:
            return None
        if not self._cutter:
            first += samples.shape[1] - centred.shape[1]
            self._cutter = CycleCutter(self._settings, self._signals, first, self._position(first))
        cycles, windowed = self._cutter.push(centred)
        self._phasors.append(windowed.values)
        return cycles

    def _meter(
        self, samples: Floats, first: int, timebase: Timebase, cycles: WholeCycles | None
    ) -> None:
        self._ended += self._watch.look(samples, first, self._position(first), timebase.utc_ns)
        if not (cycles and self._cutter):
            return
        if not self._values:
            origin = round(cycles.edges[0])
            if self._first_cycle is None:
                self._first_cycle = self._cutter.position + origin
            position = self._cutter.position + origin - self._first_cycle
            self._values = CycleValues(
                self._settings, self._signals, self.metered, self._rate_hz, origin, position
            )
        z_ohm = None
        if self._attribution:
            dating = _Dating(self._cutter, timebase)
            z_ohm, changes = self._attribution.push(cycles, self._values.position, dating)
            self._ended += changes
        self._metered.append(self._values.push(cycles, z_ohm))

    def _measured(
        self, parts: list[Metered], timebase: Timebase, topics: frozenset[str]
    ) -> Measured:
        assert self._cutter
        settings, utc_ns = self._settings, _Dating(self._cutter, timebase)
        cycles, per_cycle, solved, flicker = zip(*parts, strict=True)
        values = {name: side_by_side([each[name] for each in per_cycle]) for name in per_cycle[0]}
        edges = side_by_side([*(each.edges[:-1] for each in cycles), cycles[-1].edges[-1:]])
        timed = (values["v2_rms"][: settings.phases] > settings.interruption_v).any(axis=0)
        measured = Measured(
            values,
            all(solved),
            FlickerSignals(*map(side_by_side, zip(*flicker, strict=True))),
            dip_rms=side_by_side([each.refreshed_rms for each in cycles]) * settings.voltage_ratio,
            dip_ns=lambda half: utc_ns((edges[(half + 1) // 2] + edges[half // 2 + 1]) / 2),
            timed=int(np.count_nonzero(timed)),
            span=float((edges[1:] - edges[:-1]) @ timed),
            rate_hz=self._true_rate_hz(timebase),
        )
        if self._spectra:
            self._feed_spectra(cycles, edges, self.metered.views(measured.flicker.pinst))
        if "live" in topics:
            self._second = self._second or LiveSecond(settings)
            self._second.add(measured, measured.flicker.pinst[self.metered["pst"]])
        return measured

    def _true_rate_hz(self, timebase: Timebase) -> float:
        return self._rate_hz * timebase.rate_hz / self._settings.rate_hz

    def _feed_spectra(
        self, cycles: Sequence[WholeCycles], edges: Floats, pinst: dict[str, Floats]
    ) -> None:
        assert self._values
        starts = edges[:-1] - self._values.origin
        v2 = side_by_side([each.samples[self._signals["v2"]] for each in cycles]).astype(float)
        for phase, meter in enumerate(self._spectra):
            by_signal = {name: pinst[f][phase] for name, f in FIELD_OF_SIGNAL.items() if f in pinst}
            meter.push(v2[phase] * self._settings.voltage_ratio, starts[starts >= 0.5], by_signal)


def _wiring(settings: MeterSettings) -> dict[str, Any]:
    """What a measured impedance depends on besides the scales, where it is not the default."""
    delays_us = settings.delays_us[: settings.i.stop]
    wiring: dict[str, Any] = {"delays_us": list(delays_us)} if any(delays_us) else {}
    return wiring | (
        {"delta": settings.row_names[: settings.i.stop]} if settings.three_wire else {}
    )
