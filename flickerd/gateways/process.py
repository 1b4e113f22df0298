"""What a gateway's process does besides its protocol: it subscribes, and answers to systemd."""

import asyncio
import logging
import os
import socket
import threading
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

import structlog

from flickerd.config.schema import Config
from flickerd.gateways import access
from flickerd.gateways.newest import Newest
from flickerd.service.system import logs
from flickerd.service.system.signals import Signals
from flickerd.service.system.systemd import Notifier

log = structlog.get_logger()

# Measuring comes first when the processor is short.
_NICENESS = 10
_TURN_S = 0.1


def serve(
    config: Config,
    gateway: access.Gateway,
    bind: str | None,
    newest: Newest,
    serving: Callable[[socket.socket], AbstractAsyncContextManager[None]],
    signals: Signals,
) -> None:
    """Until SIGTERM or SIGINT. `serving` answers on a listening socket while it is entered."""

    async def tend(listener: socket.socket) -> None:
        stop, notifier = threading.Event(), Notifier()
        following = asyncio.create_task(asyncio.to_thread(newest.follow, stop))
        try:
            async with serving(listener):
                host, port = listener.getsockname()[:2]
                log.info(
                    "listening", address=f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
                )
                notifier.ready()
                while not (signals.stop or following.done()):
                    notifier.ping_if_due()
                    await asyncio.sleep(_TURN_S)
                notifier.stopping()
        finally:
            stop.set()
            await following

    for warning in access.warnings_of(config, gateway, bind):
        log.warning(warning)
    with access.listen(config, gateway, bind) as listener:
        newest.read_store()
        asyncio.run(tend(listener))


def begin(config: Config) -> None:
    """Sets the log and the priority, which later threads and children inherit."""
    logs.configure(config.log.level)
    os.nice(max(_NICENESS - os.nice(0), 0))
    # These log a line for each bad request, with which any peer could fill the journal.
    logging.getLogger("uvicorn.error").setLevel(logging.ERROR)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
