"""From the bound to real errors: the factors between them, and the weights that heavy tails call for.

`distances` are squared Mahalanobis distances (Q of Eq. 12, for the two shifts), and `groups` hold 0 to 3.
"""

import math

import numpy as np

GATE = -2 * math.log(1e-6)  # one in a million, the odds of the paper's 33.3768 for four
# In pixels of the coarser image. Where most matches are wrong, they would raise the factor on the bound until all
# of them passed the gate, so a point that misses by more than this is an outlier whatever its bound.
FARTHEST_PX = 1.5
APART_PX = 0.5  # ground that is displaced by less is left to the local field
LEAST_POINTS = 12  # that can bear out an affine, or be a layer
MEDIAN_Q = 2 * math.log(2)
Q95 = -2 * math.log(0.05)
Q99 = -2 * math.log(0.01)

STUDENT_DEGREES = 6
_PRIOR_POINTS = 30  # a group, or a tail, needs about this many points to outweigh what is known without it
_TAIL = np.linspace(0.92, 0.97, 6)
_USUAL_WIDENING = 1.1  # on real pairs: `scripts/measure_constants.py calibration`


def student_weights(distances: np.ndarray) -> np.ndarray:
    return (distances < GATE) * (STUDENT_DEGREES + 2) / (STUDENT_DEGREES + distances)


def are_mismatches(
    misses_px: np.ndarray, distances: np.ndarray, covariance: np.ndarray, farthest_px: float
) -> np.ndarray:
    """Which points are more likely to be wrong matches than sound ones.

    Wrong matches fall evenly over the search range, so those that miss by a little more than `farthest_px` tell how
    many lie among the sound ones.

    Args:
        misses_px: (n,) each point's distance from the fit, in reference pixels.
        distances: (n,) the same, squared, in units of its covariance.
        covariance: (n, 2, 2) that a sound point would have.
        farthest_px: The most that a sound point may miss by.
    """
    is_near = misses_px < farthest_px
    wrong_density = np.sum(~is_near & (misses_px < 2 * farthest_px)) / (3 * math.pi * farthest_px**2)
    sound = max(is_near.sum() - wrong_density * math.pi * farthest_px**2, is_near.sum() / 2)
    areas = 2 * math.pi * np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1] - covariance[:, 0, 1] ** 2)
    sound_density = sound / areas * (1 + distances / STUDENT_DEGREES) ** -(STUDENT_DEGREES / 2 + 1)
    return ~is_near | (sound_density < wrong_density)


def student_costs(distances: np.ndarray) -> np.ndarray:
    """Twice the negative log-likelihood. All that lie beyond the gate cost the same."""
    return (STUDENT_DEGREES + 2) * np.log1p(np.minimum(distances, GATE) / STUDENT_DEGREES)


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


def robust_std(deviations: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation of a normal law with the same median absolute deviation."""
    return 1.4826 * np.median(np.abs(deviations), axis)


def mahalanobis(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.einsum("an,nab,bn->n", residuals, np.linalg.inv(covariance), residuals)
