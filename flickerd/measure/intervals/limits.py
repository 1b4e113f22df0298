"""`limit` events: a value of an unflagged interval above its configured limit."""

from collections.abc import Iterable

from flickerd.config.schema import Limits
from flickerd.records import Event, Flicker, Plt


def exceedances(records: Iterable[Flicker | Plt], limits: Limits) -> list[Event]:
    events = []
    for record in records:
        if record.flags:
            continue
        if isinstance(record, Flicker):
            checks = {"pst": limits.bus_pst, "emission_pst": limits.emission_pst}
        else:
            checks = {"plt": limits.bus_plt, "emission_plt": limits.emission_plt}
        values = record.pst, record.emission
        for (quantity, limit), value in zip(checks.items(), values, strict=True):
            if limit is not None and value is not None and value > limit:
                events.append(
                    Event(
                        point=record.point,
                        phase=record.phase,
                        start=record.start,
                        end=record.end,
                        kind="limit",
                        message=f"{quantity} is {value:.2f}, over its limit of {limit:g}",
                        quantity=quantity,
                        value=value,
                        limit=limit,
                    )
                )
    return events
