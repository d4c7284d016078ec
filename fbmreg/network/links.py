"""The images of a network, and the mapping between two of them with its covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbmreg.fitting.models import Model, System
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, PlaneMap
from fbmreg.tiepoints import TiePoints

_MOST_POINTS = 200
_ANGLES = 2 * np.pi * np.arange(3) / 3
_COMMON = np.kron(np.ones((3, 3)), np.eye(2))  # the covariance of one shift of all three anchors


@dataclass(frozen=True)
class Node:
    """An image: its pixels, and where its header puts them in the first image, which stays fixed."""

    box: Box
    placement: PlaneMap = IDENTITY


@dataclass(frozen=True)
class Link:
    """The measured mapping from one image's pixels to another's.

    Attributes:
        target: The number of the image that it maps to.
        source: The number of the image that it maps from.
        mapping: Without relief: a raw image's pixels count as those of level ground.
        points: (2, n) source pixels, spread over the ground that was matched.
        covariance: (6, 6) of its affine part, at the three `anchors` in turn, in square target pixels.
        other_variance: The mean squared error that is not affine, in the same unit.
    """

    target: int
    source: int
    mapping: Mapping
    points: np.ndarray
    covariance: np.ndarray
    other_variance: float = 0.0

    @classmethod
    def of(
        cls,
        ends: tuple[int, int],
        mapping: Mapping,
        used: TiePoints,
        sampling_px: float,
        common_px: float,
        other_px: float,
    ) -> Link:
        """From a fit's inliers, and three parts of its RMS error: their noise, what shifts all alike, and the rest.

        The tie points give the covariance its shape. Of a curved mapping's sampling error, they also say how much is
        in the affine part.
        """
        points, model = used.moving[:, :: 1 + len(used) // _MOST_POINTS], Model("affine", Box.around(used.moving))
        normal = System.of(model, used.moving, used.moving, used.covariance).normal(np.ones(len(used)))
        design = model.design(anchors_of(points)).reshape(6, 6)
        shape = design @ np.linalg.inv(normal + 1e-9 * np.trace(normal) * np.eye(6)) @ design.T
        is_curved = mapping.field is not None or mapping.correction.model != "affine"
        affine = min(np.trace(shape) / 3, sampling_px**2) if is_curved else sampling_px**2
        covariance = shape * affine / (np.trace(shape) / 3) + _COMMON * common_px**2 / 2
        return cls(*ends, mapping, points, covariance, other_px**2 + sampling_px**2 - affine)

    @cached_property
    def anchors(self) -> np.ndarray:
        return anchors_of(self.points)

    @property
    def ends(self) -> tuple[int, int]:
        return self.target, self.source

    @property
    def variance(self) -> float:
        """The mean squared error, in square target pixels."""
        return float(np.trace(self.covariance) / 3 + self.other_variance)

    def other_end(self, node: int) -> int:
        return self.target + self.source - node


def anchors_of(points: np.ndarray) -> np.ndarray:
    """(2, 3) points over which any affine has the same mean square as over all of these."""
    spread = np.linalg.cholesky(np.cov(points) + np.eye(2))
    return points.mean(1, keepdims=True) + np.sqrt(2) * spread @ [np.cos(_ANGLES), np.sin(_ANGLES)]
