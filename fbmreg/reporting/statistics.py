"""A solution's tie points as arrays, and their figures by group and by status."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmreg.fine_stage.groups import NAMES
from fbmreg.fitting.structure import mahalanobis
from fbmreg.geometry.mapping import Mapping
from fbmreg.records.stages import Solution
from fbmreg.tiepoints import MEANINGS, Status

_TEXTURES = ("normal, isotropic", "normal, anisotropic", "not normal, isotropic", "not normal, anisotropic")
# The paper's Tables 5 to 7, for its Hyperion and Landsat 8 pair: spread in pixels, outliers, spread over the bound.
_PAPER = ((0.198, 0.1010, 2.02), (0.229, 0.2029, 2.5), (0.226, 0.2389, 2.44), (0.309, 0.4482, 3.67))
_LEAST_STD_PX = 5e-5  # the table rounds smaller ones to zero


@dataclass(frozen=True)
class PointTable:
    """Pairs are shaped (2, points), in reference pixels; NaN where missing."""

    places: np.ndarray  # by the mapping
    moves: np.ndarray  # from where the header put each
    residuals: np.ndarray
    std: np.ndarray
    covariance: np.ndarray
    groups: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, solution: Solution, mapping: Mapping) -> PointTable:
        def columns(*names: str) -> np.ndarray:
            return np.array([[getattr(point, name) for point in solution.tiepoints] for name in names], float)

        moving, std = columns("mov_col", "mov_row"), np.maximum(columns("std_col", "std_row"), _LEAST_STD_PX)
        mixed = columns("error_correlation")[0].clip(-0.9999, 0.9999) * std[0] * std[1]
        covariance = np.array([[std[0] ** 2, mixed], [mixed, std[1] ** 2]]).T
        groups, status = np.array([(point.group, point.status.value) for point in solution.tiepoints]).T
        places, residuals = mapping.forward(moving), columns("residual_col", "residual_row")
        return cls(places, places - mapping.placement(moving), residuals, std, covariance, groups, status)

    @property
    def inliers(self) -> np.ndarray:
        return self.status == Status.INLIER

    @property
    def distances(self) -> np.ndarray:
        """Of the inliers' residuals, squared, in their own ellipses."""
        return mahalanobis(self.residuals[:, self.inliers], self.covariance[self.inliers])


def status_rows(statuses: Iterable[str]) -> list[dict[str, Any]]:
    counts = Counter(statuses)
    return [
        {"name": name, "count": count, "share": count / counts.total(), "meaning": MEANINGS[Status(name)]}
        for name, count in counts.most_common()
    ]


def group_rows(points: PointTable, factors: dict[str, float]) -> list[dict[str, Any]]:
    """As §4.6 to §4.8 define them: spreads are 1.48 times the median absolute residual on one axis."""
    rows = []
    for name, texture, paper in zip(NAMES, _TEXTURES, _PAPER, strict=True):
        members = points.groups == name
        matched = members & np.isin(points.status, [Status.INLIER, Status.OUTLIER])
        ours = None
        if matched.any():
            residuals = np.abs(points.residuals[:, matched])
            over_bound = residuals / points.std[:, matched] * factors.get(name, np.nan)
            ours = 1.48 * np.median(residuals), 1 - points.inliers[matched].mean(), 1.48 * np.median(over_bound)
        counts = {"fragments": members.sum(), "inliers": points.inliers[members].sum()}
        rows.append({"name": name, "texture": texture, "ours": ours, "paper": paper} | counts)
    return rows
