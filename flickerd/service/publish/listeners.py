"""Listens on each address as soon as the machine has it. Measuring does not wait for that."""

from collections.abc import Callable

import structlog

from flickerd.errors import InputError
from flickerd.service.publish.security import AddressAbsent
from flickerd.service.system.backoff import Backoff

log = structlog.get_logger()

RETRY_S = 1.0


class Listeners:
    """The calls to listen that have not yet succeeded, each with its latest error."""

    def __init__(self) -> None:
        self._waiting: dict[Callable[[], None], str] = {}
        self._backoff = Backoff(RETRY_S)

    @property
    def problems(self) -> list[str]:
        return list(self._waiting.values())

    def add(self, listen: Callable[[], None]) -> None:
        """Raises any error but an absent address."""
        try:
            listen()
        except AddressAbsent as error:
            self._failed(listen, error)

    def serve(self) -> None:
        if not self._waiting or self._backoff.remaining_s:
            return
        for listen in list(self._waiting):
            try:
                listen()
            except InputError as error:
                self._failed(listen, error)
            else:
                del self._waiting[listen]
                log.info("listening on an address that was absent", absent=len(self._waiting))

    def _failed(self, listen: Callable[[], None], error: InputError) -> None:
        problem = f"{error} Until then it is tried every second."
        if problem != self._waiting.get(listen):
            log.error(problem)
        self._waiting[listen] = problem
        self._backoff.failed()
