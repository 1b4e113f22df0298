"""Where the pieces of a split recording are metered: in processes here, or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

import flickerd
from flickerd.errors import FlickerdError, InputError
from flickerd.offline.options import AnalysisOptions

_CONNECT_S = 10
_WATCH_EVERY_S = 1
_LARGE_TASK = "distributed.admin.large-graph-warning-threshold"


class JobPool(NamedTuple):
    """An executor, and how many pieces it is to work on at once."""

    executor: Executor
    jobs: int


def pool_for(options: AnalysisOptions) -> AbstractContextManager[JobPool | None]:
    """None if this process is to do it all. On leaving, whatever still runs is stopped."""
    if options.scheduler:
        return _cluster(options.scheduler, options.jobs)
    return _processes(options.jobs) if options.jobs and options.jobs > 1 else nullcontext()


@contextmanager
def _processes(count: int) -> Iterator[JobPool]:
    # Unlike multiprocessing, loky neither forks nor runs the caller's script again.
    import loky

    # Starting this unblocks signals, so it must not happen within `submit`.
    resource_tracker.ensure_running()

    class Processes(loky.ProcessPoolExecutor):  # type: ignore[misc]
        def submit(self, *args: Any) -> Any:
            """Ctrl-C reaches the whole group. A process started here has it blocked from birth."""
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                return super().submit(*args)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)

    executor = Processes(
        count, initializer=_prepare, initargs=(os.getpid(),), env={"OPENBLAS_NUM_THREADS": "1"}
    )
    try:
        # They import the meter while this process does.
        executor.submit(int)
        yield JobPool(executor, count)
    except BrokenExecutor:
        raise FlickerdError(
            "A process that was metering was killed, perhaps for want of memory. The records so "
            "far stand. Try again with fewer `jobs`."
        ) from None
    finally:
        executor.shutdown(kill_workers=True)


def _prepare(parent: int) -> None:
    """Begins each process."""

    def watch() -> None:
        """One whose parent is killed would otherwise wait for ever to give its result."""
        while os.getppid() == parent:
            time.sleep(_WATCH_EVERY_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    import_module("flickerd.offline.legs")


@contextmanager
def _cluster(address: str, jobs: int | None) -> Iterator[JobPool]:
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(
            "`scheduler` needs Dask. Install flickerd with its extra, as in pip install '.[dask]'."
        ) from None

    try:
        # A client that is given a malformed address cannot be closed.
        distributed.comm.resolve_address(address)
        client: Any = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"`scheduler` {address}: no Dask scheduler answers there ({error}). Give the address "
            "that it printed, such as tcp://HOST:8786."
        ) from None
    with ExitStack() as stack:
        # It logs a traceback for each failure that it then reports anyway.
        for handler in logging.getLogger("distributed").handlers:
            handler.addFilter(_has_no_traceback)
            stack.callback(handler.removeFilter, _has_no_traceback)
        # A task carries its meters, which are more than Dask expects.
        stack.enter_context(dask.config.set({_LARGE_TASK: "1GB"}))
        stack.enter_context(client)
        count = _checked_workers(client, address, jobs)
        try:
            yield JobPool(client.get_executor(pure=False), count)
        except (distributed.KilledWorker, CancelledError) as error:
            killed = isinstance(error, distributed.KilledWorker)
            cause = "every worker that took it died" if killed else "its scheduler has gone"
            raise FlickerdError(
                f"The cluster at {address} lost a piece: {cause}. The records so far stand. "
                "Look at its logs, and try again."
            ) from None


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _checked_workers(client: Any, address: str, jobs: int | None) -> int:
    """Every worker must have this release, since a meter goes from one to another."""

    def release() -> str:
        from importlib import metadata

        return next((each.version for each in metadata.distributions(name="flickerd")), "none")

    releases = {"the scheduler": client.run_on_scheduler(release), **client.run(release)}
    for name, found in releases.items():
        if found != flickerd.__version__:
            raise InputError(
                f"`scheduler` {address}: {name} has flickerd {found}, and this is "
                f"{flickerd.__version__}. Install the same release there."
            )
    if not (count := jobs or len(releases) - 1):
        raise InputError(
            f"`scheduler` {address} has no workers. Start some; or, if it starts them on demand, "
            "say how many to ask for with `jobs`."
        )
    return count
