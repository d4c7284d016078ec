"""Tie points, in the one shape that they have from the matcher, through the fit, to the table and the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import StrEnum

import numpy as np


class Status(StrEnum):
    """What became of a fragment. The values are stored in tie-point tables, so they never change."""

    INLIER = "inlier"
    OUTLIER = "outlier"
    NO_TEXTURE = "no_texture"
    UNCORRELATED = "uncorrelated"
    IMPRECISE = "imprecise"
    OUT_OF_RANGE = "out_of_range"
    MOVED = "moved"


MEANINGS = {
    Status.INLIER: "used in the fit",
    Status.OUTLIER: "too far from the fitted mapping for its error",
    Status.MOVED: "it and its neighbours were found to lie apart from the mapping",
    Status.NO_TEXTURE: "flat, or too few pixels valid in both images",
    Status.UNCORRELATED: "no more alike than unrelated ground, or not found again from the other image",
    Status.IMPRECISE: "its error bound is over a pixel",
    Status.OUT_OF_RANGE: "its best match lies outside the search range",
}


GROUPS = ("I", "II", "III", "IV")  # of §4.3, by their numbers 0 to 3

_LAST_AXIS = ("moving", "placed", "reference", "levels", "amplitudes", "coherence", "residuals")


@dataclass(frozen=True)
class TiePoints:
    """Matches between two images: one for each fragment that was tried, whether it matched or not.

    Each field is an array over the n points, with NaN where nothing was measured. Positions are GDAL's (column, row).
    Matching fills in all but `residuals`; fitting adds those, marks the outliers and calibrates the covariance.

    Attributes:
        moving: (2, n). The middle of each fragment, in moving pixels.
        placed: (2, n). Where the headers put it, in reference pixels.
        reference: (2, n). Where it was matched, in reference pixels.
        covariance: (n, 2, 2). Of `reference`, in square reference pixels: the estimator's bound after matching, and
            the calibrated error after fitting.
        status: (n,). A `Status` for each.
        groups: (n,). The kind of texture, as an index into `GROUPS`.
        clusters: (n,). A label that up to 3×3 adjacent fragments share, as their errors may be correlated.
        correlation: (n,). The correlation k between the two fragments' textures.
        hurst: (n,). Their Hurst exponent.
        levels: (2, n). The mean value of the reference and of the moving fragment.
        amplitudes: (2, n). The strength of the texture in each.
        coherence: (2, n). ±1 on an axis where all of a fragment's pixels lie at one fraction of a reference pixel,
            which is when pixel-locking bias is strongest, and near 0 where the fractions vary.
        residuals: (2, n). The match less the fitted mapping, in reference pixels.
    """

    moving: np.ndarray
    placed: np.ndarray
    reference: np.ndarray
    covariance: np.ndarray
    status: np.ndarray
    groups: np.ndarray
    clusters: np.ndarray
    correlation: np.ndarray
    hurst: np.ndarray
    levels: np.ndarray
    amplitudes: np.ndarray
    coherence: np.ndarray
    residuals: np.ndarray

    @classmethod
    def at(cls, moving: np.ndarray, **columns: np.ndarray) -> TiePoints:
        """Points at moving pixels (2, n), with the given fields. The others are those of an unmatched fragment."""
        count = moving.shape[1]
        empty = {name: np.full((2, count), np.nan) for name in _LAST_AXIS} | {
            "covariance": np.full((count, 2, 2), np.nan),
            "status": np.array([Status.NO_TEXTURE] * count, object),
            "groups": np.zeros(count, int),
            "clusters": np.arange(count),
            "correlation": np.full(count, np.nan),
            "hurst": np.full(count, np.nan),
        }
        return cls(**empty | {"moving": moving} | columns)

    @classmethod
    def joined(cls, parts: Sequence[TiePoints]) -> TiePoints:
        """One after another. Cluster labels are left as they are."""
        names = [each.name for each in fields(cls)]
        columns = {name: [getattr(part, name) for part in parts] for name in names}
        return cls(**{name: np.concatenate(each, int(name in _LAST_AXIS)) for name, each in columns.items()})

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, which: np.ndarray | slice) -> TiePoints:
        """The points that a mask, indices or a slice selects."""
        columns = vars(self).items()
        return TiePoints(**{name: each[:, which] if name in _LAST_AXIS else each[which] for name, each in columns})

    @property
    def inliers(self) -> np.ndarray:
        """A mask of the points against which nothing speaks so far."""
        return self.status == Status.INLIER

    @property
    def moved(self) -> np.ndarray:
        """A mask of the points that were found, together with their neighbours, to lie apart from the mapping."""
        return self.status == Status.MOVED

    def with_status(self, which: np.ndarray, status: Status) -> TiePoints:
        """A copy in which the points that a mask selects have another status."""
        statuses = self.status.copy()
        statuses[which] = status
        return replace(self, status=statuses)

    def with_rows(self, which: np.ndarray, others: TiePoints) -> TiePoints:
        """A copy in which other points replace those at these indices. They keep the old cluster labels."""
        order = np.arange(len(self))
        order[which] = len(self) + np.arange(len(others))
        return replace(TiePoints.joined([self, others])[order], clusters=self.clusters)

    @property
    def variances(self) -> np.ndarray:
        """(2, n): the diagonal of each covariance."""
        return np.diagonal(self.covariance, axis1=1, axis2=2).T
