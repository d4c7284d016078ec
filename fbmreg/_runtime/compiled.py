"""How numba kernels are compiled and cached."""

import atexit
import hashlib
import logging
import os
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from subprocess import DEVNULL
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from fbmreg._runtime import hooks
from fbmreg._runtime.workers import has_a_core_to_spare
from fbmreg.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN marks missing pixels, so of the fast-math licences only those that keep it are granted. Test for it with
# `isnan`: numba's `isfinite` subtracts a value from itself, which reassociation folds away.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_PACKAGE = Path(__file__).parents[1]
_CONFIG: Any = numba.config


def helper(function: Function, **options: bool) -> Function:
    """Compile a function that only kernels call."""
    if _CONFIG.DISABLE_JIT:
        return function
    leaner: dict[str, Any] = hooks.leaner_code(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options) or {}
    compiled = numba.njit(**_OPTIONS, **leaner)(function)
    hooks.one_copy_for_all_constants(compiled)
    return cast(Function, compiled)


def in_place(function: Function) -> Function:
    """A helper that makes no array, and so need not count references. That shortens its code."""
    return helper(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A helper that is pasted into its caller, as numba compiles its callees again at each level of calls."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached where a folder can be written."""
    if _CONFIG.DISABLE_JIT:
        return cast(Function, _refuse_uncompiled)
    # numba checks only the kernel's own file for changes, and would keep stale copies of its helpers.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    options: dict[str, Any] = _OPTIONS | {"nogil": True} | (hooks.own_copies() or {})
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))
    hooks.full_disk(compiled)
    hooks.quick_loading(compiled)
    return cast(Function, compiled)


def compile_beside(compiled: Any, *example: Any) -> None:
    """Have another process compile this kernel into the cache, while this one compiles others on several threads."""
    if hooks.second_process(compiled, _BESIDE.wait):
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
        if started.data["dispatcher"].py_func.__module__.startswith("fbmreg."):
            if not self._said:
                self._said = True
                logging.getLogger(__name__).warning("Compiling kernels, which takes about 20 seconds the first time.")
            _BESIDE.start()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _WhileCompiling())
