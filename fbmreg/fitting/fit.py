"""From matches to a mapping: which to believe, the fit, and whether the result can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.errors import Refusal
from fbmreg.fitting.look_angle import estimate_look_angle
from fbmreg.fitting.models import GLOBAL_MODELS, Model
from fbmreg.fitting.points import Points
from fbmreg.fitting.ransac import log10_false_alarms
from fbmreg.fitting.robust import fit_robustly
from fbmreg.fitting.selection import POINTS_FOR_POLYNOMIAL, Choice, choose
from fbmreg.fitting.uncertainty import Errors, expected_errors, point_covariance
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.tiepoints import Status

_LEAST_SIGNIFICANCE = 4.0
_MOST_BOUND_PX = 1.0
_TRUSTED = -4.0  # log10 of the false alarms to expect
_STEEPEST = 0.9


@dataclass(frozen=True)
class Task:
    """What is the same in every pass. Distances are in reference pixels."""

    model: str
    groups: np.ndarray
    image: Box  # the moving one
    search_px: float
    pixel_px: float  # the coarser image's pixel
    lattice_px: int  # the reference's pixel as it is matched
    find_look_angle: bool
    pull: float = 1.0  # the estimator's towards whole pixels, over the default one's


@dataclass(frozen=True)
class TiePointFit:
    task: Task
    mapping: Mapping
    choice: Choice
    matches: np.ndarray
    status: np.ndarray
    covariance: np.ndarray  # calibrated
    residuals: np.ndarray  # (2, n): the match less the mapping

    @property
    def inliers(self) -> int:
        return int((self.status == Status.INLIER).sum())

    @property
    def residual_rms_px(self) -> float:
        return math.sqrt(np.mean(np.sum(self.residuals[:, self.status == Status.INLIER] ** 2, 0)))

    def errors_at(self, moving: np.ndarray) -> Errors:
        source = self.mapping.sides(moving, self.mapping.forward(moving))[0]
        return expected_errors(self.choice, self.mapping.placement.inverse(source), source, self.task.pixel_px)


def fit_tie_points(task: Task, matches: np.ndarray, start: Mapping, rng: np.random.Generator) -> TiePointFit:
    status, places = _screen(task, matches, start), matches["moving"].T
    usable = status == Status.INLIER
    is_bent = start.correction.degree > 1 and usable.sum() >= POINTS_FOR_POLYNOMIAL
    first_name = task.model if task.model in GLOBAL_MODELS else "polynomial" if is_bent else "affine"
    model = Model(first_name, Box.around(start.placement(places)))

    def refusal(reason: str) -> Refusal:
        remedy = "try bands that look more alike, or a clearer scene"
        return Refusal(f"{reason}; {remedy}", fragments=list(zip(*places.tolist(), status, strict=True)))

    if usable.sum() < model.least_points + 3:
        raise refusal(f"only {usable.sum()} of {len(matches)} fragments could be matched")
    if task.find_look_angle:
        start = estimate_look_angle(start, matches[usable])
    source, target = start.sides(places, matches["reference"].T)
    level, kept = start.placement.inverse(source), matches[usable]
    points = Points(
        level[:, usable],
        source[:, usable],
        target[:, usable],
        kept["covariance"],
        task.groups[usable],
        kept["cluster"].astype(int),
    )
    first = fit_robustly(model, points, rng)
    misses = np.hypot(*(points.target - first.correction(points.source))) / task.pixel_px
    alarms = log10_false_alarms(misses, (2 * task.search_px + 1) / task.pixel_px, model.least_points)
    if alarms >= _TRUSTED or first.inliers.sum() <= model.least_points:
        status[np.flatnonzero(usable)[~first.inliers]] = Status.OUTLIER
        raise refusal(f"the {first.inliers.sum()} of {len(matches)} fragments that agree could be chance")

    # From the fit, as a match's own fraction of a pixel holds the very error that is to be explained.
    fractions = start.corrected(first.correction).forward(kept["moving"].T) / task.lattice_px - 0.5
    sines = task.pull * kept["coherence"].T * np.sin(2 * np.pi * fractions)
    choice = choose(task.model, first, points, sines, task.image, task.pixel_px)
    status[np.flatnonzero(usable)[~choice.inliers]] = Status.OUTLIER
    mapping = start.corrected(choice.fit.correction, choice.field if choice.name == "local" else None)
    if not mapping.steepest < _STEEPEST:
        raise refusal("the tie points would fold the image over itself")
    residuals = target - mapping.correction(source) - (mapping.field(level) if mapping.field else 0)
    covariance = point_covariance(choice, matches["covariance"], task.groups)
    return TiePointFit(task, mapping, choice, matches, status, covariance, residuals)


def _screen(task: Task, matches: np.ndarray, start: Mapping) -> np.ndarray:
    """The status of each match by itself, before it is compared with the others."""
    covariance = matches["covariance"]
    travelled = np.abs(matches["reference"].T - start.forward(matches["moving"].T)).max(0)
    variance = covariance[:, 0, 0] + covariance[:, 1, 1]
    definite = covariance[:, 0, 0] * covariance[:, 1, 1] > 1.000001 * covariance[:, 0, 1] ** 2
    status = np.full(len(matches), Status.INLIER, object)
    status[travelled > task.search_px + 0.5] = Status.OUT_OF_RANGE
    status[~(definite & (variance > 0) & (variance < (_MOST_BOUND_PX * task.pixel_px) ** 2))] = Status.IMPRECISE
    status[matches["significance"] < _LEAST_SIGNIFICANCE] = Status.UNCORRELATED
    status[np.isnan(travelled)] = Status.NO_TEXTURE
    return status
