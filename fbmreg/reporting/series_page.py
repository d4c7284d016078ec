"""The page about a series: its velocity, the histories of a few cells, and its network of pairs."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from fbmreg.geometry.grid import Grid
from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box
from fbmreg.records.settings import Settings
from fbmreg.records.tracked import SeriesSummary
from fbmreg.reporting.frames import MapFrame
from fbmreg.reporting.motion_page import ARROWS, arrows, speed_maps
from fbmreg.reporting.plots import by_date, vertical
from fbmreg.reporting.template import fill

_BAND = 1.96  # standard errors that hold 95%


class Picked(NamedTuple):
    """A cell: its reference pixel, the bands of its velocity, and (4, dates) of its displacements and their errors."""

    point: np.ndarray
    velocity: np.ndarray
    history: np.ndarray


def render_series(
    summary: SeriesSummary,
    velocity: np.ndarray,
    region: Box,
    picked: Sequence[Picked],
    reference: Grid,
    settings: Settings,
) -> str:
    """The HTML page, with all its pictures in it.

    Args:
        summary: The figures.
        velocity: The bands of `velocity.tif`, thinned.
        region: The reference's pixels that those cover.
        picked: The cells whose histories are shown.
        reference: The grid of those pixels.
        settings: Those of the run.
    """
    across, labels = by_date([each.date for each in summary.dates])
    frame = MapFrame.of(reference, region)
    tails = frame.spread(ARROWS).reshape(2, -1)
    cols, rows = ((tails - region.corner[:, None]) * np.divide(velocity.shape[1:], region.shape)[::-1, None]).astype(
        int
    )
    to_pixels = np.linalg.inv(east_and_north(reference, region, region.middle))
    moves = to_pixels @ velocity[:2, rows, cols], to_pixels**2 @ velocity[2:4, rows, cols] ** 2
    maps = speed_maps(velocity[:4], summary.median_error)
    return fill(
        "motion.html",
        motion=summary.motion,
        series=summary,
        settings=settings,
        maps=maps | {"frame": frame, "unit": f"{summary.unit}/yr", "arrows": arrows(tails, *moves, frame)},
        histories=[_history(each, "ABC"[number], across) for number, each in enumerate(picked)],
        across=across,
        labels=labels,
        refusal=None,
    )


def _history(cell: Picked, label: str, across: list[float]) -> dict[str, Any]:
    """The displacement in the direction of the cell's own velocity. A date that is not known breaks the line."""
    angle = math.atan2(cell.velocity[1], cell.velocity[0])
    direction = np.array([math.cos(angle), math.sin(angle)])
    along = direction @ cell.history[:2]
    error = _BAND * np.sqrt(direction**2 @ cell.history[2:] ** 2)
    plot = vertical([along, along - error, along + error])
    dates = zip(across, *plot["series"], strict=True)
    runs = [list(run) for is_known, run in groupby(dates, lambda each: math.isfinite(each[1])) if is_known]
    col, row = cell.point.tolist()
    speed = {
        "speed": float(cell.velocity[4]),
        "std": float(cell.velocity[5]),
        "azimuth": (90 - math.degrees(angle)) % 360,
    }
    return {"label": label, "col": col, "row": row, "runs": runs, "ticks": plot["ticks"]} | speed
