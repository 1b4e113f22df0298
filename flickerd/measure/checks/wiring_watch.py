"""Keeps watch on the wiring: a brief look each minute to warn, and each interval whole to judge."""

from collections.abc import Callable, Sequence

import numpy as np

from flickerd._base.blocks import Complexes, Floats, to_ns
from flickerd.measure.checks.angles import angle_problems
from flickerd.measure.checks.survey import OF_ATTRIBUTION, Problem, survey
from flickerd.measure.checks.whole_interval import IntervalSurvey
from flickerd.measure.checks.wiring import level_problems
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.memory import Memory, Peak
from flickerd.measure.settings import MeterSettings
from flickerd.records import Caution, EventKind, Flicker

NO_CURRENT = (
    "i carries only noise: the load is off, or the input is dead. If the load is on, check the "
    "current transformer, its shorting link and the channel name."
)
_DEAD_CURRENT = Problem(
    "i is dead, although the drop from v1 to v2 shows that current flows: check the current "
    "transformer, its shorting link and the channel name, and that no other load is on the feeder.",
    OF_ATTRIBUTION,
)
_LOOK_S, _LOOK_EVERY_S, _LOOK_AGAIN_S = 2, 60, 5
# A load's own flicker is less at v1 than at v2. With no current, the two differ by less than this
# share and this amount together.
_SAME_PST_SHARE, _SAME_PST = 0.01, 0.01


class WiringWatch:
    """`usual_drop` is what an earlier watch's was."""

    def __init__(self, settings: MeterSettings, usual_drop: float = 0.0) -> None:
        self.settings = settings
        # The problems that have shown in two looks running, and the texts of the last look's.
        self._of_levels: list[Problem] = []
        self._of_angles: list[Problem] = []
        self._suspected: set[str] = set()
        self._look: list[Floats] = []
        self._look_at: int | None = None
        self._survey = IntervalSurvey(settings)
        # What the last interval showed.
        self._concluded: list[Problem] = []
        self._no_current = False
        # The most of the feeder's drop that i has left unexplained, as when other loads share the
        # feeder. The latest interval with current is apart, since the input may have died in it.
        self.usual_drop, self._latest_drop = Peak(usual_drop), 0.0

    @property
    def warnings(self) -> list[str]:
        texts = [each.text for each in (*self._of_levels, *self._of_angles, *self._concluded)]
        idle = self._no_current and _DEAD_CURRENT not in self._concluded
        return list(dict.fromkeys(texts + [NO_CURRENT] * idle))

    def memory(self) -> Memory:
        looks = self.warnings, {*self._suspected}, self._look_at
        return {"wiring": looks, "drop_pct": 100 * self._latest_drop}

    def restart(self) -> None:
        """The next samples open a run."""
        self._look_at, self._look = None, []

    def look(
        self, samples: Floats, first: int, position: int, utc_ns: Callable[[float], int]
    ) -> list[Occurrence]:
        """Takes rows whose first sample has the count `first`, and `position` on the raster.

        A problem must show twice, so that a passing fault is not one.
        """
        settings, found, after = self.settings, [], first + samples.shape[1]
        start = first if self._look_at is None else self._look_at
        while start < after:
            end = start + round(_LOOK_S * settings.rate_hz)
            self._look.append(samples[:, max(start - first, 0) : end - first])
            if end > after:
                break
            window, self._look, known = np.hstack(self._look, dtype=float), [], self.warnings
            reading = survey(window, settings)
            levels = list(level_problems(reading, settings))
            angles = angle_problems(reading, settings) if reading.frequency_hz else []
            self._of_levels = [each for each in levels if each.text in self._suspected]
            self._of_angles = [each for each in angles if each.text in self._suspected]
            self._suspected = {each.text for each in levels + angles}
            # An outage has an event of its own.
            if window[settings.v2].std(axis=1).max() >= settings.interruption_v:
                found += _news(self._of_levels + self._of_angles, known, utc_ns(end))
            period = round((_LOOK_AGAIN_S if self._suspected else _LOOK_EVERY_S) * settings.rate_hz)
            start = end + (first - position - end) % period
        self._look_at = start
        return found

    def add(self, phasors: Complexes, current_a: Floats) -> None:
        self._survey.add(phasors, current_a, self.settings)

    def affects(self) -> set[str]:
        """The fields that are in doubt so far in this interval."""
        return {name for problem in self._problems() for name in problem.affects}

    def conclude(self, flicker: Sequence[Flicker], drop: float) -> list[Occurrence]:
        """Ends an interval, and gives its records their cautions.

        `drop` is the share of v2 by which v1 − v2 differs from what i explains.
        """
        settings, known, problems = self.settings, self.warnings, self._problems()
        no_current = settings.has_i and not self._survey.flowing(settings).any()
        self._survey = IntervalSurvey(settings)
        if not no_current:
            self.usual_drop.raise_to(self._latest_drop)
            self._latest_drop = drop
        elif drop > 2 * self.usual_drop.value and any(map(_grows_along_the_feeder, flicker)):
            self.usual_drop.relied_on_under(drop / 2)
            problems.append(_DEAD_CURRENT)
        if not flicker:
            return []
        self._concluded = [each for each in problems if each not in self._of_levels]
        self._no_current = no_current and any(record.pst is not None for record in flicker)
        for record in flicker:
            record.cautions += [Caution.NO_CURRENT] * no_current
            if problems:
                record.cautions.append(Caution.WIRING)
                record.wiring_affects = sorted({name for p in problems for name in p.affects})
        return _news(self._concluded, known, to_ns(flicker[0].end))

    def _problems(self) -> list[Problem]:
        """Angles are judged on the whole interval: a look may find a load idle, or braking."""
        reading = self._survey.reading(self.settings)
        return self._of_levels + (angle_problems(reading, self.settings) if reading else [])


def _grows_along_the_feeder(record: Flicker) -> bool:
    if record.pst is None or record.pst_v1 is None:
        return False
    return record.pst > (1 + _SAME_PST_SHARE) * record.pst_v1 + _SAME_PST


def _news(problems: Sequence[Problem], known: Sequence[str], at_ns: int) -> list[Occurrence]:
    new = [problem.text for problem in problems if problem.text not in known]
    return [Occurrence(EventKind.WIRING, at_ns, at_ns, " ".join(new))] if new else []
