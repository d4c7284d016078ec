"""Matching every fragment: its original pixels, at the places in the reference that the current mapping gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.fragment import StackEstimator
from fbmreg.estimators.pair import RADIANS, PairStack, Search
from fbmreg.fine_stage.noise import Noise
from fbmreg.fine_stage.tiling import Cluster, fragment_values
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box, Transform, centres, from_index, to_index

_SURROUND = 3  # reference pixels that the likelihood needs beyond a moving pixel
_MOST_READ = 3  # times the pixels that are needed

# One row for each fragment, in the pixels of the two images that were matched. NaN where there was no fit.
MATCH = np.dtype(
    [
        ("moving", float, 2),
        ("reference", float, 2),
        ("covariance", float, (2, 2)),
        ("hurst", float),
        ("correlation", float),
        ("significance", float),
        ("coherence", float, 2),  # ±1 on an axis where all its pixels lie at one fraction of a reference pixel
        ("cluster", float),
    ]
)


@dataclass(frozen=True)
class Matcher:
    reference: Image
    estimator: StackEstimator
    noise: tuple[Noise, Noise]
    blur_px: tuple[float, float]  # both in reference pixels
    search: Search  # but for its start
    reference_side: int | None = None  # by default, all that the search can reach
    together: int = 1  # clusters in one task

    def match_all(self, clusters: list[Cluster], forward: Transform, workers: Workers) -> dict[Box, np.ndarray]:
        """Each cluster's rows, by its box. The column `cluster` is left empty."""
        tasks = [clusters[first : first + self.together] for first in range(0, len(clusters), self.together)]
        found = workers.map("Matching", lambda task: self._match(task, forward), tasks)
        return {
            cluster.box: rows[first:end]
            for task, rows in zip(tasks, found, strict=True)
            for cluster, (first, end) in zip(task, pairwise(_firsts(task)), strict=True)
        }

    def _match(self, clusters: list[Cluster], forward: Transform) -> np.ndarray:
        """Whole arrays at a time, as threads take turns in Python. Points are (2, fragments, ...)."""
        moving, boxes = fragment_values(clusters), np.array([box for each in clusters for box in each.fragments]).T
        rows, middles = np.full(len(moving), np.nan, MATCH), (boxes[:2] + boxes[2:]) / 2
        rows["moving"], origins = middles.T, forward(middles)
        places = forward(boxes[:2, :, None, None] + centres(Box.of(moving.shape))[:, None])
        placed = np.isfinite(places.sum((0, 2, 3)) + origins.sum(0))
        if not placed.any():
            return rows
        corners, window = self._windows(origins[:, placed], places[:, placed])
        reference = np.array(self._read(corners, window))
        seen = np.isfinite(reference).any((1, 2))
        kept, corners, reference = np.flatnonzero(placed)[seen], corners[:, seen], reference[seen].astype(float)
        if not kept.size:
            return rows

        # The pixels' own places carry the rotation, scale and any bending, so only a small change is left to find.
        coordinates = (places[:, kept] - origins[:, kept, None, None])[::-1].swapaxes(0, 1)
        middle = to_index(window.middle, window)[:, None]
        shifts = middle - to_index(origins[:, kept] - corners, window)
        starts = np.column_stack([*shifts, np.zeros(len(kept)), np.ones(len(kept))])
        images = reference, moving[kept]
        noise = [each.variance(np.nanmean(image, (1, 2))) for each, image in zip(self.noise, images, strict=True)]
        fits = self.estimator(PairStack(*images, coordinates, np.transpose(noise), self.blur_px, starts), self.search)

        found, covariance = _origins(fits)
        rows["reference"][kept] = (corners + from_index(middle + found, window)).T
        rows["covariance"][kept] = covariance[:, ::-1, ::-1]
        for name in ("hurst", "correlation", "significance"):
            rows[name][kept] = fits[name]
        turns = (coordinates[:, ::-1] * (2 * np.pi)).astype(np.float32)
        rows["coherence"][kept] = np.where(np.isnan(found.T), np.nan, np.cos(turns).mean((2, 3)))
        return rows

    def _windows(self, origins: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, Box]:
        """The corner of each fragment's part of the reference, and one size that serves them all."""
        if side := self.reference_side:
            return np.floor(origins - side / 2 + 0.5).astype(int), Box(0, 0, side, side)
        margin = math.ceil(self.search.radius_px) + _SURROUND
        corners = np.floor(places.min((2, 3))).astype(int) - margin
        return corners, Box.around(np.column_stack([np.zeros(2), places.max((2, 3)) + margin - corners]))

    def _read(self, corners: np.ndarray, window: Box) -> list[np.ndarray]:
        """Windows that lie close together come in one read. The others are parted at their widest gap."""
        (rows, cols), first = window.shape, corners.min(1)
        box = Box(*first.tolist(), *(corners.max(1) + window[2:]).tolist())
        if box.area > _MOST_READ * window.area * corners.shape[1]:
            parts = np.split(corners, [1 + np.abs(np.diff(corners)).max(0).argmax()], 1)
            return [each for part in parts for each in self._read(part, window)]
        values = self.reference.read(box)
        return [values[top : top + rows, left : left + cols] for left, top in (corners.T - first).tolist()]


def _firsts(clusters: list[Cluster]) -> list[int]:
    return [0, *accumulate(len(cluster.fragments) for cluster in clusters)]


def _origins(fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the moving fragments' origins lie in (t, s), by Eq. 1 inverted, and the covariance of each."""
    dt, ds, alpha, dr = (RADIANS * fits["rst"]).T
    cos, sin = np.cos(alpha) / dr, np.sin(alpha) / dr
    t, s = sin * ds - cos * dt, -sin * dt - cos * ds
    slopes = np.array([[-cos, sin, -s, -t / dr], [-sin, -cos, t, -s / dr]]).transpose(2, 0, 1) * RADIANS
    return np.array([t, s]), slopes @ fits["covariance"] @ slopes.transpose(0, 2, 1)
