"""The weighted robust fit of a global model, with the factor by which real errors exceed the bound."""

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.fitting.calibration import FARTHEST_PX, GATE, Q99, are_mismatches, core_factors, student_weights
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.neighbours import are_mostly_backed
from fbmreg.fitting.ransac import ransac
from fbmreg.geometry.transforms import PlaneMap
from fbmreg.tiepoints import TiePoints

LEAST_FACTOR = 0.5

FIRST_FACTOR = 2.0  # real errors over the bound: `scripts/measure_constants.py calibration`
_FIRST_SLACK_PX = 0.1  # lets a sample of three noisy points gather the rest


@dataclass(frozen=True)
class RobustFit:
    """A global model with its parameters, and the weight that each tie point had in them."""

    model: Model
    parameters: np.ndarray
    inliers: np.ndarray
    weights: np.ndarray  # of each point's whitened equations in the last solution
    factor: float  # the median error over the bound, for the scene
    group_factors: np.ndarray  # and for each group
    system: System
    farthest_px: float  # that an inlier may miss by

    @property
    def correction(self) -> PlaneMap:
        return self.model.correction(self.parameters)


def fit_robustly(model: Model, points: TiePoints, rng: np.random.Generator, pixel_px: float = 1.0) -> RobustFit:
    """RANSAC, then Student-t reweighting. `pixel_px` is the coarser image's pixel, in reference pixels."""
    loose = FIRST_FACTOR**2 * points.covariance + (_FIRST_SLACK_PX * pixel_px) ** 2 * np.eye(2)
    parameters, inliers = ransac(System.of(model, points.placed, points.reference, loose), Q99, rng)
    residuals, farthest_px = _residuals(model, parameters, points), FARTHEST_PX * pixel_px
    # Relief or strong jitter makes sound points miss by pixels too. Their neighbours then miss in the same way.
    is_distorted = are_mostly_backed(points.moving, residuals, np.hypot(*residuals) > farthest_px)
    return _reweighted(model, points, parameters, inliers, math.inf if is_distorted else farthest_px)


def refit(model: Model, points: TiePoints, start: RobustFit) -> RobustFit:
    """Another model, or the same on changed points, from what an earlier fit believed."""
    parameters = System.of_points(model, points).solve(start.weights)
    # A model that is too simple misses sound points by far. It must show that, and not shed them.
    misses = np.hypot(*_residuals(model, parameters, points))[start.inliers]
    return _reweighted(model, points, parameters, start.inliers, max(start.farthest_px, 2 * np.median(misses)))


def _residuals(model: Model, parameters: np.ndarray, points: TiePoints) -> np.ndarray:
    return points.reference - model.correction(parameters)(points.placed)


def _reweighted(
    model: Model, points: TiePoints, parameters: np.ndarray, inliers: np.ndarray, farthest_px: float
) -> RobustFit:
    system, groups = System.of_points(model, points), points.groups
    weights, factor, factors = inliers.astype(float), FIRST_FACTOR, np.full(4, FIRST_FACTOR)
    for _ in range(30):
        if inliers.sum() <= model.least_points:
            break
        distances = system.distances(parameters)
        absorbed = inliers.sum() / (inliers.sum() - model.least_points)
        factor, factors = core_factors(distances[inliers] * absorbed, groups[inliers], LEAST_FACTOR)
        distances = distances / factors[groups] ** 2
        if math.isfinite(farthest_px):
            misses = np.hypot(*_residuals(model, parameters, points))
            covariance = points.covariance * factors[groups, None, None] ** 2
            distances[are_mismatches(misses, distances, covariance, farthest_px)] = np.inf
        if not (distances < GATE).any():  # as between points that agree by chance
            break
        inliers, before = distances < GATE, weights
        weights = student_weights(distances) / factors[groups] ** 2
        parameters = system.solve(weights)
        if np.allclose(weights, before, rtol=2e-3, atol=0):
            break
    return RobustFit(model, parameters, inliers, weights, factor, factors, system, farthest_px)
