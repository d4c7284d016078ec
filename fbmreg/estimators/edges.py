"""Matching the direction of edges, for images that share no brightness: radar, maps, thermal or night against optical.

The two fragments' orientations are correlated (Fitch, Kadyrov, Christmas and Kittler, 2002). There is no model of the
images, and so no bound: the covariance comes from how the fragment's own parts disagree.
"""

import math

import numpy as np

from fbmreg.estimators.pair import RADIANS, FragmentFit, FragmentPair, Search, as_rst, increment_std
from fbmreg.estimators.protocol import Estimator, Traits
from fbmreg.estimators.residuals import sandwich
from fbmreg.geometry.filters.orientation import agreement, correlations, edge_orientation
from fbmreg.geometry.warping.resampling import resample

_LEAST_PIXELS = 25
_OWN_SLOPE = 2  # pixels around a peak that belong to it
_STEPS = 2


class Edges(Estimator):
    """Finds the shift alone. The rotation and scale stay as they start."""

    # Unlike sensors draw one edge a pixel or two apart. So it takes large fragments, and the widest search to tell
    # their agreement from chance.
    traits = Traits(
        fragment_px=(24, 48),
        fragment_cost=4,
        search_px=(8, 8),
        tolerance_px=2,
        is_calibrated=True,
        needs_like_images=False,
        fragments_per_task=4,
    )

    def pixel_locking(self, blur_px: float) -> float:
        return 1.0

    def fit(self, pair: FragmentPair, search: Search) -> FragmentFit | None:
        """The shift at which the edges agree best; None if the fragments have too few pixels or no texture."""
        ours = _channels(np.pad(pair.moving - np.nanmean(pair.moving), 1, constant_values=np.nan))
        if np.count_nonzero(ours[0]) < _LEAST_PIXELS:
            return None
        reach = max(math.ceil(search.radius_px), 2 * _OWN_SLOPE)
        around = _Reference(pair, np.array(search.start) * RADIANS)
        scores = agreement(*correlations(around.channels(np.zeros(2), reach), ours))
        peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
        if not (best := float(scores.max())) > 0:
            return None
        shift = peak.astype(float) - reach
        for _ in range(_STEPS):  # a parabola alone would draw the peak towards whole pixels
            theirs = around.channels(shift, 1)
            parts = correlations(theirs, ours)
            slope, curvature = _shape_of_peak(agreement(*parts))
            if np.linalg.eigvalsh(curvature)[0] > 0:
                shift = shift + np.clip(np.linalg.solve(curvature, slope), -0.7, 0.7)
        # How much each pair of channels counts in the score, at the peak.
        weights = np.repeat([parts[0][1, 1], max(parts[1][1, 1], 0)], 2) / (agreement(*parts)[1, 1] + 1e-12)
        slopes = np.array([theirs[:, 2:, 1:-1] - theirs[:, :-2, 1:-1], theirs[:, 1:-1, 2:] - theirs[:, 1:-1, :-2]]) / 2
        terms = np.einsum("c,crs,acrs->ars", weights, ours, slopes)
        covariance = np.zeros((4, 4))
        in_steps = sandwich(curvature, terms - terms.mean((1, 2), keepdims=True))
        covariance[:2, :2] = around.steps @ in_steps @ around.steps.T
        rst = np.array(search.start) - [*around.steps @ shift, 0, 0]
        energy = math.sqrt(np.sum(ours**2) * np.sum(theirs[:, 1:-1, 1:-1] ** 2)) + 1e-12
        amplitudes = increment_std(pair.reference), increment_std(pair.moving)
        correlation = min(math.sqrt(2) * best / energy, 1)
        significance = best / _chance(scores, peak)
        return FragmentFit(as_rst(rst), covariance, amplitudes, math.nan, correlation, significance, is_bound=False)


class _Reference:
    """The reference on the moving fragment's own lattice, which is carried on beyond the fragment."""

    def __init__(self, pair: FragmentPair, start: np.ndarray) -> None:
        cos = math.cos(start[2])
        sin = math.sin(start[2])
        coordinates = pair.coordinates
        self._values = (pair.reference - np.nanmean(pair.reference))[None].astype(np.float32)
        self._start = start
        self._coordinates = coordinates
        self._to_reference = np.array([[cos, -sin], [sin, cos]]) / start[3]
        # The change of (u, v) from one row, and from one column, to the next.
        self.steps = np.column_stack([np.diff(coordinates, axis=axis).mean((1, 2)) for axis in (1, 2)])

    def channels(self, shift: np.ndarray, reach: int) -> np.ndarray:
        """Its orientation, `shift` rows and columns along, and `reach` beyond the fragment on each side."""
        grown = np.pad(self._coordinates, [(0, 0), *[(reach + 1,) * 2] * 2], "reflect", reflect_type="odd")
        positions = np.tensordot(self._to_reference, grown + (self.steps @ shift - self._start[:2])[:, None, None], 1)
        indices = positions + (np.array(self._values.shape[1:])[:, None, None] - 1) / 2
        (values,), (valid,) = resample(self._values, np.isfinite(self._values), indices, "cubic")
        return _channels(np.where(valid, values, np.nan))


def _channels(values: np.ndarray) -> np.ndarray:
    """Of all but the outermost pixels."""
    return edge_orientation(values.astype(np.float32))[:, 1:-1, 1:-1]


def _shape_of_peak(nine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope in the middle of 3×3 scores, and the curvature, which is positive at a peak."""
    slope = np.array([nine[2, 1] - nine[0, 1], nine[1, 2] - nine[1, 0]]) / 2
    down = 2 * nine[1, 1] - nine[0, 1] - nine[2, 1]
    right = 2 * nine[1, 1] - nine[1, 0] - nine[1, 2]
    mixed = (nine[0, 2] + nine[2, 0] - nine[0, 0] - nine[2, 2]) / 4
    return slope, np.array([[down, mixed], [mixed, right]], float)


def _chance(scores: np.ndarray, peak: np.ndarray) -> float:
    """The standard deviation of a correlation, from the scores away from the peak. Each holds one and a half."""
    is_away = np.abs(np.indices(scores.shape) - peak[:, None, None]).max(0) > _OWN_SLOPE
    return math.sqrt(np.mean(scores[is_away] ** 2) / 1.5) + 1e-12


ESTIMATORS = {"edges": Edges()}
