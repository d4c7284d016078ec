"""The error at each tie point, as it was measured. Unlike the field's, it holds our own noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fbmreg.datum.ground import Ground
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geolocation.field import ErrorField
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box
from fbmreg.pipeline.claim import Claim
from fbmreg.tiepoints import Status


@dataclass(frozen=True)
class PointErrors:
    """Arrays are shaped (2, n), and errors are in metres east and north.

    Attributes:
        moving: The points' pixels in the product.
        reference: Those at which the field puts their ground.
        measured: Each one's own error. NaN unless it is an inlier.
        std: The standard errors of that.
        fitted: The field's error there.
        status: (n,): a `Status`. Points in a seam or in jitter are inliers here.
    """

    moving: np.ndarray
    reference: np.ndarray
    measured: np.ndarray
    std: np.ndarray
    fitted: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, claim: Claim, field: ErrorField, reference: Grid, region: Box) -> PointErrors:
        points = claim.points
        places = field.places(points.moving)
        is_explained = np.hypot(*(points.reference - places)) < APART_PX * claim.fit.options.pixel_px
        joins = points.moved & (field.ground.classify(points.moving) == Ground.VERIFIED)
        points = points.with_status(joins & is_explained, Status.INLIER).with_status(
            joins & ~is_explained, Status.OUTLIER
        )
        metres = east_and_north(reference, region, np.nan_to_num(places))
        steps = (field.delivered.errors(points.moving, each) for each in (points.reference, places))
        measured, fitted = (np.einsum("nab,bn->an", metres, each) for each in steps)
        std = np.sqrt(np.einsum("nab,nbc,nac->an", metres, points.covariance, metres))
        is_used = points.inliers & np.isfinite(measured + std).all(0)
        measured, std = (np.where(is_used, each, np.nan) for each in (measured, std))
        return cls(points.moving, places, measured, std, fitted, points.status)

    @property
    def is_used(self) -> np.ndarray:
        return np.isfinite(self.measured[0])

    @property
    def scatter(self) -> float:
        """The RMS distance of the inliers from the field."""
        return float(np.sqrt(np.mean(np.sum((self.measured - self.fitted)[:, self.is_used] ** 2, 0))))
