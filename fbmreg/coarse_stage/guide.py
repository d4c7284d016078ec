"""The rough correction that a user's own control points give."""

import numpy as np

from fbmreg.fitting.calibration import Q99
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import ransac
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import PlaneMap

_CLICK_PX = 5.0  # how well a point is picked by eye


def through_points(source: np.ndarray, target: np.ndarray) -> PlaneMap | None:
    """A shift from one point, a similarity from points on a line, and else an affine. None if it has no area."""
    spreads = np.linalg.svd(source - source.mean(1, keepdims=True), compute_uv=False)
    name = "shift" if spreads[0] < 4 * _CLICK_PX else "similarity" if spreads[1] < 4 * _CLICK_PX else "affine"
    model, count = Model(name, Box.around(source)), source.shape[1]
    system = System.of(model, source, target, np.broadcast_to(_CLICK_PX**2 * np.eye(2), (count, 2, 2)))
    # A mistyped point is outvoted, where there are enough to vote.
    kept = ransac(system, Q99, np.random.default_rng(0))[1]
    kept = kept if kept.sum() > max(model.least_points, count / 2) else np.ones(count, bool)
    guide = model.correction(system.solve(kept.astype(float)))
    longer, shorter = np.linalg.svd(guide.coefficients[:, 1:] / guide.unit, compute_uv=False)
    return guide if shorter > max(1e-3, longer / 20) else None
