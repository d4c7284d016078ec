"""How numba kernels are compiled and cached."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN marks missing pixels, so of the fast-math licences only those that keep it are granted. Test for it with
# `isnan`: numba's `isfinite` subtracts a value from itself, which reassociation folds away.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # compiles sooner
    return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached where a folder can be written."""
    # numba checks only the kernel's own file for changes, and would keep stale copies of its helpers.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    try:
        compiled: Any = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))
    save = compiled._cache.save_overload

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError):  # on a full disk, the run can go on without a cache
            save(*arguments)

    compiled._cache.save_overload = save_if_possible
    return cast(Function, compiled)


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:10]


class _Announcer(event.Listener):
    """Says once why the first run is slow."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("fbmreg."):
            self.said = True
            logging.getLogger(__name__).warning("Compiling kernels, which takes up to a minute the first time.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
