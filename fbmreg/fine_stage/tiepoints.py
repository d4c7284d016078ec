"""From matches to a mapping: which to believe, the robust fit, and whether the result can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.errors import RegistrationError
from fbmreg.fine_stage.look_angle import estimate_look_angle
from fbmreg.fine_stage.status import Status
from fbmreg.fitting.models import Model
from fbmreg.fitting.ransac import log10_false_alarms
from fbmreg.fitting.robust import fit_robustly
from fbmreg.fitting.uncertainty import Uncertainty, assess
from fbmreg.mapping import Mapping

_LEAST_SIGNIFICANCE = 4.0
_MOST_BOUND_PX = 1.0
_TRUSTED = -4.0  # log10 of the false alarms to expect
_MOST_SAMPLING_PX = 0.5


@dataclass(frozen=True)
class TiePointFit:
    mapping: Mapping
    matches: np.ndarray
    groups: np.ndarray
    status: np.ndarray
    covariance: np.ndarray  # calibrated
    residuals: np.ndarray  # (2, n): the match less the mapping
    factor: float
    group_factors: np.ndarray
    uncertainty: Uncertainty

    @property
    def inliers(self) -> int:
        return int((self.status == Status.INLIER).sum())

    @property
    def residual_rms_px(self) -> float:
        return math.sqrt(np.mean(np.sum(self.residuals[:, self.status == Status.INLIER] ** 2, 0)))


def fit_tie_points(
    matches: np.ndarray,
    groups: np.ndarray,
    start: Mapping,
    model: Model,
    search_px: float,
    pixel_px: float,
    find_look_angle: bool,
    rng: np.random.Generator,
) -> TiePointFit:
    """Distances are in reference pixels; `pixel_px` is the size of the coarser image's pixel."""
    status = _screen(matches, start, search_px, pixel_px)
    usable = status == Status.INLIER
    _require(
        usable.sum() >= model.least_points + 3, f"only {usable.sum()} of {len(matches)} fragments could be matched"
    )
    if find_look_angle:
        start = estimate_look_angle(start, matches[usable])
    places = matches["moving"].T
    every_source, every_target = start.sides(places, matches["reference"].T)
    overlap = start.sides(places, start.forward(places))[0]
    source, target = every_source[:, usable], every_target[:, usable]
    fit = fit_robustly(model, source, target, matches["covariance"][usable], groups[usable], rng)
    status[np.flatnonzero(usable)[~fit.inliers]] = Status.OUTLIER

    correction = model.correction(fit.parameters)
    residuals = every_target - correction(every_source)
    misses = np.hypot(*residuals[:, usable]) / pixel_px
    alarms = log10_false_alarms(misses, (2 * search_px + 1) / pixel_px, model.least_points)
    agree = f"{fit.inliers.sum()} of {len(matches)} fragments"
    _require(alarms < _TRUSTED and fit.inliers.sum() > model.least_points, f"the {agree} that agree could be chance")

    covariance = matches["covariance"] * fit.group_factors[groups, None, None] ** 2
    uncertainty = assess(model, fit, source, residuals[:, usable], covariance[usable], overlap, pixel_px)
    _require(
        uncertainty.sampling_px < _MOST_SAMPLING_PX * pixel_px,
        f"the {agree} that agree leave the mapping uncertain by {uncertainty.sampling_px:.1f} px",
    )
    mapping = start.corrected(correction)
    return TiePointFit(
        mapping, matches, groups, status, covariance, residuals, fit.factor, fit.group_factors, uncertainty
    )


def _screen(matches: np.ndarray, start: Mapping, search_px: float, pixel_px: float) -> np.ndarray:
    """The status of each match by itself, before it is compared with the others."""
    covariance = matches["covariance"]
    travelled = np.abs(matches["reference"].T - start.forward(matches["moving"].T)).max(0)
    variance = covariance[:, 0, 0] + covariance[:, 1, 1]
    definite = covariance[:, 0, 0] * covariance[:, 1, 1] > 1.000001 * covariance[:, 0, 1] ** 2
    status = np.full(len(matches), Status.INLIER, object)
    status[travelled > search_px + 0.5] = Status.OUT_OF_RANGE
    status[~(definite & (variance > 0) & (variance < (_MOST_BOUND_PX * pixel_px) ** 2))] = Status.IMPRECISE
    status[matches["significance"] < _LEAST_SIGNIFICANCE] = Status.UNCORRELATED
    status[np.isnan(travelled)] = Status.NO_TEXTURE
    return status


def _require(condition: bool | np.bool_, otherwise: str) -> None:
    if not condition:
        raise RegistrationError(f"{otherwise}; try bands that look more alike, or a clearer scene")
