"""Breaks in the field, as at a fault: windows that hold a straight step, fitted where the smooth field has a ridge.

On weak ground, a window that crosses a small step misfits too little to show it, and so spreads it over its whole
width. A long piece of the step holds far more evidence. So a plane and a step are fitted to it, for many directions,
positions and widths of the step, and averaged by their likelihoods. That replaces the smooth field if it fits better.
"""

import math
from itertools import chain, product
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.flow import bilinear
from fbmreg.geometry.pixels import Box
from fbmreg.tracking.windows import MISFIT, Blocks, field_of_sums

# Lengths are in blocks.
_REACH, _STRIDE = 6, 4  # of a window from its middle, and between windows
# The steps that are tried, by how they differ from the ridge. The wider ones stand for a narrow shear zone.
_TURNS, _OFFSETS, _WIDTHS = np.array(
    list(product(np.radians(np.arange(-18, 19, 6)), np.arange(-2.5, 2.6, 1 / 3), (1, 3, 6)))
).T[..., None]
_CLEAR = 5  # standard errors of the field, by which a ridge's slope must rise over a window's reach
_NEGLIGIBLE = 1e-3  # of the best step's likelihood
_TERMS = 8  # of a plane and a step, on both axes
_AT_ONCE = 64  # windows that a thread takes


class _Ridge(NamedTuple):
    col: int
    row: int
    angle: float  # of its normal, from the columns' axis towards the rows'


def sharpen_breaks(blocks: Blocks, field: np.ndarray, workers: Workers) -> None:
    """Change a field (4, rows, cols), as `fit_field` gives it, where steps fit the blocks' evidence better."""
    ridges = _ridges(field)
    tasks = [ridges[first : first + _AT_ONCE] for first in range(0, len(ridges), _AT_ONCE)]
    fits = workers.map("Fitting breaks", lambda some: [_window(blocks, field, each) for each in some], tasks)
    if found := [each for each in chain.from_iterable(fits) if each is not None]:
        indices, moments = (np.concatenate(each, -1) for each in zip(*found, strict=True))
        (rows, cols), which = np.unique(indices, axis=1, return_inverse=True)
        field[:, rows, cols] = field_of_sums(np.array([np.bincount(which.ravel(), each) for each in moments]))


def _ridges(field: np.ndarray) -> list[_Ridge]:
    """The places where the field is steeper than just beside them, and far steeper than a window's reach away."""
    across = [np.nan_to_num(cv2.Sobel(each, cv2.CV_32F, 1, 0, scale=1 / 8), copy=False) for each in field[:2]]
    down = [np.nan_to_num(cv2.Sobel(each, cv2.CV_32F, 0, 1, scale=1 / 8), copy=False) for each in field[:2]]
    slopes = np.sqrt(sum(each**2 for each in (*across, *down)))
    rows, cols = _steepest_of_squares(slopes)
    is_clear = slopes[rows, cols] * _REACH > _CLEAR * np.sqrt(field[2:, rows, cols].mean(0))
    rows, cols = rows[is_clear], cols[is_clear]
    xx, xy, yy = (
        cv2.blur(first[0] * second[0] + first[1] * second[1], (_REACH + 1,) * 2)[rows, cols]
        for first, second in ((across, across), (across, down), (down, down))
    )
    angles = np.arctan2(2 * xy, xx - yy) / 2
    middles, normals = np.array([cols, rows]), np.array([np.cos(angles), np.sin(angles)])
    near, far = (
        np.maximum(*(bilinear(slopes, middles + side * reach * normals) for side in (-1, 1)))
        for reach in (1, _REACH - 1)
    )
    is_ridge = slopes[rows, cols] > np.maximum(0.9 * near, 2 * far)
    return list(map(_Ridge, *(each[is_ridge].tolist() for each in (cols, rows, angles))))


def _steepest_of_squares(slopes: np.ndarray) -> np.ndarray:
    """(2, n): a row and a column in each square of a stride's side."""
    padded = np.pad(slopes, [(0, -side % _STRIDE) for side in slopes.shape])
    squares = padded.reshape(-1, _STRIDE, padded.shape[1] // _STRIDE, _STRIDE).swapaxes(1, 2)
    within = np.divmod(squares.reshape(*squares.shape[:2], -1).argmax(-1), _STRIDE)
    return (np.indices(squares.shape[:2]) * _STRIDE + within).reshape(2, -1)


def _window(blocks: Blocks, field: np.ndarray, ridge: _Ridge) -> tuple[np.ndarray, np.ndarray] | None:
    """The (2, n) rows and columns that it predicts; and (5, n) a weight times 1, the displacement and its square."""
    whole = Box.of(blocks.trust.shape)
    box = Box(ridge.col, ridge.row, ridge.col + 1, ridge.row + 1).grown(_REACH).within(whole)
    at = np.array(np.nonzero(np.isfinite(field[0, *box.slices_in(whole)]))) + np.array([[box.top], [box.left]])
    trust = blocks.trust[*at]
    if trust.sum() < (2 * _REACH + 1) ** 2 / 4:
        return None
    weights = (blocks.information[:, *at] * trust)[[0, 1, 1, 2]].T.reshape(-1, 2, 2).astype(float)
    seen = blocks.displacement[:, *at].T.astype(float)
    misses = seen - field[:2, *at].T
    x, y = at[1] - ridge.col, at[0] - ridge.row
    to_beat = float(np.einsum("na,nab,nb->", misses, weights, misses))
    if (moments := _fit_steps(x, y, ridge.angle, seen, weights, 2 * trust.sum() - _TERMS, to_beat)) is None:
        return None
    say = _STRIDE - np.abs(y * math.cos(ridge.angle) - x * math.sin(ridge.angle))  # falls along the ridge
    return at[:, say > 0], (np.concatenate([np.ones((1, len(x))), moments]) * say)[:, say > 0]


def _fit_steps(
    x: np.ndarray, y: np.ndarray, angle: float, seen: np.ndarray, weights: np.ndarray, freedom: float, to_beat: float
) -> np.ndarray | None:
    """(4, n): the expected displacement and its expected square, from what was seen (n, 2) with weights (n, 2, 2).

    None unless a step leaves a smaller sum of squares than `to_beat`.
    """
    plane = (np.array([np.ones(len(x)), x, y]).T[:, None, :, None] * np.eye(2)[:, None]).reshape(-1, 2, 6)
    weighted = weights @ plane
    inverse = np.linalg.inv(plane.reshape(-1, 6).T @ weighted.reshape(-1, 6) + 1e-6 * np.eye(6))
    flat = plane @ (inverse @ np.einsum("nap,na->p", weighted, seen))
    scores = (weights @ (seen - flat)[..., None])[..., 0]

    # Each step is fitted to what the plane leaves, less what a plane can do of that step.
    lines = np.hstack([np.cos(angle + _TURNS), np.sin(angle + _TURNS), -_OFFSETS]) / _WIDTHS
    sides = np.clip(lines @ np.array([x, y, np.ones(len(x))]), -0.5, 0.5)
    shared = (sides @ weighted.reshape(len(x), -1)).reshape(-1, 2, 6)
    absorbed = (shared.reshape(-1, 6) @ inverse).reshape(shared.shape)
    own = sides**2 @ weights.reshape(-1, 4) - np.einsum("sap,sbp->sab", absorbed, shared).reshape(-1, 4)
    first, mixed, _, second = own.T + 1e-6 * np.eye(2).reshape(4, 1)
    covariances = (np.array([[second, -mixed], [-mixed, first]]) / (first * second - mixed**2)).T
    pulls = sides @ scores
    slips = np.einsum("sab,sb->sa", covariances, pulls)
    squares = np.sum(scores * (seen - flat)) - np.sum(slips * pulls, 1)
    if not (least := squares.min()) < to_beat:
        return None

    # Neighbouring blocks share a part of their errors, so the root of the likelihood is taken.
    odds = np.exp((least - squares) / (4 * max(least / freedom, 1)))
    kept = np.flatnonzero(odds > _NEGLIGIBLE)
    odds = odds[kept] / odds[kept].sum()
    tilts = np.einsum("sap,sa->sp", absorbed[kept], slips[kept]) @ plane.reshape(-1, 6).T
    values = flat + sides[kept, :, None] * slips[kept, None] - tilts.reshape(len(kept), -1, 2)  # (steps, n, 2)
    best = sides[squares.argmin(), :, None, None] * np.eye(2) - plane @ absorbed[squares.argmin()].T
    variances = np.sum(plane @ inverse * plane, -1) + np.sum(best @ covariances[squares.argmin()] * best, -1)
    misfit = MISFIT * max(least - freedom - math.sqrt(2 * freedom), 0) / np.trace(weights.sum(0))
    return np.hstack([np.tensordot(odds, values, 1), np.tensordot(odds, values**2, 1) + variances + misfit]).T
