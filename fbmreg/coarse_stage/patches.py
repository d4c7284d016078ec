"""Separate patches of the moving image, each searched for alone around where a mapping puts it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fbmreg.geometry.filters.detail import finest
from fbmreg.geometry.filters.orientation import agreement, correlations, edge_orientation, has_edges, orientation
from fbmreg.geometry.image import ArrayImage, Image, LoadedView, View, sample, shrunk
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import at_centres
from fbmreg.geometry.warping.windows import smooth_step

REACH = 10  # all sizes are in cells of the moving view
FIRST_PATCHES, MOST_PATCHES = 32, 160  # if the first all agree, the others are not searched

_SIDES = (14, 32)  # patches shrink to the first, if the overlap would hold too few of the second
_ENOUGH_PATCHES = 96
_SMALL = 100**2  # cells, whose positions are worked out sooner than they are interpolated
_SPARSE = 0.3  # the share of valid pixels under which a reference counts as islands


class Window(NamedTuple):
    """How patches are compared: which channels, in cells of how many pixels."""

    channels: Callable[[np.ndarray], np.ndarray]
    pooled: int = 1

    def of(self, values: np.ndarray) -> np.ndarray:
        """Without the outermost cells, where there is no gradient."""
        channels = self.channels(values)
        cells = np.array([shrunk(each, self.pooled) for each in channels]) if self.pooled > 1 else channels
        return cells[:, 1:-1, 1:-1]


BROAD = Window(orientation)  # for a blurred or noisy image, which has no fine detail
FINE = Window(partial(orientation, detail_px=3))  # which sees through thin cloud
FINEST = Window(lambda values: finest(values)[None])  # and between thick ones
POOLED = Window(edge_orientation, 2)  # which reaches twice as far, and matches unlike sensors


def match_patches(
    reference: View, moving: View, mapping: Mapping, window: Window, rng: np.random.Generator
) -> Iterator[list[float]]:
    """Of each patch that has a peak, in random order: its middle, the same moved to the peak, and the peak's height.

    Positions are in pixels of the moving view. Flat ground has no peak, and so counts for nothing.
    """
    island_area = _island_area(reference, moving, mapping)
    boxes = _choose_patches(reference, moving, mapping, window.pooled, island_area)
    is_on_islands = island_area is not None
    warped: Image = _Warped(reference, moving, mapping)
    for tried, index in enumerate(rng.permutation(len(boxes))):
        box = boxes[index]
        if tried == FIRST_PATCHES and isinstance(reference, LoadedView):  # then all at once is the quicker
            around = Box.around(np.reshape(boxes, (-1, 2)).T.astype(float), (REACH + 1) * window.pooled)
            warped = ArrayImage(warped.read(around), around[:2])
        if peak := _match_patch(warped, moving, box, window, is_on_islands):
            yield [*box.middle, *box.middle + peak[0], peak[1]]


@dataclass(frozen=True)
class _Warped:
    """The reference on the pixels of the moving view."""

    reference: View
    moving: View
    mapping: Mapping

    @property
    def box(self) -> Box:
        return self.moving.box

    def read(self, box: Box) -> np.ndarray:
        def forward(pixels: np.ndarray) -> np.ndarray:
            return self.reference.from_image(self.mapping.forward(self.moving.to_image(pixels)))

        step = smooth_step(self.mapping, self.moving.factor) if box.area > _SMALL else 1
        return sample(self.reference, at_centres(forward, box, step))


def _island_area(reference: View, moving: View, mapping: Mapping) -> int | None:
    """How many pixels of the reference are left, if so few that a usual search would find too little in it."""
    if not isinstance(reference, LoadedView):
        return None
    covered = reference.box.under(moving.part, lambda points: reference.from_image(mapping.forward(points)))
    valid = np.isfinite(reference.values[covered.slices_in(reference.box)])
    area = int(np.count_nonzero(valid))
    return area if 0 < area < _SPARSE * valid.size else None


def _choose_patches(reference: View, moving: View, mapping: Mapping, pooled: int, island_area: int | None) -> list[Box]:
    """Patches that do not overlap, spread over what the mapping says is common to both images."""
    shared = moving.box.under(reference.part, lambda points: moving.from_image(mapping.inverse(points)))
    scale = mapping.pixel_size(moving.part.middle) * moving.factor / reference.factor
    area = min(shared.area, (2 * island_area if island_area else reference.box.area) / scale**2)
    if isinstance(moving, LoadedView):  # an island, or a narrow footprint, needs smaller patches than its box would
        area = min(area, 2 * np.isfinite(moving.values).sum())
    side = pooled * int(np.clip(math.sqrt(area / _ENOUGH_PATCHES) / pooled, *_SIDES))
    step = max(side, math.ceil(math.sqrt(shared.area / (8 * MOST_PATCHES))))
    boxes = [Box(*tile[:2], tile.left + side, tile.top + side) for tile in shared.tiles(step, step)]
    middles = np.array([box.middle for box in boxes]).reshape(-1, 2).T
    inside = reference.part.holds(mapping.forward(moving.to_image(middles)))
    return [box for box, kept in zip(boxes, inside, strict=True) if kept]


def _match_patch(
    warped: Image, moving: View, box: Box, window: Window, is_on_islands: bool
) -> tuple[np.ndarray, float] | None:
    """The shift, in the moving view, at which the patch best fits the reference, and how far that stands out."""
    patch = window.of(moving.read(box.grown(window.pooled)))
    if not has_edges(patch):
        return None
    around = window.of(warped.read(box.grown((REACH + 1) * window.pooled)))
    if not (has_edges(around) or (is_on_islands and has_edges(around[:, REACH:-REACH, REACH:-REACH]))):
        return None
    scores = agreement(*correlations(around, patch))
    row, col = (int(index) for index in np.unravel_index(scores.argmax(), scores.shape))
    if not (0 < row < 2 * REACH and 0 < col < 2 * REACH):
        return None
    peak = np.array([col + _vertex(scores[row, col - 1 : col + 2]), row + _vertex(scores[row - 1 : row + 2, col])])
    return (peak - REACH) * window.pooled, float(scores[row, col] / scores.mean())


def _vertex(three: np.ndarray) -> float:
    return float(0.5 * (three[2] - three[0]) / (2 * three[1] - three[0] - three[2] + 1e-12))
