"""`limit` events: a value of an unflagged interval above its configured limit."""

from collections.abc import Iterable, Iterator

from flickerd.config.schema import Limits
from flickerd.records import Event, EventKind, Flicker, Plt


def exceedances(records: Iterable[Flicker | Plt], limits: Limits) -> Iterator[Event]:
    """An rms log has no `pst`, so its estimate is judged instead, and the message says so."""
    for record in records:
        term = "pst" if isinstance(record, Flicker) else "plt"
        estimated = record.pst is None
        total = record.pst_from_rms if estimated else record.pst
        for quantity, value, limit, origin in (
            (term, total, getattr(limits, f"bus_{term}"), ", estimated from rms," * estimated),
            (f"emission_{term}", record.emission, getattr(limits, f"emission_{term}"), ""),
        ):
            if not record.flags and limit is not None and value is not None and value > limit:
                yield Event(
                    point=record.point,
                    phase=record.phase,
                    start=record.start,
                    end=record.end,
                    kind=EventKind.LIMIT,
                    message=f"{quantity}{origin} is {value:.2f}, over its limit of {limit:g}",
                    quantity=quantity,
                    value=value,
                    limit=limit,
                )
