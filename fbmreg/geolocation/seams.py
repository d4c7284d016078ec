"""Ground that lies apart from the rest: did it move, or is it a part of the product that was put in the wrong place?

Ice and slides shear, and have rounded edges. A detector module, a block of slipped lines or a tile of a mosaic is
rigid, and is cut off by straight lines that run out of the image. A rigid piece of another shape may be either.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import Ground, GroundMap
from fbmreg.fitting.calibration import APART_PX, robust_std
from fbmreg.geometry.coverage import spread_over
from fbmreg.geometry.filters.masks import distance_to, grown, inner, nearest_filled

_LEAST_SHARE = 0.02  # of the checked ground. Smaller pieces are slides and roofs, and hardly move a CE90
_NEARLY_ALL = 0.9
_LEAST_CORE = 2 / 3  # of a seam, that lies well inside it. The shear of a narrow glacier is all in its margins
_MOST_SHIFTS = 4  # of modules that lie side by side in one piece
_SHEAR = 0.12  # the share of its length by which a rigid piece's displacement may vary
_MARGIN_CELLS = 5  # from the still ground, within which a glacier has not reached its speed
_MOST_LINES, _LEAST_EDGE_CELLS = 2, 24  # of a seam's edge, and its least span
_LINE_CELLS, _LINE_SHARE = (4, 8), 1 / 16  # a line's width is this share of that span, within these limits
_SAMPLED = 400  # cells


class Piece(NamedTuple):
    """A piece of ground that lies apart from the mapping.

    Attributes:
        label: Its number among all the pieces that lie apart.
        cells: (2, n): its rows and columns in the ground's map. A rigid one takes in unchecked ground beside it.
        misses: (2, n): where the mapping puts each, less where its ground is, in reference pixels.
        is_counted: Whether that is taken for the product's error.
    """

    label: int
    cells: np.ndarray
    misses: np.ndarray
    is_counted: bool


def rigid_pieces(
    ground: GroundMap, pieces: np.ndarray, displacements: Displacements, is_cloud: np.ndarray
) -> Iterator[Piece]:
    """Those of the pieces that are large, and may be seams.

    Args:
        ground: What was verified, and what lies apart.
        pieces: (rows, cols): a label from 1 for each piece that may be one.
        displacements: From the mapping, on the same cells.
        is_cloud: (rows, cols): those that look like cloud that drifted, as a seam through a cloudy scene may too.
    """
    sizes = np.bincount(pieces.ravel())
    labels = np.flatnonzero(sizes[1:] > _LEAST_SHARE * np.count_nonzero(ground.kinds != Ground.UNCHECKED)) + 1
    if labels.size and ground.is_seen.any():
        surroundings = _Surroundings(ground, displacements)
        judged = (surroundings.judged(label, pieces == label, is_cloud) for label in labels.tolist())
        yield from filter(None, judged)


@dataclass(frozen=True)
class _Surroundings:
    """What all pieces are judged against. Arrays are shaped (..., rows, cols)."""

    ground: GroundMap
    displacements: Displacements

    def judged(self, label: int, piece: np.ndarray, is_cloud: np.ndarray) -> Piece | None:
        """A seam, or a piece that may be one. None if it plainly moved."""
        is_measured, inside = self.displacements.is_measured, inner(piece, 2)
        core, margin = inside & is_measured, inside & (self._from_still <= _MARGIN_CELLS)
        if not (margin & is_measured).any():
            return None
        misses, at_margin = (
            self._misses[:, *spread_over(each, _SAMPLED)].astype(float) for each in (core, core & margin)
        )
        shifts = _shifts(misses, at_margin, self._noise_px, self.displacements.pixel_px)
        may_be_cloud = bool(is_cloud[piece].mean() > 1 / 2)
        lines = self._lines_of(piece, may_be_cloud) if core.sum() > piece.sum() / 4 else 0
        is_beyond = (self.ground.kinds == Ground.UNCHECKED) & (distance_to(piece) < self._from_still)
        cells = np.array(np.nonzero(piece | is_beyond))
        own = nearest_filled(self._misses, core)[:, *cells].astype(float)
        if shifts is not None and lines:
            return Piece(label, cells, shifts[:, np.hypot(*(own[..., None] - shifts[:, None])).argmin(1)], True)
        is_sheared = shifts is None and _is_sheared(misses, at_margin)
        has_moved = (may_be_cloud or is_sheared) and lines != 1  # a glacier has two sides
        return None if has_moved else Piece(label, cells, own, False)

    def _lines_of(self, piece: np.ndarray, may_be_cloud: bool) -> int:
        """How many straight lines cut a wide piece off the image; 0 unless one or two do."""
        if np.mean(self._from_still[piece] > 2) <= _LEAST_CORE or not (piece & self._is_rim).any():
            return 0
        edge = spread_over(piece & (self._from_still < 2) & ~self._is_rim, _SAMPLED)
        return _straight_lines(edge, max(_LEAST_EDGE_CELLS, may_be_cloud * min(piece.shape) / 2))

    @cached_property
    def _misses(self) -> np.ndarray:
        """A median keeps edges, and takes out the scatter of weak texture."""
        return np.array([cv2.medianBlur(each, 5) for each in self.ground.misses.values])

    @cached_property
    def _noise_px(self) -> float:
        return float(robust_std(self.displacements.flow.values[:, *spread_over(self.ground.is_seen, 10 * _SAMPLED)]))

    @cached_property
    def _is_rim(self) -> np.ndarray:
        return grown(np.pad(self.ground.kinds == Ground.UNCHECKED, 1, constant_values=True), 2)[1:-1, 1:-1]

    @cached_property
    def _from_still(self) -> np.ndarray:
        return distance_to(self.ground.kinds == Ground.VERIFIED)


def peaks(ground: GroundMap, pieces: np.ndarray, most_px: float) -> Iterator[Piece]:
    """The pieces that lie no farther off than the peaks of a product's own uneven error would."""
    if not (most_px and pieces.any()):
        return
    squares = np.bincount(pieces.ravel(), np.sum(ground.misses.values**2, 0).ravel())
    is_peak = squares < most_px**2 * np.bincount(pieces.ravel())
    is_peak[0] = False
    cells = np.array(np.nonzero(is_peak[pieces]))
    for label in np.flatnonzero(is_peak).tolist():
        own = cells[:, pieces[*cells] == label]
        yield Piece(label, own, ground.misses.values[:, *own].astype(float), True)


def _shifts(misses: np.ndarray, at_margin: np.ndarray, noise_px: float, pixel_px: float) -> np.ndarray | None:
    """(2, k): a few well parted shifts, if nearly all misses (2, n) lie at one of them, and most at the margin do."""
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
            found = np.transpose(shifts)
            is_sharp = np.mean(np.hypot(*(at_margin[..., None] - found[:, None])).min(1) < tolerance) > 1 / 2
            return found if is_sharp else None
    return None


def _is_sheared(misses: np.ndarray, at_margin: np.ndarray) -> bool:
    """Plainly so: changed ground scatters a seam's misses (2, n) too, but by less, and slows no margin."""
    usual = np.median(misses, 1, keepdims=True)
    length, spread, near_edge = (np.median(np.hypot(*each)) for each in (misses, misses - usual, at_margin))
    return bool(spread > 2 * _SHEAR * length or near_edge < (1 - _SHEAR / 2) * length)


def _straight_lines(edge: np.ndarray, least_span: float) -> int:
    """On how many lines nearly all of an edge's cells (2, n) lie, by the Hough transform; 0 unless it is one or two."""
    count = edge.shape[1]
    span = np.hypot(*np.ptp(edge, axis=1)) if count else 0
    if span < least_span:
        return 0
    width, angles = (
        np.clip(_LINE_SHARE * span, *_LINE_CELLS),
        np.linspace(0, math.pi, 2 * math.ceil(span), endpoint=False),
    )
    distances = np.transpose([np.cos(angles), np.sin(angles)]) @ edge
    for lines in range(1, _MOST_LINES + 1):
        ranked = np.sort(distances, 1)
        held = np.array([np.searchsorted(each, each + width) for each in ranked]) - np.arange(ranked.shape[1])
        angle, first = np.unravel_index(held.argmax(), held.shape)
        offsets = distances[angle] - ranked[angle, first]
        distances = distances[:, (offsets < 0) | (offsets >= width)]
        if distances.shape[1] <= (1 - _NEARLY_ALL) * count:
            return lines
    return 0
