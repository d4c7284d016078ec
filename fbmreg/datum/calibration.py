"""Scaling errors to the still ground, on which all displacement is error."""

import math

import numpy as np

MOST_STILL = 40_000  # points to calibrate on
_LEAST_STILL = 400
# The squared misses, in standard errors, that 95% and 99.5% of the still ground must stay under.
_COVERED = ((0.95, 5.99), (0.995, 3.5**2))
_LEAST_FACTOR, _MOST_FACTOR, _FACTOR_STEP = 0.6, 4.2, 1.05  # on standard errors


def variance_factor(displacement: np.ndarray, own: np.ndarray, shared: np.ndarray) -> np.float32:
    """What a field's variances must be multiplied by, for the still ground to lie within its errors of zero.

    Moving ground errs more than still ground can show, so standard errors shrink by `_LEAST_FACTOR` at most.

    Args:
        displacement: (2, n): of points on the still ground, in pixels.
        own: (2, n) or (1, n): the field's variances there, in square pixels.
        shared: (n,): a further variance on each axis, which is not scaled.
    """
    if len(shared) < _LEAST_STILL:
        return np.float32(1)
    some = slice(None, None, 1 + len(shared) // MOST_STILL)
    steps = np.arange(math.log(_MOST_FACTOR / _LEAST_FACTOR, _FACTOR_STEP))
    for factor in (_LEAST_FACTOR * _FACTOR_STEP**steps) ** 2:
        misses = np.sum(displacement[:, some] ** 2 / (factor * own[:, some] + shared[some]), 0)
        if all(np.mean(misses < limit) >= share for share, limit in _COVERED):
            break
    return np.float32(factor)
