"""Matching fragments: their original pixels, at the positions in the reference that the current mapping gives."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.pair import DEFAULT_BLUR_PX, RADIANS, PairStack, Search
from fbmreg.estimators.protocol import Estimator
from fbmreg.estimators.registry import estimator_named
from fbmreg.fine_stage.groups import classify
from fbmreg.fine_stage.noise import Noise, noise_of_pair
from fbmreg.fine_stage.tiling import Cluster, clusters_at, count_fragments, fragment_values
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres, from_index, to_index
from fbmreg.sensor.resolution import CommonResolution
from fbmreg.sensor.sampling import OWN_PIXELS, Samplings
from fbmreg.tiepoints import Status, TiePoints

_log = logging.getLogger(__name__)

_SURROUND = 3  # reference pixels that the likelihood needs beyond a moving pixel
_MOST_READ = 3  # times the pixels that are needed
LEAST_SIGNIFICANCE = 4.0  # standard errors of the correlation; unrelated fragments reach 3 to 4
_BEYOND_DOUBT = 2  # times that; a weaker match must be found again from the other image
_LEAST_KNOWN = 0.9  # share of a fragment's ground that the DEM must have heights for
_MOST_BOUND_PX = 1.0  # of the coarser image


@dataclass(frozen=True)
class MatchOptions:
    """How fragments are matched. Pairs are (reference, moving), and lengths are in pixels as they are matched.

    Attributes:
        estimator: The name of an estimator.
        fragment_px: The side of a moving fragment.
        ref_fragment_px: The side of the reference around it. None takes all that the search can reach.
        search_px: How far from the mapping a fragment is searched.
        blur_px: Each sensor's blur c.
        samplings: Each image's true resolution.
        noise: Each image's (σ_SI, σ_SD) of Eq. 10, in its own values. None has it estimated.
        speckled: Whether each image is radar in decibels, whose noise is the same at every level.
        shift_only: Whether a fragment's rotation and scale are left as the mapping has them.
        nine_starts: Whether to take the nine starts of §4.4, which reach one pixel, in place of screened ones.
    """

    estimator: str = "mlfbm"
    fragment_px: int = 15
    ref_fragment_px: int | None = None
    search_px: int = 3
    blur_px: tuple[float, float] = (DEFAULT_BLUR_PX, DEFAULT_BLUR_PX)
    samplings: Samplings = (OWN_PIXELS, OWN_PIXELS)
    noise: tuple[tuple[float, float] | None, tuple[float, float] | None] = (None, None)
    shift_only: bool = True
    nine_starts: bool = False
    speckled: tuple[bool, bool] = (False, False)


def match(
    reference: Image, moving: Image, mapping: Mapping, positions: np.ndarray, options: MatchOptions, workers: Workers
) -> TiePoints:
    """Find where positions of the moving image lie in the reference, each from one fragment around it.

    Args:
        reference: The image that stays put.
        moving: The image that the fragments are cut from.
        mapping: Where to start. It also gives each fragment its rotation, scale and distortion.
        positions: (2, n) moving pixels, at least one. Each moves to the middle of the nearest fragment of whole pixels.
        options: The estimator, the fragments' size and the search range.
        workers: The threads to match on. The result does not depend on their number.

    Returns:
        One tie point for each position, in order. A fragment that cannot be matched has a status that says why.
    """
    pair = CommonResolution.of(reference, moving, mapping, options.samplings)
    clusters = clusters_at(pair.moving, pair.moving.from_image(positions), options.fragment_px)
    return in_clusters(Matcher.of(pair, clusters, mapping, options).match(clusters, mapping, workers))


def in_clusters(parts: Sequence[TiePoints]) -> TiePoints:
    """The tie points of several clusters together, each labelled with the number of its cluster."""
    return replace(TiePoints.joined(parts), clusters=np.repeat(np.arange(len(parts)), [len(part) for part in parts]))


@dataclass(frozen=True)
class Cut:
    """Fragments that are ready for an estimator: those of `kept`, each with its window of the reference."""

    kept: np.ndarray
    stack: PairStack
    corners: np.ndarray  # (2, n), of the windows
    window: Box
    levels: np.ndarray  # (2, n): the mean of the reference and of the moving fragment

    def found(self, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where rows of `FIT` put the fragments' origins in the reference, (2, n), and the covariance, (n, 2, 2)."""
        found, covariance = _origins(fits)
        middle = to_index(self.window.middle, self.window)[:, None]
        return self.corners + from_index(middle + found, self.window), covariance[:, ::-1, ::-1]


@dataclass(frozen=True)
class Matcher:
    """What `match` works out once for a pair of images, for callers that match it several times."""

    pair: CommonResolution
    options: MatchOptions
    estimator: Estimator
    noise: tuple[Noise, Noise]
    blur_px: tuple[float, float]

    @classmethod
    def of(cls, pair: CommonResolution, clusters: list[Cluster], mapping: Mapping, options: MatchOptions) -> Matcher:
        """Estimate each image's noise on the ground of these clusters, unless the options give it."""
        estimator = estimator_named(options.estimator)
        if estimator.traits.is_dense:
            message = "%s takes seconds for each of %d fragments; max_fragments sets their number"
            _log.warning(message, options.estimator, count_fragments(clusters))
        blur_px = options.blur_px[0] * pair.reference.blur, options.blur_px[1] * pair.moving.blur
        noise = noise_of_pair(pair, clusters, mapping, options.noise, blur_px, options.speckled)
        return cls(pair, options, estimator, noise, blur_px)

    @property
    def search(self) -> Search:
        """All but its start, which is each fragment's own."""
        nine = self.options.nine_starts or self.estimator.traits.is_dense
        radius_px = 1.0 if nine else float(self.options.search_px)
        return Search((0.0, 0.0, 0.0, 1.0), radius_px, self.options.shift_only, nine)

    @property
    def search_px(self) -> float:
        """How far a fragment is searched, in the reference's own pixels."""
        return self.search.radius_px * self.pair.reference.factor

    def match(self, clusters: list[Cluster], mapping: Mapping, workers: Workers) -> list[TiePoints]:
        """Each cluster's tie points, in the two images' own pixels."""
        per_task = self.estimator.traits.fragments_per_task
        together = math.ceil(per_task * len(clusters) / max(count_fragments(clusters), 1))
        tasks = [clusters[first : first + together] for first in range(0, len(clusters), max(together, 1))]
        found = workers.map("Matching", lambda task: self._match(task, mapping), tasks)
        return [
            points[first:end]
            for task, points in zip(tasks, found, strict=True)
            for first, end in pairwise([0, *accumulate(len(cluster.fragments) for cluster in task)])
        ]

    def _match(self, clusters: list[Cluster], mapping: Mapping) -> TiePoints:
        boxes = np.array([box for each in clusters for box in each.fragments]).T
        offsets = np.array([each.offset for each in clusters for _ in each.fragments]).T
        values = fragment_values(clusters)
        is_odd = (boxes[:2] // values.shape[1]).sum(0) % 2 > 0  # as on a chessboard
        if (staggered := self.pair.staggered) is None or not is_odd.any():
            return self._match_values(values, boxes, offsets, mapping)
        if staggered.moving.is_staggered:
            values[is_odd] = [staggered.moving.read(Box(*box)) for box in boxes.T[is_odd].tolist()]
        matchers = (self, ~is_odd), (replace(self, pair=staggered), is_odd)
        parts = [
            each._match_values(values[own], boxes[:, own], offsets[:, own], mapping)
            for each, own in matchers
            if own.any()
        ]
        return TiePoints.joined(parts)[np.argsort(np.argsort(is_odd, kind="stable"))]

    def _match_values(self, moving: np.ndarray, boxes: np.ndarray, offsets: np.ndarray, mapping: Mapping) -> TiePoints:
        """Whole arrays at a time, as only one thread can run Python. Positions are shaped (2, fragments, ...)."""
        pair, forward = self.pair, self.pair.forward(mapping)
        middles = (boxes[:2] + boxes[2:]) / 2
        offsets = offsets / pair.reference.factor
        own_middles, origins = pair.moving.to_image(middles), forward(middles) + offsets
        points = TiePoints.at(own_middles, placed=mapping.placement(own_middles), groups=classify(moving))
        pixels = boxes[:2, :, None, None] + centres(Box.of(moving.shape))[:, None]
        positions = forward(pixels) + offsets[..., None, None]
        if (relief := mapping.relief) and relief.heights.voids is not None:
            # Heights that were filled in would pass for ground that has moved.
            mapped = relief.mapped(pair.moving.to_image(pixels), pair.reference.to_image(positions))
            origins[:, relief.are_known(mapped).mean((1, 2)) < _LEAST_KNOWN] = np.nan
        if (cut := self.cut(moving, positions, origins)) is None:
            return points
        kept, fits = cut.kept, self.estimator.fit_stack(cut.stack, self.search)
        found, covariance = cut.found(fits)
        points.levels[:, kept], points.reference[:, kept] = cut.levels, pair.reference.to_image(found)
        points.covariance[kept] = covariance * pair.reference.factor**2
        points.hurst[kept], points.correlation[kept] = fits["hurst"], fits["correlation"]
        points.amplitudes[:, kept] = fits["amplitude"].T
        phases = (cut.stack.coordinates[:, ::-1] * (2 * np.pi)).astype(np.float32)
        points.coherence[:, kept] = np.where(np.isnan(found[::-1]), np.nan, np.cos(phases).mean((2, 3)).T)
        points.coherence[:] *= -1 if pair.reference.is_staggered else 1
        starts = pair.reference.to_image(origins[:, kept])
        points.status[kept] = self._screen(points[kept], starts, fits["significance"])
        is_doubtful = points.inliers[kept] & (fits["significance"] < _BEYOND_DOUBT * LEAST_SIGNIFICANCE)
        if (doubtful := kept[is_doubtful]).size:
            is_found = self._found_again(middles[:, doubtful], positions[:, doubtful], found[:, is_doubtful])
            points.status[doubtful[~is_found]] = Status.UNCORRELATED
        return points

    @property
    def reversed(self) -> Matcher:
        """The matcher that cuts its fragments from the reference, and looks for them in the moving image."""
        pair = CommonResolution(self.pair.moving, self.pair.reference, 1 / self.pair.moving_px)
        return replace(self, pair=pair, noise=self.noise[::-1], blur_px=self.blur_px[::-1])

    def _found_again(self, middles: np.ndarray, positions: np.ndarray, found: np.ndarray) -> np.ndarray:
        """Which matches lead back to their fragments, when the reference around them is sought in the moving image.

        The fragments have these `middles` (2, n), and their pixels were expected at `positions` (2, n, rows, cols).
        """
        side = positions.shape[-1]
        corners = np.floor(found - side / 2 + 0.5)
        values = np.array(
            [self.pair.reference.read(Box(*each, *(each + side))) for each in corners.T.astype(int)], float
        )
        slopes = np.stack([np.diff(positions, axis=axis).mean((2, 3)) for axis in (3, 2)], -1).swapaxes(0, 1)

        def back(steps: np.ndarray) -> np.ndarray:
            return np.einsum("nab,bn...->an...", np.linalg.inv(slopes), steps)

        origins = middles + back(found - positions.mean((2, 3)))
        pixels = (corners - found)[..., None, None] + centres(Box(0, 0, side, side))[:, None]
        is_found = np.zeros(len(values), bool)
        if cut := self.reversed.cut(values, origins[..., None, None] + back(pixels), origins):
            again = cut.found(self.estimator.fit_stack(cut.stack, self.search))[0]
            is_found[cut.kept] = np.hypot(*(again - middles[:, cut.kept])) < self.estimator.traits.tolerance_px
        return is_found

    def cut(self, moving: np.ndarray, positions: np.ndarray, origins: np.ndarray) -> Cut | None:
        """Give moving fragments their windows of the reference. All is in pixels as they are matched.

        Args:
            moving: (n, rows, cols) values.
            positions: (2, n, rows, cols): where each of those pixels is expected in the reference.
            origins: (2, n): the same for a point of each fragment, whose position will be found.

        Returns:
            None if no fragment has any of the reference around it.
        """
        mapped = np.isfinite(positions.sum((0, 2, 3)) + origins.sum(0)) & np.isfinite(moving).any((1, 2))
        if not mapped.any():
            return None
        corners, window = self._windows(origins[:, mapped], positions[:, mapped])
        reference = np.array(self._read(corners, window))
        seen = np.isfinite(reference).any((1, 2))
        kept, corners, reference = np.flatnonzero(mapped)[seen], corners[:, seen], reference[seen].astype(float)
        if not kept.size:
            return None
        # The pixels' own positions carry the rotation, scale and distortion, so only a small change is left to find.
        coordinates = (positions[:, kept] - origins[:, kept, None, None])[::-1].swapaxes(0, 1)
        shifts = to_index(window.middle, window)[:, None] - to_index(origins[:, kept] - corners, window)
        starts = np.column_stack([*shifts, np.zeros(kept.size), np.ones(kept.size)])
        levels = np.array([np.nanmean(each, (1, 2)) for each in (reference, moving[kept])])
        noise = np.transpose([each.variance(level) for each, level in zip(self.noise, levels, strict=True)])
        blur_px = self.blur_px[0], self.blur_px[1] * self.pair.scale
        stack = PairStack(reference, moving[kept], coordinates, noise, blur_px, starts)
        return Cut(kept, stack, corners, window, levels)

    def _screen(self, points: TiePoints, starts: np.ndarray, significance: np.ndarray) -> np.ndarray:
        """The status of each match by itself, before it is compared with the others."""
        travelled, variances = np.abs(points.reference - starts).max(0), points.variances
        definite, variance = variances.prod(0) > 1.000001 * points.covariance[:, 0, 1] ** 2, variances.sum(0)
        status = np.full(len(points), Status.INLIER, object)
        status[travelled > self.search_px + 0.5] = Status.OUT_OF_RANGE
        is_precise = definite & (variance > 0) & (variance < (_MOST_BOUND_PX * self.pair.pixel_px) ** 2)
        status[~is_precise] = Status.IMPRECISE
        status[significance < LEAST_SIGNIFICANCE] = Status.UNCORRELATED
        status[np.isnan(travelled)] = Status.NO_TEXTURE
        return status

    def _windows(self, origins: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, Box]:
        """The corner of each fragment's part of the reference, and one size that serves them all."""
        if side := self.options.ref_fragment_px:
            return np.floor(origins - side / 2 + 0.5).astype(int), Box(0, 0, side, side)
        margin = math.ceil(self.search.radius_px) + _SURROUND
        corners = np.floor(positions.min((2, 3))).astype(int) - margin
        return corners, Box.around(np.column_stack([np.zeros(2), positions.max((2, 3)) + margin - corners]))

    def _read(self, corners: np.ndarray, window: Box) -> list[np.ndarray]:
        """Windows that lie close together come in one read. The others are parted at their widest gap."""
        (rows, cols), first = window.shape, corners.min(1)
        box = Box(*first.tolist(), *(corners.max(1) + window[2:]).tolist())
        if box.area > _MOST_READ * window.area * corners.shape[1]:
            parts = np.split(corners, [1 + np.abs(np.diff(corners)).max(0).argmax()], 1)
            return [each for part in parts for each in self._read(part, window)]
        values = self.pair.reference.read(box)
        return [values[top : top + rows, left : left + cols] for left, top in (corners.T - first).tolist()]


def _origins(fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the moving fragments' origins lie in (t, s), by Eq. 1 inverted, and the covariance of each."""
    dt, ds, alpha, dr = (RADIANS * fits["rst"]).T
    cos, sin = np.cos(alpha) / dr, np.sin(alpha) / dr
    t, s = sin * ds - cos * dt, -sin * dt - cos * ds
    slopes = np.array([[-cos, sin, -s, -t / dr], [-sin, -cos, t, -s / dr]]).transpose(2, 0, 1) * RADIANS
    return np.array([t, s]), slopes @ fits["covariance"] @ slopes.transpose(0, 2, 1)
