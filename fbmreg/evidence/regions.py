"""Matches that agree with each other on a displacement, as on a glacier, a slipped block or drifting cloud.

Wrong matches are scattered, and disagree with each other. Those that agree beyond chance are therefore evidence,
however few they are beside the inliers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from fbmreg.evidence.chance import LOG10_FALSE_WARNINGS, is_beyond_chance, log10_false_alarms
from fbmreg.fitting.calibration import STUDENT_DEGREES
from fbmreg.fitting.neighbours import connected, nearest, neighbours

AROUND = 12  # the fragments that count as beside one

_CARRYING = 1 / (2 * AROUND)  # chance agrees this closely with too few of them to carry a region on
_MOST_COMPARED = 400  # of scattered matches, each with every other


@dataclass(frozen=True)
class Displacements:
    """Where windows matched, and what chance could have made of that. Lengths are in reference pixels.

    Attributes:
        shifts: (2, n) from the mapping to each match.
        covariance: (n, 2, 2) of a sound match.
        candidates: A mask of the matches that may lie apart.
        reach_px: The least and the most that wrong matches are spread over, as the radius of a circle.
    """

    shifts: np.ndarray
    covariance: np.ndarray
    candidates: np.ndarray
    reach_px: tuple[float, float]

    def regions(self, positions: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """A mask of the candidates that agree with those beside them beyond chance, or with such a one.

        Args:
            positions: (2, n) of all windows, matched or not, so that neighbours are those on the ground.
            known: A mask of those that are already known to lie apart, from which regions grow too.
        """
        count = len(self.candidates)
        seeds = np.zeros(count, bool) if known is None else known.copy()
        taking_part = self.candidates | seeds
        if len(own := np.flatnonzero(taking_part)) < 2:
            return seeds
        near = nearest(positions, positions[:, own], min(AROUND + 1, count))[:, 1:]
        chances = np.where(taking_part[near], self._chances(own, near), 1)
        seeds[own] |= log10_false_alarms(chances, tests=len(own)) < LOG10_FALSE_WARNINGS
        if not seeds.any():
            return seeds
        first, which = np.nonzero(chances < _CARRYING)
        labels = connected(own[first], near[first, which], count)
        return np.isin(labels, labels[seeds])

    def alike(self, positions: np.ndarray, known: np.ndarray) -> np.ndarray:
        """A mask of the candidates, two or more side by side, that moved as the nearest ground that is known to have.

        A slow, narrow flow on weak texture forms a region only here and there. Between, its matches pass for noise.
        """
        members = np.zeros(len(known), bool)
        if known.any() and (own := np.flatnonzero(self.candidates & ~known)).size:
            theirs = np.flatnonzero(known)[nearest(positions[:, known], positions[:, own], 1)[:, 0]]
            members[own] = self._chances(theirs, own[:, None])[:, 0] < _CARRYING
        return members & members[neighbours(positions)].any(1) if members.any() else members

    def scattered(self) -> np.ndarray:
        """A mask of the candidates that share the commonest displacement, wherever they lie, if that is beyond chance.

        Small clouds form no region, but all drift alike.
        """
        own = np.flatnonzero(self.candidates)
        members = np.zeros(len(self.candidates), bool)
        if len(own) > 2:
            centres = own[:: 1 + len(own) // _MOST_COMPARED]
            chances = np.where(own == centres[:, None], 0, self._chances(centres, own[None]))
            alarms = log10_false_alarms(chances, free=1)
            members[own] = is_beyond_chance(alarms.min()) & (chances[alarms.argmin()] < _CARRYING)
        return members

    def _chances(self, own: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(n, k): that each of k others agrees so well with one of n matches, as a wrong match or by its noise."""
        ours, theirs = self.shifts[:, own, None], self.shifts[:, others]
        variances = np.trace(self.covariance, axis1=1, axis2=2)
        # Agreement that is closer than the matches' own errors is luck, and proves no more.
        squares = np.maximum(np.sum((theirs - ours) ** 2, 0), variances[own, None] + variances[others])
        # Wrong matches crowd towards the mapping, as edges that run on match anywhere along themselves.
        least, most = self.reach_px
        wrong = np.where(squares < least**2, squares / (most * np.clip(np.hypot(*ours), least, most)), 1)
        spread = np.sqrt(np.einsum("a...,...ab,b...->...", ours, self.covariance[others], ours))
        return np.fmin(wrong + stdtr(STUDENT_DEGREES, -np.sum(ours * theirs, 0) / (spread + 1e-30)), 1)
