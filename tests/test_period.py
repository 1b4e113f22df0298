from datetime import UTC, datetime

import pytest
from pydantic import TypeAdapter, ValidationError

from flickerd import InputError
from flickerd._base.period import moment, zone_of
from flickerd.config.values import TimeZone


@pytest.mark.parametrize(
    ("text", "zone", "utc"),
    [
        ("2026-03-23", "Europe/Berlin", "2026-03-22T23:00"),
        ("2026-03-30", "Europe/Berlin", "2026-03-29T22:00"),
        ("2026-03-30T00:00Z", "Europe/Berlin", "2026-03-30T00:00"),
        ("2026-10-25T02:30+01:00", "Europe/Berlin", "2026-10-25T01:30"),
        ("2026-03-30", None, "2026-03-30T00:00"),
        # Havana goes from 00:00 to 01:00.
        ("2026-03-08", "America/Havana", "2026-03-08T05:00"),
    ],
)
def test_a_time_with_no_offset_is_local(text, zone, utc):
    assert moment("since", text, zone_of(zone)) == datetime.fromisoformat(utc).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "cause"), [("2026-03-29T02:30", "does not occur"), ("2026-10-25T02:30", "twice")]
)
def test_a_time_that_the_clocks_skip_or_repeat_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        moment("since", text, zone_of("Europe/Berlin"))


def test_a_zone_is_named_in_any_case_and_a_slip_gets_the_nearest():
    zone = TypeAdapter(TimeZone).validate_python
    assert zone(" america/new york ") == "America/New_York"
    with pytest.raises(ValidationError, match="America/Edmonton"):
        zone("Edmontn")
    with pytest.raises(ValidationError, match="IANA"):
        zone("../../etc/passwd")
