"""Times as users write them."""

from datetime import UTC, date, datetime

from flickerd.errors import InputError

TIME_FORM = "ISO 8601, such as 2026-01-05 or 2026-01-05T06:00; UTC unless it has an offset"


def moment(setting: str, value: str | date | None) -> datetime | None:
    if value is None:
        return None
    try:
        time = datetime.fromisoformat(str(value).strip().upper())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(f"`{setting}` {value!r} is not a time. Write it in {TIME_FORM}.") from None
