"""Fragments that lie apart from the mapping, as a check of the ground where the dense score gives none.

Between like images they fill the dense field's gaps. Between unlike ones, fragments that failed together are searched
for: a patch searched far and wide proposes a displacement.
The fragments around it are matched from there, and each that agrees with its neighbours proposes its own displacement
to the next. So a region grows as far as its ground matches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements
from fbmreg.evidence.regions import find_regions
from fbmreg.fine_stage.wide_search import PATCH, search_patch
from fbmreg.fitting.calibration import APART_PX, FARTHEST_PX
from fbmreg.fitting.neighbours import neighbours
from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.pipeline.fragments.refine import Refinement
from fbmreg.tiepoints import Status, TiePoints

_MOST_PATCHES = 320  # at the fragments' own resolution; coarser levels cover as much ground
_LEVELS = (1, 2, 4)


def thin_field(refinement: Refinement, others: Sequence[Mapping], workers: Workers) -> Displacements:
    """The displacements of a refinement's fragments, with those that are found elsewhere.

    Args:
        refinement: Where it has no sound fit, nothing is searched for.
        others: Further mappings that the coarse stage found, where the fragments are looked for first.
        workers: The threads to search on.
    """
    points = _searched(refinement, others, workers) if refinement.sound_fit else refinement.points
    mapping = refinement.fit.mapping if refinement.fit else refinement.start
    return Displacements.of_tie_points(points, replace(mapping, field=None), refinement.matcher.pair.pixel_px)


def with_regions(dense: Displacements, refinement: Refinement) -> Displacements:
    """A dense field, filled by the fragments that agree on another place. They match weaker texture than it does."""
    fit, found = refinement.fit, refinement.matched
    if fit is None:
        return dense
    shifts, covariance = found.reference - fit.mapping.forward(found.moving), found.covariance * fit.error_factor**2
    is_apart = found.inliers & (np.hypot(*shifts) > APART_PX * fit.options.pixel_px)
    has_moved = find_regions(found.moving, shifts, covariance, is_apart, refinement.matcher.search_px)
    side_px = refinement.matcher.options.fragment_px * refinement.matcher.pair.moving_px
    return dense.filled_by(replace(found, covariance=covariance)[has_moved], side_px)


def _searched(refinement: Refinement, others: Sequence[Mapping], workers: Workers) -> TiePoints:
    fit, matcher, points = refinement.fit, refinement.matcher, refinement.points
    assert fit is not None
    mapped, farthest_px = fit.mapping.forward(points.moving), FARTHEST_PX * fit.options.pixel_px
    is_open = ~points.inliers & (points.status != Status.NO_TEXTURE)
    singles = [single for cluster in refinement.clusters for single in cluster.singles()]
    found, near, tried = refinement.matched, neighbours(points.moving), [np.zeros(mapped.shape)]
    has_moved = np.zeros(len(points), bool)
    for starts in _starts(refinement, others, is_open, workers):
        while True:
            shifts, covariance = found.reference - mapped, found.covariance * fit.error_factor**2
            is_apart = (is_open | has_moved) & found.inliers & (np.hypot(*shifts) > farthest_px)
            has_moved |= find_regions(points.moving, shifts, covariance, is_apart, matcher.search_px)
            is_open &= ~has_moved
            source = near[np.arange(len(near)), has_moved[near].argmax(1)]
            starts = np.where(np.isnan(starts) & has_moved[source], shifts[:, source], starts)
            was_tried = np.any([np.hypot(*(starts - each)) < farthest_px for each in tried], 0)
            is_new = is_open & np.isfinite(starts[0]) & ~was_tried
            if not is_new.any():
                break
            tried.append(np.where(is_new, starts, np.nan))
            shifted = [replace(singles[k], offset=tuple(starts[:, k])) for k in np.flatnonzero(is_new)]
            matched = TiePoints.joined(matcher.match(shifted, fit.mapping, workers))
            found, starts = found.with_rows(np.flatnonzero(is_new), matched), np.full(starts.shape, np.nan)
    moved = replace(found, covariance=covariance, residuals=shifts, status=np.full(len(found), Status.MOVED, object))
    return points.with_rows(np.flatnonzero(has_moved), moved[has_moved])


def _starts(
    refinement: Refinement, others: Sequence[Mapping], is_open: np.ndarray, workers: Workers
) -> Iterator[np.ndarray]:
    """Displacements (2, n) from the mapping to try, NaN where there is none. `is_open` shrinks between them."""
    assert refinement.fit is not None
    positions, mapping, pair = refinement.points.moving, refinement.fit.mapping, refinement.matcher.pair
    yield from (other.forward(positions) - mapping.forward(positions) for other in others)
    near = neighbours(positions)
    for level in _LEVELS:
        seeds = np.flatnonzero(is_open & (is_open[near].mean(1) >= 1 / 2))
        squares = positions[:, seeds] // (PATCH * level * pair.moving.factor)
        seeds = seeds[np.unique(squares, axis=1, return_index=True)[1]]
        seeds = seeds[np.argsort(np.arange(len(seeds)) * GOLDEN % 1)][: _MOST_PATCHES // level**2]
        theirs, ours = (View(view.image, view.part, view.factor * level) for view in (pair.reference, pair.moving))
        shifts = workers.map(
            "Searching", partial(search_patch, theirs, ours, mapping.forward), list(positions.T[seeds])
        )
        starts = np.full(positions.shape, np.nan)
        for seed, shift in zip(seeds, shifts, strict=True):
            if shift is not None:
                starts[:, [seed, *near[seed]]] = shift[:, None]
        yield starts
