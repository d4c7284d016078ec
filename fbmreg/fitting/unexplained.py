"""Fragments that fail together for no visible reason, which is how ground shows that is torn or narrowly sheared.

Cloud, water and changed land make fragments fail too, but they look different: flat, or unlike in the two images.
"""

import math

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.fitting.calibration import robust_std
from fbmreg.fitting.neighbours import connected, nearest
from fbmreg.tiepoints import TiePoints

_LINK, _LINKED = 1.5, 8  # fragments within so many pitches are neighbours, and there are so many of them
_LEAST_GROUP = 5
_FALSE_ALARMS = 1e-3
# Of good texture elsewhere. Between real dates, 8% of it or more fails, in groups too, as land changes.
_HARDLY_EVER = 0.05
_GOOD = 0.3  # the most weakness of good texture
# The most for the median deviations of a group. Shear alone changes the strength of texture.
_STRONG, _ALIKE = 0.8, (2.2, 2.0)
_LIKE, _SELDOM = 12, 0.2  # weaker texture counts too, if under this share of so many fragments most like it fail
_LEAST_SPREAD = 0.2  # of the logs of amplitudes
# Where the land has changed, the correlation fades towards the failures. Where it has moved, it stays high up to them.
_HIGH_CORRELATION, _UNFADED = 0.6, 0.85


def unexplained_failures(points: TiePoints) -> np.ndarray:
    """A mask of the fitted tie points that fail in groups, though their like elsewhere hardly ever fails."""
    failed = np.flatnonzero(~points.inliers & ~points.moved & np.isfinite(points.amplitudes).all(0))
    found = np.zeros(len(points), bool)
    if len(failed) < _LEAST_GROUP:
        return found
    deviations, used = _deviations(points), points[points.inliers]
    pitch = np.median(np.hypot(*(points.moving - points.moving[:, nearest(points.moving, points.moving, 2)[:, 1]])))
    pairs = cKDTree(points.moving[:, failed].T).query_pairs(_LINK * pitch, output_type="ndarray")
    labels = connected(pairs[:, 0], pairs[:, 1], len(failed))
    sizes = np.bincount(labels)
    high = max(_HIGH_CORRELATION, _UNFADED * np.median(np.abs(used.correlation)))
    for label in np.flatnonzero(sizes >= _LEAST_GROUP):
        group = failed[labels == label]
        beside = cKDTree(points.moving[:, group].T).query(used.moving.T)[0] < 2 * _LINK * pitch
        is_abrupt = 0 < beside.mean() < 0.5 and np.median(np.abs(used.correlation[beside])) > high
        weakness, strength, level = np.median(deviations[:, group], 1)
        if is_abrupt and strength < _ALIKE[0] and abs(level) < _ALIKE[1]:
            found[group] = weakness < _STRONG or _failing_of_their_like(points, deviations, group) < _SELDOM
    # Groups beside ground that is known to have moved are its margins, and say nothing of the rest either.
    beside_moved = cKDTree(points.moving[:, points.moved].T).query(points.moving[:, failed].T)[0] < _LINK * pitch
    others = failed[~found[failed] & ~np.isin(labels, labels[beside_moved])]
    is_good = deviations[0] < _GOOD
    failing = (is_good[others].sum() + 1) / (is_good[others].sum() + 1 + is_good[points.inliers].sum())
    if failing > _HARDLY_EVER:
        return np.zeros(len(points), bool)
    found[failed] &= sizes[labels] > _size_by_chance(failing, len(points))
    return found


def _failing_of_their_like(points: TiePoints, deviations: np.ndarray, group: np.ndarray) -> float:
    """The share that fail, of the fragments elsewhere whose texture is as weak and as unlike as the group's."""
    others = np.setdiff1d(np.flatnonzero(np.isfinite(deviations).all(0) & ~points.moved), group)
    like = others[nearest(deviations[:2, others], deviations[:2, group], min(_LIKE, len(others)))]
    return float(np.mean(~points.inliers[like]))


def _size_by_chance(failing: float, count: int) -> float:
    """The size of group that scattered failures at this rate would hardly ever form, as a branching process."""
    branching = _LINKED * failing
    return math.log(failing * count / _FALSE_ALARMS) / (branching - 1 - math.log(branching))


def _deviations(points: TiePoints) -> np.ndarray:
    """(3, n): how unlike the inliers each fragment looks, in units of their spread.

    The rows say how weak its texture is, how unlike its strength is in the two images, and how much brighter it has
    become. The last keeps its sign: cloud brightens a whole group, and displaced ground only a part of it.
    """
    used = points.inliers

    def standardised(values: np.ndarray, least_spread: float) -> np.ndarray:
        centred = values - np.median(values[used])
        return centred / np.maximum(robust_std(centred[used]), least_spread)

    strengths, (theirs, ours) = np.log(np.maximum(points.amplitudes, 1e-30)), points.levels
    gain = np.cov(theirs[used], ours[used])[0, 1] / (np.var(theirs[used], ddof=1) + 1e-300)
    weakness = -standardised(strengths[0], _LEAST_SPREAD)
    unlikeness = standardised(strengths[1] - strengths[0], _LEAST_SPREAD)
    # Displaced ground differs in level too, by about as much as any two places do.
    spread = float(robust_std(ours[used] - np.median(ours[used])))
    return np.array([weakness, np.abs(unlikeness), standardised(ours - gain * theirs, spread + 1e-30)])
