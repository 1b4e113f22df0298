"""Plt: the ten-minute values of each even two hours, combined."""

from collections.abc import Iterable, Sequence
from typing import Any

from flickerd._base.blocks import to_datetime, to_ns
from flickerd.measure.flicker.severity import plt_of
from flickerd.measure.intervals.calendar import INTERVAL_NS, PLT_INTERVALS, tick_before
from flickerd.records import Caution, Flag, Flicker, Plt

_WINDOW_NS = PLT_INTERVALS * INTERVAL_NS
# Every float field of `Plt` is the cubic mean of the `Flicker` field of that name.
_QUANTITIES = [name for name, field in Plt.model_fields.items() if field.annotation == float | None]
_KEPT = {"point", "phase", "start", "end", "measured_s", "flags", "cautions", *_QUANTITIES}
_KEPT |= {"clipped_signals", "wiring_affects"}


class LongTerm:
    """The Plt in progress for one point. It carries every flag and caution of its intervals."""

    def __init__(self, state: Iterable[dict[str, Any]] = ()) -> None:
        self._records = [Flicker.model_validate(saved) for saved in state]

    def state(self) -> list[dict[str, Any]]:
        return [record.model_dump(mode="json", include=_KEPT) for record in self._records]

    def add(self, records: Sequence[Flicker]) -> list[Plt]:
        """Takes one interval's records, one for each phase."""
        if not records:
            return []
        done = self.advance(to_ns(records[0].start))
        for record in records:
            self._keep(record.model_copy(deep=True))
        return done + self.advance(to_ns(records[0].end))

    def advance(self, utc_ns: int) -> list[Plt]:
        """Closes the two hours in progress if `utc_ns` is outside them."""
        if not self._records:
            return []
        start_ns = tick_before(to_ns(self._records[0].start), _WINDOW_NS)
        if tick_before(utc_ns, _WINDOW_NS) == start_ns:
            return []
        records, self._records = self._records, []
        phases = dict.fromkeys(record.phase for record in records)
        return [_combine([r for r in records if r.phase == phase], start_ns) for phase in phases]

    def _keep(self, record: Flicker) -> None:
        # A restart or a clock step gives two records for one tick; the longer stands for both.
        for index, other in enumerate(self._records):
            if other.phase == record.phase and _tick(other) == _tick(record):
                self._records[index] = max(record, other, key=lambda r: r.measured_s or 0)
                return
        self._records.append(record)


def _tick(record: Flicker) -> int:
    return tick_before(to_ns(record.start))


def _combine(records: Sequence[Flicker], start_ns: int) -> Plt:
    flags = {flag for record in records for flag in record.flags}
    if len(records) < PLT_INTERVALS:
        flags.add(Flag.PARTIAL)
    values: dict[str, Any] = {}
    for name in _QUANTITIES:
        series = [getattr(record, name) for record in records]
        values[name] = None if None in series else plt_of(series)
    # An interval from an earlier release gives no details, and then the whole has none.
    clipped = [r.clipped_signals for r in records if Flag.CLIPPED in r.flags]
    if all(clipped):
        values["clipped_signals"] = sorted(set().union(*clipped))
    affected = [r.wiring_affects for r in records if Caution.WIRING in r.cautions]
    if affected and None not in affected:
        values["wiring_affects"] = sorted({name for names in affected for name in names or ()})
    return Plt(
        point=records[0].point,
        phase=records[0].phase,
        start=to_datetime(start_ns),
        end=to_datetime(start_ns + _WINDOW_NS),
        intervals=len(records),
        flags=sorted(flags),
        cautions=sorted({caution for record in records for caution in record.cautions}),
        **values,
    )
