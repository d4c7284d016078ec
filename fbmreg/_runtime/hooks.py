"""All that reaches into numba's private parts. Each hook is optional: where it does not fit, plain numba runs.

`scripts/benchmark speed-hooks` measures what each is worth. FBMREG_WITHOUT_HOOKS names any to leave out, or says "all".
"""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

import numba

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

NAMES: list[str] = []

_log = logging.getLogger(__name__)


def _hook(function: Callable[Arguments, Result]) -> Callable[Arguments, Result | None]:
    """The function, which gives None if it is left out or fails."""
    NAMES.append(function.__name__)

    @wraps(function)
    def optional(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result | None:
        if {"all", function.__name__} & set(os.environ.get("FBMREG_WITHOUT_HOOKS", "").split(",")):
            return None
        try:
            return function(*arguments, **named)
        except Exception as error:  # a later numba may differ in any way
            _log.debug("%s does not fit numba %s: %r", function.__name__, numba.__version__, error)
            return None

    return optional


@_hook
def leaner_code(**options: bool) -> dict[str, bool]:
    """Those of these options that numba knows. They leave out code that a helper does not need."""
    known = import_module("numba.core.cpu").CPUTargetOptions
    return {name: value for name, value in options.items() if hasattr(known, name)}


@_hook
def one_copy_for_all_constants(compiled: Any) -> None:
    """Or each constant argument would count as a type of its own, and have the function compiled again."""
    template, plain = compiled.get_call_template, import_module("numba.core.types").unliteral

    def without_literals(arguments: Any, *others: Any, **named: Any) -> Any:
        with suppress(Exception):
            arguments = tuple(map(plain, arguments))
        return template(arguments, *others, **named)

    compiled.get_call_template = without_literals


@_hook
def own_copies() -> dict[str, Any]:
    """Options that keep a kernel to its own copies of its helpers.

    Or the run that compiles it would call the helpers as they were compiled alone, and round unlike every later run.
    """

    def define_pipelines(self: Any) -> Any:
        with suppress(Exception):
            self.state.library = _self_contained_library(self.state)
        return plain.define_pipelines(self)

    plain = import_module("numba.core.compiler").Compiler
    return {"pipeline_class": type("SelfContained", (plain,), {"define_pipelines": define_pipelines})}


def _self_contained_library(state: Any) -> Any:
    library = state.targetctx.codegen().create_library(state.func_id.func_qualname)
    library.enable_object_caching()
    optimise, module = library._optimize_final_module, library._final_module

    def optimise_with_own_copies(*arguments: Any, **named: Any) -> Any:
        with suppress(Exception):
            for function in module.functions:
                if function.linkage.name == "linkonce_odr" and "fbmreg" in function.name:
                    # LLVM may change how it is called, so no other code must find it by its old name.
                    function.linkage, function.name = "internal", f"{function.name}.own"
        return optimise(*arguments, **named)

    library._optimize_final_module = optimise_with_own_copies
    return library


@_hook
def full_disk(compiled: Any) -> None:
    """A run can go on without its cache."""
    save = compiled._cache.save_overload

    def save_if_possible(*arguments: Any, **named: Any) -> None:
        with suppress(OSError):
            save(*arguments, **named)

    compiled._cache.save_overload = save_if_possible


class _WithoutCompiler:
    """numba's context, which imports all that it can compile when it is refreshed. Cached code needs none of that."""

    def __init__(self, context: Any) -> None:
        self._context = context
        import_module("numba.core.runtime").rtsys.initialize(context)

    def refresh(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


@_hook
def quick_loading(compiled: Any) -> None:
    """numba's own way of loading is kept, and with it its guard against another process that writes the cache."""
    load = compiled._cache.load_overload

    def load_sooner(*arguments: Any, **named: Any) -> Any:
        with suppress(Exception):
            signature, context = arguments
            return load(signature, _WithoutCompiler(context), **named)
        return load(*arguments, **named)

    compiled._cache.load_overload = load_sooner


@_hook
def second_process(compiled: Any, wait: Callable[[], None]) -> bool:
    """Wait before the kernel is looked for in its cache. Returns whether it has one that another process can fill."""
    load = compiled._cache.load_overload

    def load_after_waiting(*arguments: Any, **named: Any) -> Any:
        wait()
        return load(*arguments, **named)

    compiled._cache.load_overload = load_after_waiting
    return bool(compiled.stats.cache_path)
