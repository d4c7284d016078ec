"""What every step of a mapping offers, and the chain that runs them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

_SETTLED_PX = 1e-4


class Step(Protocol):
    """One link of a mapping. Points are pixels, shaped (2, ...).

    A step is handed the chain `before` it, and runs that itself. Most act on its result. But a local field depends on
    the moving pixel too, and relief on both ends at once.
    """

    @property
    def smooth_px(self) -> float:
        """Moving pixels over which a cubic follows the step closely enough to stand in for it."""

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        """Where the chain, up to and with this step, puts moving pixels."""

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        """The inverse of `forward`. NaN where there is none."""

    def stored(self) -> dict[str, Any]:
        """The fields of its record in a stage file."""


class Chain(NamedTuple):
    steps: tuple[Step, ...]

    def forward(self, moving: np.ndarray) -> np.ndarray:
        return self.steps[-1].forward(moving, Chain(self.steps[:-1])) if self.steps else moving

    def back(self, reference: np.ndarray) -> np.ndarray:
        return self.steps[-1].back(reference, Chain(self.steps[:-1])) if self.steps else reference


def fixed_point(
    better: Callable[[np.ndarray, np.ndarray], np.ndarray], found: np.ndarray, shares: Sequence[float]
) -> np.ndarray:
    """Move (2, n) points towards `better(their indices, the points)`, by these shares of the way, until settled."""
    active = np.arange(found.shape[1])
    for share in shares:
        move = better(active, found[:, active]) - found[:, active]
        found[:, active] += share * move
        active = active[np.abs(move).max(0) > _SETTLED_PX]
        if not active.size:
            break
    return found
