"""Times as users write them."""

from datetime import UTC, datetime

from flickerd.errors import InputError

TIME_FORM = "ISO 8601, such as 2026-01-05 or 2026-01-05T06:00; UTC unless it has an offset"


def period(since: str | None, until: str | None) -> tuple[datetime | None, datetime | None]:
    start, end = moment("--since", since), moment("--until", until)
    if start and end and end <= start:
        raise InputError(f"--until {until} is not after --since {since}. Give a later --until.")
    return start, end


def moment(option: str, text: str | None) -> datetime | None:
    if text is None:
        return None
    try:
        time = datetime.fromisoformat(text.strip().upper())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{option} {text!r} is not a time. Write it in {TIME_FORM}.") from None
