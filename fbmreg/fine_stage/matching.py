"""Matching every fragment: its original pixels, at the places in the reference that the current mapping gives."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.estimators.dense import unturn
from fbmreg.estimators.fragment import Estimator
from fbmreg.estimators.pair import RADIANS, FragmentFit, FragmentPair, Search
from fbmreg.fine_stage.noise import Noise
from fbmreg.fine_stage.tiling import Cluster
from fbmreg.geometry import Box, Transform, centres, from_index, to_index
from fbmreg.image import Image
from fbmreg.workers import Workers

_SURROUND = 3  # reference pixels that the likelihood needs beyond a moving pixel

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
    estimator: Estimator
    noise: tuple[Noise, Noise]
    blur_px: tuple[float, float]  # both in reference pixels
    shift_only: bool
    nine_starts: bool = False
    reference_side: int | None = None  # by default, all that the search can reach

    def match_all(self, clusters: list[Cluster], forward: Transform, search_px: float, workers: Workers) -> np.ndarray:
        parts = list(workers.map("Matching", lambda each: self._match(each, forward, search_px), clusters))
        for number, rows in enumerate(parts):
            rows["cluster"] = number
        return np.concatenate(parts)

    def _match(self, cluster: Cluster, forward: Transform, search_px: float) -> np.ndarray:
        places, margin = forward(centres(cluster.box)), math.ceil(search_px) + _SURROUND
        window = Box.around(places, max(margin, (self.reference_side or 0) // 2 + 1))
        values = self.reference.read(window)
        rows = np.full(len(cluster.fragments), np.nan, MATCH)
        rows["moving"] = [box.middle for box in cluster.fragments]
        origins = forward(rows["moving"].T).T
        for row, box, origin in zip(rows, cluster.fragments, origins, strict=True):
            own = box.slices_in(cluster.box)
            around = (
                _square(origin, self.reference_side) if self.reference_side else Box.around(places[:, *own], margin)
            )
            reference, moving = values[around.slices_in(window)].astype(float), cluster.values[own].astype(float)
            # The pixels' own places carry the rotation, scale and any bending, so only a small change is left to find.
            origin_index, middle = to_index(origin, around), to_index(around.middle, around)
            coordinates = to_index(places[:, *own], around) - origin_index[:, None, None]
            if not np.isfinite(reference).any() or not np.isfinite(coordinates).all():
                continue
            noise = (
                float(each.variance(np.nanmean(image)))
                for each, image in zip(self.noise, (reference, moving), strict=True)
            )
            pair = FragmentPair(reference, moving, coordinates, (next(noise), next(noise)), self.blur_px)
            down, right = middle - origin_index
            fit = self.estimator(
                pair, Search((down, right, 0.0, 1.0), float(search_px), self.shift_only, self.nine_starts)
            )
            if fit is not None:
                index, covariance = _origin(fit)
                row["reference"], row["covariance"] = from_index(middle + index, around), covariance[::-1, ::-1]
                row["hurst"], row["correlation"], row["significance"] = fit.hurst, fit.correlation, fit.significance
                row["coherence"] = np.cos(2 * np.pi * coordinates[::-1]).mean((1, 2))
        return rows


def _square(middle: np.ndarray, side: int) -> Box:
    left, top = (math.floor(each - side / 2 + 0.5) for each in middle)
    return Box(left, top, left + side, top + side)


def _origin(fit: FragmentFit) -> tuple[np.ndarray, np.ndarray]:
    """Where the moving fragment's origin lies in (t, s), and the covariance of that."""
    rst = RADIANS * fit.rst
    matrix = unturn(rst)
    place = -matrix @ rst[:2]
    slopes = np.column_stack([-matrix, [-place[1], place[0]], -place / rst[3]]) * RADIANS
    return place, slopes @ fit.covariance @ slopes.T
