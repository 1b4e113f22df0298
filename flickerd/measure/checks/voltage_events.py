"""What v2's rms did: dips, swells, interruptions and rapid changes, but not a splice's artefacts.

A cycle that holds a splice is not one period long, so its rms is wrong by up to an eighth.
"""

from collections import deque

from flickerd._base.blocks import NS
from flickerd.measure.chain import Measured
from flickerd.measure.checks.dips import Disturbances
from flickerd.measure.checks.rapid_changes import RapidChanges
from flickerd.measure.intervals.events import Occurrence
from flickerd.measure.memory import MOMENT_NS
from flickerd.measure.settings import MeterSettings
from flickerd.records import EventKind

# A splice spoils the rms values of one cycle, and each value spans one. This is 2.5 at 50 Hz.
_BRIEF_NS = NS // 20
# A splice is found within this time.
_HOLD_NS = NS // 4


class VoltageEvents:
    """Holds each occurrence until a splice that would explain it has had time to be found."""

    def __init__(self) -> None:
        self._disturbances = Disturbances()
        self._changes: RapidChanges | None = None
        self._held: list[Occurrence] = []
        self._splices_ns: deque[int] = deque(maxlen=256)

    def note_splice(self, utc_ns: int) -> None:
        self._splices_ns.append(utc_ns)

    def push(self, measured: Measured, settings: MeterSettings) -> list[Occurrence]:
        """Those that have ended, and stand."""
        percent = measured.dip_rms * (100 / settings.input_v)
        each_cycle = round(settings.rate_hz / settings.mains_hz) if settings.rms_log else 2
        self._changes = self._changes or RapidChanges(each_cycle * settings.mains_hz)
        for finder in (self._disturbances, self._changes):
            self._held += finder.push(percent, measured.dip_ns, settings.events)
        if not self._held:
            return []
        limit_ns = measured.dip_ns(percent.shape[1] - 1) - _HOLD_NS
        ready = [each for each in self._held if each.end_ns <= limit_ns]
        self._held = [each for each in self._held if each.end_ns > limit_ns]
        return self._real(ready)

    @property
    def disturbed(self) -> bool:
        """Whether a dip, swell or interruption has yet to be given."""
        return any(each.kind != EventKind.RAPID_CHANGE for each in self._held + self.ongoing())

    def memory(self) -> list[object]:
        """When each that has yet to be given began."""
        starts = [each.start_ns for each in self._held + self.ongoing()]
        changes = [self._changes.memory()] if self._changes else []
        return [*(start_ns // MOMENT_NS for start_ns in starts), *changes]

    def ongoing(self) -> list[Occurrence]:
        """The dips, swells and interruptions that have not ended."""
        return self._disturbances.ongoing()

    def pending(self, *, certain: bool) -> list[Occurrence]:
        """What `push` has yet to give; if `certain`, only what no splice could explain."""
        pending = self._held + self.ongoing()
        return [each for each in pending if not _is_brief(each)] if certain else self._real(pending)

    def end(self) -> list[Occurrence]:
        """At a gap, or the end of the input."""
        ended, self._held, self._changes = self._held + self._disturbances.end(), [], None
        return self._real(ended)

    def _real(self, occurrences: list[Occurrence]) -> list[Occurrence]:
        return [each for each in occurrences if not self._is_artefact(each)]

    def _is_artefact(self, found: Occurrence) -> bool:
        if found.kind == EventKind.RAPID_CHANGE:
            # It is measured from the second before it, which a splice spoils too.
            return any(
                found.start_ns - NS - _BRIEF_NS <= ns <= found.end_ns for ns in self._splices_ns
            )
        return _is_brief(found) and any(
            abs(found.start_ns - ns) <= _BRIEF_NS for ns in self._splices_ns
        )


def _is_brief(found: Occurrence) -> bool:
    return found.end_ns - found.start_ns <= _BRIEF_NS
