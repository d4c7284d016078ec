"""The estimators by name. Each is imported on first use, so that `--help` loads no compiler."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from fbmreg.errors import InputError

if TYPE_CHECKING:
    from fbmreg.estimators.protocol import Estimator

# Each module has a dictionary `ESTIMATORS` with these names in it.
_NAMES = {
    "mlfbm.fast": ("mlfbm",),
    "mlfbm.exact": ("mlfbm-exact",),
    "edges": ("edges",),
    "baselines.optimiser": ("ssd", "ncc", "ncc-laplacian", "mi", "ngf", "lsm", "phase"),
}
ESTIMATOR_NAMES = tuple(name for names in _NAMES.values() for name in names)
BASELINES = _NAMES["baselines.optimiser"]
DESCRIPTIONS = {"mlfbm": "texture (MLfBm)", "edges": "the direction of edges"}  # for people, where the name says little


def estimator_named(name: str) -> Estimator:
    """The estimator that `--estimator` and `match_fragment` call by this name.

    Raises:
        InputError: There is none.
    """
    for module, names in _NAMES.items():
        if name in names:
            return import_module(f"fbmreg.estimators.{module}").ESTIMATORS[name]
    raise InputError(f"there is no estimator {name!r}; choose from {', '.join(ESTIMATOR_NAMES)}")
