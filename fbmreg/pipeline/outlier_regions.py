"""A second, wider search where fragments failed together, to learn whether their ground lies elsewhere.

A patch searched far and wide proposes a displacement. The fragments around it are matched from there, and each that
agrees with its neighbours proposes its own displacement to the next. So a region grows as far as its ground matches.
Where the texture is too weak for that, patches that agree with each other are the evidence, or one large patch that
fits beyond chance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial import cKDTree

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.registry import estimator_named
from fbmreg.evidence.chance import LOG10_FALSE_ALARMS
from fbmreg.evidence.regions import Displacements
from fbmreg.fine_stage.matching import Matcher, MatchOptions
from fbmreg.fine_stage.tiling import Cluster
from fbmreg.fine_stage.wide_search import PATCH, REACH, Observation, search_both_ways, search_faint_patch
from fbmreg.fitting.calibration import APART_PX, FARTHEST_PX, GATE
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.neighbours import NEIGHBOURS, nearest
from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.image import View
from fbmreg.geometry.mapping import Mapping
from fbmreg.tiepoints import Status, TiePoints

_MOST_PATCHES = 320  # at the fragments' own resolution; coarser levels cover as much ground
_LEVELS = 3


def search_elsewhere(
    points: TiePoints,
    fit: MappingFit,
    clusters: list[Cluster],
    matcher: Matcher,
    others: Sequence[Mapping],
    workers: Workers,
) -> TiePoints:
    """Search widely for the fragments that a fit could not use.

    Args:
        points: The tie points as they were matched.
        fit: The fit to them.
        clusters: Their fragments, in the same order.
        matcher: What matched them.
        others: The mappings of other candidates, where those fragments are looked for first.
        workers: The threads to search on.

    Returns:
        The same tie points, with the status `MOVED` and their new match for those that were found elsewhere.
    """
    search = _Search(points, fit, clusters, matcher, workers)
    for other in others:
        search.grow(other.forward(points.moving) - fit.mapping.forward(points.moving))
    for coarser in (2**level for level in range(_LEVELS)):
        observations = search.search_patches(coarser)
        search.grow(search.starts_around(observations))
        search.gather_scattered()
        search.adopt(search.agreeing(observations, coarser), coarser)
    faint = search.search_faint_patches()
    search.grow(search.starts_around(faint))
    search.adopt(faint, 1)
    new = np.flatnonzero(search.moved & ~fit.points.moved)
    return points.with_rows(new, replace(search.found[new], status=np.array([Status.MOVED] * len(new), object)))


class _Search:
    """The latest match of each fragment, and the starts that it has had. Displacements are (2, n) from the mapping."""

    def __init__(
        self, points: TiePoints, fit: MappingFit, clusters: list[Cluster], matcher: Matcher, workers: Workers
    ) -> None:
        self._fit = fit
        self._mapping = fit.mapping
        self._pixel_px = fit.options.pixel_px
        self._factor = np.median(fit.choice.factors)
        self._clusters = clusters
        self._workers = workers
        searcher = matcher.estimator.traits.searcher
        options = MatchOptions(searcher, matcher.options.fragment_px) if searcher else matcher.options
        self._matcher = replace(matcher, options=options, estimator=estimator_named(options.estimator))
        self._failed = ~fit.points.inliers & (points.status != Status.NO_TEXTURE)
        self._near = nearest(points.moving, points.moving, min(NEIGHBOURS + 1, len(points)))
        self._mapped = fit.mapping.forward(points.moving)
        # What the inliers show of a field that the mapping does not follow is in the claim already.
        field = None if fit.mapping.field else fit.choice.field
        self._distortion = field(points.moving) * fit.points.inliers if field else 0.0
        self._tried = [np.zeros(self._mapped.shape)]
        self.found = points
        self.moved = fit.points.moved
        self._join_regions()

    def search_patches(self, coarser: int) -> dict[int, Observation]:
        """The patches that fit somewhere, by the failed fragment in the middle of each."""
        pair = self._matcher.pair
        theirs, ours = (View(view.image, view.part, view.factor * coarser) for view in (pair.reference, pair.moving))
        seeds = self._seeds(coarser)[: _MOST_PATCHES // coarser**2]
        return self._observe(partial(search_both_ways, theirs, ours, self._mapping), seeds)

    def search_faint_patches(self) -> dict[int, Observation]:
        """The same for the pixels of several failed fragments together, where their fit alone is beyond chance."""
        pair, left, tree = self._matcher.pair, self._failed & ~self.moved, cKDTree(self.found.moving.T)

        def is_open(positions: np.ndarray) -> np.ndarray:
            return left[tree.query(positions[:, 1::3, 1::3].T)[1].T].repeat(3, 0).repeat(3, 1)

        seeds = self._seeds(1)[: _MOST_PATCHES // 4]
        sign = np.sign(np.median(self._fit.points.correlation[self._fit.points.inliers]))
        search = partial(search_faint_patch, pair.reference, pair.moving, self._mapping.forward, is_open, sign)
        # Between unlike images, sound matches scatter by more than a peak of fine detail is wide.
        least_px = self._fit.residual_rms_px * math.sqrt(GATE / 2)
        return {
            seed: each
            for seed, each in self._observe(search, seeds).items()
            if each.chance * len(seeds) < 10**LOG10_FALSE_ALARMS and np.hypot(*each.shift) > least_px
        }

    def _observe(self, search: Callable[[np.ndarray], Observation | None], seeds: np.ndarray) -> dict[int, Observation]:
        observations = self._workers.map("Searching", search, list(self.found.moving.T[seeds]))
        return {seed: each for seed, each in zip(seeds.tolist(), observations, strict=True) if each}

    def _seeds(self, coarser: int) -> np.ndarray:
        """A fragment among failed ones for each patch's worth of ground. Any first few are spread over all."""
        left = self._failed & ~self.moved
        failing = left[self._near].mean(1)
        seeds = np.flatnonzero(left & (failing >= 1 / 2))
        seeds = seeds[np.argsort(-failing[self._near[seeds]].mean(1), kind="stable")]  # of each square, the innermost
        squares = self.found.moving[:, seeds] // (PATCH * coarser * self._matcher.pair.moving.factor)
        seeds = seeds[np.unique(squares, axis=1, return_index=True)[1]]
        return seeds[np.argsort(np.arange(len(seeds)) * GOLDEN % 1)]

    def starts_around(self, observations: dict[int, Observation]) -> np.ndarray:
        """Each patch's displacement for the fragments around it, and NaN for the others."""
        starts = np.full(self._mapped.shape, np.nan)
        for seed, observation in observations.items():
            starts[:, self._near[seed]] = observation.shift[:, None]
        return starts

    def agreeing(self, observations: dict[int, Observation], coarser: int) -> dict[int, Observation]:
        """The patches that agree with others beyond chance."""
        apart: dict[int, Observation] = {}  # patches that share pixels share their chance matches too
        side = PATCH * coarser * self._matcher.pair.moving.factor
        for seed, each in observations.items():
            gaps = np.abs(self.found.moving[:, list(apart)] - self.found.moving[:, [seed]]).max(0)
            if each.is_best and (gaps >= side).all():
                apart[seed] = each
        cell_px = coarser * self._pixel_px
        shifts = np.reshape([each.shift for each in apart.values()], (-1, 2)).T
        covariance = np.tile(np.eye(2) * (cell_px / 2) ** 2, (len(apart), 1, 1))
        agreeing = np.zeros(len(apart), bool)
        while (more := Displacements(shifts, covariance, ~agreeing, (2 * cell_px, REACH * cell_px)).scattered()).any():
            agreeing |= more
        return {seed: apart[seed] for seed, agrees in zip(apart, agreeing, strict=True) if agrees}

    def adopt(self, observations: dict[int, Observation], coarser: int) -> None:
        """Give these patches' displacements to their fragments, where those formed no region themselves."""
        starts = self.starts_around(
            {seed: each for seed, each in observations.items() if not self.moved[self._near[seed]].any()}
        )
        new = np.flatnonzero(self._failed & ~self.moved & np.isfinite(starts[0]))
        if new.size:
            covariance = np.tile(np.eye(2) * (coarser * self._pixel_px / 2) ** 2, (len(new), 1, 1))
            seen = replace(self.found[new], reference=(self._mapped + starts)[:, new], covariance=covariance)
            self.found = self.found.with_rows(new, seen)
            self.moved = self.moved.copy()
            self.moved[new] = True

    def grow(self, starts: np.ndarray) -> None:
        """Match from these starts, and then from the displacement of each fragment's nearest moved neighbour."""
        while True:
            source = self._near[np.arange(len(self._near)), self.moved[self._near].argmax(1)]
            inherited = np.where(self.moved[source], self._displacements[:, source], np.nan)
            if not self._match_from(np.where(np.isnan(starts), inherited, starts)):
                return
            self._join_regions()
            starts = np.full(starts.shape, np.nan)

    def gather_scattered(self) -> None:
        """Try the commonest displacement on all that is left, and take the fragments that share it."""
        if (members := self._sharing()).any():
            common = np.median(self._displacements[:, members], 1, keepdims=True)
            self._match_from(np.broadcast_to(common, self._mapped.shape))
            self.moved = self.moved | self._sharing()
            self.grow(np.full(self._mapped.shape, np.nan))

    def _sharing(self) -> np.ndarray:
        return self._beyond(FARTHEST_PX).scattered()

    def _beyond(self, least_px: float) -> Displacements:
        """The matches that lie more than so many of the coarser image's pixels from the mapping."""
        is_matched = self.found.inliers | (self.found.status == Status.OUT_OF_RANGE)
        is_apart = is_matched & (np.hypot(*(self._displacements - self._distortion)) > least_px * self._pixel_px)
        return Displacements(
            self._displacements, self.found.covariance * self._factor**2, is_apart, (self._matcher.search_px,) * 2
        )

    @property
    def _displacements(self) -> np.ndarray:
        return self.found.reference - self._mapped

    def _join_regions(self) -> None:
        apart = self._beyond(APART_PX / 2)
        self.moved = apart.regions(self.found.moving, self.moved)
        self.moved |= apart.alike(self.found.moving, self.moved)

    @cached_property
    def _singles(self) -> list[Cluster]:
        return [single for cluster in self._clusters for single in cluster.singles()]

    def _match_from(self, starts: np.ndarray) -> bool:
        """Match the failed fragments that have a new start. False if there is none."""
        was_tried = np.any([np.hypot(*(starts - each)) < FARTHEST_PX * self._pixel_px for each in self._tried], 0)
        is_new = self._failed & ~self.moved & np.isfinite(starts[0]) & ~was_tried
        if is_new.any():
            self._tried.append(np.where(is_new, starts, np.nan))
            shifted = [replace(self._singles[k], offset=tuple(starts[:, k])) for k in np.flatnonzero(is_new)]
            matched = TiePoints.joined(self._matcher.match(shifted, self._mapping, self._workers))
            self.found = self.found.with_rows(np.flatnonzero(is_new), matched)
        return bool(is_new.any())
