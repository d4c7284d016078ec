"""The statistics of a field of errors, and how far what we do not know of that field moves them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

_DRAWS = 16
_UNLOCATED_ERROR, _DETAIL_ERROR = 0.25, 0.1  # the shares by which their sizes may be off
# Some thousands of positions stand for the overlap, and its outline and any seam's are known to a few pixels. That
# moves a mean by these shares of the spread of the detail, and of all the field.
_EDGE_ERROR, _TREND_ERROR = 0.05, 0.003
_OTHERWISE = 0.5  # the share of what the other judgement would change that is a standard error: odds of one to three
TAIL = 2  # standard errors on either side, which hold 95%


class Figures(NamedTuple):
    """Over the overlap. The internal ones are about the mean."""

    rmse_east: float
    rmse_north: float
    rmse: float
    ce90: float
    ce95: float
    internal_rmse: float
    internal_ce90: float

    @classmethod
    def of(cls, errors: np.ndarray) -> Figures:
        """Of errors east and north, shaped (2, n)."""
        east, north = np.sqrt(np.mean(errors**2, 1))
        internal = np.hypot(*(errors - errors.mean(1, keepdims=True)))
        ce90, ce95 = np.quantile(np.hypot(*errors), [0.9, 0.95])
        return cls(
            east,
            north,
            math.hypot(east, north),
            ce90,
            ce95,
            math.sqrt(np.mean(internal**2)),
            np.quantile(internal, 0.9),
        )


@dataclass(frozen=True)
class SampledErrors:
    """A product's error at even positions over the overlap, in metres east and north. Variances are in square metres.

    Attributes:
        positions: (2, n), in any pixels.
        located: (2, n): the field.
        detail: (2, n): the part of it whose size is least sure, as matching smooths it.
        unlocated: (2, n): the variance of the product's further error, which counts in its figures.
        common: (2,): that of our own error of the whole.
        trend: (2,): that of our own error in the slope.
        local: (2, n): that of our own error from place to place.
        otherwise: (2, n): what would be added, if the ground that may or may not have moved were judged the other way.
    """

    positions: np.ndarray
    located: np.ndarray
    detail: np.ndarray
    unlocated: np.ndarray
    common: np.ndarray
    trend: np.ndarray
    local: np.ndarray
    otherwise: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.located.mean(1)

    @property
    def mean_variances(self) -> np.ndarray:
        by_positions = _EDGE_ERROR**2 * self.detail.var(1) + _TREND_ERROR**2 * self.located.var(1)
        return self.common + by_positions + (_OTHERWISE * self.otherwise.mean(1)) ** 2

    @cached_property
    def figures(self) -> Figures:
        return Figures.of(self._errors())

    def standard_errors(self) -> Figures:
        """The RMS change of each figure, over fields that are as far from this one as the truth may be."""
        errors, figures = self._errors(), np.array(self.figures)
        unit = self.positions - self.positions.mean(1, keepdims=True)
        unit /= unit.std(1, keepdims=True) + 1e-12
        rng = np.random.default_rng(0)
        resized = _UNLOCATED_ERROR * (errors - self.located) + _DETAIL_ERROR * self.detail
        resized += _TREND_ERROR * (self.located - self.mean[:, None])
        changes = []
        for draw in range(_DRAWS):
            turns = 2 * math.pi * draw / _DRAWS * np.array([1, 3, 5])  # even, so that a few draws have the right spread
            shift, *slopes = np.transpose([np.cos(turns), np.sin(turns)])
            change = (np.sqrt(2 * self.common) * shift)[:, None] + np.sqrt(2 * self.trend)[:, None] * (
                slopes @ unit
            ) / math.sqrt(2)
            change += np.sqrt(self.local) * rng.standard_normal(errors.shape)
            change += (-1) ** draw * resized
            changes.append(Figures.of(errors + change) - figures)
        by_judgement = _OTHERWISE * (Figures.of(errors + self.otherwise) - figures)
        return Figures(*np.sqrt(np.mean(np.square(changes), 0) + by_judgement**2))

    def ce90_range(self, std_ce90: float, finer: float) -> tuple[float, float]:
        """Where the true CE90 lies. The upper end takes all of a `finer` RMS error for the product's."""
        with_finer = replace(self, unlocated=self.unlocated + finer**2 / 2).figures.ce90
        ce90 = self.figures.ce90
        # Our own error lengthens a small error whichever way it points.
        lower = max(std_ce90, math.sqrt(self.common.sum() + self.trend.sum()))
        return max(ce90 - TAIL * lower, 0), max(with_finer, ce90) + TAIL * std_ce90

    def _errors(self) -> np.ndarray:
        further = np.sqrt(self.unlocated) * np.random.default_rng(1).standard_normal(self.located.shape)
        return self.located + further - further.mean(1, keepdims=True)
