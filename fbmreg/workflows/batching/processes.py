"""Running tasks in local processes.

Python's own pool would import the caller's script again, lose every task when one process dies, and outlive a
parent that was killed. Here each thread of a thread pool has one process, which ends when its pipe closes.
"""

from __future__ import annotations

import _thread
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

from fbmreg._runtime.startup import tuned_process, unwinding_when_told_to_stop

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_GRACE_SECONDS = 10  # for a process to remove its temporary files


@dataclass(frozen=True)
class Lost:
    """In place of a result."""

    cause: str

    @property
    def message(self) -> str:
        return f"{self.cause}, perhaps out of memory; run the command again"


@contextmanager
def local_processes(count: int) -> Iterator[Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]]:
    """A function that runs tasks, and gives each one's index and result as they finish. It lasts the block."""
    helpers = [_Helper() for _ in range(count)]
    idle: queue.SimpleQueue[_Helper] = queue.SimpleQueue()
    for helper in helpers:
        idle.put(helper)

    def call(work: Callable[[Any], Any], index: int, task: Any) -> tuple[int, Any]:
        helper = idle.get()
        try:
            return index, helper.call(work, task)
        finally:
            idle.put(helper)

    def run(work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        for future in as_completed([pool.submit(call, work, *each) for each in enumerate(tasks)]):
            yield future.result()

    with ThreadPoolExecutor(count) as pool:
        try:
            yield run
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            with ThreadPoolExecutor(count) as closing:
                list(closing.map(_Helper.close, helpers))


class _Helper:
    """One process, which is started again if it dies."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock, self._closed = threading.Lock(), False

    def call(self, work: Callable[[Any], Any], task: Any) -> Any:
        try:
            with self._lock:
                if self._closed:
                    return Lost("the batch was stopped")
                if self._process is None or self._process.poll() is not None:
                    command = [sys.executable, "-P", "-c", _START, *map(str, sys.path)]
                    self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
                pickle.dump((work, task), self._process.stdin)
                self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError, BrokenPipeError):
            status = self._end()
            return Lost(f"its process ended {f'on signal {-status}' if status < 0 else f'with status {status}'}")
        except OSError as error:
            return Lost(f"no process could be started for it ({error.strerror})")

    def close(self) -> None:
        with self._lock:
            self._closed = True
        if self._process is not None:
            self._end()

    def _end(self) -> int:
        with suppress(OSError):
            self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_SECONDS)
        self._process.kill()
        self._process.stdout.close()
        return int(self._process.wait())


def serve() -> None:
    """The other end of the pipes."""
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not pass for a result
    # On Windows, any use of a pipe waits while a thread reads it, and NumPy looks at standard input as it is imported
    # (CPython's gh-78961, NumPy's gh-24290). So the pipe must have ceased to be that before it is listened to.
    calls = os.fdopen(os.dup(0), "rb")
    os.dup2(nothing := os.open(os.devnull, os.O_RDONLY), 0)
    os.close(nothing)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a job in the background starts without
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with tuned_process(), suppress(KeyboardInterrupt, BrokenPipeError), unwinding_when_told_to_stop():
        threading.Thread(target=_listen, args=(calls, tasks), daemon=True).start()
        while call := tasks.get():
            work, task = call
            pickle.dump(work(task), results)
            results.flush()
    os._exit(0)  # at once, or a late interrupt would print a traceback


def _listen(pipe: BinaryIO, tasks: queue.SimpleQueue[Any]) -> None:
    """The pipe closes when the parent has finished, was stopped, or was killed."""
    try:
        with suppress(EOFError):
            while True:
                tasks.put(pickle.load(pipe))
    finally:
        _thread.interrupt_main()
        tasks.put(None)
