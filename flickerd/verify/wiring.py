"""Reads a card for a moment, to see what is wired to each point."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from flickerd.config.schema import Card, Config, Point
from flickerd.measure.checks.survey import WiringReading, survey
from flickerd.measure.checks.wiring import problems_in
from flickerd.measure.settings import MeterSettings
from flickerd.sources.card.inputs import full_scales, require_delays
from flickerd.sources.card.lock import card_lock
from flickerd.sources.card.reader import CardReader

SURVEY_S = 2


class PointSurvey(NamedTuple):
    """What a card's inputs show for one point."""

    point: Point
    settings: MeterSettings
    survey: WiringReading

    @property
    def problems(self) -> list[str]:
        return problems_in(self.survey, self.settings)

    @property
    def has_dead_voltage(self) -> bool:
        levels = self.survey.levels
        return not all(
            level.phasor for level in levels[self.settings.v2] + levels[self.settings.v1]
        )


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
