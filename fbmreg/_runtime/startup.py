"""Setting up a process of our own. A program that imports the library is left as it is."""

import atexit
import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """To start and end quickly. It must come before NumPy is imported."""
    # We give BLAS one thread anyway. Those that it starts on import would spin for half a second.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.pop("NUMBA_DISABLE_JIT", None)  # meant for other programs: our kernels exist only as compiled code
    gc.set_threshold(700_000)  # imports make a great many objects, and no garbage
    reuse_freed_memory()
    atexit.register(gc.freeze)  # or Python would search them all again as it exits


def reuse_freed_memory() -> None:
    """glibc would hand each freed array back to the system, and pay a page fault for every 4 kB of the next."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 256 << 20)
            mallopt(_M_ARENA_MAX, 1)  # so that one thread can use what another freed


@contextmanager
def unwinding_when_told_to_stop() -> Iterator[None]:
    """By default these signals end Python on the spot, which would leave its temporary files."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
