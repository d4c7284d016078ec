"""The fallback where features fail: tiles of one image, tried in the other at every shift, angle and scale."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, product

import cv2
import numpy as np
from scipy import fft

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.orientation import agreements, orientation, spectra
from fbmreg.coarse_stage.overviews import Overviews
from fbmreg.geometry.image import ArrayImage, LoadedView, View, sample
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import Polynomial

_TILE = 112  # across; a scale error of 2.5%, or half a step of angle, moves its rim by just over a pixel
_STEP_DEG = 2.5
_NEAR_DEG = 5.0
_TILES = 5  # at each resolution
_DARK_SHARE = 0.7
_DETAIL_PX = 5
_SCALES = [1.05**power for power in (-3, -2, -1, 1, 2, 3)]
_BUDGET = 90e6  # pixels of search window times poses, at each resolution: a few seconds
_MOST_COST = 700e6  # the same, for one tile

Pose = tuple[float, float]  # an angle in degrees, and a scale


def search_area(overviews: Overviews, workers: Workers) -> Iterator[np.ndarray]:
    """2×3 affines from the placed moving image to the reference overview, the cheapest to find first."""
    every = np.arange(-90, 90, _STEP_DEG)  # each stands for its opposite too
    areas = [np.isfinite(view.values).sum() for view in (overviews.reference, overviews.placed)]
    # Tiles come from the image that covers less ground, as only they are sure to be in the other.
    swapped = areas[0] < 0.5 * areas[1]
    within, tiled = (overviews.placed, overviews.reference) if swapped else (overviews.reference, overviews.placed)
    whole = math.sqrt(areas[0 if swapped else 1]) / _TILE
    factors = sorted({max(round(whole / 2**halvings), 1) for halvings in range(4)}, reverse=True)
    unscaled = [[(angle, 1.0) for angle in every[(np.abs(every) <= _NEAR_DEG) == near]] for near in (True, False)]
    scaled = [(angle, scale) for angle in every for scale in _SCALES]
    # Other scales cost several times as much, so they come last, and only where the images are small.
    for factor, poses in [*product(factors, unscaled), *product(factors[:2], [scaled])]:
        for matrix in _search_level(within, tiled, overviews.reach, factor, poses, workers):
            yield np.linalg.inv(np.vstack([matrix, [0, 0, 1]]))[:2] if swapped else matrix


def _search_level(
    within: LoadedView, tiled: LoadedView, reach: float, factor: int, poses: list[Pose], workers: Workers
) -> Iterator[np.ndarray]:
    reference, moving = (View(view, view.box, factor).loaded() for view in (within, tiled))
    if not reference.box.area or not moving.box.area:
        return
    middle = reference.from_image(within.from_image(tiled.part.middle))
    spent = 0
    for centre in _tile_centres(moving):
        radius = np.hypot(*(centre - moving.box.middle)) + reach / factor + _TILE / 2
        window = Box.around(middle, radius).within(reference.box)
        cost = window.grown(_TILE // 4).area * len(poses)
        if window.area and spent < _BUDGET and cost < _MOST_COST:
            spent += cost
            matrix = _best_pose(reference.read(window), moving, centre, poses, workers)
            matrix[:, 2] = (matrix[:, 2] + window.corner) * factor
            yield matrix


def _tile_centres(moving: LoadedView) -> Iterator[np.ndarray]:
    """Positions with the most clear pixels around them, apart from each other, the central ones first."""
    valid, positions = np.isfinite(moving.values), centres(moving.box)
    if not valid.any():
        return
    # Cloud is bright, and what is bright without being cloud still counts for something.
    clear = np.where(moving.values > np.quantile(moving.values[valid], _DARK_SHARE), 0.25, valid).astype(np.float32)
    filled = cv2.blur(clear, (_TILE * 3 // 4,) * 2, borderType=cv2.BORDER_CONSTANT)
    filled *= cv2.blur(valid.astype(np.float32), (_TILE, _TILE), borderType=cv2.BORDER_CONSTANT)
    merit = filled - 0.1 * np.hypot(*(positions - moving.box.middle[:, None, None])) / max(valid.shape)
    for _ in range(_TILES):
        best = np.unravel_index(merit.argmax(), merit.shape)
        if not merit[best] > 0.4 * filled.max():
            return
        centre = positions[:, best[0], best[1]]
        yield centre
        merit[np.hypot(*(positions - centre[:, None, None])) < 0.7 * _TILE] = -1


def _best_pose(
    window: np.ndarray, moving: LoadedView, centre: np.ndarray, poses: list[Pose], workers: Workers
) -> np.ndarray:
    half = _TILE // 2
    size = tuple(fft.next_fast_len(side + half, True) for side in window.shape)
    spectrum = spectra(orientation(window, _DETAIL_PX), size)
    offsets = centres(Box(-half, -half, half, half))
    offsets[:, np.hypot(*offsets) > half] = np.nan
    source = ArrayImage(moving.values)

    def both_ways(pose: Pose) -> list[tuple[float, np.ndarray]]:
        angle, scale = pose
        cos, sin = scale * math.cos(math.radians(angle)), scale * math.sin(math.radians(angle))
        rotation, best = np.array([[cos, -sin], [sin, cos]]), []
        tile = orientation(
            sample(source, Polynomial.affine(np.column_stack([rotation.T / scale**2, centre]))(offsets)), _DETAIL_PX
        )
        both = agreements(spectrum, spectra(tile, size), size)
        for scores, linear, to_middle in zip(both, (rotation, -rotation), (half, 1 - half), strict=True):
            row, col = np.unravel_index(scores.argmax(), scores.shape)
            found = np.array([(col + to_middle) % size[1], (row + to_middle) % size[0]])
            best.append((float(scores[row, col]), np.column_stack([linear, found - linear @ centre])))
        return best

    return max(chain.from_iterable(workers.map("Searching", both_ways, poses)), key=lambda each: each[0])[1]
