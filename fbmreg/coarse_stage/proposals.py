"""Where coarse mappings come from, the cheapest first."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.area_search import search_area
from fbmreg.coarse_stage.features import Matches, match_features
from fbmreg.coarse_stage.overviews import WINDOW_PIXELS, Overviews
from fbmreg.coarse_stage.patches import BROAD, FINE, FINEST, POOLED, Window
from fbmreg.coarse_stage.rings import match_rings
from fbmreg.coarse_stage.voting import vote
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping

_ROUGH = (POOLED, BROAD, FINE)
_HIDDEN = (FINEST, FINE)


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
    yield Proposal(features, _by_pairs(overviews, start, partial(match_features, kind=features)))
    if not is_guided:
        yield Proposal("header", start)


def slow_proposals(
    overviews: Overviews, start: Mapping, has_header: bool, features: str, workers: Workers
) -> Iterator[Proposal]:
    """For images that are unlike, or mostly hidden."""
    by_features = partial(match_features, kind=features)
    yield Proposal(f"{features}, inverted", _by_pairs(overviews, start, by_features, sign=-1))
    # The rings take about as long as the faint key points and their check, which keep only one core busy.
    with workers.meanwhile(partial(_by_pairs, overviews, start, match_rings)) as by_rings:
        yield Proposal(f"{features}, faint", _by_pairs(overviews, start, partial(by_features, is_faint=True)), _HIDDEN)
        yield Proposal("rings", by_rings(), _HIDDEN)
    yield Proposal("header", start, (POOLED,))
    for matrix in search_area(overviews, has_header, workers):
        yield Proposal("area search", start.corrected(overviews.correction(matrix)), _ROUGH)


def _by_pairs(
    overviews: Overviews, start: Mapping, match: Callable[[np.ndarray, np.ndarray], Matches], sign: int = 1
) -> Mapping | None:
    views = overviews.reference, overviews.placed
    factor = math.ceil(math.sqrt(max(view.box.area for view in views) / WINDOW_PIXELS)) or 1
    reference, placed = (View(view, view.box, factor).loaded().values for view in views)
    matrix = vote(match(reference, sign * placed), np.isfinite(reference).sum(), is_thorough=sign > 0)
    return None if matrix is None else start.corrected(overviews.correction(matrix * [1, 1, factor]))
