"""The measuring pipeline of one point: blocks in, records out.

The service and `analyze` both use it. Every decision is made at a fixed sample, so the results do
not depend on how the input is cut into blocks.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flickerd._base.blocks import NS, Block, Floats, Timebase
from flickerd.measure.attribution.impedance import estimator
from flickerd.measure.checks.dips import Disturbances
from flickerd.measure.checks.screening import Screening, missed_samples
from flickerd.measure.flicker.flickermeter import START_S
from flickerd.measure.intervals.calendar import Interval, tick_before
from flickerd.measure.intervals.clock import IntervalClock, gap
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.intervals.live import Telemetry
from flickerd.measure.intervals.short_term import IntervalAccumulator
from flickerd.measure.runs import Piece, RunSplitter, SampleBuffer
from flickerd.measure.settings import MeterSettings
from flickerd.measure.spectrum.point import PointSpectra
from flickerd.measure.waveform import Measured, WaveformChain
from flickerd.records import Record

STATE_VERSION = 1
# Work stops at every ten seconds of UTC, which also keeps the arrays in the processor's cache.
_MARK_NS = 10 * NS
_MOST_SAMPLES = 2**18
# A dip rings in the filters and upsets the level for minutes. This long after one has been
# metered, or at the interval's end if that is sooner, the filters start again in steady state.
_RING_NS = 5 * NS


class Meter:
    def __init__(self, settings: MeterSettings, state: Mapping[str, Any] | None = None) -> None:
        """`state` is an earlier pipeline's: the time since then is reported as a gap."""
        # Which of "cycles" and "live" to make. May be assigned at any time.
        self.topics: frozenset[str] = frozenset()
        self._settings = settings
        saved = state if state and state.get("version") == STATE_VERSION else {}
        self._books = IntervalClock(settings.point, settings.limits, self._conclude, saved)
        self._estimator = estimator(settings) if settings.has_i else None
        if self._estimator and saved.get("impedance"):
            self._estimator.restore(saved["impedance"])
        self._splicer = RunSplitter(round(START_S * settings.rate_hz))
        self._disturbances = Disturbances(settings.nominal_v, settings.events)
        self._timebase = Timebase(0, 0, settings.rate_hz)
        self._backlog = SampleBuffer(0)
        self._screening = Screening(settings, 0, [])
        self._marked_ns = 0
        # The time axis that the impedance is kept on: it counts gaps, and ignores clock steps.
        self._elapsed_s = 0.0
        self._chain = WaveformChain(settings, None, 0, 0.0)
        self._telemetry = Telemetry(settings, self._chain)
        self._tally = IntervalAccumulator(settings, self._estimator, self._chain)
        self._spectra = PointSpectra(settings, self._chain) if settings.spectrum_parts else None

    @property
    def settled(self) -> bool:
        return self._books.settled

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the wiring now."""
        return self._screening.warnings

    def push(self, block: Block) -> list[Record]:
        if len(block.samples) != self._settings.rows:
            raise ValueError(f"a block needs the rows {', '.join(self._settings.row_names)}")
        books, splicer = self._books, self._splicer
        if books.accounted_ns is None:
            books.begin(block.timebase.utc_ns(block.first), self._settings.settle_s)
            block = replace(block, gap_reason=None)
        elif block.clock_step_s:
            self._drain()
            books.step_clock(block.clock_step_s)
            step_ns = round(block.clock_step_s * NS)
            self._marked_ns += step_ns
            self._timebase = replace(self._timebase, anchor_ns=self._timebase.anchor_ns + step_ns)
        for piece in splicer.push(block):
            if piece is None:
                self._drain()
            else:
                self._timebase = block.timebase
                self._accept(piece)
        if not splicer.flowing and splicer.reason:
            self._wait(block.timebase.utc_ns(block.end - splicer.undecided))
        return self._take_records()

    def idle(self, now_ns: int) -> list[Record]:
        """No samples will come for the time before `now_ns`: closes whatever has ended."""
        if self._books.accounted_ns is not None:
            for _ in self._splicer.interrupt(None):
                self._drain()
            self._wait(now_ns)
        return self._take_records()

    def finish(self) -> list[Record]:
        """The input has ended: gives the unfinished interval, flagged `partial`."""
        if self._splicer.flowing:
            self._drain()
        self._books.finish(self._splicer.reason or "the samples stopped")
        return self._take_records()

    def note_missed(self, sample: int, lost: int) -> list[Record]:
        """The driver's counters show `lost` samples missing at `sample`."""
        if self._books.accounted_ns is not None:
            self._books.note([missed_samples(self._timebase.utc_ns(sample), "counter", lost)])
        return self._take_records()

    def reconfigure(self, settings: MeterSettings) -> None:
        """Takes the settings that can change while measuring, and ignores the rest."""
        tuning = settings.thevenin.model_dump(include={"threshold_pu", "time_constant_s"})
        self._settings = self._tally.settings = replace(
            self._settings,
            limits=settings.limits,
            events=settings.events,
            transfer_coefficient=settings.transfer_coefficient,
            background_pst=settings.background_pst,
            thevenin=self._settings.thevenin.model_copy(update=tuning),
        )
        self._books.limits = settings.limits
        self._disturbances.thresholds = settings.events
        self._screening.missed.derivative_s = settings.events.derivative_s
        if self._estimator:
            self._estimator.settings = self._settings

    def state(self) -> dict[str, Any]:
        """What outlives a restart, as plain JSON values."""
        impedance = self._estimator.save() if self._estimator else None
        return {**self._books.state(), "version": STATE_VERSION, "impedance": impedance}

    def _take_records(self) -> list[Record]:
        records, self._books.out = self._books.out, []
        return records

    def _accept(self, piece: Piece) -> None:
        if piece.opens_run:
            self._open_run(piece)
        backlog = self._backlog
        backlog.add(piece.samples)
        while True:
            period_ns = NS if "live" in self.topics else _MARK_NS
            mark_ns = tick_before(self._marked_ns, period_ns) + period_ns
            mark_ns = min(mark_ns, self._books.next_edge_ns)
            cut = self._timebase.sample_at(mark_ns) + self._chain.lag
            if cut > backlog.end:
                break
            self._work(cut - backlog.first)
            self._at_mark(mark_ns)
        # Small blocks come in real time, and are gathered for a second: each pass has a fixed cost.
        second = self._settings.rate_hz
        due = piece.samples.shape[1] < 2 * second and len(backlog) >= second
        if due or "cycles" in self.topics or len(backlog) >= _MOST_SAMPLES:
            self._work(len(backlog))
            if "live" not in self.topics:
                worked_ns = self._timebase.utc_ns(backlog.first - self._chain.lag)
                self._marked_ns = max(self._marked_ns, min(worked_ns, mark_ns - 1))
                self._books.advance(self._marked_ns)

    def _open_run(self, piece: Piece) -> None:
        books = self._books
        start_ns = self._timebase.utc_ns(piece.first)
        assert books.accounted_ns is not None
        if piece.reason or start_ns > books.accounted_ns + NS / self._settings.rate_hz:
            books.note([gap(books.accounted_ns, start_ns, piece.reason or "the samples stopped")])
            self._elapsed_s += max(start_ns - books.accounted_ns, 0) / NS
        books.accounted_ns = self._marked_ns = start_ns
        self._backlog = SampleBuffer(piece.first)
        self._screening = Screening(self._settings, piece.first, self.warnings)
        books.advance(start_ns)
        self._restart_filters()

    def _restart_filters(self) -> None:
        self._books.disturbed_ns = None
        self._chain = WaveformChain(
            self._settings, self._estimator, self._backlog.first, self._elapsed_s
        )
        self._telemetry = Telemetry(self._settings, self._chain)
        self._tally.restart()
        if self._spectra:
            self._spectra.restart()

    def _wait(self, now_ns: int) -> None:
        assert self._books.accounted_ns is not None
        if now_ns > self._books.accounted_ns:
            self._books.flag([gap(self._books.accounted_ns, now_ns, "")])
            self._books.advance(now_ns)

    def _drain(self) -> None:
        self._work(len(self._backlog))
        self._books.note(self._screening.end(self._timebase.utc_ns) + self._disturbances.end())

    def _at_mark(self, mark_ns: int) -> None:
        books, at_edge = self._books, mark_ns == self._books.next_edge_ns
        self._marked_ns = max(mark_ns, self._marked_ns)
        if "live" in self.topics and mark_ns % NS == 0:
            books.out += self._telemetry.live(
                mark_ns,
                self._true_working_hz,
                self._tally if books.settled else None,
                self._estimator.report() if self._estimator else None,
                self._screening.missed.take_shares(),
            )
        books.advance(mark_ns)
        if books.disturbed_ns is not None and (
            at_edge or (mark_ns % _MARK_NS == 0 and mark_ns - books.disturbed_ns >= _RING_NS)
        ):
            self._restart_filters()

    def _work(self, count: int) -> None:
        while count > 0:
            size = min(count, _MOST_SAMPLES)
            self._measure(self._backlog.take(size))
            count -= size

    def _measure(self, samples: Floats) -> None:
        books, utc_ns = self._books, self._timebase.utc_ns
        self._elapsed_s += samples.shape[1] / self._settings.rate_hz
        books.accounted_ns = utc_ns(self._backlog.first)
        found = self._screening.push(samples, utc_ns)
        measured, line = self._chain.push(samples)
        if line:
            self._tally.line.add(*line)
        if measured:
            found += self._disturbances_in(measured)
            self._distribute(measured)
        books.note(found + self._impedance_changes())
        books.flag(self._screening.ongoing(utc_ns) + self._disturbances.ongoing())

    def _disturbances_in(self, measured: Measured) -> list[Occurrence]:
        edges = measured.cycles.edges

        def utc_ns(half: int) -> int:
            middle = (edges[(half + 1) // 2] + edges[half // 2 + 1]) / 2
            return self._timebase.utc_ns(self._chain.sample_at(middle))

        return self._disturbances.push(measured.cycles.refreshed_rms[self._settings.v2], utc_ns)

    def _distribute(self, measured: Measured) -> None:
        self._tally.add(measured)
        if self._spectra:
            self._spectra.add(measured, self._chain)
        if "live" in self.topics:
            self._telemetry.add(measured)
        if "cycles" in self.topics:
            self._books.out += self._telemetry.cycles(
                measured, self._timebase.utc_ns, self._true_working_hz
            )

    def _impedance_changes(self) -> list[Occurrence]:
        untold = self._estimator.take_untold() if self._estimator else []

        def utc_ns(elapsed_s: float) -> int:
            behind = (self._elapsed_s - elapsed_s) * self._settings.rate_hz
            return self._timebase.utc_ns(self._backlog.first - behind)

        return [change.occurrence(utc_ns) for change in untold]

    @property
    def _true_working_hz(self) -> float:
        return self._chain.rate_hz * self._timebase.rate_hz / self._settings.rate_hz

    def _conclude(self, interval: Interval | None) -> list[Record]:
        flicker = []
        if interval:
            flicker = self._tally.records(interval, self._true_working_hz, bool(self.warnings))
        self._tally.clear()
        return [*flicker, *(self._spectra.take(flicker) if self._spectra else ())]
