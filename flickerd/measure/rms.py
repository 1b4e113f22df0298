"""TFL, DFL and an estimate of Pst from a recorder's log of cycle or half-cycle rms values.

TFL and DFL hold each value, as published. Averaging over a cycle and then holding both dull the
fluctuation, so `pst_from_rms` undoes the first and interpolates in place of the second.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import signal

from flickerd._base.blocks import Block, Floats, Timebase, to_datetime
from flickerd.measure.attribution.dfl import EquivalentVoltage
from flickerd.measure.attribution.impedance import estimator
from flickerd.measure.checks.dips import Disturbances
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.flicker.flickermeter import START_S, Flickermeter
from flickerd.measure.flicker.severity import Classifier
from flickerd.measure.intervals.calendar import Interval
from flickerd.measure.intervals.clock import IntervalClock, gap
from flickerd.measure.intervals.short_term import referred
from flickerd.measure.runs import Piece, RunSplitter
from flickerd.measure.settings import MeterSettings
from flickerd.records import Flicker, Record

_PER_CYCLE = 24
# For a full-cycle log. Above it, most of what the log shows has been folded down from higher up.
_CORRECTED_HZ = 20
# How many values the interpolation looks at on each side.
_REACH = 12
_MOST_VALUES = 2000


@cache
def _correction(log_hz: int, mains_hz: int) -> Floats:
    """Taps that interpolate and undo the averaging: a row for each output between two values."""
    factor = _PER_CYCLE * mains_hz // log_hz
    hz = np.linspace(0, log_hz / 2, 65)
    gain = 1 / np.sinc(np.minimum(hz / log_hz, _CORRECTED_HZ / mains_hz))
    taps = signal.firwin2(
        2 * _REACH * factor + 1,
        [*hz, hz[-1], log_hz * factor / 2],
        [*gain, 0, 0],
        nfreqs=2**14 + 1,
        window=("kaiser", 6),
        fs=log_hz * factor,
    )
    bank = np.append(taps, np.zeros(factor - 1)).reshape(-1, factor)[::-1].T
    # Each row must pass a steady level exactly, or the level itself would ripple.
    return np.asarray(bank / bank.sum(axis=1, keepdims=True))


class _Run:
    """The filters for one unbroken run of values."""

    def __init__(self, settings: MeterSettings, first_v: Floats) -> None:
        mains_hz = settings.mains_hz
        log_hz = mains_hz * round(settings.rate_hz / mains_hz)
        self._settings, self._factor = settings, _PER_CYCLE * mains_hz // log_hz
        self._corrected = Fir(_correction(log_hz, mains_hz))
        self._corrected.push(np.repeat(first_v**2, 2 * _REACH, axis=1))
        self._equivalent = EquivalentVoltage(settings.nominal_v, log_hz, settings.phases)
        self.meter = Flickermeter(settings.rate_hz * self._factor, mains_hz, settings.lamp_v)

    def push(self, values: Floats) -> tuple[Floats, bool]:
        """Pinst of the corrected, the held and any equivalent voltage; and whether that solved."""
        phases, initial_ohm = self._settings.phases, self._settings.thevenin.initial_ohm
        held, solved = [values[:phases]], True
        if self._settings.has_i and initial_ohm:
            s_va = values[phases : 2 * phases] + 1j * values[2 * phases :]
            z_ohm = np.full(values.shape[1], complex(*initial_ohm))
            equivalent_v, solved = self._equivalent.push(z_ohm, s_va)
            held.append(equivalent_v)
        squares = [
            np.maximum(self._corrected.push(held[0] ** 2), 0),
            np.repeat(np.vstack(held) ** 2, self._factor, axis=1),
        ]
        return self.meter.push(np.vstack(squares)), solved


class RmsLog:
    """Takes blocks as `Pipeline` does. Their rows are every phase of the rms voltage; then, with
    `has_i`, of P and of Q. The impedance is `initial_ohm`, fixed.
    """

    warnings: tuple[str, ...] = ()

    def __init__(self, settings: MeterSettings) -> None:
        fixed = settings.thevenin.model_copy(update={"method": "fixed"})
        self._settings = replace(settings, thevenin=fixed)
        self._books = IntervalClock(settings.point, settings.limits, self._conclude, {})
        self._splicer = RunSplitter(round(START_S * settings.rate_hz))
        self._disturbances = Disturbances(settings.nominal_v, settings.events)
        self._run: _Run | None = None
        self._pinst_hz = 2.0 * settings.mains_hz
        self._clear()

    def push(self, block: Block) -> list[Record]:
        books = self._books
        if books.accounted_ns is None:
            books.begin(block.timebase.utc_ns(block.first), self._settings.settle_s)
        elif block.clock_step_s:
            books.step_clock(block.clock_step_s)
        for piece in self._splicer.push(block):
            if piece:
                self._accept(piece, block.timebase)
            else:
                books.note(self._disturbances.end())
        assert books.accounted_ns is not None
        if not self._splicer.flowing and self._splicer.reason:
            now_ns = block.timebase.utc_ns(block.end - self._splicer.undecided)
            books.flag([gap(books.accounted_ns, now_ns, "")])
            books.advance(now_ns)
        records, books.out = books.out, []
        return records

    def finish(self) -> list[Record]:
        self._books.note(self._disturbances.end())
        self._books.finish(self._splicer.reason)
        return self._books.out

    def _accept(self, piece: Piece, timebase: Timebase) -> None:
        books, first, end = self._books, piece.first, piece.first + piece.samples.shape[1]
        if piece.opens_run:
            assert books.accounted_ns is not None
            if piece.reason:
                books.note([gap(books.accounted_ns, timebase.utc_ns(first), piece.reason)])
            books.advance(timebase.utc_ns(first))
            self._run = None
        while first < end:
            edge_ns = books.next_edge_ns
            edge = max(first, timebase.sample_at(edge_ns))
            stop = min(edge, end, first + _MOST_VALUES)
            if stop > first:
                self._measure(
                    piece.samples[:, first - piece.first : stop - piece.first], first, timebase
                )
            books.accounted_ns = timebase.utc_ns(stop)
            books.advance(edge_ns if stop == edge else min(books.accounted_ns, edge_ns - 1))
            if stop == edge and books.disturbed_ns is not None:
                # A dip upsets the filters for minutes, and must not reach the next interval.
                self._run = books.disturbed_ns = None
            first = stop

    def _measure(self, values: Floats, first: int, timebase: Timebase) -> None:
        rms_v = values[: self._settings.phases]
        self._books.note(self._disturbances.push(rms_v, lambda k: timebase.utc_ns(first + k)))
        self._books.flag(self._disturbances.ongoing())
        self._run = self._run or _Run(self._settings, rms_v[:, :1])
        pinst, solved = self._run.push(values)
        self._pinst_hz = self._run.meter.output_hz
        self._classifier.add(pinst)
        self._solved &= solved
        self._sums += np.vstack([rms_v**2, values[len(rms_v) :]]).sum(axis=1)
        self._count += values.shape[1]

    def _clear(self) -> None:
        settings = self._settings
        self._classifier = Classifier(settings.phases * (2 + settings.has_i))
        self._sums = np.zeros(settings.phases * (1 + 2 * settings.has_i))
        self._count, self._solved = 0, True

    def _conclude(self, interval: Interval | None) -> list[Record]:
        records: list[Record] = []
        if interval and self._classifier.count >= self._pinst_hz:
            records += [self._record(interval, k) for k in range(self._settings.phases)]
        self._clear()
        return records

    def _record(self, interval: Interval, phase: int) -> Flicker:
        settings = self._settings
        mean_square, *power = (self._sums[phase :: settings.phases] / self._count).tolist()
        record = Flicker(
            point=settings.point,
            phase=settings.phase_names[phase],
            start=to_datetime(interval.start_ns),
            end=to_datetime(interval.end_ns),
            v2_rms=mean_square**0.5,
            measured_s=round(self._classifier.count / self._pinst_hz, 2),
            flags=sorted(interval.flags),
        )
        if mean_square**0.5 > settings.nominal_v * settings.events.interruption_pct / 100:
            record.pst_from_rms = self._classifier.pst(phase)
            record.tfl = self._classifier.pst(settings.phases + phase)
        if power:
            record.p_w, record.q_var = power
            record.thevenin = estimator(settings).report()
            if self._solved:
                record.dfl = self._classifier.pst(2 * settings.phases + phase)
            else:
                record.cautions.append("impedance_unsettled")
        record.referred = referred(record, settings)
        return record
