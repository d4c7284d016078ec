"""Pixel-locking bias: the estimator's bias towards whole or half pixels.

All fragments that lie at one fraction of a pixel share it, so it does not average out. We model it as the sine of
that fraction, times the fragment's bound, times a strength that depends on the scene. The strength can be measured
where fractions differ over the scene, or else from how weak fragments lie against strong ones. The measured part is
removed, and its variance stays in the claimed error. So does a second part, the same for weak and strong fragments,
which comes from a sensor that aliases more or less than the model does.
"""

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.fitting.robust import RobustFit
from fbmreg.tiepoints import TiePoints

# RMS over real textures with known shifts: `scripts/measure_constants.py locking`.
_USUAL_STRENGTH = 0.15
_INTERPOLATION_PX = 0.004  # in pixels of the coarser image
# A fragment's bound depends a little on its own error, which looks like this bias unless the bounds differ widely.
_SPURIOUS, _LEAST_STD = 0.02, 0.05


@dataclass(frozen=True)
class PixelLocking:
    """The bias in one set of tie points. `sines` are those of each point's fraction of a pixel, shaped (2, points)."""

    sines: np.ndarray
    shape: np.ndarray  # (2, points): the bias of each at a strength of one
    strength: float = 0.0
    variance: float = _USUAL_STRENGTH**2  # of the strength

    def standard_errors(self, pixel_px: float) -> tuple[np.ndarray, np.ndarray]:
        """What one standard error of each of the two parts would do to the points."""
        return self.shape * math.sqrt(self.variance), self.sines * _INTERPOLATION_PX * pixel_px


def absorbed(bias: np.ndarray, fit: RobustFit, points: TiePoints) -> np.ndarray:
    """The change in the fit's parameters that a bias of the points would make."""
    return fit.system.observing(_whitened(bias, points)).solve(fit.weights)


def prior_locking(points: TiePoints, sines: np.ndarray) -> PixelLocking:
    """What is known of the bias before the tie points are looked at: no strength, with the usual variance."""
    return PixelLocking(sines, sines * np.sqrt(points.variances))


def estimate_locking(fit: RobustFit, points: TiePoints, sines: np.ndarray) -> PixelLocking:
    """The bias after the residuals of a fit have been weighed against the prior."""
    shape, root = prior_locking(points, sines).shape, np.sqrt(fit.weights)[:, None]

    def visible(bias: np.ndarray) -> np.ndarray:
        """What the model would not take for a displacement."""
        biased = fit.system.observing(_whitened(bias, points))
        return (biased.residuals(biased.solve(fit.weights)) * root).ravel()

    whole, fractions = visible(shape), visible(sines)
    by_fraction = fractions * (fractions @ whole) / (fractions @ fractions + 1e-6)
    by_bound = whole - by_fraction
    variety = np.var(np.log(points.variances[:, fit.inliers]) / 2) + 1e-6
    trust = 1 / (1 + by_bound @ by_bound * math.hypot(_SPURIOUS / variety, _LEAST_STD) ** 2)
    evidence = by_fraction + trust * by_bound
    variance = 1 / (evidence @ whole + _USUAL_STRENGTH**-2)
    strength = evidence @ (fit.system.residuals(fit.parameters) * root).ravel() * variance
    most = 3 * _USUAL_STRENGTH
    return PixelLocking(sines, shape, float(np.clip(strength, -most, most)), float(variance))


def _whitened(values: np.ndarray, points: TiePoints) -> np.ndarray:
    return np.linalg.solve(np.linalg.cholesky(points.covariance), values.T[..., None])[..., 0]
