"""Tasks on Dask distributed. The workers see the raw frames and the archive under the same paths as this process."""

import asyncio
import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from xshooter.errors import ReductionError, SettingsError
from xshooter.reduction.running.pool import Workers
from xshooter.reduction.running.task import Outcome, Task
from xshooter.reduction.running.worker import perform

_ANSWER_WITHIN = 4  # s
_GIVE_UP_AFTER = 60  # s without an answer, after which a scheduler that had answered is given up
_RECOUNT_AFTER = 2  # s: workers come and go
_log = logging.getLogger(__name__)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at an address."""
    try:
        from distributed import Client
    except ImportError as error:
        raise SettingsError('--scheduler needs Dask: install this package with its extra "cluster"') from error
    for name in ("distributed", "distributed.client"):  # they log the traceback of what we put in a line
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        asyncio.run(asyncio.wait_for(_greet(address), _ANSWER_WITHIN))
        client = Client(address, timeout=_ANSWER_WITHIN, set_as_default=False)
    except Exception as error:  # whatever listens there may answer with anything
        cause = str(error) or f"nothing within {_ANSWER_WITHIN} s"
        raise SettingsError(f"no Dask scheduler answers at {address}: {cause}") from error
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=_ANSWER_WITHIN)


async def _greet(address: str) -> None:
    """A Client would wait for ever on a port that takes the connection and says nothing."""
    from distributed import Security, comm

    await (await comm.connect(address, **Security().get_connection_args("client"))).close()


class Cluster(Workers):
    """Keeps as many tasks on the cluster as it has threads, so that our scheduler's priorities hold."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._running: dict[Any, Task] = {}
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._threads: int | None = None
        self._counted = -float("inf")

    def has_room(self) -> bool:
        if time.monotonic() - self._counted > _RECOUNT_AFTER:
            self._count_threads()
        return len(self._running) < (self._threads or 1)

    def start(self, task: Task) -> None:
        with self._scheduler_alive():
            # As a bound argument the task stays whole: Dask takes apart the dataclasses that it is handed.
            future = self._client.submit(partial(perform, task), key=f"{task.origin.kind}-{uuid4().hex}", pure=False)
        self._running[future] = task
        future.add_done_callback(self._finished.put)

    def next_outcome(self) -> tuple[Task, Outcome]:
        from distributed import KilledWorker

        future = self._next_future()
        task = self._running.pop(future)
        try:
            with self._scheduler_alive():
                return task, future.result()
        except KilledWorker:
            return task, Outcome(lost=True)
        except ImportError as error:
            raise ReductionError(f"a Dask worker lacks this package or one that it needs: {error}") from error

    def close(self) -> None:
        self._running.clear()  # Dask cancels the futures that nobody holds

    def _next_future(self) -> Any:
        while True:
            try:
                return self._finished.get(timeout=_RECOUNT_AFTER)
            except Empty:
                self._count_threads()

    def _count_threads(self) -> None:
        with self._scheduler_alive():
            threads = sum(self._client.nthreads(callback_timeout=_GIVE_UP_AFTER).values())
        if not threads and self._threads != 0:
            _log.warning("The Dask scheduler has no workers: waiting for one.")
        self._threads, self._counted = threads, time.monotonic()

    @contextmanager
    def _scheduler_alive(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise ReductionError("the Dask scheduler no longer answers; the same command resumes the run") from error
