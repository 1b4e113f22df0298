"""The meter of one point: blocks in, records out, for the service and for recordings alike.

Every decision is made at a fixed sample, so the results do not depend on how the input is cut.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from flickerd._base.blocks import NS, Block, Timebase
from flickerd.measure.chain import Chain
from flickerd.measure.checks.voltage_events import VoltageEvents
from flickerd.measure.flicker.flickermeter import START_S
from flickerd.measure.intervals.calendar import ON_TICK_NS, Interval, tick_before
from flickerd.measure.intervals.clock import IntervalClock
from flickerd.measure.intervals.events import Occurrence, gap, missed_samples, not_stored
from flickerd.measure.intervals.ledger import Closed, Entry, Ledger, Passed
from flickerd.measure.intervals.short_term import IntervalAccumulator, finalise
from flickerd.measure.memory import MOMENT_NS, Memory, Peak
from flickerd.measure.rms import RmsChain
from flickerd.measure.runs import RunPart, RunSplitter, SampleBuffer
from flickerd.measure.settings import MeterSettings
from flickerd.measure.waveform import WaveformChain
from flickerd.records import FLAG_OF_EVENT, Event, EventKind, Flag, Flicker, Record

STATE_VERSION = 1
# Work stops at every ten seconds of UTC, unless the samples prove calm.
_STOP_NS = 10 * NS
# In one pass, so that the arrays stay in the processor's cache.
_MOST_SAMPLES = 2**18
# A dip rings in the filters and upsets the level for minutes. This long after one has been
# metered, or at the interval's end if that is sooner, the filters start again in steady state.
_RING_NS = 5 * NS
_STOPPED = "the samples stopped"
_REMEMBERED = {"start", "flags", "cautions", "direction", "pst", "tfl", "dfl", "pst_from_rms"}
_REMEMBERED |= {"emission", "emission_low", "emission_high", "emission_reference", "background"}


class Meter:
    """Cuts blocks into runs and intervals, feeds them to a signal chain, and gives the records.

    `state` is an earlier meter's: the time since then is reported as a gap.
    """

    def __init__(self, settings: MeterSettings, state: Mapping[str, Any] | None = None) -> None:
        self._topics: frozenset[str] = frozenset()
        self._settings = settings
        self._saved = saved = state if state and state.get("version") == STATE_VERSION else {}
        self._chain: Chain = (
            RmsChain(settings)
            if settings.rms_log
            else WaveformChain(settings, saved.get("impedance"))
        )
        self._splitter = RunSplitter(round(START_S * settings.rate_hz), self._chain.precision)
        self._buffer = SampleBuffer()
        self._timebase = Timebase(0, 0, settings.rate_hz)
        self._clock = IntervalClock()
        self._voltage = VoltageEvents()
        self._accumulator = IntervalAccumulator(self._chain)
        self._ledger = Ledger(settings.point, saved.get("plt", ()))
        self._out: list[Entry] = []
        self._latest: list[Flicker] = []
        # Until when the samples have been metered, or covered by a gap event.
        self._accounted_ns = 0
        # When the latest disturbance since the filters started ended.
        self._disturbed_ns: int | None = None
        # How many samples the chain has that it has not been asked to collect.
        self._uncollected = 0

    @property
    def settled(self) -> bool:
        return self._clock.settled

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the wiring now."""
        return self._chain.warnings

    @property
    def ongoing(self) -> list[Event]:
        """Any dip, swell or interruption that has begun and not ended, as it stands."""
        return [each.record(self._settings.point) for each in self._voltage.ongoing()]

    def subscribe(self, topics: Iterable[str]) -> None:
        """From now on, makes those of `cycles` and `live` that are among `topics`."""
        self._topics = frozenset(topics)

    def push(self, block: Block) -> list[Record]:
        """Takes the next samples, with rows as `MeterSettings` lays them out."""
        return self._enter(self.entries_for(block))

    def entries_for(self, block: Block) -> list[Entry]:
        """As `push`, for a caller that keeps the ledger."""
        if len(block.samples) != self._chain.inputs.size:
            raise ValueError(f"a block needs the rows {', '.join(self._settings.row_names)}")
        if not self._clock.started:
            self._begin(block.timebase.utc_ns(block.first))
            block = replace(block, gap_reason=None)
        elif block.clock_step_s:
            self._step_clock(block.clock_step_s)
        for part in self._splitter.push(block):
            if part is None:
                self._drain()
            else:
                self._timebase = block.timebase
                self._accept(part)
        if not self._splitter.flowing and self._splitter.reason:
            self._wait(block.timebase.utc_ns(block.end - self._splitter.undecided))
        return self._take_out()

    def idle(self, now_ns: int) -> list[Record]:
        """No samples will come for the time before `now_ns`: closes whatever has ended."""
        if self._clock.started:
            for _ in self._splitter.interrupt(None):
                self._drain()
            self._wait(now_ns)
        return self._enter(self._take_out())

    def finish(self) -> list[Record]:
        """The input has ended: gives the unfinished interval, flagged `partial`.

        The Plt in progress stays open, for a later meter to complete.
        """
        return self._enter(self.last_entries())

    def last_entries(self) -> list[Entry]:
        """As `finish`, for a caller that keeps the ledger."""
        if self._clock.running:
            if self._splitter.flowing:
                self._drain()
            missing_ns = 0 if self._splitter.flowing else self._clock.now_ns - self._accounted_ns
            if missing_ns > 0:
                reason = self._splitter.reason or _STOPPED
                self._note([gap(self._accounted_ns, self._clock.now_ns, reason)])
                self._accounted_ns += missing_ns
            self._advance(self._accounted_ns)
            self._close(self._clock.stop(self._accounted_ns))
            self._out.append(Closed())
            if missing_ns > 0:
                self._chain.skip(missing_ns / NS)
        return self._take_out()

    def note_missed(self, sample: int, lost: int) -> list[Record]:
        """The driver's counters show `lost` samples missing at `sample`."""
        if self._clock.started:
            # Earlier losses come first, so that events merge in the order of time.
            self._work(self._buffer.end)
            self._note([missed_samples(self._timebase.utc_ns(sample), "counter", lost)])
        return self._enter(self._take_out())

    def reconfigure(self, settings: MeterSettings) -> None:
        """Takes settings that differ only in keys that the service may reload."""
        self._settings = settings
        self._chain.reconfigure(settings)

    def state(self) -> dict[str, Any]:
        """What outlives a restart, as plain JSON values."""
        state = {**self._saved, "version": STATE_VERSION, "plt": self._ledger.state()}
        if self._clock.started:
            is_open = self._clock.running and self.settled
            state["accounted_ns"] = self._accounted_ns
            state.pop("published_ns", None)
            state["open_interval_ns"] = self._clock.interval_start_ns if is_open else None
        return {**state, "impedance": self._chain.save()}

    def memory(self) -> Memory:
        """All that the coming samples' results depend on, besides the last minutes' samples.

        The last interval's results stand for whatever fades. `peaks` has what never does.
        """
        accounted = self._accounted_ns // MOMENT_NS
        disturbed = self._disturbed_ns and self._disturbed_ns // MOMENT_NS
        memory = {
            "run": (self._splitter.flowing, self._splitter.reason, accounted, disturbed),
            "interval": self._clock.memory(),
            "voltage": self._voltage.memory(),
        }
        for record in self._latest:
            fields = record.model_dump(include=_REMEMBERED)
            memory |= {f"{name} {record.phase}": value for name, value in fields.items()}
        return {**memory, **self._chain.memory()}

    @property
    def peaks(self) -> list[Peak]:
        return self._chain.peaks

    @property
    def has_raster(self) -> bool:
        """Whether the samples so far have fixed where every later window and frame will begin."""
        return self._chain.has_raster

    def _take_out(self) -> list[Entry]:
        entries, self._out = self._out, []
        return entries

    def _enter(self, entries: list[Entry]) -> list[Record]:
        return self._ledger.enter(entries, self._settings.limits)

    # Runs

    def _accept(self, part: RunPart) -> None:
        if part.opens_run:
            self._open_run(part)
        buffer, lag = self._buffer, self._chain.lag
        buffer.add(part.samples, part.first)
        period_ns = NS if "live" in self._topics else _STOP_NS
        may_be_calm = not (self._uncollected or self._topics & {"live", "cycles"})
        while True:
            stop_ns = tick_before(self._clock.now_ns, period_ns) + period_ns
            stop_ns = min(stop_ns, self._clock.next_edge_ns)
            cut = self._timebase.sample_at(stop_ns) + lag
            if cut > buffer.end:
                break
            if may_be_calm and (later_ns := self._pass_stops(stop_ns)) is not None:
                stop_ns = later_ns
            else:
                may_be_calm = False
                self._work(cut)
            self._at_stop(stop_ns)
        # Small blocks come in real time, and are gathered for a second: each pass has a fixed cost.
        second, waiting = self._settings.rate_hz, len(buffer) + self._uncollected
        if (part.samples.shape[1] <= second and waiting >= second) or waiting >= _MOST_SAMPLES:
            self._work(buffer.end)
            if "live" not in self._topics:
                self._advance(min(self._timebase.utc_ns(buffer.end - lag), stop_ns - 1))
        elif "cycles" in self._topics:
            self._feed(buffer.end)

    def _pass_stops(self, stop_ns: int) -> int | None:
        """Meters as far as a later stop in one pass, and gives its time; unless that is not calm.

        A stop has work to do only after a disturbance, and each pass has a fixed cost.
        """
        buffer, lag, first = self._buffer, self._chain.lag, self._buffer.first
        reach_ns = self._timebase.utc_ns(min(buffer.end, first + _MOST_SAMPLES) - lag - 1)
        later_ns = min(tick_before(reach_ns, _STOP_NS), self._clock.next_edge_ns)
        if later_ns <= stop_ns or self._disturbed_ns is not None or self._voltage.disturbed:
            return None
        samples = buffer.take(self._timebase.sample_at(later_ns) + lag - first)
        if not self._chain.push_if_calm(samples, first, self._timebase):
            buffer.put_back(samples)
            return None
        self._collect()
        return later_ns

    def _open_run(self, part: RunPart) -> None:
        start_ns = self._timebase.utc_ns(part.first)
        missing_ns = max(start_ns - self._accounted_ns, 0)
        if part.reason or missing_ns > NS / self._settings.rate_hz:
            self._note([gap(self._accounted_ns, start_ns, part.reason or _STOPPED)])
        self._accounted_ns, self._disturbed_ns = start_ns, None
        self._clock.rewind(start_ns)
        self._advance(start_ns)
        self._chain.skip(missing_ns / NS)

    def _work(self, end: int) -> None:
        """Meters the buffer up to sample `end`."""
        while self._uncollected or self._buffer.first < end:
            self._feed(min(end, self._buffer.first + _MOST_SAMPLES))
            self._collect()

    def _feed(self, end: int) -> None:
        """Only as much of that work as `cycles` needs."""
        if (first := self._buffer.first) < end:
            samples = self._buffer.take(end - first)
            self._uncollected += end - first
            self._out += self._chain.push(samples, first, self._timebase, self._topics)

    def _collect(self) -> None:
        self._accounted_ns, self._uncollected = self._timebase.utc_ns(self._buffer.first), 0
        step = self._chain.collect(self._timebase, self._topics)
        self._note(step.ended)
        if measured := step.measured:
            self._accumulator.add(measured, self._settings)
            self._note(self._voltage.push(measured, self._settings))
        self._flag(step.ongoing + self._voltage.pending(certain=True))

    def _drain(self) -> None:
        self._work(self._buffer.end)
        self._note(self._chain.flush(self._timebase) + self._voltage.end())

    def _at_stop(self, stop_ns: int) -> None:
        at_edge = stop_ns == self._clock.next_edge_ns
        if at_edge:
            self._flag(self._voltage.pending(certain=False))
        if "live" in self._topics and stop_ns % NS == 0:
            so_far = self._accumulator.so_far(self._settings) if self.settled else None
            self._out += self._chain.live(stop_ns, so_far)
        self._advance(stop_ns)
        if self._disturbed_ns is not None and (
            at_edge or (stop_ns % _STOP_NS == 0 and stop_ns - self._disturbed_ns >= _RING_NS)
        ):
            self._disturbed_ns = None
            self._chain.restart()

    # Time

    def _begin(self, first_ns: int) -> None:
        self._accounted_ns = first_ns
        self._clock.begin(first_ns, self._settings.settle_s)
        lost_ns, open_ns = self._saved.get("accounted_ns"), self._saved.get("open_interval_ns")
        start_ns = self._clock.interval_start_ns
        if lost_ns is None or lost_ns >= start_ns:
            return
        self._chain.skip(max(first_ns - lost_ns, 0) / NS)
        # What had been measured of an interval that was open when the process died is lost too.
        lost_ns = min(lost_ns, open_ns or lost_ns)
        what = "nothing was measured" if open_ns is None else "the interval in progress was lost"
        published_ns = min(self._saved.get("published_ns") or 0, start_ns)
        lost = [not_stored(lost_ns, published_ns)] * (published_ns > lost_ns + ON_TICK_NS)
        lost.append(gap(published_ns if lost else lost_ns, start_ns, "a restart", what))
        self._out += [each.record(self._settings.point) for each in lost]
        if start_ns != tick_before(start_ns):
            self._clock.flag(Flag.GAP, start_ns, start_ns)

    def _wait(self, now_ns: int) -> None:
        if now_ns > self._accounted_ns:
            self._clock.flag(Flag.GAP, self._accounted_ns, now_ns)
            self._advance(now_ns)

    def _step_clock(self, step_s: float) -> None:
        self._drain()
        step_ns = round(step_s * NS)
        closed = self._clock.step(self._accounted_ns, step_ns)
        self._timebase = replace(self._timebase, anchor_ns=self._timebase.anchor_ns + step_ns)
        self._accounted_ns += step_ns
        if self._disturbed_ns is not None:
            self._disturbed_ns += step_ns
        now_ns, message = self._clock.now_ns, f"the clock was stepped by {step_s:+.3f} s"
        step = Occurrence(EventKind.CLOCK_STEP, now_ns, now_ns, message, {"step_s": step_s})
        self._out += [Closed(), step.record(self._settings.point)]
        self._close(closed)

    def _advance(self, now_ns: int) -> None:
        closed = self._clock.advance(now_ns)
        self._close(closed)
        self._out.append(Passed(now_ns, bool(closed) and not closed[-1].settling))

    # Records

    def _flag(self, occurrences: Iterable[Occurrence]) -> None:
        for occurrence in occurrences:
            if flag := FLAG_OF_EVENT.get(occurrence.kind):
                signal = occurrence.details.get("channel", "").partition(" ")[0]
                self._clock.flag(flag, occurrence.start_ns, occurrence.end_ns, signal)
                # Starting again costs a second of v2, which another signal's clipping is not worth.
                if occurrence.kind != EventKind.GAP and signal in ("", "v2"):
                    self._disturbed_ns = max(occurrence.end_ns, self._disturbed_ns or -(2**63))

    def _note(self, occurrences: list[Occurrence]) -> None:
        self._flag(occurrences)
        for occurrence in occurrences:
            if occurrence.kind == EventKind.MISSED_SAMPLES:
                self._voltage.note_splice(occurrence.start_ns)
        self._out += occurrences

    def _close(self, intervals: list[Interval]) -> None:
        settings = self._settings
        for interval in intervals:
            flicker = [] if interval.settling else self._accumulator.records(interval, settings)
            self._accumulator = IntervalAccumulator(self._chain)
            spectra = self._chain.conclude(flicker)
            if not interval.settling:
                finalise(flicker, settings)
                self._out.append(Closed(flicker, spectra))
                self._latest = flicker
