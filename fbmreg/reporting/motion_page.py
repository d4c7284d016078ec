"""The page about measured motion: its maps and figures, above the page about its registration."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fbmreg.records.tracked import MotionSummary
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.maps import arrow_path
from fbmreg.reporting.pictures import as_url, coloured
from fbmreg.reporting.template import fill
from fbmreg.tracking.cells import Cells

_MAP_SIDE = 600  # along a frame's side, as are the arrows
ARROWS = 32
_SHORTEST_ARROW = 0.08  # of the space between two


def render_motion(registration: Callable[[], dict[str, Any]], cells: Cells, summary: MotionSummary) -> str:
    """The HTML page, with all its pictures in it. `registration` gives the `page.contents`, which may be under way."""
    frame = MapFrame.of(cells.reference, cells.motion.box)
    rate = summary.rate
    bands = cells.at(frame.spread(min(_MAP_SIDE, round(frame.side / cells.motion.flow.step[0]))))
    tails = frame.spread(ARROWS).reshape(2, -1)
    maps = speed_maps(rate * bands[:4], rate * summary.median_error) | {
        "frame": frame,
        "unit": f"{cells.unit}/yr" if cells.years else cells.unit,
        "arrows": arrows(tails, *cells.motion.at(tails)[:2], frame),
    }
    return fill("motion.html", motion=summary, maps=maps, series=None, histories=(), **registration())


def speed_maps(bands: np.ndarray, median_error: float) -> dict[str, Any]:
    """The pictures of the length and of the error of vectors, from (4, rows, cols) with their standard errors."""
    lengths = np.hypot(*bands[:2])
    highest = max(np.quantile(np.nan_to_num(lengths), 0.999), 5 * median_error)  # a few fast cells would darken all
    low, high = median_error * np.array([0.5, 12.5])
    return {
        "speed": _picture(lengths / highest, np.linspace(0, highest, 3)),
        "errors": _picture(np.log(np.hypot(*bands[2:]) / low) / math.log(high / low), np.geomspace(low, high, 3)),
        "bar": as_url(coloured(np.linspace(0, 1, 128)[None]), exact=True),
    }


def _picture(shares: np.ndarray, ticks: np.ndarray) -> dict[str, Any]:
    return {"url": as_url(coloured(shares), exact=True), "ticks": ticks}


def arrows(tails: np.ndarray, moves: np.ndarray, variances: np.ndarray, frame: MapFrame) -> str:
    """SVG for the moves (2, n) that are beyond their errors, in reference pixels."""
    lengths = np.hypot(*moves)
    space = frame.side / ARROWS
    drawn = lengths > 3 * np.sqrt(variances.sum(0))
    if not drawn.any():
        return ""
    scale = 1.2 * space / np.quantile(lengths[drawn], 0.95)
    drawn &= scale * lengths > _SHORTEST_ARROW * space
    return arrow_path(tails[:, drawn], moves[:, drawn] * np.minimum(scale, 2 * space / lengths[drawn]))
