"""The expected error of a fitted mapping. Its three parts add as squares; all are radial RMS, in reference pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from fbmreg.fitting.models import Model
from fbmreg.fitting.robust import RobustFit

_BLOCKS = 6  # a side; errors may be correlated within a block
_NEIGHBOURS = 8
# The estimator's pull towards whole or half pixels: a floor, and a share of a typical tie point's error.
_BIAS_PX, _BIAS_SHARE = 0.006, 0.1


@dataclass(frozen=True)
class Uncertainty:
    sampling_px: float  # from the noise of the tie points, extrapolation included
    structure_px: float  # displacement that neighbouring points agree on and the model does not follow
    bias_px: float

    @property
    def total_px(self) -> float:
        return math.hypot(self.sampling_px, self.structure_px, self.bias_px)


def assess(
    model: Model,
    fit: RobustFit,
    source: np.ndarray,
    residuals: np.ndarray,
    covariance: np.ndarray,
    overlap: np.ndarray,
    pixel_px: float,
) -> Uncertainty:
    """`covariance` is each point's calibrated one, `overlap` samples the area, `pixel_px` is the coarser pixel."""
    design = model.design(overlap)
    spread = np.einsum("nap,naq->pq", design, design) / len(design)
    sampling = max(float(np.sum(spread * each)) for each in _parameter_covariances(fit, source))
    variances = np.trace(covariance, axis1=1, axis2=2)
    typical = math.sqrt(0.5 / np.mean(1 / variances[fit.inliers]))
    bias = math.hypot(_BIAS_PX * pixel_px, _BIAS_SHARE * typical)
    return Uncertainty(math.sqrt(sampling), _structure(source, residuals, variances, fit, pixel_px), bias)


def _parameter_covariances(fit: RobustFit, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """If the points were independent, and by leaving out one block of them at a time."""
    normal = fit.system.normal(fit.weights)
    ridge = 1e-12 * np.trace(normal) * np.eye(len(normal))  # an undetermined direction gets a vast variance
    kept = source[:, fit.inliers]
    cell = ((source - kept.min(1)[:, None]) / (np.ptp(kept, axis=1)[:, None] + 1) * _BLOCKS).astype(int)
    labels = cell[0] * _BLOCKS + cell[1]
    pulls = np.einsum("nap,na->np", fit.system.design, fit.system.residuals(fit.parameters) * fit.weights[:, None])
    blocks = [labels == label for label in np.unique(labels[fit.inliers])]
    moves = np.array(
        [np.linalg.solve(fit.system.normal(fit.weights * ~block) + ridge, pulls[block].sum(0)) for block in blocks]
    )
    return np.linalg.inv(normal + ridge), moves.T @ moves * (len(blocks) - 1) / len(blocks)


def _structure(
    source: np.ndarray, residuals: np.ndarray, variances: np.ndarray, fit: RobustFit, pixel_px: float
) -> float:
    """Each residual times the median of its neighbours': noise averages out of that, and real displacement stays.

    Points that the fit rejected count too if their neighbours bear them out, as they do where the model fails.
    """
    if source.shape[1] <= 2 * _NEIGHBOURS:
        return 0.0
    places = np.ascontiguousarray((source - source.mean(1, keepdims=True)).T, np.float32)
    index = cv2.flann.Index(places, {"algorithm": 4})  # one exact k-d tree
    nearest = index.knnSearch(places, _NEIGHBOURS + 1, params={"checks": -1})[0][:, 1:].astype(np.intp)
    local = np.median(residuals[:, nearest], axis=-1)
    agreeing = (np.hypot(*(residuals[:, nearest] - local[..., None])) < 0.5 * pixel_px).mean(1) > 0.5
    borne_out = agreeing & (np.hypot(*(residuals - local)) < 0.5 * pixel_px)
    kept = fit.inliers | borne_out
    products = (residuals * local).sum(0)[kept]
    weights = 1 / (variances[kept] + np.median(variances[kept]))
    mean = np.average(products, weights=weights)
    # Each pair of neighbours enters twice, hence the 2.
    noise = math.sqrt(2 * np.sum((weights * (products - mean)) ** 2)) / weights.sum()
    return math.sqrt(mean) if mean > 2 * noise else 0.0
