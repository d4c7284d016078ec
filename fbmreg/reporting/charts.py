"""Residuals against claimed errors, as coordinates on a square of side 100 with y downwards."""

import math
from typing import Any

import numpy as np

from fbmreg.fitting.calibration import Q95, mahalanobis
from fbmreg.tiepoints import TiePoints

_MOST_DOTS = 1500
_LEAST_IN_BIN = 25


def scatter(points: TiePoints) -> dict[str, Any]:
    """Each inlier's residual over its claimed error, and the RMS of both in bins. Both axes are logarithmic."""
    claimed, found = (np.hypot(*each[:, points.inliers]) for each in (np.sqrt(points.variances), points.residuals))
    low, high = math.log10(np.quantile(claimed, 0.01) / 5), math.log10(max(found.max(), claimed.max()) * 1.2)

    def position(values: np.ndarray) -> np.ndarray:
        return 100 * (np.log10(np.maximum(values, 10**low)) - low) / (high - low)

    bins = np.array_split(np.argsort(claimed), int(np.clip(len(claimed) // _LEAST_IN_BIN, 1, 8)))
    binned = np.array([[math.sqrt(np.mean(each[part] ** 2)) for part in bins] for each in (claimed, found)])
    ticks = np.outer(10.0 ** np.arange(math.floor(low), high), [1, 3]).ravel()
    ticks, some = ticks[(ticks >= 10**low) & (ticks <= 10**high)], slice(None, None, math.ceil(len(found) / _MOST_DOTS))
    return {
        "dots": _pairs(position(claimed[some]), position(found[some])),
        "line": _pairs(*position(binned)),
        "ticks": [(f"{tick:g}", round(float(at), 1)) for tick, at in zip(ticks, position(ticks), strict=True)],
    }


def coverage(points: TiePoints) -> dict[str, Any]:
    """The share of residuals inside each ellipse, over the share that the ellipse should hold."""
    used = points[points.inliers]
    distances, shares = np.sort(mahalanobis(used.residuals, used.covariance)), np.linspace(0, 0.995, 100)
    inside = np.searchsorted(distances, -2 * np.log1p(-shares)) / len(distances)
    return {
        "dots": [],
        "line": _pairs(100 * shares, 100 * inside),
        "ticks": [(f"{share}%", share) for share in range(0, 101, 25)],
        "inside": float(np.mean(distances < Q95)),
    }


def _pairs(across: np.ndarray, up: np.ndarray) -> list[list[float]]:
    return np.array([across, 100 - up]).T.round(1).tolist()
