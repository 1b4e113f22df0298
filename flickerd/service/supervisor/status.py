"""Sums up the cards, the worker and the store in a `status` record for each point."""

from collections import Counter
from collections.abc import Iterator, Sequence

from flickerd._base.blocks import to_datetime
from flickerd.records import State, Status
from flickerd.service.acquisition.sample_clock import system_clock_synchronised
from flickerd.service.publish.outputs import Outputs
from flickerd.service.supervisor.card import CardSupervisor
from flickerd.service.supervisor.worker import WorkerSupervisor


def statuses(
    cards: Sequence[CardSupervisor], worker: WorkerSupervisor, outputs: Outputs
) -> Iterator[Status]:
    synchronised = system_clock_synchronised()
    for card in cards:
        now = to_datetime(card.now_ns())
        for point in card.incidents:
            report = worker.reports.get(point)
            problems = (
                card.problem,
                worker.problem(point),
                outputs.problem,
                card.report.recording_problem,
            )
            reason = "; ".join(filter(None, problems)) or None
            state: State
            if reason:
                state = "degraded"
            elif report is None:
                state = "starting"
            else:
                state = "measuring" if report.settled else "settling"
            warnings = [*(report.warnings if report else ()), card.report.clock_warning]
            backlog_s = card.report.backlog_s
            if backlog_s is not None:
                backlog_s = round(backlog_s + (report.queued_s if report else 0), 3)
            yield Status(
                point=point,
                start=now,
                end=now,
                state=state,
                reason=reason,
                warnings=list(filter(None, warnings)),
                counters={**card.counters, **outputs.counters},
                backlog_s=backlog_s,
                clock_offset_s=card.report.clock_offset_s,
                clock_synchronised=synchronised,
            )


def one_line(records: Sequence[Status]) -> str:
    """Such as "3 measuring, 1 degraded: Dev2 is unplugged"."""
    counts = Counter(record.state for record in records)
    line = ", ".join(f"{count} {state}" for state, count in counts.items())
    reason = next((record.reason for record in records if record.reason), None)
    return f"{line}: {reason}" if reason else line
