"""The mean velocity of each piece of ground, from its displacement at every date."""

from typing import NamedTuple

import numpy as np

from fbmreg.series.inversion import Inverted

_DOUBTED = 3  # standard deviations of χ², which steady flow gives too
# Flow that speeds up and slows down departs from a line smoothly, and tilts it about this much more than its own RMS.
_TILT = 2
_WHOLE = 0.8  # of the time in which the ground was seen, that a chain of pairs must span to speak for it


class Velocity(NamedTuple):
    """(2, n) reference pixels a year, and their variances. Both are NaN where no pair measured the ground."""

    mean: np.ndarray
    variances: np.ndarray

    def unless_vague(self, most_error: float) -> "Velocity":
        """NaN where the error exceeds this and a third of the speed, as where one short pair matched by chance."""
        is_vague = self.variances.sum(0) > np.maximum(most_error, np.hypot(*self.mean) / 3) ** 2
        return Velocity(*np.where(is_vague, np.nan, self))


def mean_velocity(inverted: Inverted, displacements: np.ndarray, factors: np.ndarray, added: np.ndarray) -> Velocity:
    """The slope of a line where the flow is steady, and else the whole displacement over the whole time.

    Args:
        inverted: What the errors are made of.
        displacements: (2, dates, n), from the datum.
        factors: (dates,): on each date's variance.
        added: (dates, n): further variances, such as the datum's.
    """
    mean, variances = np.empty((2, 2, displacements.shape[2]))
    scales = np.sqrt(np.outer(factors[1:], factors[1:]))
    for some in inverted.network.chunks(displacements.shape[2]):
        covariances, fixed = inverted.covariances(some)
        covariances = covariances * scales + added[1:, some].T[..., None] * np.eye(len(scales))
        mean[:, some], variances[:, some] = _fitted(inverted, some, displacements[..., some], covariances, fixed)
    return Velocity(mean, variances)


def _fitted(
    inverted: Inverted, some: slice, displacements: np.ndarray, covariances: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    years = inverted.network.years
    axes = inverted.axes[:, some]
    values = np.concatenate(
        [np.broadcast_to(years[None, 1:, None], (1, *displacements[0, 1:].shape)), displacements[:, 1:]]
    )
    products = values.T.swapaxes(1, 2) @ np.linalg.solve(covariances, values.T)
    slope = products[:, 0, 1:].T / products[:, 0, 0]
    slope_variance = axes / products[:, 0, 0]

    is_known = np.isfinite(inverted.variances[:, some])
    spans = [_span(years, each) for each in (is_known, inverted.is_seen[:, some])]
    (first, last), seen = spans[0], np.maximum(np.ptp(years[spans[1]], axis=0), 1e-9)
    linked = years[last] - years[first]
    freedom = np.maximum(fixed - 1, 1)
    misfit = (np.diagonal(products, axis1=1, axis2=2)[:, 1:].T - slope**2 * products[:, 0, 0]) / axes / freedom
    excess = np.maximum(misfit - 1 - _DOUBTED * np.sqrt(2 / freedom), 0)
    # A date's variance is about the slope's times the span squared, times a twelfth of the number of dates.
    unsteady = _TILT**2 * excess * slope_variance * (fixed + 1) / 12

    pieces = np.arange(len(first))
    padded = np.pad(covariances, ((0, 0), (1, 0), (1, 0)))
    ends_variance = padded[pieces, first, first] + padded[pieces, last, last] - 2 * padded[pieces, first, last]
    is_whole = linked > _WHOLE * seen
    linked = np.where(is_whole, linked, seen)
    by_ends = (displacements[:, last, pieces] - displacements[:, first, pieces]) / linked
    further = np.maximum(axes * ends_variance / linked**2 - slope_variance, 0)
    share = is_whole * unsteady / (unsteady + further + 1e-30)
    unseen = 1 - linked / np.ptp(years)
    variances = slope_variance + share**2 * further + ((1 - share) ** 2 + unseen) * unsteady
    return np.where(fixed > 0, slope + share * (by_ends - slope), np.nan), np.where(fixed > 0, variances, np.nan)


def _span(years: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """(2, n): the numbers of the earliest and the latest of these dates."""
    return np.array([np.where(is_wanted, sign * years[:, None], np.inf).argmin(0) for sign in (1, -1)])
