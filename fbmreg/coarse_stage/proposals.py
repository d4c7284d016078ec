"""Where coarse mappings come from, the cheapest first."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.area_search import search_area
from fbmreg.coarse_stage.features import match_features
from fbmreg.coarse_stage.overviews import WINDOW_PIXELS, Overviews
from fbmreg.coarse_stage.patches import BROAD, FINE, POOLED, Window
from fbmreg.coarse_stage.voting import vote
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping

_DETAILS_PX = (3, 2, 4.5)  # each size of faint detail has key points of its own
_ROUGH = (POOLED, BROAD, FINE)


class Proposal(NamedTuple):
    """A mapping, or None if its source found none, and how it is to be checked."""

    source: str
    mapping: Mapping | None
    windows: tuple[Window, ...] = (BROAD, FINE)
    is_preview: bool = False


def quick_proposals(overviews: Overviews, start: Mapping, is_guided: bool, features: str) -> Iterator[Proposal]:
    """The start, which is the headers' or that of the user's control points, and the key points."""
    if is_guided:
        yield Proposal("control points", start, _ROUGH)
    else:
        yield Proposal("header", start, (BROAD,), is_preview=True)
    yield Proposal(features, _by_features(overviews, start, features))
    if not is_guided:
        yield Proposal("header", start)


def slow_proposals(
    overviews: Overviews, start: Mapping, has_header: bool, features: str, workers: Workers
) -> Iterator[Proposal]:
    """For images that are unlike, or mostly hidden."""
    yield Proposal(f"{features}, inverted", _by_features(overviews, start, features, sign=-1))
    for detail_px in _DETAILS_PX:
        yield Proposal(f"{features}, faint", _by_features(overviews, start, features, detail_px=detail_px), (FINE,))
    yield Proposal("header", start, (POOLED,))
    for matrix in search_area(overviews, has_header, workers):
        yield Proposal("area search", start.corrected(overviews.correction(matrix)), _ROUGH)


def _by_features(
    overviews: Overviews, start: Mapping, kind: str, sign: int = 1, detail_px: float = 0
) -> Mapping | None:
    views = overviews.reference, overviews.placed
    factor = math.ceil(math.sqrt(max(view.box.area for view in views) / WINDOW_PIXELS)) or 1
    reference, placed = (View(view, view.box, factor).loaded().values for view in views)
    matches = match_features(reference, sign * placed, kind, detail_px)
    matrix = vote(matches, np.isfinite(reference).sum(), is_thorough=sign > 0)
    return None if matrix is None else start.corrected(overviews.correction(matrix * [1, 1, factor]))
