"""The look angle that best explains the tie points, where no metadata gives it."""

from dataclasses import replace

import numpy as np

from fbmreg.cameras.push_broom import PushBroom
from fbmreg.fitting.calibration import Q99, STUDENT_DEGREES
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.robust import FIRST_FACTOR
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import TiePoints

_WIDEST_DEG = 32


def camera_to_estimate(mapping: Mapping) -> PushBroom | None:
    """The mapping's camera, if its look angle is to come from the tie points."""
    camera = mapping.relief.camera if mapping.relief else None
    return camera if isinstance(camera, PushBroom) and camera.look_source == "estimated" else None


def estimate_look_angle(mapping: Mapping, points: TiePoints) -> Mapping:
    """The mapping with that angle in its relief. `points` are those that are worth believing."""
    relief = mapping.relief
    camera = camera_to_estimate(mapping)
    assert relief is not None and camera is not None

    def looking(degrees: float) -> Mapping:
        return replace(mapping, relief=replace(relief, camera=replace(camera, look_deg=float(degrees))))

    def cost(degrees: float) -> float:
        source, target = looking(degrees).sides(points.moving, points.reference)
        system = System.of(Model("affine", Box.around(source)), source, target, points.covariance)
        weights = np.ones(len(points))
        for _ in range(6):
            weights = 1 / (1 + system.distances(system.solve(weights)) / FIRST_FACTOR**2 / STUDENT_DEGREES)
        return float(-2 * np.log(weights).sum())

    best = 0.0
    for step, reach in ((4, _WIDEST_DEG), (1, 3), (0.2, 0.8), (0.04, 0.16)):
        best = min(best + np.arange(-reach, reach + step / 2, step), key=cost)
    # Flat ground says nothing of the angle, so it must do better than nadir by more than chance.
    chosen = looking(round(best, 2) if cost(0) - cost(best) > Q99 else 0)
    return mapping.with_relief(chosen.relief, Box.around(points.moving))
