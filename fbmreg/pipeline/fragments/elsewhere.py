"""Fragments that failed together are searched for more widely, where the dense score says nothing.

That is everywhere between unlike sensors, and between like ones on texture that is too weak for it, or that repeats.
A patch searched far and wide proposes a displacement. The fragments around it are matched from there, and each that
agrees with its neighbours proposes its own displacement to the next. So a region grows as far as its ground matches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import lying_apart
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
    points = refinement.points
    if refinement.sound_fit:
        points = _searched(refinement, others, workers, np.ones(len(points), bool), FARTHEST_PX)
    mapping = refinement.fit.mapping if refinement.fit else refinement.start
    return Displacements.of_tie_points(points, replace(mapping, field=None), refinement.matcher.pair.pixel_px)


def with_gaps_filled(
    dense: Displacements, refinement: Refinement, others: Sequence[Mapping], workers: Workers
) -> Displacements:
    """A dense field, with the fragments that are found elsewhere in its gaps. The rest is as for `thin_field`.

    Ground that it finds displaced, but too faintly to prove that, is a gap too.
    """
    if refinement.fit is None or not _has_failed(refinement.points).any():
        return dense
    least_px = APART_PX * dense.pixel_px
    is_gap = ~dense.has_value | ((dense.lengths > least_px) & ~lying_apart(dense, least_px))
    is_in_gap = is_gap[*dense.flow.cells(dense.mapping.forward(refinement.points.moving))]
    points = _searched(refinement, others, workers, is_in_gap, APART_PX)
    side_px = refinement.matcher.options.fragment_px * refinement.matcher.pair.moving_px
    return dense.filled_by(points[points.moved], side_px, is_gap)


def _has_failed(points: TiePoints) -> np.ndarray:
    return np.asarray(~points.inliers & (points.status != Status.NO_TEXTURE))


def _searched(
    refinement: Refinement, others: Sequence[Mapping], workers: Workers, is_wanted: np.ndarray, least_px: float
) -> TiePoints:
    """The refinement's points, with `MOVED` for those that agree on a place over so many pixels away.

    Only the wanted ones (n,) are searched for.
    """
    fit, matcher, points = refinement.fit, refinement.matcher, refinement.points
    assert fit is not None
    mapped, farthest_px = fit.mapping.forward(points.moving), FARTHEST_PX * fit.options.pixel_px
    has_failed = _has_failed(points)
    is_open = has_failed & is_wanted
    singles = [single for cluster in refinement.clusters for single in cluster.singles()]
    found, near, tried = refinement.matched, neighbours(points.moving), [np.zeros(mapped.shape)]
    has_moved = np.zeros(len(points), bool)
    for starts in _starts(refinement, others, is_open, workers):
        while True:
            shifts, covariance = found.reference - mapped, found.covariance * fit.error_factor**2
            is_apart = has_failed & found.inliers & (np.hypot(*shifts) > least_px * fit.options.pixel_px)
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
    yield np.full(positions.shape, np.nan)  # some agree where they are
    yield from (other.forward(positions) - mapping.forward(positions) for other in others)
    near = neighbours(positions)
    for level in _LEVELS:
        seeds = np.flatnonzero(is_open & (is_open[near].mean(1) >= 1 / 2))
        if not len(seeds):
            return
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
