"""What a tie point's neighbours say of it."""

import math

import numpy as np
from scipy.spatial import cKDTree

NEIGHBOURS = 8
BESIDE = 12  # the points that count as beside one, where a group is judged

_RIDGE = 1e-7
_BACKED = 0.3  # the neighbours' residual, as a share of a point's own
_FLATTER = 0.5  # the share of the neighbours' scatter that a plane may leave, if it is to count


def nearest(positions: np.ndarray, asked: np.ndarray, count: int) -> np.ndarray:
    """Indices (asked, count) of the positions nearest to each one asked for, the nearest first."""
    return cKDTree(positions.T).query(asked.T, range(1, count + 1))[1]


def neighbours(positions: np.ndarray) -> np.ndarray:
    return nearest(positions, positions, min(NEIGHBOURS + 1, positions.shape[1]))[:, 1:]


def pitch_of(positions: np.ndarray) -> float:
    """The usual distance from one of two or more positions to the nearest other."""
    return float(np.median(np.hypot(*(positions - positions[:, nearest(positions, positions, 2)[:, 1]]))))


def borne_out(positions: np.ndarray, residuals: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Which residuals agree with most of their neighbours', and each less what those predict for it."""
    near = neighbours(positions)
    around = residuals[:, near]
    local = np.median(around, axis=-1)
    scatter = np.median(np.hypot(*(around - local[..., None])), axis=-1)
    # On a slope, a point at the edge has all its neighbours on one side, and only their plane leads to it.
    at_own, at_theirs = _planes(positions, near, around)
    off_plane = np.median(np.hypot(*(around - at_theirs)), axis=-1)
    sloping = off_plane < _FLATTER * scatter
    local, scatter = np.where(sloping, at_own, local), np.where(sloping, off_plane / _FLATTER, scatter)
    return (scatter < tolerance) & (np.hypot(*(residuals - local)) < tolerance), residuals - local


def _planes(positions: np.ndarray, near: np.ndarray, around: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plane through each point's neighbours: at the point, and at them."""
    design = np.stack([np.ones(near.shape), *(positions[:, near] - positions[..., None])], -1)
    normal = design.swapaxes(1, 2) @ design + _RIDGE * np.eye(3)  # neighbours may lie on one line
    planes = np.linalg.solve(normal, design.swapaxes(1, 2)) @ around[..., None]
    return planes[..., 0, 0], (design @ planes)[..., 0]


def are_mostly_backed(positions: np.ndarray, residuals: np.ndarray, which: np.ndarray) -> bool:
    """Whether most of the masked residuals (2, n) point the way that their neighbours' do, and about as far."""
    if which.sum() < NEIGHBOURS or len(which) <= NEIGHBOURS:
        return False
    own, around = residuals[:, which], np.median(residuals[:, neighbours(positions)[which]], -1)
    return bool(np.median(np.sum(own * around, 0) / np.sum(own**2, 0)) > _BACKED)


def likeness(positions: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """The correlation of neighbours' scores (2, points) on the axis that has most, and its standard errors from 0."""
    count = positions.shape[1]
    first, second = np.repeat(np.arange(count), NEIGHBOURS), neighbours(positions).ravel()
    codes = np.sort(np.minimum(first, second) * count + np.maximum(first, second))
    pairs = np.divmod(codes[np.diff(codes, prepend=-1) > 0], count)
    products = scores[:, pairs[0]] * scores[:, pairs[1]]
    evidence = max(part.sum() / (math.sqrt(np.sum(part**2)) or 1) for part in (*products, products.sum(0)))
    return float(np.max(products.mean(1) / (np.mean(scores**2, 1) + 1e-12))), float(evidence)


def connected(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """A label for each of so many points, which those share that these pairs of indices join."""
    if not len(first):
        return np.arange(count)
    from scipy.sparse import coo_array  # a clean pair never needs these
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(len(first)), (first, second)), (count, count)), directed=False)[1]
