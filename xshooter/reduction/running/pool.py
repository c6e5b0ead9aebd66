"""Where tasks run on this machine: in this process, or in one process for each core."""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

from xshooter.reduction.running.task import Outcome, Task
from xshooter.reduction.running.worker import (
    forget_calibrations,
    import_for_all,
    load_cascade,
    perform,
    telling_of_compiling,
    warm_up,
)

_PARENT_CHECK = 0.2  # s between a worker's looks at whether the main process still lives
_MALLOC_OPTIONS = ((-4, 0), (-1, 1 << 30))  # M_MMAP_MAX: no maps of their own; M_TRIM_THRESHOLD, in bytes
_COMPILING = "compiling"  # what a worker may send before an outcome
_spare: list[tuple[Connection, Any]] = []  # a worker that was started early


class Workers(Protocol):
    """What the scheduler needs of the place where tasks run."""

    on_compiling: Callable[[], None] = staticmethod(lambda: None)  # called when a worker begins to compile a kernel

    def has_room(self) -> bool: ...

    def is_ready(self) -> bool:
        """Whether a task would begin at once, without a new process having to start."""
        return True

    def start(self, task: Task) -> None: ...

    def next_outcome(self) -> tuple[Task, Outcome]:
        """Waits for one of the tasks that were started."""

    def close(self) -> None: ...


class ThisProcess(Workers):
    """One task at a time, where a debugger or a profiler sees it."""

    def __init__(self) -> None:
        self._tasks: list[Task] = []

    def has_room(self) -> bool:
        return not self._tasks

    def start(self, task: Task) -> None:
        self._tasks.append(task)

    def next_outcome(self) -> tuple[Task, Outcome]:
        task = self._tasks.pop()
        with telling_of_compiling(self.on_compiling):
            return task, perform(task)

    def close(self) -> None:
        forget_calibrations()


class Processes(Workers):
    """Worker processes, started when needed. Each has a pipe of its own, so that one's death costs only its task."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._processes: dict[Connection, Any] = {}
        self._busy: dict[Connection, Task] = {}
        self._idle: list[Connection] = []

    def has_room(self) -> bool:
        return len(self._busy) < self._count

    def is_ready(self) -> bool:
        return bool(self._idle)

    def start(self, task: Task) -> None:
        pipe = self._idle.pop() if self._idle else self._new_worker()
        self._busy[pipe] = task
        with suppress(OSError):  # it died while idle, which next_outcome() finds out
            pipe.send(task)

    def next_outcome(self) -> tuple[Task, Outcome]:
        while True:
            ready = wait(list(self._busy))
            pipe = next(pipe for pipe in self._busy if pipe in ready)
            try:
                message = pipe.recv()
            except (EOFError, OSError):
                self._end(pipe)
                return self._busy.pop(pipe), Outcome(lost=True)
            if isinstance(message, Outcome):
                self._idle.append(pipe)
                return self._busy.pop(pipe), message
            self.on_compiling()

    def close(self) -> None:
        for pipe in list(self._processes):
            self._end(pipe)

    def _new_worker(self) -> Connection:
        if not (_spare or self._processes) and _can_fork():
            import_for_all()
        pipe, process = _spare.pop() if _spare else _start(_context())
        self._processes[pipe] = process
        return pipe

    def _end(self, pipe: Connection) -> None:
        _stop(pipe, self._processes.pop(pipe))


@contextmanager
def early_worker() -> Iterator[None]:
    """Start the first worker now, so that it imports the cascade while this process reads headers and plans."""
    if _can_fork():
        _spare.append(_start(multiprocessing.get_context("fork")))
    try:
        yield
    finally:
        while _spare:
            _stop(*_spare.pop())


def _can_fork() -> bool:
    """A fork is safe only on Linux and without threads (a notebook has some)."""
    return sys.platform == "linux" and threading.active_count() == 1


def _context() -> Any:
    """Forked workers share the imports. Loky's fresh ones, unlike `multiprocessing`'s, do not rerun a user's script."""
    if _can_fork():
        load_cascade()
        return multiprocessing.get_context("fork")
    from loky.backend import get_context

    return get_context("loky")


def _start(context: Any) -> tuple[Connection, Any]:
    ours, theirs = multiprocessing.Pipe()
    process = context.Process(target=_serve, args=(theirs, os.getpid()), daemon=True)
    process.start()
    theirs.close()
    return ours, process


def _stop(pipe: Connection, process: Any) -> None:
    process.terminate()
    process.join()
    pipe.close()


def _serve(pipe: Connection, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process, which then ends its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # a collection would otherwise copy every page that it shares with the main process
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    _keep_freed_memory()
    warm_up()
    with suppress(EOFError, ConnectionError):
        while True:
            task = pipe.recv()
            with telling_of_compiling(partial(pipe.send, _COMPILING)):
                pipe.send(perform(task))


def _keep_freed_memory() -> None:
    """Glibc hands each freed image back to the system, which must then clear its pages again for the next."""
    with suppress(OSError, AttributeError, TypeError):  # another C library
        for option, value in _MALLOC_OPTIONS:
            ctypes.CDLL(None).mallopt(option, value)


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PARENT_CHECK)
    os._exit(1)
