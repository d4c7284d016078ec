"""The four groups of §4.3: how far a fragment's texture is from isotropic Gaussian fBm."""

import numpy as np
from scipy.special import ndtr

_MOST_ANISOTROPY = 2.0
_LAGS = np.array([(row, col) for row in range(3) for col in range(-2, 3) if (row, col) >= (0, 0)])


def classify(fragments: np.ndarray) -> np.ndarray:
    """0 to 3 for groups I to IV, for fragments shaped (number, side, side) with NaN for missing pixels."""
    normal = is_normal(np.diff(fragments, axis=1)) & is_normal(np.diff(fragments, axis=2))
    return 2 * ~normal + ~is_isotropic(fragments)


def is_normal(samples: np.ndarray) -> np.ndarray:
    """Lilliefors's test at 1%, for each sample along the first axis."""
    ordered = np.sort(samples.reshape(len(samples), -1).astype(float), axis=1)  # NaN goes last
    counts = np.maximum(np.isfinite(ordered).sum(1, keepdims=True), 2)
    centred = ordered - np.nansum(ordered, 1, keepdims=True) / counts
    spread = np.sqrt(np.nansum(centred**2, 1, keepdims=True) / (counts - 1))
    expected = ndtr(centred / np.where(spread > 0, spread, np.nan))
    below = np.arange(ordered.shape[1]) / counts
    distance = np.fmax.reduce(np.maximum(expected - below, below + 1 / counts - expected), axis=1)
    root = np.sqrt(counts[:, 0])
    return distance <= 1.035 / (root - 0.01 + 0.85 / root)


def is_isotropic(fragments: np.ndarray) -> np.ndarray:
    """Whether the quadric fitted to the autocorrelation, at lags up to two, has curvatures within a factor of 2.

    The autocorrelation is a constant less the mean squared increment, which is fitted instead: it needs no mean.
    """
    side, has_gaps = fragments.shape[1], np.isnan(fragments).any()
    squares = []
    for row, col in _LAGS:
        first = fragments[:, row:, max(col, 0) : side + min(col, 0)]
        change = first - fragments[:, : side - row, max(-col, 0) : side - max(col, 0)]
        count = change[0].size
        if has_gaps:
            change, count = np.nan_to_num(change), np.maximum(np.isfinite(change).sum((1, 2)), 1)
        squares.append(np.einsum("nrc,nrc->n", change, change, dtype=float) / count)
    rows, cols = _LAGS.T
    twice = np.where(_LAGS.any(1), np.sqrt(2), 1)[:, None]  # each lag but zero stands for its opposite too
    design = np.column_stack([rows**2, cols**2, 2 * rows * cols, np.ones(len(_LAGS))])
    down, across, mixed, _ = np.linalg.pinv(design * twice) @ (np.array(squares) * twice)
    mean, half_gap = (down + across) / 2, np.hypot((down - across) / 2, mixed)
    return mean + half_gap < _MOST_ANISOTROPY * (mean - half_gap)
