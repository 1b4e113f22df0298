"""Takes the offset out of the raw samples, and checks them for clipping and lost samples."""

from flickerd._base.blocks import Floats, side_by_side
from flickerd.measure.checks.clipping import Clipping, Dating
from flickerd.measure.checks.lost_samples import MissedSamples
from flickerd.measure.dsp.offset import Offset
from flickerd.measure.intervals.events import Occurrence, missed_samples
from flickerd.measure.settings import MeterSettings

_LARGE_OFFSET_PCT = 2


class Screening:
    """Follows one point's samples as the converter gave them."""

    def __init__(self, settings: MeterSettings) -> None:
        self.settings = settings
        self.clipping = Clipping(settings)
        self._offset = Offset(settings.rate_hz)
        self._missed: MissedSamples | None = None
        self._first = 0
        self._unchecked: list[Floats] = []
        self._ended: list[Occurrence] = []

    @property
    def warnings(self) -> list[str]:
        settings, level = self.settings, self._offset.level
        if level is None:
            return []
        return [
            f"{name} has a steady offset of over {_LARGE_OFFSET_PCT} % of nominal, which is taken "
            "out. A transformer passes no DC, so it comes from the transducer or the converter."
            for name, offset_v in zip(settings.row_names, level[:, 0].tolist(), strict=True)
            if name.startswith("v") and abs(offset_v) > _LARGE_OFFSET_PCT / 100 * settings.input_v
        ]

    def restart(self) -> None:
        """The next samples open a run."""
        self._missed = None

    def take_shares(self) -> dict[str, float] | None:
        return self._missed.take_shares() if self._missed else None

    def push(self, samples: Floats, first: int, position: int, utc_ns: Dating) -> Floats:
        """As `Offset.push`. The first has the count `first`, and `position` on the raster."""
        if self._missed is None:
            self._missed, self._first = MissedSamples(self.settings, position), first
            self._offset = Offset(self.settings.rate_hz, position)
        self._unchecked.append(centred := self._offset.push(samples))
        self._ended += self.clipping.push(samples, first, utc_ns)
        return centred

    def check(self, utc_ns: Dating, with_shares: bool) -> None:
        """Looks for losses in what has been pushed, for `take_ended` to give."""
        if not (self._missed and self._unchecked):
            return
        centred, self._unchecked = side_by_side(self._unchecked), []
        misses = self._missed.push(centred, self.settings.events.derivative_s, with_shares)
        self._ended[:0] = [
            missed_samples(utc_ns(self._first + miss.sample), miss.test, miss.samples)
            for miss in misses
        ]

    def take_ended(self) -> list[Occurrence]:
        ended, self._ended = self._ended, []
        return ended

    @property
    def calm(self) -> bool:
        return not (self._ended or self.clipping.ongoing(round))
