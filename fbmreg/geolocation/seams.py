"""Ground that lies apart from the rest: did it move, or is it a part of the product that was put in the wrong place?

Ice and slides shear, and have rounded edges. A detector module, a block of slipped lines or a tile of a mosaic is
rigid, and is cut off by straight lines that run out of the image. A rigid piece of another shape may be either.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import Ground, GroundMap
from fbmreg.fitting.calibration import APART_PX, robust_std
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import grown, inner, nearest_filled

_LEAST_SHARE = 0.02  # of the checked ground. Smaller pieces are slides and roofs, and hardly move a CE90
_NEARLY_ALL = 0.9
_MOST_SHIFTS = 4  # of modules that lie side by side in one piece
_SHEAR = 0.12  # the share of its length by which a rigid piece's displacement may vary
_MOST_LINES, _LINE_CELLS = 2, 4  # of its edge, and the width of one
_SAMPLED = 400  # cells


class RigidPiece(NamedTuple):
    """A piece of ground that lies apart from the mapping, and does not shear.

    Attributes:
        label: Its number among all the pieces that lie apart.
        cells: (2, n): its rows and columns in the ground's map.
        misses: (2, n): where the mapping puts each, less where its ground is, in reference pixels.
        is_seam: Whether it has the shape of a part of the product.
    """

    label: int
    cells: np.ndarray
    misses: np.ndarray
    is_seam: bool


def rigid_pieces(ground: GroundMap, pieces: np.ndarray, displacements: Displacements) -> Iterator[RigidPiece]:
    """Those of the pieces that are large and rigid.

    Args:
        ground: What was verified, and what lies apart.
        pieces: (rows, cols): a label from 1 for each piece that may be one.
        displacements: From the mapping, on the same cells.
    """
    is_checked = ground.kinds != Ground.UNCHECKED
    sizes = np.bincount(pieces.ravel())
    labels = np.flatnonzero(sizes[1:] > _LEAST_SHARE * is_checked.sum()) + 1
    if not labels.size or not ground.is_seen.any():
        return
    noise_px = float(robust_std(displacements.flow.values[:, *spread_over(ground.is_seen, 10 * _SAMPLED)]))
    is_rim = grown(np.pad(~is_checked, 1, constant_values=True), 2)[1:-1, 1:-1]
    for label in labels.tolist():
        piece = pieces == label
        core = inner(piece, 2) & displacements.is_measured
        if core.sum() < piece.sum() / 4:  # it is all margin, or was hardly seen
            continue
        misses = ground.misses.values[:, *spread_over(core, _SAMPLED)].astype(float)
        shifts = _shifts(misses, noise_px, displacements.pixel_px)
        if shifts is None:
            continue
        cells = np.array(np.nonzero(piece))
        own = nearest_filled(ground.misses.values, core)[:, *cells]
        nearest = np.hypot(*(own[..., None] - shifts[:, None])).argmin(1)
        edge = piece & grown(ground.kinds == Ground.VERIFIED, 1) & ~is_rim
        is_seam = bool((piece & is_rim).any()) and _is_straight(spread_over(edge, _SAMPLED))
        yield RigidPiece(label, cells, shifts[:, nearest], is_seam)


def _shifts(misses: np.ndarray, noise_px: float, pixel_px: float) -> np.ndarray | None:
    """(2, k): a few well parted shifts, if nearly all of the misses (2, n) lie at one of them."""
    apart_px = APART_PX * pixel_px
    tolerance = max(min(_SHEAR * np.median(np.hypot(*misses)), apart_px / 2), 3 * noise_px)
    distances = np.hypot(*(misses[..., None] - misses[:, None]))
    is_explained, may_be_next = np.zeros(len(distances), bool), np.ones(len(distances), bool)
    shifts: list[np.ndarray] = []
    while may_be_next.any() and len(shifts) < _MOST_SHIFTS:
        best = np.argmax(((distances < tolerance) & ~is_explained).sum(1) * may_be_next)
        shifts.append(np.median(misses[:, distances[best] < tolerance], 1))
        is_explained |= np.hypot(*(misses - shifts[-1][:, None])) < tolerance
        may_be_next &= distances[best] > max(apart_px, 4 * tolerance)
        if is_explained.mean() >= _NEARLY_ALL:
            return np.transpose(shifts)
    return None


def _is_straight(edge: np.ndarray) -> bool:
    """Whether nearly all of an edge's cells (2, n) lie on one line, or on two, as the Hough transform finds them."""
    count = edge.shape[1]
    if count < 4 * _LINE_CELLS:
        return False
    angles = np.linspace(0, math.pi, 2 * math.ceil(np.hypot(*np.ptp(edge, axis=1))), endpoint=False)
    distances = np.transpose([np.cos(angles), np.sin(angles)]) @ edge
    for _ in range(_MOST_LINES):
        ranked = np.sort(distances, 1)
        held = np.array([np.searchsorted(each, each + _LINE_CELLS) for each in ranked]) - np.arange(ranked.shape[1])
        angle, first = np.unravel_index(held.argmax(), held.shape)
        offsets = distances[angle] - ranked[angle, first]
        distances = distances[:, (offsets < 0) | (offsets >= _LINE_CELLS)]
        if distances.shape[1] <= (1 - _NEARLY_ALL) * count:
            return True
    return False
