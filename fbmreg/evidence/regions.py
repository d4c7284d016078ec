"""Matches that agree with each other on a displacement, as on a glacier or a slipped block.

Wrong matches are scattered, and disagree with each other. Those that agree beyond chance are therefore evidence,
however few they are beside the inliers.
"""

import numpy as np
from scipy.special import stdtr

from fbmreg.evidence.chance import LOG10_FALSE_WARNINGS, log10_false_alarms
from fbmreg.fitting.calibration import STUDENT_DEGREES
from fbmreg.fitting.neighbours import BESIDE, connected, nearest


def find_regions(
    positions: np.ndarray, shifts: np.ndarray, covariance: np.ndarray, candidates: np.ndarray, search_px: float
) -> np.ndarray:
    """A mask of the candidates that agree with those beside them beyond chance, or with such a one.

    Args:
        positions: (2, n) of all fragments, matched or not, so that neighbours are those on the ground.
        shifts: (2, n) from the mapping to each match, in reference pixels.
        covariance: (n, 2, 2) of a sound match.
        candidates: A mask of the matches that may lie apart.
        search_px: The radius that wrong matches are spread over.
    """
    count, own = len(candidates), np.flatnonzero(candidates)
    if len(own) < 2:
        return np.zeros(count, bool)
    near = nearest(positions, positions[:, own], min(BESIDE + 1, count))[:, 1:]
    ours, theirs = shifts[:, own, None], shifts[:, near]
    variances = np.trace(covariance, axis1=1, axis2=2)
    # Agreement that is closer than the matches' own errors is luck, and proves no more.
    squares = np.maximum(np.sum((theirs - ours) ** 2, 0), variances[own, None] + variances[near])
    spread = np.sqrt(np.einsum("a...,...ab,b...->...", ours, covariance[near], ours))
    by_noise = stdtr(STUDENT_DEGREES, -np.sum(ours * theirs, 0) / (spread + 1e-30))
    chances = np.where(candidates[near], np.fmin(squares / search_px**2 + by_noise, 1), 1)
    seeds = own[log10_false_alarms(chances, tests=len(own)) < LOG10_FALSE_WARNINGS]
    first, which = np.nonzero(chances < 1 / (2 * BESIDE))  # chance agrees so closely with too few to carry a region on
    labels = connected(own[first], near[first, which], count)
    return np.isin(labels, labels[seeds])
