"""How far the ground itself has moved, at each place of the reference."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.steps import Chain, fixed_point

_STEP_SHARES = [1.0] * 8 + [0.25] * 32  # whole steps overshoot where the ground stretches


def bilinear(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Values (..., rows, cols) at fractional (column, row) indices, shaped (2, ...); level beyond the edge."""
    last = along(values.shape[:-3:-1], nodes) - 1
    inside = np.clip(np.nan_to_num(nodes), 0, last)
    col, row = whole = inside.astype(np.intp)
    across, down = inside - whole
    right, below = np.minimum(whole + 1, last).astype(np.intp)
    flat, width = values.reshape(*values.shape[:-2], -1), values.shape[-1]  # so that one index gathers them, not two
    upper, lower = (
        (1 - across) * flat.take(first + col, -1) + across * flat.take(first + right, -1)
        for first in (row * width, below * width)
    )
    return (1 - down) * upper + down * lower


@dataclass(frozen=True)
class Flow:
    """A `Step` that takes off a displacement in reference pixels, bilinear between nodes over the reference.

    Unlike the local field it may be steep, or step at a fault, so two places may go to one.
    """

    origin: tuple[float, float]  # the first node
    step: tuple[float, float]
    values: np.ndarray  # (2, rows, cols)

    smooth_px = 0.0

    def __call__(self, reference: np.ndarray) -> np.ndarray:
        return bilinear(self.values, self.nodes(reference))

    def nodes(self, reference: np.ndarray) -> np.ndarray:
        """The fractional (column, row) indices in the lattice of reference pixels, both shaped (2, ...)."""
        return (reference - along(self.origin, reference)) / along(self.step, reference)

    def pixels(self, nodes: np.ndarray) -> np.ndarray:
        """The inverse of `nodes`."""
        return nodes * along(self.step, nodes) + along(self.origin, nodes)

    def cells(self, reference: np.ndarray) -> np.ndarray:
        """The (row, column) of the node that is nearest to each reference pixel, both shaped (2, ...)."""
        nodes = np.rint(np.nan_to_num(self.nodes(reference)))[::-1]
        return np.clip(nodes, 0, along(self.values.shape[-2:], nodes) - 1).astype(np.intp)

    @property
    def box(self) -> Box:
        """The reference pixels of the cells around its nodes."""
        return Box.around(self.pixels(np.array([[-0.5, side - 0.5] for side in self.values.shape[:-3:-1]])), -1e-6)

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        """Where the ground came from. In a gap that has opened, a place at its edge."""
        moved = before.forward(moving).reshape(2, -1)

        def origin(which: np.ndarray, found: np.ndarray) -> np.ndarray:
            return moved[:, which] - self(found)

        return fixed_point(origin, moved.astype(float), _STEP_SHARES).reshape(moving.shape)

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return before.back(reference + self(reference))

    def stored(self) -> dict[str, Any]:
        col, row = self.values.tolist()
        return {"origin": self.origin, "step": self.step, "col": col, "row": row}
