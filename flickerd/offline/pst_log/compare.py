"""`flickerd compare`: one point's stored Pst, set against a log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flickerd.assess.compare.agreement import Comparison, PstHistory, moment
from flickerd.assess.compare.offset import REACH
from flickerd.assess.compare.page import page_of
from flickerd.errors import InputError
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.offline.notes import Note
from flickerd.offline.options import AnalysisOptions, check_page
from flickerd.offline.pst_log.plan import PstLog
from flickerd.records import Flicker, Phase
from flickerd.store.reader import StoredRecords

_INTERVAL_MIN = INTERVAL_S // 60
# The years 1900 to 2200.
_MAX_OFFSET_MIN = 300 * 366 * 1440
_WEAK_SCATTER_PCT = 10


class Compared:
    """`keywords` are those of `analyze` that say how to read the log."""

    def __init__(
        self,
        stored: StoredRecords,
        paths: Sequence[Path],
        keywords: Mapping[str, Any],
        offset_min: int | None,
    ) -> None:
        if not stored.config:
            raise InputError(f"`config` {stored.source} is a directory. Give the service's file.")
        if offset_min and (offset_min % _INTERVAL_MIN or abs(offset_min) > _MAX_OFFSET_MIN):
            raise InputError(f"`offset_min` {offset_min}: give whole intervals, such as 60 or -10.")
        whose = {"config": stored.source, "point": list(stored.points), "pst_log": True}
        log = PstLog(AnalysisOptions({**keywords, **whose}), paths, with_plt=False)
        self.site, self.point, self._label = log.site, log.point, log.label
        self.notes = list(log.notes)
        theirs = PstHistory(log.flicker)
        ahead = None if offset_min is None else offset_min // _INTERVAL_MIN
        reach = REACH if ahead is None else abs(ahead)
        since, until = moment(min(theirs.numbers) - reach), moment(max(theirs.numbers) + reach + 1)
        since, until = max(since, stored.since or since), min(until, stored.until or until)
        near = replace(stored, points=(log.point,), since=since, until=until)
        ours = PstHistory(record for record in near if isinstance(record, Flicker))
        fix = "Check `time_zone`, or give `offset_min` if a clock is far out."
        if stored.since or stored.until:
            fix = "Widen `since` and `until`."
        if not ours.numbers:
            raise InputError(
                f"The log covers {_span(theirs)}, and the store in {stored.directory} has no Pst "
                f"of {log.point} near then. {fix}"
            )
        self.comparison = Comparison(ours, theirs, self._pairs(ours, theirs, log), ahead)
        if not self.comparison.intervals:
            raise InputError(
                f"No unflagged interval is in both: the log covers {_span(theirs)}, and the store "
                f"near then {_span(ours)}. {fix}"
            )
        self._check()

    def _warn(self, message: str) -> None:
        self.notes.append(Note(message, is_warning=True))

    def _pairs(
        self, ours: PstHistory, theirs: PstHistory, log: PstLog
    ) -> list[tuple[Phase | None, Phase | None]]:
        """Our phase and the log's. A lone Pst is recorded with none, whatever its name says."""
        if shared := [phase for phase in ours.phases if phase in log.phases]:
            return [(phase, phase if len(log.phases) > 1 else None) for phase in shared]
        if len(ours.phases) == len(log.phases) == 1:
            return [(ours.phases[0], None)]
        if ours.phases == [None] or log.phases == [None]:
            self._warn(
                "one meter has a single Pst and the other has several phases, so it is set against "
                "each. Only the phase that both were on says anything of the meters."
            )
            return [(own, other) for own in ours.phases for other in theirs.phases]
        own, other = (", ".join(str(p).upper() for p in each.phases) for each in (ours, log))
        raise InputError(
            f"The store has Pst of {own}, and the log of {other}. Flicker between lines differs "
            "from that to neutral. Export the same voltages, or choose them with `v2`."
        )

    def _check(self) -> None:
        comparison = self.comparison
        if partners := comparison.better_partners():
            own = ", ".join(str(each.phase).upper() for each in comparison.phases)
            other = ", ".join(map(str, partners)).upper()
            self._warn(
                f"flickerd's phases {own} fit the log's {other} far better. "
                "Check the wiring, or give the log's columns in that order with `v2`."
            )
        elif not comparison.offsets:
            self._warn(
                "the bias and the scatter hold only if the clocks agree. Compare a longer period "
                "with more changes of flicker, or give `offset_min`."
            )
        elif min(each.scatter_pct or 0 for each in comparison.phases) > _WEAK_SCATTER_PCT:
            self._warn(
                "the scatter is large for two meters on one voltage. Check that they have the same "
                "bus and lamp, and that their clocks do not differ by part of an interval."
            )

    def write_page(self, out: Path) -> None:
        check_page("out", out)
        inputs = {
            "flickerd": f"{self.point} at {self.site}, from the store",
            "The log": self._label,
        }
        page = page_of(self.comparison, self.point, [note.line for note in self.notes], inputs)
        out.write_text(page, encoding="utf-8", errors="replace")


def _span(history: PstHistory) -> str:
    start, end = moment(min(history.numbers)), moment(max(history.numbers) + 1)
    return f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
