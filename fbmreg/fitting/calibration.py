"""From the bound to real errors: the factors between them, and the weights that heavy tails call for.

`distances` are squared Mahalanobis distances (Q of Eq. 12, for the two shifts), and `groups` hold 0 to 3.
"""

from __future__ import annotations

import math

import numpy as np

GATE = 27.63  # one in a million, the odds of the paper's 33.3768 for four
MEDIAN_Q = 2 * math.log(2)

_STUDENT_DEGREES = 6
_PRIOR_POINTS = 30  # a group, or a tail, needs about this many points to outweigh what is known without it
_TAIL = np.linspace(0.92, 0.97, 6)
_USUAL_WIDENING = 1.1  # on real pairs: `scripts/measure_constants.py calibration`


def student_weights(distances: np.ndarray) -> np.ndarray:
    return (distances < GATE) * (_STUDENT_DEGREES + 2) / (_STUDENT_DEGREES + distances)


def student_costs(distances: np.ndarray) -> np.ndarray:
    """Twice the negative log-likelihood. All that lie beyond the gate cost the same."""
    return (_STUDENT_DEGREES + 2) * np.log1p(np.minimum(distances, GATE) / _STUDENT_DEGREES)


def core_factors(distances: np.ndarray, groups: np.ndarray, least: float) -> tuple[float, np.ndarray]:
    """By what the errors must be multiplied to fit the median distance: for the scene, and for each group."""

    def factor(part: np.ndarray) -> float:
        return max(math.sqrt(np.median(part) / MEDIAN_Q), least)

    scene, factors = factor(distances), np.empty(4)
    for group in range(4):
        part = distances[groups == group]
        share = len(part) / (len(part) + _PRIOR_POINTS)
        factors[group] = scene * (factor(part) / scene) ** share if len(part) else scene
    return scene, factors


def tail_factor(distances: np.ndarray) -> float:
    """Real errors have heavier tails than a normal law. This widens the ellipses until the 95% one holds 95%."""
    measured = math.sqrt(np.mean(np.quantile(distances, _TAIL) / (-2 * np.log1p(-_TAIL))))
    share = len(distances) / (len(distances) + _PRIOR_POINTS)
    return max(measured, 1.0) ** share * _USUAL_WIDENING ** (1 - share)


def mahalanobis(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.einsum("an,nab,bn->n", residuals, np.linalg.inv(covariance), residuals)
