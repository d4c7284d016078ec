"""The estimator's pull towards whole or half pixels: a bias that fragments at one fraction of a pixel all share.

It goes as the sine of that fraction, times the fragment's bound, times a strength that depends on the scene. The
strength shows where fractions differ over the scene, or else in how weak fragments lie against strong ones. What is
measured of it is removed, and the rest stays in the claim. So does a second part that is the same for weak and strong
fragments: the error of interpolating a sensor that aliases more or less than the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.fitting.robust import RobustFit
from fbmreg.tiepoints import TiePoints

_USUAL_STRENGTH = 0.15  # RMS over scenes of known truth
_INTERPOLATION_PX = 0.004  # likewise, in pixels of the coarser image
# A fragment's bound depends a little on its own error, which passes for a pull unless the bounds differ widely.
_FEIGNED, _LEAST_DOUBT = 0.02, 0.05


@dataclass(frozen=True)
class Pull:
    sines: np.ndarray
    shape: np.ndarray  # (2, points): the bias of each at a strength of one
    strength: float = 0.0
    variance: float = _USUAL_STRENGTH**2  # of the strength

    def doubts(self, pixel_px: float) -> tuple[np.ndarray, np.ndarray]:
        """What one standard error of each of the two parts would do to the points."""
        return self.shape * math.sqrt(self.variance), self.sines * _INTERPOLATION_PX * pixel_px


def absorbed(bias: np.ndarray, fit: RobustFit, points: TiePoints) -> np.ndarray:
    """The change in the fit's parameters that a bias of the points would make."""
    return fit.system.observing(_whitened(bias, points)).solve(fit.weights)


def usual_pull(points: TiePoints, sines: np.ndarray) -> Pull:
    return Pull(sines, sines * np.sqrt(points.variances))


def estimate_pull(fit: RobustFit, points: TiePoints, sines: np.ndarray) -> Pull:
    shape, root = usual_pull(points, sines).shape, np.sqrt(fit.weights)[:, None]

    def visible(bias: np.ndarray) -> np.ndarray:
        """What the model would not take for a displacement."""
        pulled = fit.system.observing(_whitened(bias, points))
        return (pulled.residuals(pulled.solve(fit.weights)) * root).ravel()

    whole, fractions = visible(shape), visible(sines)
    by_fraction = fractions * (fractions @ whole) / (fractions @ fractions + 1e-6)
    by_bound = whole - by_fraction
    variety = np.var(np.log(points.variances[:, fit.inliers]) / 2) + 1e-6
    trust = 1 / (1 + by_bound @ by_bound * math.hypot(_FEIGNED / variety, _LEAST_DOUBT) ** 2)
    evidence = by_fraction + trust * by_bound
    variance = 1 / (evidence @ whole + _USUAL_STRENGTH**-2)
    strength = evidence @ (fit.system.residuals(fit.parameters) * root).ravel() * variance
    return Pull(sines, shape, float(np.clip(strength, -3 * _USUAL_STRENGTH, 3 * _USUAL_STRENGTH)), float(variance))


def _whitened(values: np.ndarray, points: TiePoints) -> np.ndarray:
    return np.linalg.solve(np.linalg.cholesky(points.covariance), values.T[..., None])[..., 0]
