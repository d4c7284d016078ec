"""A second, wider search where fragments failed together, to learn whether their ground lies elsewhere.

A patch searched far and wide proposes a displacement. The fragments around it are matched from there, and each that
agrees with its neighbours proposes its own displacement to the next. So a region grows as far as its ground matches.
Where the texture is too weak for that, patches that agree with each other are the evidence.
"""

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
from scipy.spatial.distance import cdist

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.wide_search import PATCH, Observation, search_patch
from fbmreg.estimators.registry import estimator_named
from fbmreg.fine_stage.matching import Matcher, MatchOptions
from fbmreg.fine_stage.tiling import Cluster
from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.neighbours import NEIGHBOURS, nearest
from fbmreg.fitting.regions import commonest, moving_alike, regions, sharing
from fbmreg.geometry.coverage import GOLDEN
from fbmreg.geometry.image import View
from fbmreg.tiepoints import Status, TiePoints

_FAILING = 0.5  # the share of a fragment's neighbours that must have failed too
_LEVELS = ((1, 80), (2, 24), (4, 12))  # how much coarser than the fragments patches are searched, and how many at most
_ROUNDS = 12
_APART_PATCHES = 0.9  # in sides of a patch; nearer ones share pixels, and so their chance matches
_BESIDE_PATCHES = 1.6
# In pixels of the coarser image.
_LEAST_PX = 0.25  # that a region must lie apart by
_NEW_START_PX = 1.5  # from a nearer start, a fragment would end as it did before


def search_elsewhere(
    points: TiePoints, fit: MappingFit, clusters: list[Cluster], matcher: Matcher, workers: Workers
) -> TiePoints:
    """Search widely for the fragments that a fit could not use.

    Args:
        points: The tie points as they were matched.
        fit: The fit to them.
        clusters: Their fragments, in the same order.
        matcher: What matched them.
        workers: The threads to search on.

    Returns:
        The same tie points, with the status `MOVED` and their new match for those that were found elsewhere.
    """
    search = _Search(points, fit, clusters, matcher, workers)
    pixel_px = fit.options.pixel_px
    for coarser, most in _LEVELS:
        observations = search.search_patches(coarser, most)
        search.grow(search.starts_around(observations))
        search.gather_scattered()
        moving_px = coarser * matcher.pair.moving.factor
        search.adopt(_corroborated(observations, points.moving, moving_px, coarser * pixel_px), coarser)
    displacements = search.found.reference - fit.mapping.forward(points.moving)
    moved = search.moved | moving_alike(fit.points, search.moved, displacements)
    new = np.flatnonzero(moved & ~fit.points.moved)
    return points.with_rows(new, replace(search.found[new], status=np.array([Status.MOVED] * len(new), object)))


def _corroborated(
    observations: dict[int, Observation], positions: np.ndarray, moving_px: int, pixel_px: float
) -> dict[int, Observation]:
    """The observations that share their displacement with a patch beside them, or with two anywhere.

    `moving_px` and `pixel_px` are the side of a patch's pixel, in moving and in reference pixels.
    """
    seeds = [seed for seed, observation in observations.items() if observation.is_best]
    if len(seeds) < 2:
        return {}
    shifts = [observations[seed].shift for seed in seeds]
    middles = positions.T[seeds]
    gaps = cdist(middles, middles, "chebyshev") / (PATCH * moving_px)
    agree = (cdist(shifts, shifts) < _NEW_START_PX * pixel_px) & (gaps > _APART_PATCHES)
    is_backed = (agree & (gaps < _BESIDE_PATCHES)).any(1) | (agree.sum(1) >= 2)
    return {seed: observations[seed] for seed in compress(seeds, is_backed)}


class _Search:
    """The latest match of each fragment, and the starts that it has had. Displacements are (2, n) from the mapping."""

    def __init__(
        self, points: TiePoints, fit: MappingFit, clusters: list[Cluster], matcher: Matcher, workers: Workers
    ) -> None:
        self._mapping = fit.mapping
        self._pixel_px = fit.options.pixel_px
        self._clusters = clusters
        self._workers = workers
        searcher = matcher.estimator.traits.searcher
        options = MatchOptions(searcher, matcher.options.fragment_px) if searcher else matcher.options
        self._matcher = replace(matcher, options=options, estimator=estimator_named(options.estimator))
        self._failed = ~fit.points.inliers & (points.status != Status.NO_TEXTURE)
        self._near = nearest(points.moving, points.moving, min(NEIGHBOURS + 1, len(points)))
        self._mapped = fit.mapping.forward(points.moving)
        self._tried = [np.zeros(self._mapped.shape)]
        self.found = points
        self.moved = fit.points.moved
        self._join_regions()

    def search_patches(self, coarser: int, most: int) -> dict[int, Observation]:
        """The patches that fit somewhere, by the failed fragment in the middle of each."""
        positions = self.found.moving
        pair = self._matcher.pair
        left = self._failed & ~self.moved
        failing = left[self._near].mean(1)
        seeds = np.flatnonzero(left & (failing >= _FAILING))
        seeds = seeds[np.argsort(-failing[self._near[seeds]].mean(1), kind="stable")]  # of each square, the innermost
        squares = positions[:, seeds] // (PATCH * coarser * pair.moving.factor)
        seeds = seeds[np.unique(squares, axis=1, return_index=True)[1]]
        seeds = seeds[np.argsort(np.arange(len(seeds)) * GOLDEN % 1)[:most]]
        theirs, ours = (View(view.image, view.part, view.factor * coarser) for view in (pair.reference, pair.moving))
        search = partial(search_patch, theirs, ours, self._mapping.forward)
        observations = self._workers.map("Searching", search, list(positions.T[seeds]))
        return {seed: each for seed, each in zip(seeds.tolist(), observations, strict=True) if each}

    def starts_around(self, observations: dict[int, Observation]) -> np.ndarray:
        """Each patch's displacement for the fragments around it, and NaN for the others."""
        starts = np.full(self._mapped.shape, np.nan)
        for seed, observation in observations.items():
            starts[:, self._near[seed]] = observation.shift[:, None]
        return starts

    def adopt(self, observations: dict[int, Observation], coarser: int) -> None:
        """Give the patches' displacements to their fragments, where those formed no region by themselves."""
        alone = {seed: each for seed, each in observations.items() if not self.moved[self._near[seed]].any()}
        starts = self.starts_around(alone)
        new = np.flatnonzero(self._failed & ~self.moved & np.isfinite(starts[0]))
        if new.size:
            covariance = np.tile(np.eye(2) * (coarser * self._pixel_px / 2) ** 2, (new.size, 1, 1))
            seen = replace(self.found[new], reference=(self._mapped + starts)[:, new], covariance=covariance)
            self.found = self.found.with_rows(new, seen)
            self.moved = self.moved.copy()
            self.moved[new] = True

    def grow(self, starts: np.ndarray) -> None:
        """Match from these starts, and then from the displacement of each fragment's nearest moved neighbour."""
        for _ in range(_ROUNDS):
            source = self._near[np.arange(len(self._near)), self.moved[self._near].argmax(1)]
            inherited = np.where(self.moved[source], self._displacements[:, source], np.nan)
            if not self._match_from(np.where(np.isnan(starts), inherited, starts)):
                return
            self._join_regions()
            starts = np.full(starts.shape, np.nan)

    def gather_scattered(self) -> None:
        """Try the commonest displacement on all that is left, and take the fragments that share it."""
        if (common := commonest(self._displacements, self._apart, self._matched, self._pixel_px)) is not None:
            self._match_from(np.broadcast_to(common[:, None], self._mapped.shape))
            self.moved = self.moved | self._apart & sharing(common, self._displacements, self._pixel_px)
            self.grow(np.full(self._mapped.shape, np.nan))

    @property
    def _displacements(self) -> np.ndarray:
        return self.found.reference - self._mapped

    @property
    def _matched(self) -> np.ndarray:
        return self.found.inliers | (self.found.status == Status.OUT_OF_RANGE)

    @property
    def _apart(self) -> np.ndarray:
        return self._failed & self._matched & (np.hypot(*self._displacements) > FARTHEST_PX * self._pixel_px)

    def _join_regions(self) -> None:
        candidates = self._failed & self._matched & (np.hypot(*self._displacements) > _LEAST_PX * self._pixel_px)
        self.moved = self.moved | regions(self.found.moving, self._displacements, candidates, self._pixel_px)

    @cached_property
    def _singles(self) -> list[Cluster]:
        return [single for cluster in self._clusters for single in cluster.singles()]

    def _match_from(self, starts: np.ndarray) -> bool:
        """Match the failed fragments that have a new start. False if there is none."""
        was_tried = np.any([np.hypot(*(starts - each)) < _NEW_START_PX * self._pixel_px for each in self._tried], 0)
        is_new = self._failed & ~self.moved & np.isfinite(starts[0]) & ~was_tried
        if is_new.any():
            self._tried.append(np.where(is_new, starts, np.nan))
            shifted = [replace(self._singles[k], offset=tuple(starts[:, k])) for k in np.flatnonzero(is_new)]
            matched = TiePoints.joined(self._matcher.match(shifted, self._mapping, self._workers))
            self.found = self.found.with_rows(np.flatnonzero(is_new), matched)
        return bool(is_new.any())
