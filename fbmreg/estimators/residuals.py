"""What a match's own residuals say of its error, for the measures that have no model to bound it."""

import math

import numpy as np
from scipy import fft, ndimage

_SHARED_PX = 4  # neighbouring pixels' terms may be correlated up to about this distance
_UNKNOWN = 1e6  # the variance where the measure has no minimum


def sandwich(curvature: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The covariance of a minimum, from the cost's curvature and each pixel's term in its slope (Newey and West)."""
    curvature = (curvature + curvature.T) / 2
    if not np.linalg.eigvalsh(curvature)[0] > 0:
        return _UNKNOWN * np.eye(len(terms))
    padded = np.pad(terms, [(0, 0), *[(_SHARED_PX, _SHARED_PX)] * 2])
    sums = _SHARED_PX * ndimage.uniform_filter(padded, _SHARED_PX, axes=(1, 2)).reshape(len(terms), -1)
    moves = np.linalg.solve(curvature, sums)
    return moves @ moves.T + 1e-8 * np.eye(len(terms))


def significance(first: np.ndarray, second: np.ndarray, valid: np.ndarray) -> tuple[float, float]:
    """The correlation of two images' unit increments, and that in units of its standard error (Bartlett's)."""
    masked = (np.where(valid, image, np.nan) for image in (first, second))
    ours, theirs = (np.array([np.diff(each, axis=axis, append=np.nan) for axis in (0, 1)]) for each in masked)
    ours, theirs = np.nan_to_num(ours), np.nan_to_num(theirs)
    energy = math.sqrt(np.sum(ours**2) * np.sum(theirs**2)) + 1e-30
    correlation = float(np.sum(ours * theirs) / energy)
    # At all other shifts the two are unrelated, so the correlations there show how far chance goes.
    others = fft.ifft2(np.sum(fft.fft2(ours) * fft.fft2(theirs).conj(), 0)).real / energy
    chance = math.sqrt(np.mean(others**2) * max(1 - correlation**2, 1e-6))
    return correlation, abs(correlation) / (chance + 1e-30)
