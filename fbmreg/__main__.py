"""The `fbmreg` program: the command line, in a process that is set up to start and end quickly."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

from fbmreg.cli import main

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def run() -> None:
    # We give BLAS one thread anyway. Those that it starts on import would spin for half a second.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # imports make a great many objects, and no garbage
    _reuse_freed_memory()
    try:
        main(prog_name="fbmreg")
    finally:
        gc.freeze()  # or Python would search them all again as it exits


def _reuse_freed_memory() -> None:
    """glibc would hand each freed array back to the system, and pay a page fault for every 4 kB of the next."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 64 << 20)


if __name__ == "__main__":
    run()
