"""Rms, phasors and frequency for each cycle of the smooth time base."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.dsp.phasors import PhaseTracker, PhasorMeter, Phasors

# A sum up to a fractional sample is the running sum, interpolated through six points. These are
# the weights of the five samples around the edge, as polynomials in the fraction.
_NEAR = np.arange(-2, 3)[:, None]
_RUNNING_SUM = np.tri(6, 5, -1) - np.tri(6, 5, -1)[2]
_EDGE_WEIGHTS = np.linalg.solve(np.vander(np.arange(-2.0, 4), increasing=True), _RUNNING_SUM).T
_MARGIN = 4.3  # samples needed beyond an edge; not whole, so that an exact signal gives no tie


@dataclass(frozen=True, slots=True)
class WholeCycles:
    """One or more cycles, each from a rising zero crossing of a live phase of the voltage."""

    # (rows, samples) each. Rms and phasors are (rows, cycles).
    samples: Floats
    squared: Floats
    # Where each cycle starts and the last one ends, in samples since the stream began.
    edges: Floats
    # How many columns of `samples` belong to each cycle.
    lengths: Counts
    rms: Floats
    # Urms(1/2) of IEC 61000-4-30: the voltage's rms in the cycle that ends at each half cycle.
    refreshed_rms: Floats
    phasors: Complexes


class CycleMeter:
    """Cuts samples into the cycles of the voltage in their first `phases` rows.

    It gives rms values of the first `rms_rows` rows, and phasors of the first `phasor_rows`.
    """

    def __init__(
        self, rate_hz: float, mains_hz: int, phases: int, rms_rows: int, phasor_rows: int
    ) -> None:
        self._phasor_meter = PhasorMeter(rate_hz / mains_hz)
        self.hop = self._phasor_meter.hop
        self._tracker = PhaseTracker(rate_hz / self.hop, phases)
        self._phases, self._rms_rows, self._phasor_rows = phases, rms_rows, phasor_rows
        self._ramp = (math.tau / self.hop * np.arange(self.hop)).astype(np.float32)
        # `_turns` is the time base at every hop of `_samples`, from sample `_first` on.
        self._first = self._phasor_meter.first_centre
        self._unwanted = self._first
        self._samples: Floats | None = None
        self._carrier: Floats = np.empty(0)
        self._turns = np.empty(0)
        self._next_cycle: int | None = None
        self._last_half: tuple[Floats, Floats] | None = None

    def push(self, samples: Floats) -> tuple[WholeCycles | None, Phasors]:
        phasors = self._phasor_meter.push(samples)
        angle = self._tracker.push(phasors.values[: self._phases])
        carrier = np.concatenate([self._carrier, phasors.carrier])
        # A phasor's angle is a cosine's, and a cycle starts a quarter turn before that peaks.
        self._turns = np.concatenate([self._turns, carrier[: len(angle)] + angle + 0.25])
        self._carrier = carrier[len(angle) :]
        kept = samples[:, self._unwanted :]
        self._unwanted -= samples.shape[1] - kept.shape[1]
        held = kept[:, :0] if self._samples is None else self._samples
        self._samples = np.concatenate([held, kept], axis=1)
        return self._whole_cycles(self._samples), phasors

    def _whole_cycles(self, samples: Floats) -> WholeCycles | None:
        turns, hop = self._turns, self.hop
        if len(turns) < 2:
            return None
        first = self._next_cycle
        if first is None:
            first = math.ceil(turns[0] + (turns[1] - turns[0]) * _MARGIN / hop)
        last = math.floor(turns[-1] - (turns[-1] - turns[-2]) * _MARGIN / hop)
        if last <= first:
            return None
        nodes = np.arange(0.0, len(turns) * hop, hop)
        halves = np.interp(np.arange(first, last + 0.25, 0.5), turns, nodes)

        rms_rows, phasor_rows = self._rms_rows, self._phasor_rows
        count = (len(turns) - 1) * hop
        products = np.empty((rms_rows + 2 * phasor_rows, count), samples.dtype)
        np.square(samples[:rms_rows, :count], out=products[:rms_rows])
        if phasor_rows:
            sine, cosine = self._references(turns)
            np.multiply(samples[:phasor_rows, :count], sine, out=products[rms_rows::2])
            np.multiply(samples[:phasor_rows, :count], cosine, out=products[rms_rows + 1 :: 2])
        index, weights = _edge_weights(halves, products.dtype)
        edges, widths = halves[::2], halves[1:] - halves[:-1]
        means = _sums(products, index[::2], weights[:, ::2]) / (edges[1:] - edges[:-1])
        phasors = np.empty((phasor_rows, last - first), complex)
        phasors.real, phasors.imag = means[rms_rows::2], means[rms_rows + 1 :: 2]
        phasors *= math.sqrt(2)

        bounds = np.rint(edges).astype(np.intp)
        columns = slice(int(bounds[0]), int(bounds[-1]))
        cycles = WholeCycles(
            samples=samples[:, columns],
            squared=products[:rms_rows, columns],
            edges=edges + self._first,
            lengths=bounds[1:] - bounds[:-1],
            rms=np.sqrt(np.maximum(means[:rms_rows], 0)),
            refreshed_rms=self._refreshed_rms(
                _sums(products[: self._phases], index, weights), widths
            ),
            phasors=phasors,
        )
        used = int((float(halves[-1]) - _MARGIN) // hop)
        self._next_cycle, self._turns = last, turns[used:]
        self._first += used * hop
        self._samples = samples[:, used * hop :].copy()
        return cycles

    def _references(self, turns: Floats) -> tuple[Floats, Floats]:
        """Sine and cosine of the time base."""
        start = (math.tau * (turns - np.rint(turns))).astype(np.float32)
        advance = (turns[1:] - turns[:-1]).astype(np.float32)
        angle = (start[:-1, None] + advance[:, None] * self._ramp).reshape(-1)
        return np.sin(angle), np.cos(angle)

    def _refreshed_rms(self, sums: Floats, widths: Floats) -> Floats:
        last_sum, last_width = self._last_half or (sums[:, 1:2], widths[1:2])
        self._last_half = sums[:, -1:], widths[-1:]
        total = sums + np.concatenate([last_sum, sums[:, :-1]], axis=1)
        total /= widths + np.concatenate([last_width, widths[:-1]])
        return np.asarray(np.sqrt(np.maximum(total, 0)))


def _edge_weights(edges: Floats, precision: DTypeLike) -> tuple[Counts, Floats]:
    """The sample in which each edge lies, and the weights of those around it: (5, edges)."""
    powers = np.empty((6, len(edges)))
    powers[0], index = 1, edges.astype(np.intp)
    fraction = np.subtract(edges, index, out=powers[1])
    np.multiply(powers[:2], fraction * fraction, out=powers[2:4])
    np.multiply(powers[2:4], powers[2], out=powers[4:])
    return index, (_EDGE_WEIGHTS @ powers).astype(precision)


def _sums(values: Floats, index: Counts, weights: Floats) -> Floats:
    """Each row's sum between consecutive edges. Sample k lasts from k to k + 1."""
    near = values.take(index + _NEAR, axis=1, mode="clip")
    near *= weights
    beyond = np.add.reduce(near, axis=1)
    between = np.add.reduceat(values, index, axis=1)[:, :-1]
    return np.asarray(np.add(between, beyond[:, 1:] - beyond[:, :-1], dtype=float))
