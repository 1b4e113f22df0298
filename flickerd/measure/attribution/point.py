"""The one object through which the waveform chain reaches impedance, emission and direction."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution import bounds
from flickerd.measure.attribution.baseband import Baseband, baseband_step
from flickerd.measure.attribution.emission import Filters, Split, Waveforms
from flickerd.measure.attribution.impedance import Change, Estimator, Fixed, Regression
from flickerd.measure.attribution.regression.fit import POSITIVE, ZERO
from flickerd.measure.attribution.regression.frames import distortion
from flickerd.measure.attribution.regression.learner import Learner, NetworkState
from flickerd.measure.attribution.regression.responses import combined, own_voltage
from flickerd.measure.attribution.stream import REVIEW_S, CycleStretch, Stream, new_spikes
from flickerd.measure.attribution.threshold import Threshold
from flickerd.measure.dsp.cycles import WholeCycles
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.flicker.severity import NEGLIGIBLE_PST, is_fast
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.memory import Memory, Peak
from flickerd.measure.settings import MeterSettings
from flickerd.records import Caution, Flicker, Impedance

_METHODS: dict[str, type[Estimator]] = {
    "fixed": Fixed,
    "threshold": Threshold,
    "regression": Regression,
}
_SETTLED_PCT = 10.0
# A Pst far under any that is measured, and far over rounding errors.
_FAINT = 1e-5
_ALIASING_SAMPLES = 512


class Attribution:
    """Learns one point's supply and load, and splits each interval's flicker between them.

    `signals` names the rows v2, i and d = (di/dt)/ω of what is pushed, at `rate_hz`. Its time axis
    is in seconds, counts gaps and downtime, and ignores steps of the clock. The bounds always come
    from `regression`, so it runs beside the other methods too.
    """

    def __init__(
        self,
        settings: MeterSettings,
        signals: RowLayout,
        rate_hz: float,
        filtered: bool,
        saved: Mapping[str, Any] | None,
    ) -> None:
        self._settings, self._signals, self._rate_hz = settings, signals, rate_hz
        self._estimator = _METHODS[settings.thevenin.method](settings)
        # An impedance in ohms holds only for the scales of v2 and i that it was measured with.
        self._scales = list(settings.scales[: settings.i.stop]) if settings.scales else None
        if saved and saved.get("scales", self._scales) == self._scales:
            self._estimator.restore(saved)
        self._values_hz = rate_hz / baseband_step(rate_hz, settings.mains_hz)
        self._learner = Learner(settings, self._values_hz, self._estimator.measurement)
        # Only samples that come unfiltered from the card can hold aliases, or part of a spike.
        self._unfiltered = not filtered
        spike_lag = new_spikes(rate_hz, settings.mains_hz).lag
        self._waveforms = Waveforms(settings, self._values_hz, spike_lag)
        self._stream: Stream | None = None
        self._start_s = self._now_s = 0.0
        # Dates a sample of the latest push, and when the run of that push began.
        self._dating: tuple[Callable[[float], int], float] = round, 0.0
        # The open interval: whether the impedance changed in it, and whether it began settled.
        self._changed = self._began_settled = False
        self._has_flowed = False
        self._untold: list[Occurrence] = []
        # The last samples of v2 in each of the latest stretches.
        self._tails: deque[Floats] = deque(maxlen=round(INTERVAL_S / REVIEW_S))

    def restart(self, after_s: float) -> None:
        """What comes next joins nothing, and begins `after_s` later than the last start did."""
        self._work()
        self._stream = None
        self._start_s += after_s
        self._waveforms.restart()
        self._estimator.restart()
        self._estimator.age_to(self._start_s)
        self._began_settled &= self._estimator.settled

    def push(
        self, cycles: WholeCycles, position: int, utc_ns: Callable[[float], int]
    ) -> tuple[Complexes, list[Occurrence]]:
        """The impedance in force for each cycle, NaN while there is none; and any changes found.

        The first cycle since the last start is at `position` on the raster, and `utc_ns` dates a
        sample counted from that start.
        """
        self._dating, count = (utc_ns, self._start_s), len(cycles.lengths)
        stream = self._stream = self._stream or self._open(round(cycles.edges[0]), position)
        if not (ends := stream.push(cycles)):
            return self._estimate(cycles, 0, count), self._take_untold()
        stretches, baseband = stream.take([count - end for end in ends])
        self._learner.add(baseband)
        z_ohm, first = [], 0
        for end, stretch in zip(ends, stretches, strict=True):
            z_ohm.append(self._estimate(cycles, first, end))
            self._learn(stream, stretch, self._now_s - stream.filter.delay_s)
            self._take(self._learner.review(self._now_s))
            first = end
        self._keep(stream, baseband)
        z_ohm += [self._estimate(cycles, first, count)] if first < count else []
        return np.concatenate(z_ohm), self._take_untold()

    def conclude(self, flicker: list[Flicker]) -> list[Occurrence]:
        """Ends an interval, and fills in its records: one for each phase name, or none."""
        self._work()
        estimator = self._estimator
        if flicker:
            networks, changes = self._learner.conclude(self._now_s)
            self._take(changes)
            self._attribute(flicker, networks)
        else:
            self._take(self._learner.make_room(self._now_s))
        precise = (estimator.uncertainty_pct or 0) <= _SETTLED_PCT
        settled = self._began_settled and estimator.settled and precise and not self._changed
        for record in flicker:
            record.thevenin = self.impedance()
            record.cautions += [Caution.IMPEDANCE_UNSETTLED] * (not settled)
        if flicker:
            self._allow_for_inputs(flicker)
        self._waveforms.clear()
        self._changed, self._began_settled = False, estimator.settled
        return self._take_untold() if flicker else []

    def may_withhold(self, powers_w: Sequence[float | None]) -> bool:
        """Whether a current in doubt gets no share at all, as a reversed one would swap the blame.

        With an impedance that the signals bear out, the power may well be exported.
        """
        backward = any((power_w or 0) < 0 for power_w in powers_w)
        return backward and self._estimator.state != "tracking"

    def impedance(self) -> Impedance:
        return self._estimator.report()

    @property
    def least_a(self) -> Peak:
        return self._learner.least_a

    def memory(self) -> Memory:
        flags = self._changed, self._began_settled, self._has_flowed, len(self._untold)
        learnt = self._learner.memory(self._now_s)
        return {"attribution": flags, **self._estimator.memory(), **learnt}

    def reconfigure(self, settings: MeterSettings) -> None:
        self._settings = settings
        self._estimator.reconfigure(settings)

    def save(self) -> dict[str, Any] | None:
        saved = self._estimator.save()
        return saved and {**saved, "scales": self._scales}

    def _open(self, origin: int, position: int) -> Stream:
        rate_hz, unfiltered = self._rate_hz, self._unfiltered
        start_s = self._start_s + origin / rate_hz
        stream = Stream(
            self._settings, self._signals, rate_hz, unfiltered, origin, start_s, position
        )
        self._learner.begin(stream.filter.position)
        return stream

    def _estimate(self, cycles: WholeCycles, first: int, end: int) -> Complexes:
        """The impedance in force for each of these cycles."""
        v2, i = (cycles.phasors[self._signals[name], first:end] for name in ("v2", "i"))
        edges_s = self._start_s + cycles.edges[first : end + 1] / self._rate_hz
        self._now_s = float(edges_s[-1])
        return self._estimator.update(v2, i, edges_s)

    def _work(self) -> None:
        """On the cycles since the last review."""
        if stream := self._stream:
            stretches, baseband = stream.take([0])
            self._learner.add(baseband)
            for stretch in stretches:
                self._learn(stream, stretch, math.inf)
            self._keep(stream, baseband)

    def _learn(self, stream: Stream, stretch: CycleStretch, until_s: float) -> None:
        stream.find_spikes(stretch, self._estimator.z_ohm)
        if self._unfiltered and stretch.v2.shape[1] >= _ALIASING_SAMPLES:
            self._tails.append(stretch.v2[:, -_ALIASING_SAMPLES:].astype(float))
        self._learner.admit(until_s, distortion(stretch.i, stretch.d))

    def _keep(self, stream: Stream, baseband: Baseband | None) -> None:
        if baseband := stream.with_spikes(baseband):
            self._waveforms.add(baseband, stream.start_s)

    def _take(self, changes: list[Change]) -> None:
        if self._estimator.adopt(self._learner.measurement) and changes:
            self._changed, (utc_ns, start_s) = True, self._dating
            self._untold += [
                change.occurrence(lambda seconds: utc_ns((seconds - start_s) * self._rate_hz))
                for change in changes
            ]

    def _take_untold(self) -> list[Occurrence]:
        untold, self._untold = self._untold, []
        return untold

    def _attribute(self, flicker: list[Flicker], networks: Sequence[NetworkState]) -> None:
        settings, split = self._settings, self._waveforms.split
        reference = settings.thevenin.reference_ohm
        reference_ohm = complex(*reference) if reference else None
        learnt = split(self._learnt(networks, None)) if networks else []
        given = learnt
        if not learnt or settings.thevenin.method != "regression":
            given = self._through(self._estimator.z_ohm)
        referred: list[Split] = []
        if reference_ohm and given:
            is_learnt = given is learnt
            referred = (
                split(self._learnt(networks, reference_ohm))
                if is_learnt
                else self._through(reference_ohm)
            )
        learner = self._learner
        powers = bounds.powers(networks, learner.responses, learner.step_gain) if learnt else []
        aliasing = bounds.aliasing(np.array(self._tails)) if self._tails else 0.0
        for phase, (record, part) in enumerate(zip(flicker, given, strict=False)):
            if (pst := record.pst) is None:
                continue
            # The meter also sees what lies beyond the band, such as the ripple of an offset.
            background = pst * math.hypot(part.background, _FAINT) / math.hypot(part.total, _FAINT)
            low, high = 0.0, pst
            if learnt:
                low, high = powers[phase].bounds(learnt[phase].emission, pst, aliasing)
            emission = min(part.emission, high) if given is learnt else part.emission
            low, high = min(low, emission), max(high, emission)
            record.emission, record.background = emission, background
            record.emission_low, record.emission_high = low, high
            record.emission_reference = referred[phase].emission if referred else None
            record.direction = bounds.direction(pst, emission, background, low, high)
            if emission >= max(NEGLIGIBLE_PST, pst / 10) and is_fast(part.own, self._values_hz):
                record.cautions.append(Caution.FAST_FLUCTUATION)

    def _allow_for_inputs(self, flicker: list[Flicker]) -> None:
        """Takes back what an idle, dead, miswired or clipped current does not bear out."""
        first, powers_w = flicker[0], [record.p_w for record in flicker]
        in_doubt = set(first.wiring_affects or ())
        if "thevenin" in in_doubt and self._settings.thevenin.method == "fixed":
            in_doubt.add("emission")
        no_current = Caution.NO_CURRENT in first.cautions
        self._has_flowed |= not no_current or self._estimator.state in ("tracking", "stale")
        for record in flicker:
            if record.wiring_affects:
                record.wiring_affects = sorted(in_doubt)
            if "emission" in in_doubt and (no_current or self.may_withhold(powers_w)):
                record.dfl = record.emission = record.background = record.direction = None
                record.emission_low = record.emission_high = record.emission_reference = None
            elif no_current:
                self._clear(record)
            elif "emission" in in_doubt:
                bounds.widen(record, downward=True)
            elif "i" in record.clipped_signals:
                # Clipping hides some of what the load did, and adds nothing.
                bounds.widen(record, downward=False)

    def _clear(self, record: Flicker) -> None:
        """A load that draws no current causes no flicker, whatever the impedance."""
        record.cautions = [c for c in record.cautions if c != Caution.IMPEDANCE_UNSETTLED]
        record.dfl = None if record.tfl is None else 0.0
        if record.pst is None:
            return
        record.emission = record.emission_low = 0.0
        record.emission_high, record.background = bounds.of_no_load(record.pst), record.pst
        record.emission_reference = 0.0 if self._settings.thevenin.reference_ohm else None
        # An input that has never shown a current may be dead, unless v1 would have told.
        believed = self._has_flowed or record.pst_v1 is not None
        record.direction = bounds.direction(record.pst, 0, record.pst, 0, 0) if believed else None

    def _through(self, z_ohm: complex | None) -> list[Split]:
        """With a supply of one resistor and one inductor, and the load as a plain impedance."""
        responses, phases = self._waveforms.responses, self._settings.phases
        y_s = self._waveforms.admittance_s()
        if z_ohm is None or y_s is None:
            return []
        gains = np.array([own_voltage(responses.series(z_ohm), responses.plain_load(y_s))] * phases)
        return self._waveforms.split(Filters([gains], lambda times_s: np.zeros(len(times_s), int)))

    def _learnt(self, networks: Sequence[NetworkState], reference_ohm: complex | None) -> Filters:
        """With each network's Z, or `reference_ohm` in its place, and each state's Y."""
        responses, phases = self._waveforms.responses, self._settings.phases
        choices: list[Complexes] = []
        starts_s: list[float] = []
        chosen: list[int] = []
        for network in networks:
            middles_s, solutions = network.frames.middle_s, network.solutions
            starts_s += [network.from_s if chosen else -math.inf]
            starts_s += ((middles_s[1:] + middles_s[:-1]) / 2).tolist()
            chosen += (len(choices) + network.states).tolist()
            shape = len(solutions[POSITIVE].loads), phases, len(responses.frequency_hz), 2, 4
            gains = np.zeros(shape, complex)
            for sequence, solution in solutions.items():
                z = combined(responses.z_terms, solution.z_weights)
                if reference_ohm:
                    # The zero sequence keeps its ratio to the positive.
                    ratio = solution.estimate.z_ohm / solutions[POSITIVE].estimate.z_ohm
                    z = responses.series(reference_ohm * (abs(ratio) if sequence == ZERO else 1))
                for state, load in enumerate(solution.loads):
                    y = responses.load(load.y_s, load.weights)
                    gains[state, sequence] = math.sqrt(load.own.likely) * own_voltage(z, y)
            choices += list(gains)
        starts = np.maximum.accumulate(starts_s)
        return Filters(choices, lambda times_s: np.take(chosen, starts.searchsorted(times_s) - 1))
