"""The wait before anything in the service is tried again."""

import time


class Backoff:
    """Waits `delays_s` in turn after failures in a row, and the last of them from then on."""

    def __init__(self, *delays_s: float) -> None:
        self._delays_s, self._until = delays_s, 0.0
        self.failures = 0

    @property
    def remaining_s(self) -> float:
        return max(self._until - time.monotonic(), 0.0)

    def failed(self) -> None:
        self._until = time.monotonic() + self._delays_s[min(self.failures, len(self._delays_s) - 1)]
        self.failures += 1

    def recovered(self) -> None:
        self.failures = 0
