"""The tie points' figures by group and by status."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from fbmreg.fitting.calibration import robust_std
from fbmreg.tiepoints import GROUPS, MEANINGS, Status, TiePoints

_TEXTURES = ("normal, isotropic", "normal, anisotropic", "not normal, isotropic", "not normal, anisotropic")
# The paper's Tables 5 to 7, for its Hyperion and Landsat 8 pair: spread in pixels, outliers, spread over the bound.
_PAPER = ((0.198, 0.1010, 2.02), (0.229, 0.2029, 2.5), (0.226, 0.2389, 2.44), (0.309, 0.4482, 3.67))


def status_rows(statuses: Iterable[str]) -> list[dict[str, Any]]:
    counts = Counter(statuses)
    return [
        {"name": name, "count": count, "share": count / counts.total(), "meaning": MEANINGS[Status(name)]}
        for name, count in counts.most_common()
    ]


def group_rows(points: TiePoints, factors: dict[str, float]) -> list[dict[str, Any]]:
    """As §4.6 to §4.8 define them: spreads come from the median absolute residual on one axis."""
    rows = []
    for number, (name, texture, paper) in enumerate(zip(GROUPS, _TEXTURES, _PAPER, strict=True)):
        members = points.groups == number
        matched = members & np.isin(points.status, [Status.INLIER, Status.OUTLIER])
        ours = None
        if matched.any():
            residuals = points.residuals[:, matched]
            over_bound = residuals / np.sqrt(points.variances[:, matched]) * factors.get(name, np.nan)
            ours = robust_std(residuals), 1 - points.inliers[matched].mean(), robust_std(over_bound)
        counts = {"fragments": members.sum(), "inliers": points.inliers[members].sum()}
        rows.append({"name": name, "texture": texture, "ours": ours, "paper": paper} | counts)
    return rows
