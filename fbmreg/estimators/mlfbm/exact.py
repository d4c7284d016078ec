"""`mlfbm-exact`: the dense likelihood of Eq. 2 to 5, maximised over all eight parameters from each start of §4.4."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from fbmreg.estimators.mlfbm.dense import ALPHA, CORRELATION, DR, DS, DT, HURST, DenseModel, inverse_linear_part, invert
from fbmreg.estimators.mlfbm.texture import locking_without_blur
from fbmreg.estimators.pair import (
    RADIANS,
    FragmentFit,
    FragmentPair,
    Search,
    as_rst,
    centred_coordinates,
    increment_std,
)
from fbmreg.estimators.protocol import Estimator, Traits

_MIN_PIXELS = 25
_MOST_STEPS = 40
_LOWEST = np.array([1e-3, 1e-3, 0.02, -0.9999, -np.inf, -np.inf, -np.inf, 0.05])
_HIGHEST = np.array([np.inf, np.inf, 0.98, 0.9999, np.inf, np.inf, np.inf, np.inf])
_LONGEST_STEP = np.array([np.inf, np.inf, 0.25, 0.5, 0.5, 0.5, 0.05, 0.05])


@dataclass(frozen=True)
class Likelihood:
    model: DenseModel
    values: np.ndarray

    def value(self, parameters: np.ndarray) -> float:
        """Eq. 4, with the two central values of Eq. 5."""
        try:
            factor = linalg.cholesky(self.model.covariance(parameters), lower=True, check_finite=False)
        except linalg.LinAlgError:
            return -np.inf
        whitened = linalg.solve_triangular(factor, np.column_stack([self._design(), self.values]), lower=True)
        means = np.linalg.lstsq(whitened[:, :2], whitened[:, 2])[0]
        residual = whitened[:, 2] - whitened[:, :2] @ means
        return float(-0.5 * residual @ residual - np.log(np.diag(factor)).sum())

    def slope(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and the average information, which steers as well as Fisher's at a fraction of its cost."""
        inverse, design = invert(self.model.covariance(parameters)), self._design()
        means = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ self.values)
        weighted = inverse @ (self.values - design @ means)
        changes, traces = np.zeros((8, len(weighted))), np.zeros(8)
        for parameter, rows, cols, block in self.model.derivative_blocks(parameters):
            changes[parameter, rows] += block @ weighted[cols]
            if rows != cols:
                changes[parameter, cols] += weighted[rows] @ block
            traces[parameter] += np.einsum("ij,ij", inverse[rows, cols], block) * (1 if rows == cols else 2)
        return 0.5 * (changes @ weighted - traces), 0.5 * changes @ inverse @ changes.T

    def _design(self) -> np.ndarray:
        return np.repeat(np.eye(2), self.model.counts, axis=0)


class ExactMlfbm(Estimator):
    """The paper's own estimator, which the tests hold the fast one against."""

    traits = Traits(is_calibrated=True, is_dense=True)

    def pixel_locking(self, blur_px: float) -> float:
        return 2 + locking_without_blur(blur_px)

    def fit(self, pair: FragmentPair, search: Search) -> FragmentFit | None:
        return estimate(pair, search)


ESTIMATORS = {"mlfbm-exact": ExactMlfbm()}


def estimate(pair: FragmentPair, search: Search) -> FragmentFit | None:
    """The most likely geometry; None if the fragments have too few pixels or no texture."""
    images = pair.reference, pair.moving
    valid = [np.isfinite(image) for image in images]
    units = np.array([increment_std(image) for image in images])
    if min(each.sum() for each in valid) < _MIN_PIXELS or not (units > 0).all():
        return None
    noise = np.maximum(pair.noise_variance / units**2, 1e-6)
    points = centred_coordinates(pair.reference.shape)[:, valid[0]], pair.coordinates[:, valid[1]]
    values = [(image[kept] - image[kept].mean()) / unit for image, kept, unit in zip(images, valid, units, strict=True)]
    likelihood = Likelihood(DenseModel(*points, (noise[0], noise[1]), pair.blur_px), np.concatenate(values))
    free = np.ones(8, bool)
    free[[ALPHA, DR]] = not search.shift_only

    reach = range(-int(search.radius_px), int(search.radius_px) + 1)
    starts = [np.add(search.start, (*shift, 0, 0)) * RADIANS for shift in itertools.product(reach, reach)]
    peaks = [_climb(likelihood, np.array([1, 1, 0.5, _sample_correlation(pair, rst), *rst]), free) for rst in starts]
    value, best = max(peaks, key=lambda peak: peak[0])
    if not np.isfinite(value):
        return None
    covariance = np.zeros((8, 8))
    information = likelihood.model.information(best)[np.ix_(free, free)]
    covariance[np.ix_(free, free)] = np.linalg.inv(information + 1e-12 * np.eye(free.sum()))
    return FragmentFit(
        rst=as_rst(best[DT:] / RADIANS),
        covariance=covariance[DT:, DT:] / RADIANS / RADIANS[:, None],
        amplitude=(float(best[0] * units[0]), float(best[1] * units[1])),
        hurst=float(best[HURST]),
        correlation=float(best[CORRELATION]),
        significance=float(abs(best[CORRELATION]) / np.sqrt(covariance[CORRELATION, CORRELATION])),
    )


def _climb(likelihood: Likelihood, parameters: np.ndarray, free: np.ndarray) -> tuple[float, np.ndarray]:
    value = likelihood.value(parameters)
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        score, information = likelihood.slope(parameters)
        step = _bounded_step(parameters, score, information, free)
        for length in (1, 0.4, 0.15, 0.05):
            trial = np.clip(parameters + length * step, _LOWEST, _HIGHEST)
            gained = likelihood.value(trial) - value
            if gained > 0:
                parameters, value = trial, value + gained
                break
        if gained < 2e-3:
            break
    return value, parameters


def _bounded_step(parameters: np.ndarray, score: np.ndarray, information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Newton's step; a parameter that would cross its limit goes most of the way there, and the others adjust."""
    step, free = np.zeros(8), free.copy()
    while free.any():
        remaining = score - information[:, ~free] @ step[~free]
        step[free] = np.linalg.lstsq(information[np.ix_(free, free)], remaining[free])[0]
        room = np.clip(parameters + step, _LOWEST, _HIGHEST) - parameters
        crossing = free & ~np.isclose(room, step)
        if not crossing.any():
            break
        step[crossing], free[crossing] = 0.8 * room[crossing], False
    return step / max(1.0, np.abs(step / _LONGEST_STEP).max())


def _sample_correlation(pair: FragmentPair, rst: np.ndarray) -> float:
    """Eq. 9, kept off 0 and ±1, where the likelihood says nothing of the geometry or has no slope to follow."""
    positions = inverse_linear_part(rst) @ (pair.coordinates.reshape(2, -1) - rst[: DS - DT + 1, None])
    middle = (np.array(pair.reference.shape)[:, None] - 1) / 2
    both = np.array(
        [ndimage.map_coordinates(pair.reference, positions + middle, order=1, cval=np.nan), pair.moving.ravel()]
    )
    both = both[:, np.isfinite(both).all(0)]
    if both.shape[1] < 3 or not both.std(1).all():
        return 0.1
    correlation = np.corrcoef(both)[0, 1]
    return float(np.copysign(np.clip(abs(correlation), 0.1, 0.9), correlation))
