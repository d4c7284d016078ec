"""Several bands of a pair, as combinations whose scores can be added.

Bands share much of their texture, and much of its change. Canonical correlation (Hotelling, 1936) pairs a combination
of the reference's bands with one of the moving image's, such that no pair is correlated with any other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fbmreg.field.score import WhitenedPair
from fbmreg.field.whitening import Whitened

_LEAST_VARIANCE = 1e-3  # of the largest; a combination with less is the difference of two copies of a band
_LEAST_CORRELATION = 0.1


def canonical_pairs(pairs: Sequence[WhitenedPair], affines: np.ndarray) -> Sequence[WhitenedPair]:
    """The combinations that are alike in the two images, from the most alike. There is at least one.

    Args:
        pairs: Each band of one part of the two images.
        affines: Where its blocks lie, as `WhitenedPair.terms` takes them.
    """
    if len(pairs) == 1:
        return pairs
    every = np.ones(pairs[0].shape, bool)
    reference = np.array([pair.detail()[::2, ::2].ravel() for pair in pairs], float)
    moving = np.array([pair.warped(affines, every)[::2, ::2].ravel() for pair in pairs], float)
    is_shared = reference.any(0) & moving.any(0)
    if is_shared.sum() < len(pairs) / _LEAST_CORRELATION**2:
        return pairs[:1]
    reference, moving = reference[:, is_shared], moving[:, is_shared]
    first, second = _decorrelating(reference), _decorrelating(moving)
    left, correlations, right = np.linalg.svd(first @ reference @ (second @ moving).T / is_shared.sum())
    count = max(np.count_nonzero(correlations > _LEAST_CORRELATION), 1)
    return [
        replace(
            pairs[0],
            reference=_combined([pair.reference for pair in pairs], theirs),
            moving=_combined([pair.moving for pair in pairs], ours),
        )
        for theirs, ours in zip(left.T[:count] @ first, right[:count] @ second, strict=True)
    ]


def _decorrelating(samples: np.ndarray) -> np.ndarray:
    """(combinations, bands): weights that leave samples (bands, n) with a variance of 1 and no correlation."""
    variances, directions = np.linalg.eigh(samples @ samples.T / samples.shape[1])
    is_kept = variances > _LEAST_VARIANCE * variances.max()
    return (directions[:, is_kept] / np.sqrt(variances[is_kept])).T


def _combined(bands: list[Whitened], weights: np.ndarray) -> Whitened:
    """It is missing where any band is."""
    detail = np.tensordot(weights.astype(np.float32), [band.detail for band in bands], 1)
    return Whitened(detail, np.min([band.present for band in bands], 0))
