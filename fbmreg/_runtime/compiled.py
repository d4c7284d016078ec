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
from numba.core import compiler, event, types
from numba.core.runtime import rtsys

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN marks missing pixels, so of the fast-math licences only those that keep it are granted. Test for it with
# `isnan`: numba's `isfinite` subtracts a value from itself, which reassociation folds away.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}
_PACKAGE = Path(__file__).parents[1]
_CONFIG: Any = numba.config


def helper(function: Function, **options: Any) -> Function:
    """Compile a function that only kernels call."""
    if _CONFIG.DISABLE_JIT:
        return function
    options |= _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # compiles sooner
    compiled: Any = numba.njit(**options)(function)
    # Or each constant argument would count as a type of its own, and have the function compiled again.
    template = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: template(tuple(map(types.unliteral, arguments)), named)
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
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "pipeline_class": _SelfContained}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))
    save = compiled._cache.save_overload

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError):  # on a full disk, the run can go on without a cache
            save(*arguments)

    def load_without_the_compiler(signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, though cached code needs only its runtime."""
        rtsys.initialize(context)
        _BESIDE.wait_for(compiled)
        return compiled._cache._load_overload(signature, context)

    compiled._cache.save_overload, compiled._cache.load_overload = save_if_possible, load_without_the_compiler
    return cast(Function, compiled)


def compile_beside(compiled: Any, *example: Any) -> None:
    """Have another process compile this kernel into the cache, as soon as this one has to compile any other."""
    if getattr(getattr(compiled, "_cache", None), "cache_path", None):
        _BESIDE.kernel, _BESIDE.example = compiled, example


class _Beside:
    """numba compiles on one core. If the other process fails, this one finds no cache, and compiles as usual."""

    kernel: Any = None
    example: tuple[Any, ...] = ()
    _process: subprocess.Popen[bytes] | None = None

    def start(self, compiling: Any) -> None:
        if self.kernel in (None, compiling) or self.kernel.signatures or Workers().count == 1 or self._process:
            return
        code = f"import {self.kernel.__module__}, {__name__} as own; own._BESIDE.kernel(*own._BESIDE.example)"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code], stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL, env=environment
            )
            atexit.register(self._process.kill)

    def wait_for(self, compiled: Any) -> None:
        if self._process and compiled is self.kernel:
            self._process.wait()


_BESIDE = _Beside()


def _refuse_uncompiled(*_: Any) -> None:
    raise InputError("NUMBA_DISABLE_JIT is set, and fbmreg's kernels exist only as compiled code; unset it")


class _SelfContained(compiler.Compiler):
    """Keeps a kernel to its own copies of its helpers.

    Or the run that compiles it would call the helpers as they were compiled alone, and round unlike every later run.
    """

    def define_pipelines(self) -> Any:
        library = self.state.library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        library.enable_object_caching()
        if optimise := getattr(library, "_optimize_final_module", None):

            def optimise_with_own_copies() -> None:
                for function in library._final_module.functions:
                    if function.linkage.name == "linkonce_odr" and "fbmreg" in function.name:
                        # LLVM may change how it is called, so no other code must find it by its old name.
                        function.linkage, function.name = "internal", f"{function.name}.own"
                optimise()

            library._optimize_final_module = optimise_with_own_copies
        return super().define_pipelines()


@cache
def _digest(folder: Path) -> str:
    """Of the folder's modules, and of ours that they import: this one, and those that hold their constants."""
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    imported = sorted({name.decode() for each in sources for name in re.findall(rb"(?m)^from fbmreg\.([\w.]+)", each)})
    paths = [_PACKAGE / f"{name.replace('.', '/')}.py" for name in imported]
    return hashlib.sha256(b"".join(sources + [path.read_bytes() for path in paths if path.is_file()])).hexdigest()[:10]


class _WhileCompiling(event.Listener):
    """Says once why the first run is slow, and shortens it: LLVM's level 3 takes longer and gains nothing here."""

    def __init__(self) -> None:
        self._said = False
        self._levels: list[Any] = []  # to go back to, as other code in the process may use numba too

    def on_start(self, started: Any) -> None:
        self._levels.append(level := _CONFIG.OPT)
        if started.data["dispatcher"].py_func.__module__.startswith("fbmreg."):
            _CONFIG.OPT = type(level)(min(level, 2))
            if not self._said:
                self._said = True
                logging.getLogger(__name__).warning("Compiling kernels, which takes about 20 seconds the first time.")
                _BESIDE.start(started.data["dispatcher"])

    def on_end(self, ended: Any) -> None:
        if self._levels:
            _CONFIG.OPT = self._levels.pop()


event.register("numba:compile", _WhileCompiling())
