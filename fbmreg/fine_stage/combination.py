"""One fragment's matches in several components of a pair, as one tie point.

The components are uncorrelated, so their log-likelihoods add. Near its peak each is a parabola, which the match and its
bound describe.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fbmreg.tiepoints import Status, TiePoints

_DEGREES = 4  # of Student's law, by which a component that disagrees with the others loses its weight
_ROUNDS = 4
_USUAL_FACTOR = 1.5  # real errors over the bound


def combined(own: TiePoints, parts: Sequence[TiePoints]) -> tuple[TiePoints, np.ndarray]:
    """Add up the matches of each fragment.

    Args:
        own: The fragments in the matched bands. They say what each looks like, and stand where no component matched.
        parts: The same fragments in each component.

    Returns:
        The tie points, and each component's share in each, (components, n).
    """
    has_match = np.array([part.inliers for part in parts])
    found = np.where(has_match[..., None], [part.reference.T for part in parts], 0)
    bounds = np.where(has_match[..., None, None], [part.covariance for part in parts], np.eye(2))
    information = np.linalg.inv(bounds) * has_match[..., None, None]
    sizes = np.sqrt(np.abs(np.linalg.det(information)))
    best = sizes.argmax(0), np.arange(len(own))
    mean = found[best]
    for _ in range(_ROUNDS):
        misses = found - mean
        distances = np.einsum("kna,knab,knb->kn", misses, information, misses) / _USUAL_FACTOR**2
        weights = np.minimum((_DEGREES + 2) / (_DEGREES + distances), 1)
        weighted = information * weights[..., None, None]
        covariance = np.linalg.inv(weighted.sum(0) + 1e-12 * np.eye(2))
        mean = mean + np.einsum("nab,knbc,knc->na", covariance, weighted, misses)
    is_found = np.logical_or.reduce(has_match)
    shares = sizes * weights / np.maximum(np.sum(sizes * weights, 0), 1e-300)
    # Pixel locking goes with each component's own bound, and does not average out as their noise does.
    locking = np.sum(np.sqrt(shares), 0)

    def of_best(name: str, axis: int = 0) -> np.ndarray:
        return np.moveaxis(np.array([np.moveaxis(getattr(part, name), axis, 0) for part in parts])[best], 0, axis)

    is_new = is_found & ~own.inliers
    points = replace(
        own,
        reference=np.where(is_found, mean.T, own.reference),
        covariance=np.where(is_found[:, None, None], covariance, own.covariance),
        correlation=np.where(is_new, of_best("correlation"), own.correlation),
        hurst=np.where(is_new, of_best("hurst"), own.hurst),
        coherence=np.where(is_found, of_best("coherence", 1) * locking, own.coherence),
    )
    return points.with_status(is_found, Status.INLIER), shares


def offset_between(own: TiePoints, together: TiePoints) -> np.ndarray:
    """(2, 1): how far the matches of the matched bands lie from those of all, on average."""
    is_used = own.inliers & together.inliers
    differences, variances = (own.reference - together.reference)[:, is_used], own.variances[:, is_used]
    if not is_used.any():
        return np.zeros((2, 1))
    misses = differences - np.median(differences, 1, keepdims=True)
    return np.average(differences, 1, 1 / (_DEGREES * variances + misses**2), keepdims=True)


def disagreement(points: TiePoints, parts: Sequence[TiePoints], shares: np.ndarray) -> tuple[float, int]:
    """The error that a mapping owes to its components' own, from how far they disagree about it beyond their noise.

    Each component is taken to be off by an amount of its own, as in a meta-analysis (DerSimonian and Laird, 1986).

    Args:
        points: The combined ones, as they were fitted.
        parts: As they were given to `combined`.
        shares: As that returned them.

    Returns:
        Its variance on each axis, in square reference pixels; and how many independent comparisons that rests on.
    """
    excesses, weights = [], []
    for part, share in zip(parts, shares, strict=True):
        is_used = points.inliers & part.inliers & (share < 1)
        if is_used.sum() > 2:
            departures = (part.reference - points.reference)[:, is_used]
            precisions = share[is_used] / points.variances[:, is_used]
            precisions /= precisions.sum(1, keepdims=True)
            mean = np.sum(precisions * departures, 1, keepdims=True)
            excesses.append(np.mean(mean[:, 0] ** 2 - np.sum((precisions * (departures - mean)) ** 2, 1)))
            weights.append(share[points.inliers].mean())
    if len(weights) < 2:
        return 0.0, 0
    relative = np.array(weights) / math.fsum(weights)
    concentration = float(relative @ relative)
    return max(float(relative @ excesses), 0) / (1 - concentration) * concentration, len(weights) - 1
