"""Breaks in the field, as at a fault: windows that hold a straight step, fitted where the smooth field has a ridge.

On weak ground, a window that crosses a small step misfits too little to show it, and so spreads it over its whole
width. A long piece of the step holds far more evidence. So a plane and a step are fitted to it, for many directions,
positions and widths of the step, and averaged by their likelihoods. That replaces the smooth field if it fits better.
"""

import math
from itertools import product

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.flow import bilinear
from fbmreg.tracking.windows import MISFIT, Blocks

# In blocks.
_REACH, _STRIDE = 6, 4  # of a window from its middle, and between windows
_TURNS, _OFFSETS, _WIDTHS = np.array(
    list(product(np.radians(np.arange(-18, 19, 6)), np.arange(-2.5, 2.6, 1 / 3), (1, 3, 6)))
).T[..., None]
_CLEAR = 5  # standard errors of the field, by which it must rise across a window's middle
_NEGLIGIBLE = 1e-3  # of the best step's likelihood


def sharpen_breaks(blocks: Blocks, field: np.ndarray, workers: Workers) -> None:
    """Change a field (4, rows, cols), as `fit_field` gives it, where steps fit the blocks' evidence better."""
    sums: dict[tuple[int, int], np.ndarray] = {}
    ridges = np.array_split(found := _ridges(field), 1 + len(found) // 64)
    for fits in workers.map("Fitting breaks", lambda some: [_fit(blocks, field, *each) for each in some], ridges):
        for rows, cols, moments in filter(None, fits):
            for at, each in zip(zip(rows.tolist(), cols.tolist(), strict=True), moments.T, strict=True):
                sums[at] = sums.get(at, 0) + each
    if sums:
        (rows, cols), total = np.transpose(list(sums)), np.transpose(list(sums.values()))
        means = total[1:] / total[0]
        field[:, rows, cols] = np.concatenate([means[:2], np.maximum(means[2:] - means[:2] ** 2, 0)])


def _ridges(field: np.ndarray) -> np.ndarray:
    """(n, 3): the column, the row and the normal's angle of places where the field is far steeper than on both sides."""
    across, down = (
        [cv2.Sobel(each, cv2.CV_32F, *order, scale=1 / 8) for each in field[:2]]
        for order in np.eye(2, dtype=int).tolist()
    )
    xx, xy, yy = (np.nan_to_num(a[0] * b[0] + a[1] * b[1]) for a, b in ((across, across), (across, down), (down, down)))
    slopes = np.sqrt(xx + yy)
    padded = np.pad(slopes, [(0, -side % _STRIDE) for side in slopes.shape])
    squares = padded.reshape(-1, _STRIDE, padded.shape[1] // _STRIDE, _STRIDE).swapaxes(1, 2)
    steepest = np.divmod(squares.reshape(*squares.shape[:2], -1).argmax(-1), _STRIDE)
    rows, cols = (np.indices(squares.shape[:2]) * _STRIDE + steepest).reshape(2, -1)
    is_clear = slopes[rows, cols] * _REACH > _CLEAR * np.sqrt(field[2:, rows, cols].sum(0) / 2)
    rows, cols = rows[is_clear], cols[is_clear]
    xx, xy, yy = (cv2.blur(each, (_REACH + 1,) * 2)[rows, cols] for each in (xx, xy, yy))
    angles = np.arctan2(2 * xy, xx - yy) / 2
    middles, normals = np.array([cols, rows]), np.array([np.cos(angles), np.sin(angles)])
    near, far = (
        np.max([bilinear(slopes, middles + side * reach * normals) for side in (-1, 1)], 0) for reach in (1, _REACH - 1)
    )
    own = slopes[rows, cols]
    return np.column_stack([cols, rows, angles])[(own > 2 * far) & (own > 0.9 * near)]


def _fit(
    blocks: Blocks, field: np.ndarray, col: float, row: float, angle: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The rows and columns of a window's blocks, and (5, n): a weight, times 1, the displacement and its mean square."""
    axes = (
        np.arange(max(at - _REACH, 0), min(at + _REACH + 1, side), dtype=int)
        for at, side in zip((row, col), blocks.trust.shape, strict=True)
    )
    rows, cols = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
    is_known = np.isfinite(field[0, rows, cols])
    rows, cols = rows[is_known], cols[is_known]
    x, y, trust = cols - col, rows - row, blocks.trust[rows, cols]
    if (freedom := 2 * trust.sum() - 8) < (2 * _REACH) ** 2 / 2:
        return None
    weights = (blocks.information[:, rows, cols] * trust)[[0, 1, 1, 2]].T.reshape(-1, 2, 2).astype(float)
    # From the smooth field's middle, so that the sums of squares stay small.
    level = field[:2, rows, cols].mean(1)
    seen, smooth = (each[:2, rows, cols].T - level for each in (blocks.displacement, field))

    plane = np.kron(np.array([np.ones(len(x)), x, y]).T[:, None], np.eye(2))  # (n, 2, 6)
    weighted = weights @ plane
    inverse = np.linalg.inv(np.einsum("nap,naq->pq", plane, weighted) + 1e-6 * np.eye(6))
    flat = plane @ (inverse @ np.einsum("nap,na->p", weighted, seen))
    scores = (weights @ (seen - flat)[..., None])[..., 0]

    # Each step, less what a plane can do of it.
    sides = np.clip((x * np.cos(angle + _TURNS) + y * np.sin(angle + _TURNS) - _OFFSETS) / _WIDTHS, -0.5, 0.5)
    shared = (sides @ weighted.reshape(len(x), -1)).reshape(-1, 2, 6)
    own = (sides**2 @ weights.reshape(-1, 4)).reshape(-1, 2, 2) - shared @ inverse @ shared.swapaxes(1, 2)
    covariances, pulls = np.linalg.inv(own + 1e-6 * np.eye(2)), sides @ scores
    slips = (covariances @ pulls[..., None])[..., 0]
    squares = np.sum(scores * (seen - flat)) - np.sum(slips * pulls, 1)
    if not squares.min() < np.einsum("na,nab,nb->", seen - smooth, weights, seen - smooth):
        return None

    # Neighbouring blocks share a part of their errors, so the likelihood is taken to a lower power.
    odds = np.exp((squares.min() - squares) / (4 * max(squares.min() / freedom, 1)))
    kept = np.flatnonzero(odds > _NEGLIGIBLE)
    odds = odds[kept] / odds[kept].sum()
    designs = sides[kept, :, None, None] * np.eye(2) - plane @ (inverse @ shared[kept].swapaxes(1, 2))[:, None]
    values = flat + level + (designs @ slips[kept, None, :, None])[..., 0]  # (steps, n, 2)
    best = odds.argmax()
    variances = np.sum(plane @ inverse * plane, -1) + np.sum(
        designs[best] @ covariances[kept[best]] * designs[best], -1
    )
    misfit = MISFIT * max(squares.min() - freedom - math.sqrt(2 * freedom), 0) / np.trace(weights.sum(0))
    moments = [
        np.ones((1, len(x))),
        np.tensordot(odds, values, 1).T,
        (np.tensordot(odds, values**2, 1) + variances + misfit).T,
    ]
    along = np.abs(y * math.cos(angle) - x * math.sin(angle))
    is_inner = along < _STRIDE
    return rows[is_inner], cols[is_inner], (np.concatenate(moments) * (_STRIDE - along))[:, is_inner]
