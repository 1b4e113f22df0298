"""The Thévenin impedance that the load sees, by each of the three methods."""

from flickerd.measure.settings import Settings
from flickerd.measure.thevenin.base import Estimator, Observed
from flickerd.measure.thevenin.regression import Regression
from flickerd.measure.thevenin.threshold import Threshold

__all__ = ["Estimator", "Observed", "estimator"]


def estimator(settings: Settings) -> Estimator:
    methods = {"fixed": Estimator, "threshold": Threshold, "regression": Regression}
    return methods[settings.thevenin.method](settings)
