"""The signal chain for one unbroken run of samples.

samples → working rate → cycles → impedance → power flow ┐
                    └→ squares and products ─────────────┴→ one stack of flickermeters
"""

import math
from dataclasses import dataclass

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.dfl import EquivalentVoltage
from flickerd.measure.attribution.emission import PRODUCTS
from flickerd.measure.attribution.impedance import Estimator, Observed
from flickerd.measure.attribution.spikes import Spikes
from flickerd.measure.dsp.cycles import CycleMeter, WholeCycles
from flickerd.measure.dsp.fir import Decimator, Differentiator, Fir, Interpolator
from flickerd.measure.dsp.phasors import Phasors, positive_sequence
from flickerd.measure.flicker.flickermeter import START_S, Flickermeter
from flickerd.measure.settings import MeterSettings

# Squaring doubles the bandwidth, so a slower signal is interpolated first, to 32 samples a cycle.
_FEWEST_PER_CYCLE = 23.9
_MOST_PER_CYCLE = 513
# By how much a whole cycle's values trail the newest sample, at most.
_CYCLES_BEHIND = 3.5


def meter_rows(settings: MeterSettings) -> dict[str, slice]:
    """Where each quantity's phases are in the stack of meters."""
    counts = {
        "v2": settings.phases,
        "i": settings.phases * settings.has_i,
        "v1": settings.phases * settings.has_v1,
        "drop": settings.phases * settings.has_v1,
        "tfl": len(settings.phase_names),
        "dfl": len(settings.phase_names) * settings.has_i,
    }
    rows, start = {}, 0
    for name, count in counts.items():
        if count:
            rows[name] = slice(start, start + count)
        start += count
    return rows


@dataclass(frozen=True, slots=True)
class Measured:
    """What some whole cycles gave. Per-cycle rows follow `Settings.phase_names`."""

    cycles: WholeCycles
    per_cycle: dict[str, Floats]
    # False if a cycle had no impedance, or no solution of the power flow.
    solved: bool
    # Rows as in `meter_rows`.
    pinst: Floats
    weighted: Floats
    slow_mean: Floats
    pinst_start_s: float


class WaveformChain:
    def __init__(
        self, settings: MeterSettings, estimator: Estimator | None, first: int, start_s: float
    ) -> None:
        """The run begins with sample `first`, at `start_s` on the pipeline's time axis."""
        self._settings, self._estimator = settings, estimator
        self._stages, self._samples_each, self._delay = _to_working_rate(settings)
        self.rate_hz = settings.rate_hz / self._samples_each
        self._derivative = Differentiator(self.rate_hz / (math.tau * settings.mains_hz))
        self._undifferentiated = np.empty((settings.rows, 0))
        self._delay += Differentiator.HALF * self._samples_each * settings.has_i
        self._first, self._start_s = first, start_s
        # How many input samples the results trail by.
        self.lag = round(self._delay + _CYCLES_BEHIND * settings.rate_hz / settings.mains_hz)

        phasor_rows = settings.i.stop if settings.has_i or settings.phases > 1 else 0
        self._cycles = CycleMeter(self.rate_hz, settings.mains_hz, settings.rows, phasor_rows)
        self._equivalent = EquivalentVoltage(
            settings.nominal_v, settings.mains_hz, len(settings.phase_names)
        )
        self._rows = meter_rows(settings)
        self.metered = max(rows.stop for rows in self._rows.values())
        # Only samples that come unfiltered from the card can have caught part of a spike.
        spiky = settings.has_i and not self._stages
        self.products = len(PRODUCTS) + spiky if settings.has_i else 1
        self.meter = Flickermeter(
            self.rate_hz, settings.mains_hz, settings.lamp_v, self.products * settings.phases
        )
        per_pinst = round(self.rate_hz / self.meter.output_hz)
        self._spikes = [
            Spikes(self.rate_hz / settings.mains_hz, per_pinst)
            for _ in range(settings.phases * spiky)
        ]
        # By how many Pinst values the spikes' row trails the others.
        self.spike_lag = self._spikes[0].delay // per_pinst if spiky else 0
        self.origin = 0
        self._pinst_count = 0
        if estimator:
            estimator.restart()

    def sample_at(self, position: float) -> float:
        """The input's count for a position at the working rate, such as a cycle's edge."""
        return self._first + self._delay + position * self._samples_each

    def push(self, samples: Floats) -> tuple[Measured | None, list[Complexes]]:
        """Also gives the windowed phasors of v2, i, v1 and d, if the point has them all."""
        for stage in self._stages:
            samples = stage.push(samples)
        if self._settings.has_i:
            samples = self._with_derivative(samples)
        cycles, windowed = self._cycles.push(samples)
        phases = self._settings.phases
        sequence = [positive_sequence(rows) for rows in _by_quantity(windowed.values, phases)]
        by_phase = None if cycles is None else self._phasors_by_phase(cycles)
        z_ohm = self._impedance(cycles, by_phase, windowed, sequence)
        line = sequence if len(sequence) == 4 else []
        if cycles is None or by_phase is None:
            return None, line
        return self._measure(cycles, by_phase, z_ohm), line

    def _with_derivative(self, samples: Floats) -> Floats:
        held = self._undifferentiated.shape[1]
        derivative = self._derivative.push(samples[self._settings.i])
        count, rows, half = derivative.shape[1], len(samples), Differentiator.HALF
        joined = np.empty((rows + len(derivative), held + samples.shape[1]))
        joined[:rows, :held], joined[:rows, held:] = self._undifferentiated, samples
        joined[rows:, half : half + count] = derivative
        self._undifferentiated = joined[:rows, count:].copy()
        return joined[:, half : half + count]

    def _phasors_by_phase(self, cycles: WholeCycles) -> Complexes:
        """Indexed by quantity (v2, i), phase name and cycle."""
        phasors = cycles.phasors.reshape(-1, self._settings.phases, len(cycles.lengths))
        if self._settings.phases == 1:
            return phasors
        return np.array([[*rows, positive_sequence(rows)] for rows in phasors])

    def _impedance(
        self,
        cycles: WholeCycles | None,
        by_phase: Complexes | None,
        windowed: Phasors,
        sequence: list[Complexes],
    ) -> Complexes | None:
        if self._estimator is None:
            return None
        return self._estimator.update(
            Observed(
                cycles=np.empty((2, 0), dtype=complex) if by_phase is None else by_phase[:, -1],
                edges_s=np.zeros(1) if cycles is None else self._seconds(cycles.edges),
                windowed=np.array([sequence[0], sequence[1], sequence[-1]]),
                windowed_s=self._seconds(windowed.centres),
            )
        )

    def _seconds(self, positions: Floats) -> Floats:
        return self._start_s + positions / self.rate_hz

    def _measure(
        self, cycles: WholeCycles, phasors: Complexes, z_ohm: Complexes | None
    ) -> Measured:
        settings = self._settings
        values = {"v2_rms": cycles.rms[settings.v2]}
        if settings.has_i:
            values["i_rms"] = cycles.rms[settings.i]
        if settings.has_v1:
            values["v1_rms"] = cycles.rms[settings.v1]
        if settings.phases > 1:
            for name, rows in zip(("v2_rms", "i_rms"), phasors, strict=False):
                values[name] = np.vstack([values[name], np.abs(rows[-1])])
        solved = True
        if z_ohm is not None:
            s_va = phasors[0] * phasors[1].conj()
            values["p_w"], values["q_var"] = s_va.real, s_va.imag
            values["equivalent_v"], solved = self._equivalent.push(z_ohm, s_va)

        self.origin = self.origin or round(cycles.edges[0])
        pinst = self.meter.push(self._stack(cycles, values, z_ohm))
        start_s = self._start_s + self.origin / self.rate_hz + START_S
        start_s += self._pinst_count / self.meter.output_hz
        self._pinst_count += pinst.shape[1]
        return Measured(
            cycles, values, solved, pinst, self.meter.weighted, self.meter.slow_mean, start_s
        )

    def _stack(
        self, cycles: WholeCycles, values: dict[str, Floats], z_ohm: Complexes | None
    ) -> Floats:
        """Block 2 of every meter: the squares, then the `PRODUCTS`, then any spikes."""
        settings, rows, samples = self._settings, self._rows, cycles.samples
        stack = np.empty((self.metered + self.products * settings.phases, samples.shape[1]))
        stack[: settings.rows] = cycles.squared
        v = samples[settings.v2]
        if settings.has_v1:
            np.square(samples[settings.v1] - v, out=stack[rows["drop"]])
        stack[rows["tfl"]] = np.repeat(values["v2_rms"] ** 2, cycles.lengths, axis=1)
        products = stack[self.metered :].reshape(self.products, settings.phases, -1)
        products[0] = cycles.squared[settings.v2]
        if z_ohm is not None:
            stack[rows["dfl"]] = np.repeat(values["equivalent_v"] ** 2, cycles.lengths, axis=1)
            factors = {"v": v, "i": samples[settings.i], "d": samples[settings.rows :]}
            for (left, right), product in zip(map(tuple, PRODUCTS[1:]), products[1:], strict=False):
                np.multiply(factors[left], factors[right], out=product)
            for phase, spikes in enumerate(self._spikes):
                vid = [factor[phase] for factor in factors.values()]
                products[-1, phase] = spikes.push(
                    vid, values["i_rms"][phase], z_ohm, cycles.lengths
                )
        return stack


def _by_quantity(values: Complexes, phases: int) -> list[Complexes]:
    return [values[row : row + phases] for row in range(0, len(values), phases)]


def _to_working_rate(settings: MeterSettings) -> tuple[list[Fir], float, float]:
    """The stages, the input samples to each working sample, and the delay in input samples."""
    per_cycle = settings.rate_hz / settings.mains_hz
    down = max(settings.oversample, math.ceil(per_cycle / _MOST_PER_CYCLE))
    stages: list[Fir] = [Decimator(down)] if down > 1 else []
    delay = stages[0].delay if stages else 0.0
    if per_cycle / down >= _FEWEST_PER_CYCLE:
        return stages, down, delay
    up = math.ceil(31.9 * down / per_cycle)
    stages.append(Interpolator(up))
    return stages, down / up, delay + stages[-1].delay * down
