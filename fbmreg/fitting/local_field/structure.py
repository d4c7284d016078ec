"""Displacement that a global fit leaves behind: whether there is any, and what the tie points reveal of it."""

import math
from dataclasses import dataclass

import numpy as np

from fbmreg._runtime.workers import side_by_side
from fbmreg.fitting.calibration import (
    APART_PX,
    FARTHEST_PX,
    GATE,
    MEDIAN_Q,
    are_mismatches,
    mahalanobis,
    student_weights,
)
from fbmreg.fitting.local_field.kriging import Kriging
from fbmreg.fitting.local_field.process import Process, fit_process
from fbmreg.fitting.models import Model
from fbmreg.fitting.neighbours import NEIGHBOURS, borne_out, likeness, nearest
from fbmreg.fitting.robust import RobustFit
from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.field import Field
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import TiePoints

LEAST_POINTS = 2 * NEIGHBOURS + 1

_MOST_TESTED = 6000
_EVIDENT = 4.0  # standard errors
_UNLIKE_AXES = 1.5
_REJECTED = 1e-6  # a weight that leaves a point out, yet still gives it a prediction
_MOST_KNOTS = 120_000
_REACH = 2.5  # lengths beyond the last point, where the field has faded


@dataclass(frozen=True)
class Structure:
    """The local displacement as one Gaussian process for each axis, conditioned on the tie points."""

    axes: tuple[Kriging, Kriging]
    inliers: np.ndarray
    covariance: np.ndarray  # of each point's own noise, as its median shows it
    distances: np.ndarray  # of each point from what the others predict
    spacing: float

    @property
    def factors(self) -> np.ndarray:
        """The points' noise over the bound, on each axis. A rough process may have taken one axis's for itself."""
        factors = np.exp([axis.process.log_noise / 2 for axis in self.axes])
        return np.maximum(factors, min(factors.max() / _UNLIKE_AXES, 2))

    def drift(self, model: Model, source: np.ndarray) -> np.ndarray:
        """The covariance that the displacement gives to a global fit, which takes a part of it for a trend."""
        some = np.flatnonzero(self.inliers)[:: math.ceil(self.inliers.sum() / 400)]
        design = model.design(source[:, some])
        shares = np.linalg.pinv(design.reshape(-1, model.size)).reshape(model.size, -1, 2)
        covariance = np.zeros((model.size, model.size))
        for number, axis in enumerate(self.axes):
            positions = axis.process.metric @ axis.positions[:, some]
            covariance += shares[..., number] @ axis.process.covariance(positions, positions) @ shares[..., number].T
        return covariance

    def variances(self, moving: np.ndarray) -> np.ndarray:
        """(noise or unrevealed, axis, positions)."""
        return np.stack(side_by_side(lambda axis: axis.variances(moving), self.axes), 1)

    def held_out(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _held_out(self.axes, labels)

    def field(self, image: Box) -> Field:
        """The expected displacement as a spline over the moving image, as far as the points have any say."""
        positions = self.axes[0].positions[:, self.inliers]
        reach = _REACH * np.max([np.linalg.norm(np.linalg.inv(axis.process.metric), axis=1) for axis in self.axes], 0)
        low, high = np.maximum(positions.min(1) - reach, image[:2]), np.minimum(positions.max(1) + reach, image[2:])
        step = np.minimum(np.maximum(np.minimum(*map(self._detail, self.axes)), 0.6 * self.spacing), (high - low) / 4)
        step = (step * max(math.sqrt(np.prod((high - low) / step) / _MOST_KNOTS), 1)).round(2)
        origin, counts = (low - 2 * step).round(2), np.ceil((high - low) / step).astype(int) + 5
        knots = np.array(np.meshgrid(*(origin[axis] + step[axis] * np.arange(counts[axis]) for axis in range(2))))
        values = np.array(side_by_side(lambda axis: axis.mean(knots.reshape(2, -1)), self.axes))
        return Field.through(origin, step, values.reshape(knots.shape))

    def _detail(self, axis: Kriging) -> np.ndarray:
        """The steps along columns and rows over which the process changes by about one point's noise."""
        process = axis.process
        noise = np.median(axis.noise[self.inliers]) * math.exp(process.log_noise)
        return min((noise / process.variance) ** (1 / process.power), 0.25) / np.linalg.norm(process.metric, axis=0)


def neighbour_correlation(fit: RobustFit, points: TiePoints, pixel_px: float) -> float:
    """Between neighbouring residuals; zero if it could be chance. Rejected points count if their neighbours agree."""
    if len(points) < LEAST_POINTS:
        return 0.0
    # Whole clusters, all over the scene. With more, a correlation too weak to matter would stand out from chance.
    some = points.clusters * GOLDEN % 1 < _MOST_TESTED / len(points)
    points, inliers = (points, fit.inliers) if some.all() else (points[some], fit.inliers[some])
    residuals = points.reference - fit.correction(points.placed)
    kept = inliers | borne_out(points.moving, residuals, APART_PX * pixel_px)[0]
    if kept.sum() < LEAST_POINTS:
        return 0.0
    scores = np.clip(residuals / np.sqrt(points.variances) / fit.group_factors[points.groups], -2, 2)
    correlation, evidence = likeness(points.moving[:, kept], scores[:, kept])
    return correlation if evidence > _EVIDENT else 0.0


def find_structure(fit: RobustFit, points: TiePoints, pixel_px: float) -> Structure:
    """Fit a process to each axis of the residuals, judging every point by what the others predict for it."""
    residuals = points.reference - fit.correction(points.placed)
    agreeing, offsets = borne_out(points.moving, residuals, APART_PX * pixel_px)
    distances = mahalanobis(offsets, points.covariance)
    distances /= max(np.median(distances[fit.inliers | agreeing]) / MEDIAN_Q, 1)
    weights = student_weights(distances) * (fit.inliers | agreeing)
    beside = points.moving[:, nearest(points.moving, points.moving, 2)[:, 1]]
    spacing = float(np.quantile(np.hypot(*(points.moving - beside)), 0.1))
    processes: list[Process | None] = [None, None]
    for _ in range(2):
        kept, noise = weights > 0, points.variances / np.maximum(weights, _REJECTED)
        axes = zip(residuals[:, kept], noise[:, kept], processes, strict=True)
        tasks = [(points.moving[:, kept], values, own, spacing, start) for values, own, start in axes]
        fitted = side_by_side(lambda task: fit_process(*task), tasks)
        processes, factors = [*fitted], np.exp([process.log_noise / 2 for process in fitted])
        covariance = points.covariance * np.outer(factors, factors)
        misses, variances = _held_out(_kriging(fitted, points, residuals, weights), np.arange(len(points)))
        expected = covariance + variances.T[..., None] * np.eye(2)
        distances = mahalanobis(misses, expected)
        distances[are_mismatches(np.hypot(*misses), distances, expected, FARTHEST_PX * pixel_px)] = np.inf
        if np.sum(distances < GATE) < NEIGHBOURS:  # too few are left to fit anything to
            distances = np.where(kept, np.minimum(mahalanobis(misses, expected), GATE / 2), np.inf)
        weights = student_weights(distances)
    return Structure(_kriging(fitted, points, residuals, weights), distances < GATE, covariance, distances, spacing)


def _kriging(
    processes: list[Process], points: TiePoints, residuals: np.ndarray, weights: np.ndarray
) -> tuple[Kriging, Kriging]:
    noise = points.variances / np.maximum(weights, _REJECTED)
    across, down = (Kriging(processes[axis], points.moving, residuals[axis], noise[axis]) for axis in range(2))
    return across, down


def _held_out(axes: tuple[Kriging, Kriging], labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    residuals, variances = np.stack(side_by_side(lambda axis: axis.held_out(labels), axes), 1)
    return residuals, variances
