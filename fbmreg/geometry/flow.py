"""How far the ground itself has moved, at each place of the reference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.geometry.pixels import along

_SETTLED_PX, _MOST_STEPS, _WHOLE_STEPS = 1e-4, 40, 8


def bilinear(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Values (..., rows, cols) at fractional (column, row) indices, shaped (2, ...); level beyond the edge."""
    last = along(values.shape[:-3:-1], nodes) - 1
    (across, down), whole = np.modf(np.clip(np.nan_to_num(nodes), 0, last))
    (col, row), (right, below) = whole.astype(np.intp), np.minimum(whole + 1, last).astype(np.intp)
    upper, lower = ((1 - across) * values[..., at, col] + across * values[..., at, right] for at in (row, below))
    return (1 - down) * upper + down * lower


@dataclass(frozen=True)
class Flow:
    """A displacement in reference pixels, bilinear between the nodes of a lattice over the reference.

    Unlike the local field it may be steep, or step at a fault, so two places may go to one.
    """

    origin: tuple[float, float]  # the first node
    step: tuple[float, float]
    values: np.ndarray  # (2, rows, cols)

    def __call__(self, reference: np.ndarray) -> np.ndarray:
        return bilinear(self.values, self.nodes(reference))

    def nodes(self, reference: np.ndarray) -> np.ndarray:
        """The fractional (column, row) indices in the lattice of reference pixels, both shaped (2, ...)."""
        return (reference - along(self.origin, reference)) / along(self.step, reference)

    def undo(self, moved: np.ndarray) -> np.ndarray:
        """Where the ground that now lies at these pixels came from. In a gap that has opened, a place at its edge."""
        wanted = moved.reshape(2, -1)
        found, active = wanted.astype(float), np.arange(wanted.shape[1])
        for step in range(_MOST_STEPS):
            move = wanted[:, active] - self(found[:, active]) - found[:, active]
            found[:, active] += move if step < _WHOLE_STEPS else move / 4  # whole steps overshoot where it stretches
            active = active[np.abs(move).max(0) > _SETTLED_PX]
            if not active.size:
                break
        return found.reshape(moved.shape)
