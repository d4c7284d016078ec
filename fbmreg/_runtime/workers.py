"""Running tasks on threads, in order, with progress."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from threadpoolctl import threadpool_limits

from fbmreg.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # what is being done, tasks done, tasks in all


@dataclass(frozen=True)
class Workers:
    threads: int | None = None  # None: every core that this process may use
    progress: Progress | None = None

    @property
    def count(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return self.threads or cores

    def map(self, label: str, work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Results in the order of the tasks. Only a few run ahead, which bounds memory and lets Ctrl-C act at once."""
        pending: deque[Future[Result]] = deque()
        ahead = 2 * self.count
        if self.progress and tasks:
            self.progress(label, 0, len(tasks))
        with ThreadPoolExecutor(self.count) as pool:
            for done in range(len(tasks)):
                pending.extend(pool.submit(work, task) for task in tasks[done + len(pending) : done + ahead])
                yield pending.popleft().result()
                if self.progress:
                    self.progress(label, done + 1, len(tasks))

    @contextmanager
    def meanwhile(self, work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
        """Do some work beside the block, if there is more than one thread. Yields a function that gives its result."""
        if self.count == 1:
            yield work
            return
        with ThreadPoolExecutor(1) as pool:
            yield pool.submit(work).result


_AT_WORK: list[Workers] = []
_OWN_THREADS = ContextVar("threads", default=1)  # of the command that this thread runs; a task has only itself


@contextmanager
def working(threads: int | None, progress: Progress | None) -> Iterator[Workers]:
    """Our threads take whole tasks. BLAS gets one, or it would fight them, and round differently on each machine."""
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    _AT_WORK.append(workers := Workers(threads, progress))
    before = _OWN_THREADS.set(workers.count)
    try:
        with threadpool_limits(1), _opencv_limited(workers.count):
            yield workers
    finally:
        _AT_WORK.remove(workers)
        _OWN_THREADS.reset(before)


def side_by_side(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """A few tasks deep inside a stage, such as one for each axis, on the threads of the command at work."""
    if (threads := min(_OWN_THREADS.get(), len(tasks))) < 2:
        return [work(task) for task in tasks]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, tasks))


@contextmanager
def _opencv_limited(threads: int) -> Iterator[None]:
    """OpenCV has threads of its own. Their number must not be set from two threads, so only the main one sets it."""
    import cv2  # the process that only compiles has no use for it

    with ExitStack() as stack:
        if threads < (before := cv2.getNumThreads()) and threading.current_thread() is threading.main_thread():
            stack.callback(cv2.setNumThreads, before)
            cv2.setNumThreads(threads)
        yield


def has_a_core_to_spare() -> bool:
    """Whether a command is at work, and none was limited to one thread."""
    return min((each.count for each in list(_AT_WORK)), default=1) > 1
