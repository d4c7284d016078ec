"""The weighted robust fit to tie points, with the factor by which their real errors exceed the bound."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import ransac

_FIRST_FACTOR = 2.0  # typical of real images
_FIRST_SLACK_PX = 0.1  # lets a sample of three noisy points gather the rest
_FIRST_GATE = 9.21  # 99% of χ² with two degrees of freedom
_GATE = 27.63  # one in a million, the odds of the paper's 33.3768 for four
_MEDIAN_Q = 2 * math.log(2)
_STUDENT_DEGREES = 6
_PRIOR_POINTS = 30  # a group needs about this many points before its own factor outweighs the scene's
_LEAST_FACTOR = 0.5


@dataclass(frozen=True)
class RobustFit:
    parameters: np.ndarray
    inliers: np.ndarray
    weights: np.ndarray  # of each point's whitened equations in the last solution
    factor: float  # real error over the bound, for the scene
    group_factors: np.ndarray  # and for each group
    system: System


def fit_robustly(
    model: Model,
    source: np.ndarray,
    target: np.ndarray,
    covariance: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> RobustFit:
    """RANSAC, then Student-t reweighting. `groups` holds 0 to 3."""
    loose = System.of(model, source, target, _FIRST_FACTOR**2 * covariance + _FIRST_SLACK_PX**2 * np.eye(2))
    parameters, inliers = ransac(loose, _FIRST_GATE, rng)
    system = System.of(model, source, target, covariance)
    weights, factor, factors = inliers.astype(float), _FIRST_FACTOR, np.full(4, _FIRST_FACTOR)
    for _ in range(30):
        if inliers.sum() <= model.least_points:
            break
        distances = system.distances(parameters)
        absorbed = inliers.sum() / (inliers.sum() - model.least_points)
        factor, factors = _factors(distances[inliers] * absorbed, groups[inliers])
        distances = distances / factors[groups] ** 2
        inliers, before = distances < _GATE, weights
        weights = inliers * (_STUDENT_DEGREES + 2) / (_STUDENT_DEGREES + distances) / factors[groups] ** 2
        parameters = system.solve(weights)
        if np.allclose(weights, before, rtol=2e-3, atol=0):
            break
    return RobustFit(parameters, inliers, weights, factor, factors, system)


def _factors(distances: np.ndarray, groups: np.ndarray) -> tuple[float, np.ndarray]:
    def factor(part: np.ndarray) -> float:
        return max(math.sqrt(np.median(part) / _MEDIAN_Q), _LEAST_FACTOR)

    scene, factors = factor(distances), np.empty(4)
    for group in range(4):
        part = distances[groups == group]
        share = len(part) / (len(part) + _PRIOR_POINTS)
        factors[group] = scene * (factor(part) / scene) ** share if len(part) else scene
    return scene, factors
