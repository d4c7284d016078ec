"""Running tasks in local processes.

The pools are loky's, as Python's own would import the caller's script again. A pool loses all its tasks when one of
its processes dies, so each process has a pool to itself.
"""

import _thread
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from typing import Any

from fbmreg._runtime.startup import tune_process, unwinding_when_told_to_stop

Run = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]  # tasks in; indices and results out

_GRACE_SECONDS = 10  # for a process to remove its temporary files
# Our memory follows the scene at hand, which loky would take for a leak. A crash gets a row, and no traceback.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15", "PYTHONFAULTHANDLER": ""}
_at_work = threading.Lock()


@dataclass(frozen=True)
class Lost:
    """In place of a result."""

    cause: str

    @property
    def message(self) -> str:
        return f"{self.cause}, perhaps out of memory; run the command again"


@contextmanager
def local_processes(count: int) -> Iterator[Run]:
    """A function that runs tasks, and gives each one's index and result as they finish. It lasts the block."""
    from loky import ProcessPoolExecutor

    lifeline, parents_end = Pipe(duplex=False)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def new_pool() -> Any:
        return ProcessPoolExecutor(1, initializer=_start, initargs=(lifeline,), env=_ENVIRONMENT)

    def call(work: Callable[[Any], Any], index: int, task: Any) -> tuple[int, Any]:
        pool = idle.get()
        try:
            return index, pool.submit(_do, work, task).result()
        except BrokenExecutor:
            pool = new_pool()
            return index, Lost("its process died")
        finally:
            idle.put(pool)

    def run(work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        for future in as_completed([threads.submit(call, work, *each) for each in enumerate(tasks)]):
            yield future.result()

    for _ in range(count):
        idle.put(new_pool())
    threads = ThreadPoolExecutor(count)
    try:
        yield run
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        parents_end.close()
        for _ in range(count):
            idle.get().shutdown()
        lifeline.close()


def _start(lifeline: Any) -> None:
    tune_process()
    os.dup2(2, 1)  # what a library prints must not mix with the parent's summary
    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a job in the background starts without
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()


def _do(work: Callable[[Any], Any], task: Any) -> Any:
    with _at_work, suppress(KeyboardInterrupt, SystemExit), unwinding_when_told_to_stop():
        return work(task)
    os._exit(1)


def _end_with_parent(lifeline: Any) -> None:
    """The pipe closes when the parent has finished, was stopped, or was killed."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    if _at_work.locked():
        _thread.interrupt_main()
    _at_work.acquire(timeout=_GRACE_SECONDS)
    os._exit(0)
