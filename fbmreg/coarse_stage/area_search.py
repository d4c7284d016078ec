"""The fallback where key points fail: one image's structure, tried in the other at every shift, angle and scale.

The first search takes the whole image, in a grid so small that every pose can be tried. Later ones take finer cells
and then the clearest tiles, over fewer scales, for ground under cloud. A search proposes its best pose only if that
stands out from its others, so a hopeless pair costs no checks.
"""

import logging
import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.overviews import Overviews
from fbmreg.coarse_stage.poses import STEP_CELLS, Peak, Tile, TileSearch
from fbmreg.geometry.image import LoadedView
from fbmreg.geometry.pixels import Box, centres

_log = logging.getLogger(__name__)


class _Level(NamedTuple):
    share: float  # the tile's side, over that of the smaller image
    cells: int  # across the tile
    most_scale: float
    tiles: int


_LEVELS = (_Level(1, 48, 2.0, 1), _Level(1, 96, 1.16, 1), _Level(1 / 2, 64, 1.13, 3), _Level(1 / 4, 64, 1.0, 3))
_LEAST_TILE_PX = 40
_DARK_SHARE = 0.7
# Cells of search window times poses, at one level. The first must cover every scale where there is no header.
_BUDGET, _UNPLACED_BUDGET = 20e6, 400e6
_STANDS_OUT = 1.28  # the best score over that which a tenth of the poses reach


def search_area(overviews: Overviews, has_header: bool, workers: Workers) -> Iterator[np.ndarray]:
    """2×3 affines from the placed moving image to the reference overview, the cheapest to find first."""
    views = overviews.reference, overviews.placed
    areas = [int(np.isfinite(view.values).sum()) for view in views]
    for level in _LEVELS:
        left = _BUDGET if has_header or level is not _LEVELS[0] else _UNPLACED_BUDGET
        tiles_of, is_first = cache(partial(_tiles, views, areas, level)), True
        for number in range(level.tiles):
            searches = []
            for scale in _scales(level):
                # Tiles come from the image that covers less ground, as only they are sure to be in the other.
                tiled = int(areas[0] >= (1 if level.tiles == 1 else 0.5) * areas[1] * scale**2)
                for tile in tiles_of(tiled)[number : number + 1]:
                    search = TileSearch.of(tile, views[1 - tiled], scale, not tiled, overviews.reach)
                    if 0 < search.cost < (4 * left if is_first else left):
                        searches.append(search)
                        left, is_first = left - search.cost, False
            if peak := _outstanding(searches, workers):
                yield peak.matrix[:2]


def _scales(level: _Level) -> list[float]:
    """Those nearest to one come first, as the budget may not reach the others."""
    steps = math.ceil(math.log(level.most_scale) * level.cells / 2 / STEP_CELLS)
    return [level.most_scale ** (step / max(steps, 1)) for step in sorted(range(-steps, steps + 1), key=abs)]


def _outstanding(searches: list[TileSearch], workers: Workers) -> Peak | None:
    batches = chain.from_iterable(workers.map("Preparing", TileSearch.batches, searches))
    peaks = list(chain.from_iterable(workers.map("Searching", lambda batch: batch(), list(batches))))
    if not peaks:
        return None
    best, usual = max(peaks, key=lambda peak: peak.score), np.quantile([peak.score for peak in peaks], 0.9)
    _log.info("area search: the best of %d poses scores %.2f, and a tenth %.2f", len(peaks), best.score, usual)
    return best if best.score > _STANDS_OUT * usual else None


def _tiles(views: tuple[LoadedView, LoadedView], areas: list[int], level: _Level, which: int) -> list[Tile]:
    side = level.share * math.sqrt(areas[which])
    if side < (_LEAST_TILE_PX if level.share < 1 else 8):
        return []
    cell = max(side / level.cells, 1)
    return [Tile(views[which], centre, side, cell) for centre in _tile_centres(views[which], side, level)]


def _tile_centres(view: LoadedView, side: float, level: _Level) -> Iterator[np.ndarray]:
    """Positions with the most clear pixels around them, apart from each other, the central ones first."""
    step = max(int(side) // 32, 1)
    values, side = view.values[::step, ::step], side / step
    valid, box = np.isfinite(values), Box.of(values.shape)
    if not valid.any():
        return
    filled = cv2.blur(valid.astype(np.float32), (int(side),) * 2, borderType=cv2.BORDER_CONSTANT)
    positions = centres(box)
    if level.share < 1:  # cloud is bright, and what is bright without being cloud still counts for something
        clear = np.where(values > np.quantile(values[valid], _DARK_SHARE), 0.25, valid).astype(np.float32)
        filled *= cv2.blur(clear, (int(side * 3 / 4),) * 2, borderType=cv2.BORDER_CONSTANT)
    merit = filled - 0.1 * filled.max() * np.hypot(*(positions - box.middle[:, None, None])) / max(box.shape)
    for _ in range(level.tiles):
        best = np.unravel_index(merit.argmax(), merit.shape)
        if not merit[best] > 0.4 * filled.max():
            return
        centre = positions[:, best[0], best[1]]
        yield centre * step
        merit[np.hypot(*(positions - centre[:, None, None])) < 0.7 * side] = -1
