"""Clear ground that does not match, which is how ground shows that is torn, narrowly sheared, or another place.

Cloud, water and changed land make fragments fail too, and count for nothing. They look different: flatter than the
ground that matched, or changed in brightness. And where land changes, fragments fail here and there all over it.
"""

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.evidence.chance import LOG10_FALSE_WARNINGS, log10_false_alarms_of_group
from fbmreg.fitting.calibration import robust_std
from fbmreg.fitting.neighbours import BESIDE, NEIGHBOURS, connected, nearest, pitch_of
from fbmreg.tiepoints import TiePoints

# `scripts/benchmark pairs` measures what these miss on disturbed pairs, and what they find on related ones.
_UNLIKE = 2.0  # standard deviations of the inliers' brightness, beyond which a group is not clear ground
_WEAKEST = 0.02  # the share of them that clear ground must have more texture than
_LEAST_RATE = 0.02  # at which fragments fail for no reason, in the cleanest of pairs


def unexplained_failures(points: TiePoints) -> np.ndarray:
    """A mask of the fitted tie points that fail in groups, though their like elsewhere hardly ever fails."""
    is_judged = np.isfinite(points.amplitudes).all(0) & ~points.moved
    has_failed = is_judged & ~points.inliers
    found = np.zeros(len(points), bool)
    if len(failed := np.flatnonzero(has_failed)) < 2:
        return found
    link = 3 / 2 * pitch_of(points.moving)

    def beside(which: np.ndarray, reach: float) -> np.ndarray:
        return cKDTree(points.moving[:, which].T).query(points.moving.T, distance_upper_bound=reach)[0] < reach

    pairs = cKDTree(points.moving[:, failed].T).query_pairs(link, output_type="ndarray")
    labels = connected(pairs[:, 0], pairs[:, 1], len(failed))
    # The margins of ground that is known to have moved say nothing of how often the rest fails.
    is_judged &= ~(has_failed & beside(points.moved, link))
    # Land changes in patches, so a failure has more failed neighbours than a match has.
    least_rate = max(2 * _rate_of_holes(points, has_failed), _LEAST_RATE)
    looks = _looks(points)
    weakest = np.quantile(looks[:2, points.inliers], _WEAKEST, 1)

    def is_unlikely(size: np.ndarray, rate: float) -> np.ndarray:
        return log10_false_alarms_of_group(size, rate, NEIGHBOURS, len(points)) < LOG10_FALSE_WARNINGS

    for label in np.flatnonzero(is_unlikely(np.bincount(labels), least_rate)):
        group = failed[labels == label]
        *strengths, brightening = np.median(looks[:, group], 1)
        if (strengths > weakest).all() and abs(brightening) < _UNLIKE:
            others = np.setdiff1d(np.flatnonzero(is_judged), group)
            like = others[nearest(looks[:2, others], looks[:2, group], min(BESIDE, len(others)))]
            found[group] = is_unlikely(np.array(len(group)), max(has_failed[like].mean(), least_rate))
    return found


def _rate_of_holes(points: TiePoints, has_failed: np.ndarray) -> float:
    """How often a fragment fails between two that match. Ground that fails in one piece leaves no such holes."""
    tree = cKDTree(points.moving[:, points.inliers].T)
    pitch = pitch_of(points.moving)
    steps = pitch * np.array([np.eye(2), -np.eye(2)])[:, :, None]
    is_between = (tree.query(points.moving.T + steps)[0] < pitch / 2).all(0).any(0)
    return float((has_failed[is_between].sum() + 1) / (is_between.sum() + 2))


def _looks(points: TiePoints) -> np.ndarray:
    """(3, n): the logarithm of each fragment's amplitude in both images, and how much brighter it has become.

    The last is in units of the inliers' spread. Cloud brightens a whole group, and displaced ground only a part of it.
    """
    used = points.inliers

    theirs, ours = points.levels
    gain = np.cov(theirs[used], ours[used])[0, 1] / (np.var(theirs[used], ddof=1) + 1e-300)
    change = ours - gain * theirs
    change -= np.median(change[used])
    # Displaced ground differs in level too, by about as much as any two places do.
    spread = max(robust_std(ours[used] - np.median(ours[used])), robust_std(change[used]), 1e-30)
    return np.array([*np.log(np.maximum(points.amplitudes, 1e-30)), change / spread])
