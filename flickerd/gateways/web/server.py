"""The HTTP server: uvicorn, with a limit on how slow a request may be."""

import asyncio
import socket
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from pathlib import Path

import anyio.to_thread
import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from flickerd.config.load import load
from flickerd.config.schema import WebSection
from flickerd.gateways import access, process
from flickerd.gateways.newest import Newest
from flickerd.gateways.web.app import application
from flickerd.gateways.web.guard import MAX_HEADER_BYTES, Guard
from flickerd.gateways.web.site import SiteView
from flickerd.records import STORED_TOPICS
from flickerd.service.publish.security import is_loopback
from flickerd.service.system.signals import Signals

# From connecting, or from the last answer, to the end of the next request's header.
REQUEST_S = 10
_STORE_READERS = 4
_STOP_S = 2


def run(path: Path, bind: str | None, signals: Signals) -> None:
    config = load(path)
    process.begin(config)
    newest = Newest(config, (*STORED_TOPICS, "live"))
    serving = partial(_serving, SiteView(path.absolute(), config, newest), config.web)
    process.serve(config, "web", bind, newest, serving, signals)


@asynccontextmanager
async def _serving(site: SiteView, web: WebSection, listener: socket.socket) -> AsyncIterator[None]:
    anyio.to_thread.current_default_thread_limiter().total_tokens = _STORE_READERS
    password = access.password_in(web.password_file) if web.password_file else None
    local = is_loopback(listener.getsockname()[0])
    settings = uvicorn.Config(
        Guard(application(site), web.hosts, password, local=local),
        http=_Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        h11_max_incomplete_event_size=MAX_HEADER_BYTES,
        timeout_keep_alive=REQUEST_S,
        timeout_graceful_shutdown=_STOP_S,
    )
    settings.load()
    settings.ssl = access.tls_context(web.tls) if web.tls else None
    server = _Server(settings)
    running = asyncio.create_task(server.serve([listener]))
    stop = threading.Event()
    threading.Thread(target=site.keep_ready, args=[stop], daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        server.should_exit = True
        await running


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The process has its own handlers."""
        yield


class _Connection(H11Protocol):
    """uvicorn alone would wait for ever for a request that never ends."""

    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_request()

    def on_response_complete(self) -> None:
        self._await_request()
        super().on_response_complete()

    def _await_request(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline = self.loop.call_later(REQUEST_S, self._close_if_idle)

    def _close_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()
