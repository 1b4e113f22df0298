"""Reads a card for a moment, to see what is wired to each point."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from flickerd.config.schema import Card, Config, Point
from flickerd.measure.checks.angles import feeders
from flickerd.measure.checks.survey import WiringReading, is_idle, survey
from flickerd.measure.checks.wiring import problems_in
from flickerd.measure.settings import ROLES, MeterSettings
from flickerd.sources.card.inputs import full_scales, require_delays
from flickerd.sources.card.lock import card_lock
from flickerd.sources.card.reader import CardReader

SURVEY_S = 2
# From v1 to v2, as a share of v2. Less may be the transformers' errors, and more is no feeder's.
_LEAST_DROP, _MOST_DROP = 0.005, 0.3
_DEAD_CURRENT = (
    "i is dead, although the drop from v1 to v2 shows that current flows: check the current "
    "transformer, its shorting link and the channel name. If the load is off, check the scales "
    "and delays of v1 and v2, and whether another load is on the feeder."
)


class PointSurvey(NamedTuple):
    """What a card's inputs show for one point."""

    point: Point
    settings: MeterSettings
    survey: WiringReading

    @property
    def problems(self) -> list[str]:
        return problems_in(self.survey, self.settings) + [_DEAD_CURRENT] * self._has_dead_current

    @property
    def has_no_current(self) -> bool:
        """Whether there is too little current to check its wiring."""
        currents = self.survey.levels[self.settings.i]
        return bool(currents) and all(is_idle(level, self.settings) for level in currents)

    @property
    def has_dead_input(self) -> bool:
        levels = self.survey.levels
        voltages = levels[self.settings.v2] + levels[self.settings.v1]
        return self._has_dead_current or not all(level.phasor for level in voltages)

    @property
    def _has_dead_current(self) -> bool:
        v2, i, v1 = (self.survey.levels[getattr(self.settings, role)] for role in ROLES)
        if not i or any(level.phasor for level in i):
            return False
        ratios = [a.phasor / b.phasor for a, b in feeders(v1, v2) if a.phasor and b.phasor]
        return any(_LEAST_DROP < abs(ratio - 1) < _MOST_DROP for ratio in ratios)


def survey_card(config: Config, card: Card) -> list[PointSurvey]:
    inputs = config.inputs_of(card)
    with card_lock(card), closing(CardReader(card, inputs)) as reader:
        reader.open()
        require_delays(card, config.points_on(card), reader.hardware, reader.rate_hz)
        count = round(SURVEY_S * reader.rate_hz)
        volts = np.empty((len(inputs), 0))
        while volts.shape[1] < count:
            volts = np.hstack([volts, reader.read().samples])
    surveys, ranges = [], full_scales(reader.hardware)
    for point in config.points_on(card):
        settings = MeterSettings.of_point(config, point, card, reader.rate_hz, {}, ranges)
        rows = [
            channel.scale * volts[inputs.index(channel.channel), :count]
            for channel in point.channels
        ]
        surveys.append(PointSurvey(point, settings, survey(np.array(rows), settings)))
    return surveys
