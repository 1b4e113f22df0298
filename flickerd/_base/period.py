"""Times as users write them."""

from datetime import UTC, date, datetime, tzinfo
from zoneinfo import ZoneInfo

from flickerd.errors import InputError

TIME_FORM = (
    "ISO 8601, such as 2026-01-05 or 2026-01-05T06:00; "
    "with no offset it is in the time zone that is set, or else UTC"
)


def zone_of(name: str | None) -> tzinfo:
    return ZoneInfo(name) if name else UTC


def moment(setting: str, value: str | date | None, zone: tzinfo = UTC) -> datetime | None:
    """In UTC. A time with no offset is in `zone`, and must occur there exactly once."""
    if value is None:
        return None
    try:
        time = datetime.fromisoformat(str(value).strip().upper())
        first, second = (time.replace(tzinfo=time.tzinfo or zone, fold=fold) for fold in (0, 1))
        utc = first.astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"`{setting}` {value!r} is not a time. Write it in {TIME_FORM}.") from None
    # Where the clocks change at midnight, a date still means the start of that day.
    if first.utcoffset() != second.utcoffset() and time.time() != time.min.time():
        repeated = utc.astimezone(zone).replace(tzinfo=None) == time
        raise InputError(
            f"`{setting}` {value} {'occurs twice' if repeated else 'does not occur'} in {zone}, "
            f"where the clocks change. Add its offset, as in {first.isoformat(timespec='minutes')}."
        )
    return utc


def period(
    since: str | date | None, until: str | date | None, zone: tzinfo = UTC
) -> tuple[datetime | None, datetime | None]:
    first, last = moment("since", since, zone), moment("until", until, zone)
    if first and last and last <= first:
        raise InputError(f"`until` {until} is not after `since` {since}. Give a later `until`.")
    return first, last
