"""The Thévenin impedance that the load sees, by each of the three methods."""

from flickerd.measure.attribution.impedance.base import Estimator, Fixed, Observed
from flickerd.measure.attribution.impedance.regression import Regression
from flickerd.measure.attribution.impedance.threshold import Threshold
from flickerd.measure.settings import MeterSettings

__all__ = ["Estimator", "Observed", "estimator"]


def estimator(settings: MeterSettings) -> Estimator:
    methods: dict[str, type[Estimator]]
    methods = {"fixed": Fixed, "threshold": Threshold, "regression": Regression}
    return methods[settings.thevenin.method](settings)
