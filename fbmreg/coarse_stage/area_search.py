"""The fallback where key points fail: one image's structure, tried in the other at every shift, angle and scale.

The first search takes a grid so small that every pose can be tried, and the second finer cells over fewer scales. A
search proposes its best pose only if that stands out from its others, so a hopeless pair costs no checks.
"""

import logging
import math
from collections.abc import Iterator
from itertools import chain

import cv2
import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.overviews import Overviews
from fbmreg.coarse_stage.poses import STEP_CELLS, Peak, Tile, TileSearch
from fbmreg.geometry.image import LoadedView
from fbmreg.geometry.pixels import Box

_log = logging.getLogger(__name__)

_LEVELS = ((48, 2.0), (96, 1.16))  # the cells across the image, and the largest error of scale
# Cells of search window times poses, at one level. The first must cover every scale where there is no header.
_BUDGET, _UNPLACED_BUDGET = 20e6, 400e6
_STANDS_OUT = 1.28  # the best score over that which a tenth of the poses reach


def search_area(overviews: Overviews, has_header: bool, workers: Workers) -> Iterator[np.ndarray]:
    """2×3 affines from the placed moving image to the reference overview, the cheapest to find first."""
    views = overviews.reference, overviews.placed
    sides = [math.sqrt(np.isfinite(view.values).sum()) for view in views]
    if not min(sides) > 1:
        return
    middles = [_fullest(view, side) for view, side in zip(views, sides, strict=True)]
    for cells, most_scale in _LEVELS:
        left = _BUDGET if has_header or cells > _LEVELS[0][0] else _UNPLACED_BUDGET
        searches: list[TileSearch] = []
        for scale in _scales(cells, most_scale):
            # The tile is the image that covers less ground, as only that is sure to be in the other.
            tiled = int(sides[0] >= sides[1] * scale)
            tile = Tile(views[tiled], middles[tiled], sides[tiled], max(sides[tiled] / cells, 1))
            search = TileSearch.of(tile, views[1 - tiled], scale, not tiled, overviews.reach)
            if 0 < search.cost < (left if searches else 4 * left):
                searches.append(search)
                left -= search.cost
        if peak := _outstanding(searches, workers):
            yield peak.matrix[:2]


def _scales(cells: int, most_scale: float) -> list[float]:
    """Those nearest to one come first, as the budget may not reach the others."""
    steps = math.ceil(math.log(most_scale) * cells / 2 / STEP_CELLS)
    return [most_scale ** (step / steps) for step in sorted(range(-steps, steps + 1), key=abs)]


def _outstanding(searches: list[TileSearch], workers: Workers) -> Peak | None:
    batches = chain.from_iterable(workers.map("Preparing", TileSearch.batches, searches))
    peaks = list(chain.from_iterable(workers.map("Searching", lambda batch: batch(), list(batches))))
    if not peaks:
        return None
    best, usual = max(peaks, key=lambda peak: peak.score), np.quantile([peak.score for peak in peaks], 0.9)
    _log.info("area search: the best of %d poses scores %.2f, and a tenth %.2f", len(peaks), best.score, usual)
    return best if best.score > _STANDS_OUT * usual else None


def _fullest(view: LoadedView, side: float) -> np.ndarray:
    """The middle of the square of this side that holds the most valid pixels; of several, the most central."""
    valid = np.isfinite(view.values).astype(np.float32)
    filled = cv2.blur(valid, (int(side),) * 2, borderType=cv2.BORDER_CONSTANT)
    best = np.array(np.nonzero(filled >= filled.max() * (1 - 1 / side)))[::-1] + 0.5
    return best[:, np.hypot(*(best - Box.of(valid.shape).middle[:, None])).argmin()]
