"""One optimiser for all the baselines: from MLfBm's own starts, over a quintic spline through the reference."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, optimize

from fbmreg.estimators.baselines import measures
from fbmreg.estimators.mlfbm.dense import inverse_linear_part
from fbmreg.estimators.mlfbm.screening import starts
from fbmreg.estimators.pair import RADIANS, FragmentFit, FragmentPair, Search, as_rst, increment_std
from fbmreg.estimators.protocol import Estimator
from fbmreg.estimators.residuals import sandwich, significance

_LEAST_PIXELS = 25
_STEP_PX = 0.2  # the unit of every parameter, and so the length of the optimiser's first step
_REACH_PX = 1.5  # how far each parameter may go from its start
_DIFFERENCE_PX = 0.1  # for the curvature: about an error's size, as some measures are rough at finer scales
# What each parameter but the two shifts adds to the linear part of the geometry: rotation, scale, and two shears.
_DISTORTIONS = np.array([[[0, -1], [1, 0]], [[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])


class _Surface:
    """The reference between its pixels. Positions are (down, right) from its centre."""

    def __init__(self, values: np.ndarray) -> None:
        missing = np.isnan(values)
        nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
        axes = [np.arange(side) - (side - 1) / 2 for side in values.shape]
        spline = interpolate.RectBivariateSpline(*axes, values[*nearest], kx=5, ky=5)
        self._splines = spline, spline.partial_derivative(1, 0), spline.partial_derivative(0, 1)
        self._near_gap = ndimage.binary_dilation(missing, np.ones((3, 3))).astype(float)
        self._middle = (np.array(values.shape)[:, None, None] - 1) / 2

    def covers(self, positions: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(self._near_gap, positions + self._middle, order=1, cval=1) < 0.5

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The values, then their slopes down and to the right."""
        values = np.array([spline(*positions, grid=False) for spline in self._splines])
        values[1:] *= np.abs(positions) <= self._middle  # beyond its edge, the spline holds the edge's value
        return values


@dataclass(frozen=True)
class _Basin:
    """A measure around one start."""

    surface: _Surface
    cost: measures.Cost
    start: np.ndarray  # α in radians
    positions: np.ndarray  # (2, rows, cols): of the moving pixels, at the start
    motions: np.ndarray  # (parameters, 2, rows, cols): what one unit of each parameter adds to the positions
    valid: np.ndarray

    def resampled(self, parameters: np.ndarray) -> np.ndarray:
        return self.surface.at(self.positions + np.tensordot(parameters, self.motions, 1))

    def terms(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost, and each pixel's part in its slope by each parameter."""
        values = self.resampled(parameters)
        cost, slope = self.cost(values[0])
        return cost, np.sum(self.motions * (slope * values[1:]), 1)

    def with_slope(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        cost, terms = self.terms(parameters)
        return cost, terms.sum((1, 2))

    def bottom(self) -> tuple[float, np.ndarray]:
        count, reach = len(self.motions), _REACH_PX / _STEP_PX
        # Within bounds, the optimiser's first step is the slope itself, whose size depends on the measure.
        unit = np.linalg.norm(self.with_slope(np.zeros(count))[1]) + 1e-4
        found = optimize.minimize(
            lambda parameters: tuple(each / unit for each in self.with_slope(parameters)),
            np.zeros(count),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-reach, reach)] * count,
            options={"gtol": 1e-3, "maxiter": 60},
        )
        return found.fun * unit, found.x

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        steps = np.eye(len(parameters)) * _DIFFERENCE_PX / _STEP_PX
        changes = [self.with_slope(parameters + step)[1] - self.with_slope(parameters - step)[1] for step in steps]
        return sandwich(np.array(changes) / (2 * steps.max()), self.terms(parameters)[1])


@dataclass(frozen=True)
class Baseline(Estimator):
    measure: measures.Measure
    is_affine: bool = False  # then it always fits six parameters, and reports the nearest rotation and scale

    def fit(self, pair: FragmentPair, search: Search) -> FragmentFit | None:
        """The geometry that the measure likes best; None if the fragments have too few pixels or no texture."""
        units = increment_std(pair.reference), increment_std(pair.moving)
        if not min(units) > 0:
            return None
        reference, moving = (image - np.nanmean(image) for image in (pair.reference, pair.moving))
        rst, radius_px = np.array(search.start) * RADIANS, 0.3 * len(moving)
        shifts = starts(reference / units[0], moving / units[1], pair.coordinates, rst, search.radius_px, search.nine)
        surface, moving = _Surface(reference / units[0]), moving / units[0]  # one unit, as `ssd` compares values
        count = 6 if self.is_affine else 2 if search.shift_only else 4
        basins = [self._basin(surface, moving, pair.coordinates, [*each[:2], *rst[2:]], count) for each in shifts]
        peaks = [(*basin.bottom(), basin) for basin in basins if basin]
        if not peaks:
            return None
        _, parameters, basin = min(peaks, key=lambda peak: peak[0])
        found, slopes = _as_rst(basin.start, parameters, radius_px)
        covariance = slopes @ basin.covariance(parameters) @ slopes.T
        if search.shift_only:
            found[2:], covariance[2:], covariance[:, 2:] = search.start[2:], 0, 0
        correlation, score = significance(basin.resampled(parameters)[0], np.nan_to_num(moving), basin.valid)
        return FragmentFit(as_rst(found), covariance, units, math.nan, correlation, score, is_bound=False)

    def _basin(
        self, surface: _Surface, moving: np.ndarray, coordinates: np.ndarray, rst: list[float], count: int
    ) -> _Basin | None:
        start = np.array(rst)
        offsets = np.tensordot(inverse_linear_part(start), coordinates, 1)
        positions = offsets - (inverse_linear_part(start) @ start[:2])[:, None, None]
        valid = np.isfinite(moving) & surface.covers(positions)
        if valid.sum() < _LEAST_PIXELS:
            return None
        shifts = np.broadcast_to(np.eye(2)[..., None, None], (2, *positions.shape))
        motions = np.concatenate([shifts, np.tensordot(_DISTORTIONS, offsets, 1) / (0.3 * len(moving))])[:count]
        cost = self.measure(np.nan_to_num(moving), surface.at(positions)[0], valid)
        return _Basin(surface, cost, start, positions, _STEP_PX * motions, valid)


def _as_rst(start: np.ndarray, parameters: np.ndarray, radius_px: float) -> tuple[np.ndarray, np.ndarray]:
    """The geometry of Eq. 1 with α in degrees, and its derivatives by the parameters."""

    def convert(values: np.ndarray) -> np.ndarray:
        down, right, rotation, stretch = _STEP_PX * np.pad(values, (0, 2))[:4] / (1, 1, radius_px, radius_px)
        alpha, scale = start[2] + math.atan2(rotation, 1 + stretch), start[3] / math.hypot(rotation, 1 + stretch)
        origin = (down, right) - inverse_linear_part(start) @ start[:2]
        shift = np.linalg.solve(inverse_linear_part(np.array([0, 0, alpha, scale])), -origin)
        return np.array([*shift, alpha, scale]) / RADIANS

    return convert(parameters), optimize.approx_fprime(parameters, convert)


ESTIMATORS = {
    "ssd": Baseline(measures.ssd),
    "ncc": Baseline(measures.ncc),
    "ncc-laplacian": Baseline(measures.ncc_laplacian),
    "mi": Baseline(measures.mi),
    "ngf": Baseline(measures.ngf),
    "lsm": Baseline(measures.ncc, is_affine=True),  # least squares matching: an affine, a gain and an offset
    "phase": Baseline(measures.phase),
}
