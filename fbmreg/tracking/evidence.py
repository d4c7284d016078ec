"""What each block of 4 × 4 reference pixels says of its own displacement.

MLfBm's likelihood is a product over pixels. Once a fragment has been fitted, its score and its information can be
summed over any part of it. So each pixel is matched once, and windows of any size and shape are made afterwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.mlfbm.fast import estimate_pixels
from fbmreg.fine_stage.matching import LEAST_SIGNIFICANCE, Matcher
from fbmreg.geometry.image import View
from fbmreg.geometry.pixels import Box, Transform, along, centres
from fbmreg.geometry.transforms import jacobian

BLOCK = 4  # pixels a side
TILE = 64  # blocks a side that a thread takes at once

_LEAST_VALID = 0.25  # share of a fragment's pixels
_CONFIRMING_PX, _UNEXPECTED_SIGNIFICANCE = 1.0, 6.0  # a match farther than that from its start must be this clear
_MOST_SHEAR = 2.0  # a start that scatters a fragment over more than this many times its side tears it apart
_HYSTERESIS = 0.03  # of a correlation
_RIDGE = 1e-3  # keeps a block along an edge solvable, in 1/px²


@dataclass(frozen=True)
class Evidence:
    """Arrays over the blocks of a region. Lengths are in the reference's pixels as they are matched.

    Attributes:
        displacement: (2, rows, cols), along columns and rows. Each block's own estimate.
        information: (3, rows, cols). The inverse of its covariance: columns, mixed, and rows. Zero if nothing matched.
        likeness: (3, rows, cols). The sums of predicted × observed, predicted² and observed² over its pixels.
        has_pixels: (rows, cols). Whether the reference holds data there.
        is_seen: (rows, cols). Whether the moving image held data where a fragment over it was sought.
        is_textured: (rows, cols). Whether a fragment over it had texture in both images.
    """

    displacement: np.ndarray
    information: np.ndarray
    likeness: np.ndarray
    has_pixels: np.ndarray
    is_seen: np.ndarray
    is_textured: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, int]) -> Evidence:
        displacement, information, likeness = (np.zeros((count, *shape), np.float32) for count in (2, 3, 3))
        has_pixels, is_seen, is_textured = (np.full(shape, value) for value in (True, False, False))
        return cls(displacement, information, likeness, has_pixels, is_seen, is_textured)

    @property
    def is_matched(self) -> np.ndarray:
        return self.information[0] > 0

    def correlation(self, side: int) -> np.ndarray:
        """Between what the moving image predicts and what the reference holds, in so many blocks a side around each."""
        mixed, predicted, observed = (cv2.blur(each, (side, side)) for each in self.likeness)
        return mixed / np.sqrt(np.abs(predicted * observed) + 1e-12)


class _Found(NamedTuple):
    """Of fragments: the rows and the columns of their blocks, and for each block what `Evidence` holds."""

    blocks: tuple[np.ndarray, np.ndarray]
    is_accepted: np.ndarray
    is_textured: np.ndarray
    displacement: np.ndarray
    information: np.ndarray
    likeness: np.ndarray
    shift: np.ndarray  # (2, n), of each fragment from its start


@dataclass(frozen=True)
class Tracker:
    """Matches fragments of the reference in the moving image.

    Attributes:
        matcher: With the images' roles swapped, so that it cuts its fragments from the reference.
        to_moving: The registration on still ground, between the pixels of the two images as they are matched.
        region: The part of the reference that is tracked, in whole blocks.
        error_factor: The real errors of this pair's matches, over the estimator's bound.
        sign: Of the correlation, where it is the same all over the pair, and else 0. Crests fit troughs by the other.
    """

    matcher: Matcher
    to_moving: Transform
    region: Box
    error_factor: float = 1.0
    sign: int = 0

    @property
    def reference(self) -> View:
        """The reference as it is matched."""
        return self.matcher.pair.moving

    @property
    def blocks(self) -> Box:
        return Box.of(tuple(side // BLOCK for side in self.region.shape))

    def to_pixels(self, blocks: np.ndarray) -> np.ndarray:
        return blocks * BLOCK + along(self.region.corner, blocks)

    def match(
        self,
        evidence: Evidence,
        start: np.ndarray,
        tried: np.ndarray,
        corners: np.ndarray,
        side: int,
        search_px: int,
        workers: Workers,
    ) -> None:
        """Match fragments, and enter those that are accepted in the evidence.

        Args:
            evidence: What is known so far.
            start: (2, rows, cols): the displacement of each block to search from. It deforms the fragments.
            tried: (2, rows, cols), in which to note the displacement at which each block was matched, or sought.
            corners: (2, n): the first block of each fragment. They must not overlap.
            side: Of a fragment, in blocks.
            search_px: How far to search from the start.
            workers: The threads to match on.
        """
        options = replace(self.matcher.options, search_px=search_px)
        tracker = replace(self, matcher=replace(self.matcher, options=options))
        tiles = np.maximum(corners, 0) // TILE
        keys = tiles[1] * self.blocks.right + tiles[0]
        order = np.argsort(keys, kind="stable")
        tasks = np.split(corners[:, order], np.flatnonzero(np.diff(keys[order])) + 1, 1) if order.size else []
        for blocks, has_pixels, found in workers.map("Tracking", lambda task: tracker._match(start, task, side), tasks):
            inside = self._holds(blocks)
            rows, cols = (each[inside] for each in blocks)
            evidence.has_pixels[rows, cols] = has_pixels[inside]
            tried[:, rows, cols] = start[:, rows, cols]
            if found:
                self._enter(evidence, found, start, tried)

    def _holds(self, blocks: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return self.blocks.holds(np.array(blocks[::-1]))

    def _enter(self, evidence: Evidence, found: _Found, start: np.ndarray, tried: np.ndarray) -> None:
        """A block takes the new match unless its old one is clearly the more alike, as across a fault."""
        inside = self._holds(found.blocks)
        rows, cols = (np.clip(each, 0, count - 1) for each, count in zip(found.blocks, self.blocks.shape, strict=True))
        evidence.is_seen[rows[inside], cols[inside]] = True
        textured = inside & found.is_textured[:, None, None]
        evidence.is_textured[rows[textured], cols[textured]] = True
        accepted = inside & found.is_accepted[:, None, None]
        shifts = np.broadcast_to(found.shift[..., None, None], found.displacement.shape)
        tried[:, rows[accepted], cols[accepted]] += shifts[:, accepted]
        new, old = (_local_correlation(each * inside) for each in (found.likeness, evidence.likeness[:, rows, cols]))
        taken = accepted & (new > old - _HYSTERESIS)
        at = np.s_[:, rows[taken], cols[taken]]
        evidence.displacement[at] = found.displacement[:, taken] + start[at]
        evidence.information[at], evidence.likeness[at] = found.information[:, taken], found.likeness[:, taken]

    def _match(
        self, start: np.ndarray, corners: np.ndarray, side: int
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, _Found | None]:
        cols, rows = corners[:, :, None, None] + np.indices((side, side))[::-1, None]
        values, positions = self._fragments(start, corners, side)
        has_pixels = _block_sums(np.isfinite(values)) > BLOCK**2 / 2
        spread = np.ptp(positions, axis=(2, 3)).max(0) / self.matcher.pair.scale
        usable = np.flatnonzero((has_pixels.mean((1, 2)) >= _LEAST_VALID) & (spread < (1 + _MOST_SHEAR) * side * BLOCK))
        origins = positions[:, usable].mean((2, 3))
        # How a step in the reference shows in the moving image.
        slope = jacobian(self.to_moving, self.to_pixels(corners.mean(1) + side / 2), TILE * BLOCK)
        if (cut := self.matcher.cut(values[usable], positions[:, usable], origins)) is None or np.isnan(slope).any():
            return (rows, cols), has_pixels, None
        kept, (fits, pixels) = usable[cut.kept], estimate_pixels(cut.stack, self.matcher.search)
        found, covariance = cut.found(fits)
        travel = np.nan_to_num(found - origins[:, cut.kept])
        shift = np.linalg.solve(slope, travel)
        needed = np.where(np.hypot(*travel) < _CONFIRMING_PX, LEAST_SIGNIFICANCE, _UNEXPECTED_SIGNIFICANCE)
        is_accepted = (fits["significance"] >= needed) & (np.abs(travel).max(0) <= self.matcher.search.radius_px + 0.5)
        is_accepted &= np.linalg.eigvalsh(np.nan_to_num(covariance))[:, 0] > 0
        is_accepted &= fits["correlation"] * self.sign >= 0
        pixels[~is_accepted] = 0
        steps, information, likeness = _by_block(pixels, slope)
        information /= self.error_factor**2
        is_textured = np.isfinite(fits["significance"])
        blocks, steps = (rows[kept], cols[kept]), steps + shift[..., None, None]
        return (rows, cols), has_pixels, _Found(blocks, is_accepted, is_textured, steps, information, likeness, shift)

    def _fragments(self, start: np.ndarray, corners: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Their values, (n, rows, cols), and where the start puts each in the moving image, (2, n, rows, cols)."""
        box = Box.around(np.column_stack([corners, corners + side]).astype(float), 1)
        rows, cols = (np.clip(np.arange(box[k], box[k + 2]), 0, self.blocks[k + 2] - 1) for k in (1, 0))
        nodes = self.to_moving(self.to_pixels(centres(box)) + start[:, rows[:, None], cols])
        enlarged = (cv2.resize(each, None, fx=BLOCK, fy=BLOCK, interpolation=cv2.INTER_LINEAR) for each in nodes)
        positions = np.array(list(enlarged))
        values = self.matcher.pair.moving.read(Box.around(self.to_pixels(np.reshape(box, (2, 2)).T.astype(float))))
        left, top = (corners - np.array(box[:2])[:, None]) * BLOCK
        windows = (sliding_window_view(each, (side * BLOCK,) * 2, (-2, -1)) for each in (values, positions))
        return next(windows)[top, left].astype(float), next(windows)[:, top, left]


def _local_correlation(likeness: np.ndarray) -> np.ndarray:
    """Of each block of some fragments, (3, n, rows, cols), with a little of its neighbours in the same fragment."""
    offsets = np.arange(likeness.shape[-1])
    kernel = np.maximum(1 - 0.6 * np.abs(offsets - offsets[:, None]), 0).astype(np.float32)
    mixed, predicted, observed = kernel @ likeness @ kernel
    return mixed / np.sqrt(predicted * observed + 1e-12)


def _block_sums(values: np.ndarray) -> np.ndarray:
    """Over the last two axes."""
    adding = np.eye(values.shape[-1] // BLOCK, dtype=np.float32).repeat(BLOCK, 1)
    return adding @ values.astype(np.float32, copy=False) @ adding.T


def _by_block(pixels: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each block's step from its fragment's match, its information and its likeness, shaped (..., n, rows, cols)."""
    error, by_dt, by_ds, predicted, observed = np.moveaxis(pixels, -1, 0)
    # Δt and Δs run against the fragment's position in the moving image.
    (a, b), (c, d) = slope.tolist()
    across, down = -(by_ds * a + by_dt * c), -(by_ds * b + by_dt * d)
    information = _block_sums(np.array([across * across, across * down, down * down])).astype(float)
    score = -_block_sums(np.array([across * error, down * error])).astype(float)
    # The terms are those of the climb's last step but one. Together, the blocks must say what the fragment does.
    steps = _solved(information, score) - _solved(*(each.sum((2, 3), keepdims=True) for each in (information, score)))
    likeness = _block_sums(np.array([predicted * observed, predicted * predicted, observed * observed]))
    return steps, information, likeness


def _solved(information: np.ndarray, score: np.ndarray) -> np.ndarray:
    first, mixed, second = information[0] + _RIDGE, information[1], information[2] + _RIDGE
    determinant = first * second - mixed**2
    return np.array([second * score[0] - mixed * score[1], first * score[1] - mixed * score[0]]) / determinant
