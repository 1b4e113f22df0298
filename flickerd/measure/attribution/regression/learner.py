"""Runs the fit as time passes: when to refit, what to carry on, and changes of the network."""

import math
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Counts
from flickerd.measure.attribution.baseband import Baseband
from flickerd.measure.attribution.impedance import Change, Measurement
from flickerd.measure.attribution.regression.fit import NEGATIVE, POSITIVE, ZERO, Fitter, Solution
from flickerd.measure.attribution.regression.frames import FRAME_S, Framer, Frames, operating_states
from flickerd.measure.attribution.regression.posterior import (
    STRONGEST_SUPPLY,
    Evidence,
    SeriesEstimate,
)
from flickerd.measure.attribution.regression.residuals import power
from flickerd.measure.attribution.regression.responses import Responses
from flickerd.measure.attribution.regression.switching import Scorer, Scores, differ
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.measure.memory import Memory, Peak
from flickerd.measure.settings import MeterSettings

_FEWEST_FRAMES = 3
# A frame that ends this long before a review has been made, wherever the samples stopped.
_MARGIN_S = 0.01
# A change must hold for this many frames before it is believed.
_FEWEST_AFTER_CHANGE = 8
# An interval's end uses up the frames. Only settling gathers more than this.
_INTERVAL_FRAMES = round(INTERVAL_S / (FRAME_S / 2))
_MOST_FRAMES = round(1.3 * _INTERVAL_FRAMES)
# Until the impedance is this precise it is refitted whenever the frames have doubled, or have
# grown by this many. From then on, only at each interval's end.
_PRECISE_PCT, _MOST_BETWEEN_FITS = 3.0, 240
# The negative sequence's impedance is within about this share of the positive's, and the zero
# sequence's within about this many times it.
_SPREAD = {NEGATIVE: 0.15, ZERO: 10}
# A sequence whose current moves by under this share of them all is only transducers' mismatch.
_LEAST_SEQUENCE = 0.02
# The priors are shares of V/I, which has no limit when the load is off. So its current is taken to
# be at least this share of the most that it has been, and any less is only noise.
_LEAST_CURRENT = 1e-3


class NetworkState(NamedTuple):
    """A time in which the network stayed the same, until the next begins."""

    from_s: float
    frames: Frames
    # The operating state of each frame.
    states: Counts
    # By sequence. One in which no current flows has none.
    solutions: dict[int, Solution]


class _Window:
    """The frames since the network last changed or an interval ended, and what came before."""

    def __init__(
        self, from_s: float, frames: Frames | None, earlier: dict[int, Evidence] | None = None
    ) -> None:
        self.from_s, self.earlier = from_s, {} if earlier is None else earlier
        self._parts: list[Frames] = []
        self.middle_s = np.empty(0)
        if frames:
            self.add(frames)

    def __len__(self) -> int:
        return len(self.middle_s)

    def add(self, frames: Frames) -> None:
        self._parts.append(frames)
        self.middle_s = np.concatenate([self.middle_s, frames.middle_s])

    def frames(self) -> Frames:
        if len(self._parts) > 1:
            self._parts = [Frames.joined(self._parts)]
        return self._parts[0]


class Learner:
    """Takes baseband values at `rate_hz`. `known` is an impedance measured before a restart."""

    def __init__(self, settings: MeterSettings, rate_hz: float, known: Measurement | None) -> None:
        self._framer = Framer(rate_hz, settings.mains_hz, settings.nominal_v)
        self.responses = Responses(self._framer.frequency_hz, settings.mains_hz, settings.lamp_v)
        self.step_gain = self._framer.step_gain
        self._fitter = Fitter(self.responses, self.step_gain)
        # A first guess may be wrong by its whole size.
        guess_ohm = complex(*settings.thevenin.initial_ohm or (0, 0))
        self._guess = SeriesEstimate(guess_ohm, abs(guess_ohm)) if guess_ohm else None
        self._window = _Window(-math.inf, None)
        self._ended: list[_Window] = []
        self.measurement = known
        self._estimate: SeriesEstimate | None = None
        self.least_a = Peak()
        if known:
            self.least_a.raise_to(STRONGEST_SUPPLY * settings.nominal_v / abs(known.z_ohm))
            sigma_ohm = abs(known.z_ohm) * known.uncertainty_pct / 200
            self._estimate = SeriesEstimate(known.z_ohm, sigma_ohm)
            evidence = Evidence.of(self._estimate, self.responses).aged(known.z_ohm)
            self._window.earlier[POSITIVE] = evidence
        # The positive sequence's latest solution, and the window's scores against it.
        self._solution: Solution | None = None
        self._scorer: Scorer | None = None
        self._scores = Scores(np.empty((2, 0)), np.empty((2, 0)))
        # Frames that are yet to be admitted, and their scores if those are known.
        self._waiting: Frames | None = None
        self._scored: Scores | None = None
        # Counts of the window's frames: at the last fit, and that are cleared of suspicion.
        self._fitted = self._cleared = 0

    def memory(self, now_s: float) -> Memory:
        if not (found := self.measurement):
            # Evidence that is still too weak to give one.
            earlier = self._window.earlier.get(POSITIVE) or Evidence.none()
            return {"evidence": complex(earlier.precision[:2, :2].trace())}
        return {
            "measured_ohm": found.z_ohm,
            "zero_ohm": found.zero_ohm,
            "uncertainty": found.uncertainty_pct / 100,
            "frames since confirmed": round((now_s - found.confirmed_s) / (FRAME_S / 2)),
        }

    def begin(self, position: int) -> None:
        """What comes next joins nothing. Its first value is at `position` on the raster."""
        self._framer.begin(position)

    def add(self, baseband: Baseband | None) -> None:
        """Its frames wait for `admit`: many are made and scored faster than few."""
        if frames := baseband and self._framer.push(baseband):
            self._waiting = Frames.joined([self._waiting, frames]) if self._waiting else frames
            self._scored = None

    def admit(self, until_s: float, distortion: float) -> None:
        """Goes on to the frames that end by `until_s`."""
        if not (waiting := self._waiting):
            return
        count = int(waiting.middle_s.searchsorted(until_s - self._framer.reach_s - _MARGIN_S))
        if not count:
            return
        whole, self._waiting = waiting[:count], waiting[count:]
        whole.distortion[:] = distortion
        current_a, least_a = whole.current_a, self.least_a
        least_a.raise_to(_LEAST_CURRENT * current_a.max())
        least_a.relied_on_under(current_a.min(initial=math.inf, where=current_a >= least_a.value))
        frames = whole.without_current_under(least_a.value)
        self._window.add(frames)
        if self._scorer:
            if frames is whole:
                ahead = self._scored or self._scorer(waiting)
                scores, self._scored = ahead.of(np.s_[:count]), ahead.of(np.s_[count:])
            else:
                scores, self._scored = self._scorer(frames), None
            self._scores = Scores(*np.concatenate([self._scores, scores], axis=2))

    def review(self, now_s: float) -> list[Change]:
        """Looks for a change, and refits if that is due."""
        if len(self._window) > _MOST_FRAMES:
            return self.conclude(now_s)[1]
        changes = self._find_change(now_s)
        count = len(self._window)
        precise = (
            self._confirm() and self._estimate and self._estimate.uncertainty_pct < _PRECISE_PCT
        )
        due = max(self._fitted + min(self._fitted, _MOST_BETWEEN_FITS), _FEWEST_FRAMES)
        if count >= due and not precise:
            changes += self._refit(now_s)
        return changes

    def conclude(self, now_s: float) -> tuple[list[NetworkState], list[Change]]:
        """Fits every sequence to the frames so far, and keeps of them only the evidence on Z."""
        changes, window = self._find_change(now_s), self._window
        if len(window) >= _FEWEST_FRAMES:
            changes += self._refit(now_s)
        networks = [self._network_state(old, None) for old in self._ended]
        self._ended = []
        if len(window) < _FEWEST_FRAMES:
            return networks, changes
        last = self._network_state(window, self._solution)
        for sequence, solution in last.solutions.items():
            window.earlier[sequence] = solution.evidence.aged(solution.estimate.z_ohm)
        zero = last.solutions.get(ZERO)
        if self.measurement:
            zero_ohm = zero.estimate.z_ohm if zero and zero.estimate.usable else None
            self.measurement = self.measurement._replace(zero_ohm=zero_ohm)
        self._begin(_Window(-math.inf, None, window.earlier))
        return [*networks, last], changes

    def make_room(self, now_s: float) -> list[Change]:
        """An interval begins with no records before it. A few frames from then may join its own."""
        self._ended = []
        return (
            self.conclude(now_s)[1] if len(self._window) > _MOST_FRAMES - _INTERVAL_FRAMES else []
        )

    def _begin(self, window: _Window) -> None:
        self._window, self._fitted, self._cleared = window, 0, 0
        self._scores = Scores(np.empty((2, 0)), np.empty((2, 0)))

    def _fit(self, frames: Frames, earlier: Evidence | None) -> Solution:
        return self._fitter.fit(frames, operating_states(frames), self._guess, earlier)

    def _refit(self, now_s: float) -> list[Change]:
        window, changes = self._window, []
        frames = window.frames()
        solution = self._fit(frames, window.earlier.get(POSITIVE))
        before, alone = self._estimate, solution.alone
        in_doubt = window.earlier and before and alone.usable and differ(before, alone)
        if before and in_doubt and (afresh := self._fit(frames, None)).estimate.usable:
            # The network changed while nothing could show it, as during a restart.
            window.earlier, solution = {}, afresh
            assert self.measurement
            from_s = min(self.measurement.confirmed_s, float(frames.middle_s[0]))
            changes.append(Change(from_s, from_s, now_s, before.z_ohm, solution.estimate.z_ohm))
        self._adopt(solution)
        return changes

    def _adopt(self, solution: Solution) -> None:
        frames = self._window.frames()
        self._solution, self._fitted = solution, len(frames)
        self._scorer = Scorer(solution, self.responses)
        self._scores, self._scored = self._scorer(frames), None
        if solution.estimate.usable and (frame := self._scores.confirming()) is not None:
            self._estimate = estimate = solution.estimate
            zero_ohm = self.measurement.zero_ohm if self.measurement else None
            confirmed_s = float(frames.middle_s[frame])
            self.measurement = Measurement(
                estimate.z_ohm, estimate.uncertainty_pct, confirmed_s, zero_ohm
            )

    def _confirm(self) -> bool:
        """Whether the window's frames bear the measurement out. If so it is as recent as they."""
        if not (self.measurement and self._solution and self._solution.estimate.usable):
            return False
        if (frame := self._scores.confirming()) is None:
            return False
        confirmed_s = float(self._window.middle_s[frame])
        self.measurement = self.measurement._replace(confirmed_s=confirmed_s)
        return True

    def _find_change(self, now_s: float) -> list[Change]:
        """A suspicion stands if separate fits before and after it differ."""
        window, before = self._window, self._estimate
        if not (before and (doubt := self._scores.suspicion(self._cleared))):
            return []
        frames, (first, last) = window.frames(), doubt
        if len(frames) - last - 1 < _FEWEST_AFTER_CHANGE:
            return []
        old, new = frames[:first], frames[last + 1 :]
        after = self._fit(new, None)
        if not after.estimate.usable and len(new) < _MOST_BETWEEN_FITS:
            return []
        if len(old) >= _FEWEST_FRAMES:
            before = self._fit(old, window.earlier.get(POSITIVE)).estimate
        if not (before.usable and after.estimate.usable and differ(before, after.estimate)):
            self._cleared = len(frames)
            return self._refit(now_s)
        from_s, to_s = frames.middle_s[[first, last]] + np.array([-FRAME_S, FRAME_S]) / 2
        if len(old) >= _FEWEST_FRAMES:
            self._ended.append(_Window(window.from_s, old, window.earlier))
        # While the moment is in doubt, the customer gets the smaller impedance.
        fell = abs(after.estimate.z_ohm) < abs(before.z_ohm)
        self._begin(_Window(from_s if fell else to_s, new))
        self._adopt(after)
        return [Change(from_s, to_s, now_s, before.z_ohm, after.estimate.z_ohm)]

    def _network_state(self, window: _Window, positive: Solution | None) -> NetworkState:
        frames = window.frames()
        states = operating_states(frames)
        positive = positive or self._fit(frames, window.earlier.get(POSITIVE))
        solutions, (z_ohm, sigma_ohm) = {POSITIVE: positive}, positive.estimate
        movement = power(frames.spectra[:, :, 2:]).sum(axis=(1, 2, 3))
        for sequence in range(1, len(movement)):
            if movement[sequence] > _LEAST_SEQUENCE**2 * movement.sum():
                guess = SeriesEstimate(z_ohm, math.hypot(_SPREAD[sequence] * abs(z_ohm), sigma_ohm))
                earlier = window.earlier.get(sequence)
                solutions[sequence] = self._fitter.fit(
                    frames, states, guess, earlier, sequence, positive
                )
        return NetworkState(window.from_s, frames, states[1], solutions)
