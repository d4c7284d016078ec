"""The rounds of matching and fitting at one resolution, until the field no longer changes what a block would say.

A block's score holds only within about half a pixel of the truth. So each block is offered starts, and keeps the one at
which it is most alike: the field that its neighbours give, that of one side alone, and what a search finds.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import cv2
import numpy as np

from fbmreg.field.score import BLOCK
from fbmreg.geometry.filters.masks import grown, nearest_filled
from fbmreg.tracking.level import Evidence, Level
from fbmreg.tracking.likeness import SIGNIFICANT, by_chance, correlation, significance
from fbmreg.tracking.search import NEAR, WIDE, Search, searched
from fbmreg.tracking.windows import fit_field

CAPTURE_PX = 0.5  # within which a start leads to the match

# A start that a search picked had many more chances to fit.
_SIGNIFICANT_IF_SEARCHED = SIGNIFICANT + 0.75
_TRUST_RANGE = 0.2  # of correlations above that of chance, over which a block's trust rises from 0 to 1
_UNTRUSTED, _POOR = 0.4, 0.6  # shares of the best correlation nearby. A poor block is offered other starts.
_NO_WORSE = -0.15  # a change of its correlation, at which a block still follows the field; a chance fit is no better
_REMATCHED_PX = (0.1, 0.3)  # the least change of a block's start that is worth a match, if it is sure and if it is not
_REACHED = 3  # blocks beyond the trusted ones that the field is tried on
_MOST_ROUNDS = 12
# Another round follows if the last gained this share of the blocks that are still to be tried, or moved this of all.
_SPREADING, _UNSETTLED = 0.25, 0.02
_SEARCHES = (NEAR, WIDE), (NEAR,)  # after each time that the field has settled


class Matching:
    """The blocks of one level as they stand. All arrays are shaped (..., rows, cols), and lengths are its pixels.

    Attributes:
        level: The two images.
        sign: Of their correlation, or 0 if it has both.
        evidence: What each block said at the best of its starts.
        correlation: Of each block there.
        is_significant: Whether the ground around it was more alike than chance, at that start.
        is_seen: Whether both images had pixels for it at any start.
        trust: The weight of its evidence, from 0 to 1.
        field: What `fit_field` made of the evidence.
        is_near: Whether it lies so near to trusted blocks that the field is worth a try.
        start: The field where it is near, and else the last start.
    """

    def __init__(self, level: Level, sign: int, start: np.ndarray) -> None:
        self.level, self.sign = level, sign
        self.evidence = level.match(start, np.ones(level.shape, bool))
        self.correlation = correlation(self.evidence.likeness, sign)
        self.is_significant = self._significance(self.evidence) > SIGNIFICANT
        self.is_seen = _has_pixels(self.evidence)
        self.trust = np.zeros(level.shape, np.float32)
        self.field = np.full((4, *level.shape), np.nan, np.float32)
        self.is_near = np.zeros(level.shape, bool)
        self._was_matched = np.zeros(level.shape, bool)
        self._matched_at = start.copy()  # the start that its evidence comes from
        self.start = start.copy()
        self._tried = start.copy()  # its start, when that was last offered

    @property
    def is_matched(self) -> np.ndarray:
        return self.trust > 1 / 2

    @property
    def is_lost(self) -> np.ndarray:
        """The blocks whose evidence will not be fully trusted, as far as that shows before the field is fitted."""
        return ~self.is_significant | (self.correlation < by_chance(self.level.independence) + _TRUST_RANGE)

    @property
    def is_textured(self) -> np.ndarray:
        return self.evidence.likeness[1] > self.evidence.likeness[2] / 16

    @property
    def guess(self) -> np.ndarray:
        """(2, rows, cols): the field, which goes on as it is from the nearest block where nothing matched."""
        return nearest_filled(self.start, self.is_near)

    def completed(self, starts: Sequence[np.ndarray]) -> Matching:
        """Itself, once all the ground has been tried. Blocks that are lost are first offered these further starts."""
        for start in starts:
            self.offer(start, self.is_lost & (_apart(start, self.start) > CAPTURE_PX))
        self.settle()
        for searches in _SEARCHES:
            if not any([self.offer_sides(), *map(self.offer_searched, searches)]):
                break
            self.settle()
        return self

    def offer(self, start: np.ndarray, wanted: np.ndarray, lead: float = 0, is_searched: bool = False) -> np.ndarray:
        """Match the wanted blocks from a start, and return those that take it.

        Args:
            start: (2, rows, cols). It matters around the wanted blocks too.
            wanted: (rows, cols).
            lead: By how much a block's correlation must rise.
            is_searched: Whether the start is the best of many. Its blocks must then be significant by themselves.
        """
        if not wanted.any():
            return wanted
        found = self.level.match(start, wanted if is_searched else grown(wanted, 2))
        wanted = wanted & _has_pixels(found)
        self.is_seen |= wanted
        is_significant = self._significance(found) > (_SIGNIFICANT_IF_SEARCHED if is_searched else SIGNIFICANT)
        own = correlation(np.where(wanted, found.likeness[:2], self.evidence.likeness[:2]), self.sign)
        is_better = np.where(is_significant == self.is_significant, own > self.correlation + lead, is_significant)
        taken = wanted & is_better
        olds = *self.evidence, self._matched_at, self.is_significant
        for old, new in zip(olds, (*found, start, is_significant), strict=True):
            np.copyto(old, new, where=taken)
        self.correlation = correlation(self.evidence.likeness, self.sign)
        return taken

    def refit(self) -> None:
        """Weigh the blocks, and fit the field to them."""
        least = np.maximum(_UNTRUSTED * self._best_nearby() - _TRUST_RANGE / 2, by_chance(self.level.independence))
        rising = (self.correlation - least) / np.float32(_TRUST_RANGE)
        self.trust = self.is_significant * np.clip(rising, 0, 1)
        anchor = self._believed()
        self.field = fit_field(
            self.evidence.displacement, self.evidence.information * self.trust, self.trust, anchor, self.level.is_finest
        )
        self.is_near = grown(self.trust > 0, _REACHED) & np.isfinite(self.field[0])
        np.copyto(self.start, self.field[:2], where=self.is_near)

    def settle(self) -> None:
        """Fit, and match again wherever the field has changed, for as long as the matched ground spreads."""
        for _ in range(_MOST_ROUNDS):
            self.refit()
            is_matched = self.is_matched
            gained = np.count_nonzero(is_matched & ~self._was_matched)
            self._was_matched |= is_matched
            error = np.sqrt(self.field[2] + self.field[3])
            tolerance = np.fmin(_REMATCHED_PX[0] + error + ~is_matched, _REMATCHED_PX[1])
            wanted = self.is_near & (_apart(self.start, self._tried) > tolerance)
            is_spreading = gained > _SPREADING * np.count_nonzero(wanted & self.is_seen & ~is_matched) > 1
            if not is_spreading and np.mean(is_matched & wanted) < _UNSETTLED:
                return
            self.offer(self.start, wanted, _NO_WORSE)
            np.copyto(self._tried, self.start, where=wanted)
        self.refit()

    def offer_sides(self) -> bool:
        """Offer each poor block the field of each side alone, continued straight. Returns whether any took one.

        Across a fault, or the kink at a glacier's rim, the windows give a mixture that fits neither side.
        """
        current = self._believed()
        is_poor = self._is_poor()
        is_good = self.is_matched & ~is_poor
        has_changed = False
        for axis, direction, distance in product((-2, -1), (1, -1), (1, 2)):
            steps = direction * distance, direction * (distance + 1)
            nearer, farther = (np.roll(self.start, step, axis) for step in steps)
            continued = nearer + distance * (nearer - farther)
            wanted = is_poor & np.roll(is_good, steps[0], axis) & np.roll(is_good, steps[1], axis)
            wanted &= _apart(continued, current) > CAPTURE_PX
            taken = self.offer(np.where(wanted, continued, current), wanted)
            np.copyto(current, continued, where=taken)
            has_changed |= bool(taken.any())
        return has_changed

    def offer_searched(self, search: Search) -> bool:
        """Offer what a search finds. Returns whether any block matched there.

        The near search goes around the field, and the wide one around the mapping.
        """
        is_open = self._is_poor() if search is NEAR else self.is_seen & ~self.is_matched
        return self.offer_found(search, is_open)

    def offer_found(self, search: Search, is_open: np.ndarray) -> bool:
        """The same for those of these blocks that have texture, whether or not they have matched."""
        is_open = is_open & self.is_textured
        if not is_open.any():
            return False
        around = self.guess if search is NEAR else np.zeros_like(self.start)
        found = searched(self.level, around, is_open, search, self.sign).displacement
        is_found = np.isfinite(found[0])
        taken = self.offer(np.where(is_found, found, self.start), is_found, is_searched=True)
        return bool((taken & self.is_significant).any())

    def _believed(self) -> np.ndarray:
        """(2, rows, cols): where each trusted block was matched, and the start of the others."""
        return np.where(self.trust > 0, self._matched_at, self.start)

    def _significance(self, evidence: Evidence) -> np.ndarray:
        return significance(evidence.likeness, self.sign, self.level.independence)

    def _best_nearby(self) -> np.ndarray:
        return cv2.dilate(self.correlation * self.is_significant, np.ones((5, 5), np.uint8))

    def _is_poor(self) -> np.ndarray:
        return self.is_seen & (~self.is_matched | (self.correlation < _POOR * self._best_nearby()))


def _has_pixels(evidence: Evidence) -> np.ndarray:
    return evidence.likeness[2] > BLOCK**2 / 4


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return cv2.magnitude(first[0] - second[0], first[1] - second[1])
