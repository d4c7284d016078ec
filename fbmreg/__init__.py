"""Subpixel registration of remote sensing scenes, with its error in pixels.

Start with `register`. The names in `__all__` are the public interface; the packages beneath are internal, and may
change. Data passes through them in one direction:

    files → scenes → coarse mapping → fragments → tie points → solution → outputs
     io     scenes   coarse_stage     fine_stage   fitting     results    io, reporting

The method is MLfBm: M. L. Uss, B. Vozel, V. V. Lukin and K. Chehdi, "Efficient Rotation-Scaling-Translation Parameter
Estimation Based on the Fractal Image Model", IEEE Transactions on Geoscience and Remote Sensing 54(1), 197–212, 2016.
Equation, table and section numbers throughout the code are that paper's.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fbmreg.errors import FbmregError, InputError, OutputError, RegistrationError
from fbmreg.version import __version__

if TYPE_CHECKING:
    from fbmreg.estimators.fragment import crlb, match_fragment
    from fbmreg.results.solution import Solution, read_solution
    from fbmreg.workflows.apply import apply
    from fbmreg.workflows.assess import assess
    from fbmreg.workflows.batch import batch
    from fbmreg.workflows.coarse import coarse
    from fbmreg.workflows.demo import demo
    from fbmreg.workflows.export import export
    from fbmreg.workflows.fine import fine
    from fbmreg.workflows.register import register
    from fbmreg.workflows.report import report
    from fbmreg.workflows.simulate import simulate_fragments, simulate_scene
    from fbmreg.workflows.track import track

__all__ = [
    "FbmregError",
    "InputError",
    "OutputError",
    "RegistrationError",
    "Solution",
    "__version__",
    "apply",
    "assess",
    "batch",
    "coarse",
    "crlb",
    "demo",
    "export",
    "fine",
    "match_fragment",
    "read_solution",
    "register",
    "report",
    "simulate_fragments",
    "simulate_scene",
    "track",
]

_MODULES = {
    "Solution": "results.solution",
    "crlb": "estimators.fragment",
    "match_fragment": "estimators.fragment",
    "read_solution": "results.solution",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    """Import on first use, which keeps `fbmreg --help` quick."""
    if name not in __all__:
        raise AttributeError(f"module 'fbmreg' has no attribute {name!r}")
    module = _MODULES.get(name, f"workflows.{name.split('_')[0]}")
    return getattr(import_module(f"fbmreg.{module}"), name)


def __dir__() -> list[str]:
    return __all__
