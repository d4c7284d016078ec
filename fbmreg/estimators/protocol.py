"""What every estimator offers, so that no caller needs to know which one it has."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from fbmreg.estimators.pair import FIT, FragmentFit, FragmentPair, PairStack, Search, as_rst


class Estimator(Protocol):
    """Finds the geometry between two fragments. A class that inherits from this need only define `fit`."""

    @property
    def has_bound(self) -> bool:
        """Whether its covariance is a bound from a model of the images, and not an estimate from the residuals."""
        return False

    @property
    def is_dense(self) -> bool:
        """Whether it factorises the covariance of all pixels. That takes seconds, and limits fragments and search."""
        return False

    @property
    def needs_likeness(self) -> bool:
        """Whether it needs the images' brightness to be alike. If not, it needs larger fragments."""
        return True

    @property
    def fallback(self) -> str | None:
        """The name of the estimator to try too, where this one finds little."""
        return None

    @property
    def fragments_per_task(self) -> int:
        """About how many fragments a thread should take at once, so that little of its time is Python's."""
        return 9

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
