"""What every estimator offers, so that no caller needs to know which one it has."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fbmreg.estimators.pair import FIT, FragmentFit, FragmentPair, PairStack, Search, as_rst


@dataclass(frozen=True)
class Traits:
    """What the fine stage must know of an estimator. Lengths are in pixels as they are matched.

    Attributes:
        fragment_px: The range within which fragments grow, as far as the overlap has room. None leaves their size to
            the settings.
        fragment_cost: How many of `max_fragments` one such fragment counts for.
        search_px: The range of how far a fragment is searched. The error of the start chooses within it.
        tolerance_px: How far apart it may find two sound matches. The fit counts its tolerances in this.
        is_calibrated: Whether its covariance has been held against true errors. If not, a solution warns of that.
        is_dense: Whether it factorises the covariance of all pixels. That takes seconds, and limits the search.
        fallback: The estimator to try too, where this one finds little.
        needs_like_images: Whether it compares brightness, so that the dense score can see whatever it matches.
        fragments_per_task: About how many a thread should take at once, so that little of its time is Python's.
    """

    fragment_px: tuple[int, int] | None = None
    fragment_cost: int = 1
    search_px: tuple[int, int] = (3, 8)
    tolerance_px: float = 1
    is_calibrated: bool = False
    is_dense: bool = False
    fallback: str | None = None
    needs_like_images: bool = True
    fragments_per_task: int = 9


class Estimator(Protocol):
    """Finds the geometry between two fragments. A class that inherits from this need only define `fit`."""

    @property
    def traits(self) -> Traits:
        return Traits()

    def pixel_locking(self, blur_px: float) -> float:
        """Its bias towards whole pixels under this blur, as a multiple of the default estimator's.

        `scripts/measure_constants.py locking` measures it. This default is a cautious one: three of the baselines
        measure 0.4 to 1.2 there.
        """
        return 4.0

    def fit(self, pair: FragmentPair, search: Search) -> FragmentFit | None:
        """The geometry of one pair; None if the fragments have too few pixels or no texture."""

    def fit_stack(self, stack: PairStack, search: Search) -> np.ndarray:
        """A row of `FIT` for each pair, from the pair's own start. The row is NaN where `fit` would give None."""
        fits = np.full(len(stack.starts), np.nan, FIT)
        for k, (start, noise) in enumerate(zip(stack.starts, stack.noise_variance.tolist(), strict=True)):
            pair = FragmentPair(stack.reference[k], stack.moving[k], stack.coordinates[k], tuple(noise), stack.blur_px)
            if fit := self.fit(pair, replace(search, start=as_rst(start))):
                fits[k] = fit.rst, fit.covariance, fit.amplitude, fit.hurst, fit.correlation, fit.significance
        return fits
