"""The events that only a live point gives: the settings in force, and a long disturbance's onset.

Both must be in the store before the process can be killed. A recording needs neither.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from importlib.metadata import version
from typing import Any

from flickerd.records import Event, EventKind, Hardware

# A shorter disturbance has just the one event, when it ends.
ONSET_AFTER_S = 3.0
# Retention deletes the oldest records, so then the settings are stored again this often.
_AGAIN = timedelta(days=1)
_RELEASE = version("flickerd")
_MESSAGES = {
    "start": "measuring starts with these settings",
    "reload": "the configuration was reloaded",
    "hardware": "the card was replaced",
    "daily": "these settings are still in force",
}


class Announcements:
    """What one point has yet to say."""

    def __init__(self, point: str) -> None:
        self._point = point
        self._settings: dict[str, Any] = {}
        self._reason: str | None = None
        self._daily = False
        self._last: Event | None = None
        self._onsets: set[tuple[str, datetime]] = set()

    def settings(self, settings: dict[str, Any], reason: str, *, daily: bool) -> None:
        """They are announced with the next block."""
        self._settings, self._reason, self._daily = settings, self._reason or reason, daily

    def before_block(self, at: datetime, hardware: Sequence[Hardware]) -> list[Event]:
        reason, self._reason = self._reason, None
        if self._last and not reason:
            if self._last.hardware != list(hardware):
                reason = "hardware"
            elif self._daily and abs(at - self._last.start) >= _AGAIN:
                reason = "daily"
        if not reason:
            return []
        self._last = Event(
            point=self._point,
            start=at,
            end=at,
            kind=EventKind.SETTINGS,
            message=f"{_MESSAGES[reason]} (flickerd {_RELEASE})",
            reason=reason,
            release=_RELEASE,
            hardware=list(hardware),
            settings=self._settings,
        )
        return [self._last]

    def onsets(self, ongoing: Sequence[Event]) -> list[Event]:
        """Of a meter's ongoing disturbances, those that have now lasted long, once each."""
        long = {(e.kind, e.start): e for e in ongoing if (e.duration_s or 0) >= ONSET_AFTER_S}
        new = [event for key, event in long.items() if key not in self._onsets]
        self._onsets = set(long)
        for event in new:
            event.ongoing, event.duration_s = True, None
            event.message += ", and has not come back"
        return new
