"""How numba kernels are compiled and cached."""

import atexit
import hashlib
import logging
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from subprocess import DEVNULL
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from fbmreg._runtime.workers import has_a_core_to_spare
from fbmreg.errors import InputError

_log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN marks missing pixels, so of the fast-math licences only those that keep it are granted. Test for it with
# `isnan`: numba's `isfinite` subtracts a value from itself, which reassociation folds away.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_PACKAGE = Path(__file__).parents[1]
_CONFIG: Any = numba.config
_MODULES: set[str] = set()  # that have kernels
_CACHED: set[Any] = set()  # the kernels that have a folder for their cache


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def per_pixel(function: Function) -> Function:
    """A small helper that LLVM pastes into its callers. A call would cost more than its work.

    The run that compiles the caller would also call the helper as it was compiled alone, and round unlike later runs.
    """
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper that is pasted into its caller, as numba compiles its callees again at each level of calls."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached where a folder can be written."""
    if _CONFIG.DISABLE_JIT:
        return cast(Function, _refuse_uncompiled)
    _MODULES.add(function.__module__)
    # numba checks only the kernel's own file for changes, and would keep stale copies of its helpers.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))

    @wraps(function)
    def despite_its_cache(*arguments: Any) -> Any:
        if despite_its_cache is _BESIDE.kernel:
            _BESIDE.wait()
        try:
            return compiled(*arguments)
        except OSError:  # it was compiled, and the disk has no room for it
            pass
        except (EOFError, pickle.UnpicklingError):
            compiled.recompile()  # which empties its cache
        return compiled(*arguments)

    _CACHED.add(despite_its_cache)
    return cast(Function, despite_its_cache)


def compile_beside(compiled: Any, *example: Any) -> None:
    """Have another process compile this kernel into the cache, while this one compiles others on several threads."""
    if compiled in _CACHED:
        _BESIDE.kernel, _BESIDE.example = compiled, example


class _Beside:
    """numba compiles on one core. If the other process fails, this one finds no cache, and compiles as usual."""

    kernel: Any = None
    example: tuple[Any, ...] = ()
    _process: subprocess.Popen[bytes] | None = None
    _is_too_late = False

    def start(self) -> None:
        if self.kernel is None or self._is_too_late or self._process or not has_a_core_to_spare():
            return
        code = f"import {self.kernel.__module__}, {__name__} as own; own._BESIDE.kernel(*own._BESIDE.example)"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL, env=environment
            )
            atexit.register(self._process.kill)

    def wait(self) -> None:
        self._is_too_late = True
        if self._process:
            self._process.wait()


_BESIDE = _Beside()


def _refuse_uncompiled(*_: Any) -> None:
    raise InputError("NUMBA_DISABLE_JIT is set, and fbmreg's kernels exist only as compiled code; unset it")


@cache
def _digest(folder: Path) -> str:
    """Of the folder's modules, and of ours that they import: this one, and those that hold their constants."""
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    imported = sorted({name.decode() for each in sources for name in re.findall(rb"(?m)^from fbmreg\.([\w.]+)", each)})
    paths = [_PACKAGE / f"{name.replace('.', '/')}.py" for name in imported]
    return hashlib.sha256(b"".join(sources + [path.read_bytes() for path in paths if path.is_file()])).hexdigest()[:10]


class _WhileCompiling(event.Listener):
    """Says once why the first run is slow."""

    _said = False

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__ in _MODULES:
            if not self._said:
                self._said = True
                _log.warning("Compiling kernels, which takes up to a minute the first time.")
            _BESIDE.start()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _WhileCompiling())
